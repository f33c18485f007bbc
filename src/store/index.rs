//! Every key with its changes, in a B-tree whose copies share what they have in common.
//!
//! A copy costs one pointer, so a long read takes one to another thread. Each subtree knows how many of its keys
//! exist and when it last changed. So counting a range, and finding what changed in it, pass over whole subtrees.

use super::heads::Heads;
use super::types::{Effort, Location, Revision, Span};
use crate::proto::KeyValue;
use smallvec::SmallVec;
use std::hint::black_box;
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::sync::Arc;

/// Keys in a leaf, and subtrees in a branch. Tests make do with few keys, so theirs is smaller.
const WIDTH: usize = if cfg!(test) { 4 } else { 32 };

/// One change of one key. Version 0 is a deletion.
#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub revision: Revision,
    pub created: Revision,
    pub version: i64,
    pub lease: i64,
    pub location: Location,
    pub size: u32,
}

impl Entry {
    pub fn of(change: &KeyValue, location: Location, size: u32) -> Entry {
        let KeyValue { mod_revision: revision, create_revision: created, version, lease, .. } = *change;
        Entry { revision, created, version, lease, location, size }
    }

    pub fn exists(&self) -> bool {
        self.version > 0
    }
}

/// A key's changes, oldest first.
type History = SmallVec<[Entry; 1]>;

/// The entry that a read at `revision` sees.
pub fn visible(history: &[Entry], revision: Revision) -> Option<&Entry> {
    history[..history.partition_point(|entry| entry.revision <= revision)].last().filter(|entry| entry.exists())
}

#[derive(Clone, Default)]
pub struct Index {
    root: Arc<Tree>,
    current_bytes: u64,
}

#[derive(Clone, Default)]
struct Tree {
    /// The keys whose last change is no deletion.
    existing: usize,
    /// No change in it is later than this.
    newest: Revision,
    /// Those of a leaf's keys, or of the keys that divide a branch.
    heads: Heads,
    content: Content,
}

#[derive(Clone)]
enum Content {
    Leaf(Vec<(Box<[u8]>, History)>),
    /// Never empty. Each subtree but the first comes with a key that divides it from the one before.
    Branch(Vec<(Box<[u8]>, Arc<Tree>)>),
}

impl Default for Content {
    fn default() -> Content {
        Content::Leaf(Vec::new())
    }
}

/// What a walk meets, in key order.
enum Met<'a> {
    /// `whole` says that all of it lies in the span.
    Subtree {
        tree: &'a Tree,
        whole: bool,
    },
    Key(&'a [u8], &'a [Entry]),
}

#[derive(PartialEq)]
enum Next {
    Go,
    Skip,
    Stop,
}

/// How a scan ended.
pub enum Scanned<'a> {
    Whole,
    /// The visitor wanted no more.
    Stopped,
    /// The effort was spent before this key.
    PausedAt(&'a [u8]),
}

fn place_of(heads: &Heads, subtrees: &[(Box<[u8]>, Arc<Tree>)], key: &[u8]) -> usize {
    heads.find(&subtrees[1..], key).map_or_else(|place| place, |place| place + 1)
}

impl Index {
    /// Bytes of the keys and values that exist now.
    pub fn current_bytes(&self) -> u64 {
        self.current_bytes
    }

    pub fn history(&self, key: &[u8]) -> &[Entry] {
        let mut tree = &*self.root;
        loop {
            match &tree.content {
                Content::Branch(subtrees) => tree = &subtrees[place_of(&tree.heads, subtrees, key)].1,
                Content::Leaf(keys) => return tree.heads.find(keys, key).map_or(&[], |place| &keys[place].1),
            }
        }
    }

    /// Brings what these keys' lookups will need into the processor's cache, and changes nothing.
    ///
    /// A lookup in a large index waits for memory several times over, each step after the last. Here every key takes one
    /// step before any takes the next, so their waits overlap.
    pub fn warm<'a>(&self, keys: impl Iterator<Item = &'a [u8]>) {
        let mut walks: Vec<(&[u8], &Arc<Tree>)> = keys.map(|key| (key, &self.root)).collect();
        while walks.len() > 1 && matches!(walks[0].1.content, Content::Branch(_)) {
            for (key, tree) in &mut walks {
                if let Content::Branch(subtrees) = &tree.content {
                    *tree = &subtrees[place_of(&tree.heads, subtrees, key)].1;
                }
            }
            for (_, tree) in &walks {
                black_box((Arc::strong_count(tree), tree.existing, tree.len(), tree.heads.sample()));
            }
        }
        let places: Vec<usize> = walks.iter().map(|(key, tree)| tree.heads.ties(key).start).collect();
        let mut found = Vec::with_capacity(walks.len());
        for ((_, tree), place) in walks.iter().zip(places) {
            if let Content::Leaf(keys) = &tree.content {
                found.extend(keys.get(place).map(|(key, history)| (&key[..], &history[..])));
            }
        }
        for (key, history) in found {
            black_box((key.first().copied(), history.last().map(|entry| (entry.revision, entry.size))));
        }
    }

    /// Adds the change that `make` derives from the key's present entry, and returns that entry.
    pub fn push<E>(
        &mut self,
        key: &[u8],
        make: impl FnOnce(Option<&Entry>) -> Result<Entry, E>,
    ) -> Result<Option<Entry>, E> {
        if self.root.len() >= WIDTH {
            let (existing, newest) = (self.root.existing, self.root.newest);
            let content = Content::Branch(vec![(Box::default(), std::mem::take(&mut self.root))]);
            self.root = Arc::new(Tree { existing, newest, heads: Heads::default(), content });
        }
        let (before, entry) = Arc::make_mut(&mut self.root).push(key, make)?;
        self.current_bytes += if entry.exists() { u64::from(entry.size) } else { 0 };
        self.current_bytes -= before.map_or(0, |before| u64::from(before.size));
        Ok(before)
    }

    /// Drops the changes of a key that neither a read at `revision` sees nor a watch from it is told of.
    pub fn prune(&mut self, key: &[u8], revision: Revision, dropped: &mut impl FnMut(Entry)) {
        let root = Arc::make_mut(&mut self.root);
        root.prune(key, revision, dropped);
        if root.len() == 0 {
            (root.heads, root.content) = Default::default();
        }
    }

    /// Shows `each` the keys that exist at `revision`, while it returns true. At least one key is looked at.
    pub fn scan<'a>(
        &'a self,
        span: Span,
        revision: Revision,
        effort: &mut Effort,
        mut each: impl FnMut(&'a [u8], &'a Entry, &mut Effort) -> bool,
    ) -> Scanned<'a> {
        let (mut ending, mut begun) = (Scanned::Whole, false);
        self.root.walk(span.bounds(), &mut |met| match met {
            Met::Subtree { tree, .. } if tree.existing == 0 && tree.newest <= revision => Next::Skip,
            Met::Subtree { .. } => Next::Go,
            Met::Key(key, _) if begun && effort.is_spent() => {
                ending = Scanned::PausedAt(key);
                Next::Stop
            }
            Met::Key(key, history) => {
                begun = true;
                effort.spend(1);
                if visible(history, revision).is_none_or(|entry| each(key, entry, effort)) {
                    return Next::Go;
                }
                ending = Scanned::Stopped;
                Next::Stop
            }
        });
        ending
    }

    /// How many keys exist at `revision`. None if the effort does not suffice.
    pub fn count(&self, span: Span, revision: Revision, effort: &mut Effort) -> Option<usize> {
        let mut count = 0;
        let ending = self.root.walk(span.bounds(), &mut |met| {
            effort.spend(1);
            match met {
                _ if effort.is_spent() => Next::Stop,
                Met::Subtree { tree, whole: true } if tree.newest <= revision => {
                    count += tree.existing;
                    Next::Skip
                }
                Met::Subtree { .. } => Next::Go,
                Met::Key(_, history) => {
                    count += usize::from(visible(history, revision).is_some());
                    Next::Go
                }
            }
        });
        (ending != Next::Stop).then_some(count)
    }

    /// Shows `each` the history of every key that has changed at or after `from`. False if the effort does not suffice.
    pub fn changed_since<'a>(
        &'a self,
        span: Span,
        from: Revision,
        effort: &mut Effort,
        mut each: impl FnMut(&'a [Entry], &mut Effort),
    ) -> bool {
        let ending = self.root.walk(span.bounds(), &mut |met| {
            effort.spend(1);
            match met {
                _ if effort.is_spent() => return Next::Stop,
                Met::Subtree { tree, .. } if tree.newest < from => return Next::Skip,
                Met::Key(_, history @ [.., last]) if last.revision >= from => each(history, effort),
                Met::Subtree { .. } | Met::Key(..) => {}
            }
            Next::Go
        });
        ending != Next::Stop
    }
}

impl Tree {
    fn len(&self) -> usize {
        match &self.content {
            Content::Leaf(keys) => keys.len(),
            Content::Branch(subtrees) => subtrees.len(),
        }
    }

    /// A full subtree is split on the way down, so that there is always room for what comes of it.
    fn push<E>(
        &mut self,
        key: &[u8],
        make: impl FnOnce(Option<&Entry>) -> Result<Entry, E>,
    ) -> Result<(Option<Entry>, Entry), E> {
        let (before, entry) = match &mut self.content {
            Content::Branch(subtrees) => {
                let mut place = place_of(&self.heads, subtrees, key);
                if subtrees[place].1.len() >= WIDTH {
                    let (least, upper) = Arc::make_mut(&mut subtrees[place].1).split();
                    subtrees.insert(place + 1, (least, Arc::new(upper)));
                    self.heads.insert(&subtrees[1..], place);
                    place = place_of(&self.heads, subtrees, key);
                }
                Arc::make_mut(&mut subtrees[place].1).push(key, make)?
            }
            Content::Leaf(keys) => {
                let found = self.heads.find(keys, key);
                let before = found.ok().and_then(|place| keys[place].1.last().copied()).filter(Entry::exists);
                let entry = make(before.as_ref())?;
                match found {
                    Ok(place) => keys[place].1.push(entry),
                    Err(place) => {
                        keys.insert(place, (key.into(), History::from_buf([entry])));
                        self.heads.insert(keys, place);
                    }
                }
                (before, entry)
            }
        };
        self.existing = self.existing + usize::from(entry.exists()) - usize::from(before.is_some());
        self.newest = self.newest.max(entry.revision);
        Ok((before, entry))
    }

    /// Gives up the upper half, with the key at which it begins.
    fn split(&mut self) -> (Box<[u8]>, Tree) {
        let (least, content) = match &mut self.content {
            Content::Leaf(keys) => {
                let upper = keys.split_off(WIDTH / 2);
                keys.shrink_to_fit();
                (upper[0].0.clone(), Content::Leaf(upper))
            }
            Content::Branch(subtrees) => {
                let upper = subtrees.split_off(WIDTH / 2);
                (upper[0].0.clone(), Content::Branch(upper))
            }
        };
        *self = Tree::of(std::mem::take(&mut self.content));
        (least, Tree::of(content))
    }

    fn of(content: Content) -> Tree {
        let add = |sum: (usize, Revision), (existing, newest)| (sum.0 + existing, sum.1.max(newest));
        let (existing, newest) = match &content {
            Content::Leaf(keys) => {
                let lasts = keys.iter().filter_map(|(_, history)| history.last());
                lasts.map(|last| (usize::from(last.exists()), last.revision)).fold((0, 0), add)
            }
            Content::Branch(subtrees) => {
                subtrees.iter().map(|(_, tree)| (tree.existing, tree.newest)).fold((0, 0), add)
            }
        };
        let heads = match &content {
            Content::Leaf(keys) => Heads::of(keys),
            Content::Branch(subtrees) => Heads::of(&subtrees[1..]),
        };
        Tree { existing, newest, heads, content }
    }

    /// A key's last change goes only if it is a deletion, so the count stays right. Empty subtrees go too.
    fn prune(&mut self, key: &[u8], revision: Revision, dropped: &mut impl FnMut(Entry)) {
        match &mut self.content {
            Content::Branch(subtrees) => {
                let place = place_of(&self.heads, subtrees, key);
                let subtree = Arc::make_mut(&mut subtrees[place].1);
                subtree.prune(key, revision, dropped);
                if subtree.len() == 0 {
                    subtrees.remove(place);
                    // If the first goes, the key of the second no longer divides anything.
                    if !subtrees.is_empty() {
                        self.heads.remove(place.saturating_sub(1));
                    }
                }
            }
            Content::Leaf(keys) => {
                let Ok(place) = self.heads.find(keys, key) else { return };
                let history = &mut keys[place].1;
                let older = history.partition_point(|entry| entry.revision < revision);
                let still_seen = visible(history, revision).is_some_and(|entry| entry.revision < revision);
                history.drain(..older - usize::from(still_seen)).for_each(dropped);
                if history.is_empty() {
                    keys.remove(place);
                    self.heads.remove(place);
                    keys.shrink_to(2 * keys.len());
                } else if history.len() <= history.capacity() / 4 {
                    history.shrink_to_fit();
                }
            }
        }
    }

    fn walk<'a>(&'a self, (start, end): (Bound<&[u8]>, Bound<&[u8]>), meet: &mut impl FnMut(Met<'a>) -> Next) -> Next {
        match meet(Met::Subtree { tree: self, whole: matches!((start, end), (Unbounded, Unbounded)) }) {
            Next::Go => {}
            other => return other,
        }
        match &self.content {
            Content::Leaf(keys) => {
                let first = match start {
                    Included(start) | Excluded(start) => keys.partition_point(|(key, _)| **key < *start),
                    Unbounded => 0,
                };
                for (key, history) in &keys[first..] {
                    let is_past = match end {
                        Included(end) => **key > *end,
                        Excluded(end) => **key >= *end,
                        Unbounded => false,
                    };
                    if is_past {
                        break;
                    }
                    if meet(Met::Key(key, history)) == Next::Stop {
                        return Next::Stop;
                    }
                }
            }
            Content::Branch(subtrees) => {
                let place = |bound: Bound<&[u8]>, otherwise: usize| match bound {
                    Included(key) | Excluded(key) => place_of(&self.heads, subtrees, key),
                    Unbounded => otherwise,
                };
                let (first, last) = (place(start, 0), place(end, subtrees.len() - 1));
                for (at, (_, subtree)) in subtrees.iter().enumerate().take(last + 1).skip(first) {
                    let bounds =
                        (if at == first { start } else { Unbounded }, if at == last { end } else { Unbounded });
                    if subtree.walk(bounds, meet) == Next::Stop {
                        return Next::Stop;
                    }
                }
            }
        }
        Next::Go
    }
}
