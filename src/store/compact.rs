//! Dropping old revisions.
//!
//! A compaction takes effect at once by moving one number. The space comes back in small steps, at a
//! cost in proportion to the changes compacted and not to the size of the store.

use super::backend::Backend;
use super::slots::changes;
use super::state::Store;
use super::types::{Effort, Revision, Span};
use crate::config::Limits;
use crate::disk::Reading;
use bytes::Bytes;
use std::sync::Arc;

/// Bytes of pages that one step looks at: at least this many, and this many times what was applied since the last.
const STEP_BYTES: usize = 128 << 10;
const LEAD: usize = 4;

/// How a store stands to its quota, by the share that old revisions take of what the present keys leave.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Room {
    Ample,
    /// Over six tenths: compaction goes beyond its usual limits.
    Short,
    /// Over nine tenths: it spares no watcher either.
    Tight,
    /// All of it: updates wait for a compaction.
    Spent,
    /// No compaction is coming that would help.
    Full,
}

impl Store {
    pub fn room(&self, limits: &Limits) -> Room {
        let (size, current) = (self.size(), self.index.current_bytes());
        let (old, left) = (size.saturating_sub(current), limits.quota.saturating_sub(current));
        let can_shrink = || self.kept < self.revision || self.sweep_from.is_some();
        match size >= limits.quota {
            true if limits.history_revisions > 0 && left > 0 && can_shrink() => Room::Spent,
            true => Room::Full,
            false if old > left / 10 * 9 => Room::Tight,
            false if old > left / 10 * 6 => Room::Short,
            false => Room::Ample,
        }
    }

    /// The revision after which there have been this many revisions or bytes of changes, whichever is less.
    pub fn revision_within(&self, revisions: u64, bytes: u64) -> Revision {
        let by_count = self.revision.saturating_sub_unsigned(revisions);
        let by_size = self.pages.revision_within(bytes, by_count.max(self.compacted)).unwrap_or(0);
        by_count.max(by_size).min(self.revision)
    }

    /// The revision to compact at, once the history has outgrown its limits by a tenth.
    pub fn overdue_compaction(&self, limits: &Limits) -> Option<Revision> {
        let (revisions, bytes) = (Some(limits.history_revisions).filter(|&keep| keep > 0)?, limits.history_size);
        let slack = self.revision_within(revisions.saturating_add(revisions / 10), bytes.saturating_add(bytes / 10));
        (slack > self.compacted.max(1)).then(|| self.revision_within(revisions, bytes))
    }

    /// The revision to compact at for want of room. Where the old values lie is not known, so half of the
    /// revisions go at a time, and the store is looked at again once their space is back.
    pub fn pressing_compaction(&self, limits: &Limits) -> Option<Revision> {
        let is_swept = self.kept == self.compacted && self.sweep_from.is_none();
        if limits.history_revisions == 0 || !is_swept {
            return None;
        }
        let oldest = self.compacted.max(1);
        let target = match self.room(limits) {
            Room::Ample | Room::Full => return None,
            Room::Short | Room::Tight => oldest.midpoint(self.revision),
            Room::Spent => oldest.midpoint(self.revision + 1),
        };
        (target > oldest).then_some(target)
    }

    /// Keeps the changes from `revision` on, if they are still there, whatever is compacted. None lets all go.
    pub fn spare(&mut self, revision: Option<Revision>) {
        self.spared = revision.unwrap_or(Revision::MAX);
    }

    /// Has [`Store::sweep`] move what is alive to an empty backend. One that `gathers` gets all that is borrowed too.
    pub fn move_to(&mut self, backend: Arc<dyn Backend>, gathers: bool) {
        self.pages.move_to(backend, gathers);
    }

    /// Drops the history, and every value that cannot be read, and returns the keys of those. What is left is good
    /// only for an image.
    pub fn keep_what_is_readable(&mut self) -> std::io::Result<Vec<Bytes>> {
        self.compacted = self.revision;
        while self.sweep(0)? {}
        let mut lost = Vec::new();
        self.index.scan(Span::new(&[], &[0]), self.revision, &mut { Effort::UNLIMITED }, |key, entry, _| {
            if self.pages.fetch(entry.location, Reading::Usual).is_err() {
                lost.push((Bytes::copy_from_slice(key), *entry));
            }
            true
        });
        // Only the files that hold a value once can have lost it for good.
        if let Some(why) = self.failure() {
            return Err(std::io::Error::other(why));
        }
        lost.iter().for_each(|(_, entry)| self.pages.release(entry.location, entry.size));
        Ok(lost.into_iter().map(|(key, _)| key).collect())
    }

    pub fn is_moving(&self) -> bool {
        self.pages.is_moving()
    }

    /// Does part of the work that compactions have left, and more than `applied` bytes of updates add. True if there is more.
    pub fn sweep(&mut self, applied: usize) -> std::io::Result<bool> {
        let unneeded = self.compacted.min(self.spared);
        if unneeded > self.kept {
            let from = self.pages.start_of(self.kept);
            self.sweep_from = Some(self.sweep_from.map_or(from, |unfinished| unfinished.min(from)));
            self.kept = unneeded;
        }
        let mut spent = 0;
        while spent < STEP_BYTES.max(LEAD * applied) {
            match self.sweep_from {
                Some(from) => spent += self.sweep_page(from)?,
                None => match self.pages.tidy()? {
                    // Reading a page brings in its neighbours.
                    Some(bytes) => spent += 1000 + 3 * bytes,
                    None => return Ok(false),
                },
            }
        }
        Ok(true)
    }

    fn sweep_page(&mut self, from: u64) -> std::io::Result<usize> {
        let next = self.pages.infos().range(from..).next().map(|(&page, &info)| (page, info));
        let Some((page, info)) = next else {
            self.sweep_from = None;
            return Ok(0);
        };
        let (mut spent, mut beyond) = (16, false);
        // The store learns of a page that cannot be read. To pass over it only leaves some old changes in place.
        if info.replaces
            && let Ok(bytes) = self.pages.read(page)
        {
            spent = bytes.len();
            let mut replacing = Vec::new();
            for change in changes(&bytes, info.live) {
                let change = change?.1.change;
                beyond |= change.mod_revision > self.kept;
                if !beyond && change.version != 1 {
                    replacing.push(change.key);
                }
            }
            self.index.warm(replacing.iter().map(|key| &key[..]));
            for key in replacing {
                self.index.prune(&key, self.kept, &mut |entry| self.pages.release(entry.location, entry.size));
            }
        }
        self.sweep_from = (!beyond).then_some(page + 1);
        Ok(spent)
    }
}
