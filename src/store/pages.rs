//! Changes packed into pages, in revision order.
//!
//! A change keeps its slot for life: compaction empties slots and drops empty pages, but moves nothing. A page's number
//! is at least 1024 times its first revision, so a revision's page can be found by number.
//!
//! New pages go to the backend. If a snapshot shelves them, they are read from its files from then on.

use super::backend::{Backend, Watched};
use super::shelf::Shelf;
use super::slots::{self, SLOTS, Stored, thinned};
use super::source::Frozen;
use super::types::{Location, Revision};
use crate::disk::{FileId, Reading};
use crate::proto::KeyValue;
use bytes::Bytes;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::{Arc, OnceLock};

const PAGE_BYTES: usize = 4000;
/// The most that a page may come to with the values that it points to, as it does in a backup.
const WHOLE_PAGE_BYTES: u32 = 128 << 10;
const PER_REVISION: u64 = 1024;

#[derive(Clone, Copy, Debug, Default)]
pub struct PageInfo {
    /// A bit for each slot that the index still points to.
    pub live: u64,
    pub live_bytes: u32,
    stored_bytes: u32,
    /// It holds a change that replaces an older one, so compaction must look at it.
    pub replaces: bool,
    /// The file in which its large values lay when it was made.
    pub values: Option<FileId>,
}

/// A move of the pages to another backend.
struct Move {
    successor: Arc<dyn Backend>,
    /// The first page that it lacks.
    from: u64,
    /// It is to get the shelved pages too, and every value.
    gathers: bool,
}

pub struct Pages {
    /// While a [`Frozen`] shares its backend, pages there are not rewritten.
    source: Frozen,
    /// Pages that have been shelved, and that the backend still has.
    stale: Vec<u64>,
    /// Some page in the backend may point to a value.
    has_pointers: bool,
    infos: BTreeMap<u64, PageInfo>,
    /// The newest page, until it is full.
    open: Vec<u8>,
    open_slots: usize,
    newest: u64,
    /// Pages that are at least half dead, their dead bytes, and those of them that are wholly dead.
    thinned: BTreeSet<u64>,
    waste: u64,
    dead: BTreeSet<u64>,
    /// How far the present pass over the thinned pages has come.
    pass: Option<u64>,
    moving: Option<Move>,
    live_bytes: u64,
}

impl Pages {
    pub fn new(backend: Arc<dyn Backend>) -> Pages {
        let (infos, thinned, dead) = Default::default();
        let backend = Arc::new(Watched { below: backend, failure: OnceLock::new() });
        Pages {
            source: Frozen { backend, shelf: Arc::default(), shelf_end: 0, open: None },
            stale: Vec::new(),
            has_pointers: false,
            infos,
            open: Vec::new(),
            open_slots: 0,
            newest: 0,
            thinned,
            waste: 0,
            dead,
            pass: None,
            moving: None,
            live_bytes: 0,
        }
    }

    pub fn live_bytes(&self) -> u64 {
        self.live_bytes
    }

    pub fn backend(&self) -> &dyn Backend {
        &*self.source.backend
    }

    /// Why a page of the backend could not be read, on any thread, if one could not.
    pub fn failure(&self) -> Option<&str> {
        self.source.backend.failure.get().map(String::as_str)
    }

    pub fn shelf(&self) -> &Arc<Shelf> {
        &self.source.shelf
    }

    /// Whether anything is read from files that belong to the log or to a snapshot.
    pub fn borrows(&self) -> bool {
        self.source.shelf_end > 0 || self.has_pointers
    }

    /// Has the pages before `end` be read from `shelf`, which must have all of them that are alive.
    pub fn stand_on(&mut self, shelf: Arc<Shelf>, end: u64) {
        if self.has_pointers {
            shelf.lend();
        }
        let shelved = self.source.shelf_end.min(end)..end;
        self.stale.extend(self.infos.range(shelved).map(|(&page, _)| page));
        (self.source.shelf, self.source.shelf_end) = (shelf, end);
    }

    /// The number that no page has reached yet.
    pub fn end(&self) -> u64 {
        self.newest + 1
    }

    pub fn infos(&self) -> &BTreeMap<u64, PageInfo> {
        &self.infos
    }

    /// A page number at or before the first change of `revision`.
    pub fn start_of(&self, revision: Revision) -> u64 {
        let bound = (revision.max(0) as u64).saturating_mul(PER_REVISION);
        self.infos.range(..bound).next_back().map_or(0, |(&page, _)| page)
    }

    /// The revision after which about `bytes` of changes were made, if that is after `oldest`.
    pub fn revision_within(&self, bytes: u64, oldest: Revision) -> Option<Revision> {
        let mut sum = 0;
        let mut newest_first = self.infos.range(self.start_of(oldest)..).rev();
        let (page, _) = newest_first.find(|(_, info)| {
            sum += u64::from(info.live_bytes);
            sum > bytes
        })?;
        Some((page / PER_REVISION) as Revision)
    }

    pub fn append(&mut self, stored: &Stored) -> io::Result<(Location, u32)> {
        let size = stored.size();
        if self.open_slots == SLOTS || self.open.len() + stored.length() > PAGE_BYTES || !self.may_point(stored) {
            self.seal()?;
        }
        if self.open_slots == 0 {
            self.newest = (self.newest + 1).max(stored.change.mod_revision as u64 * PER_REVISION);
        }
        stored.encode(&mut self.open);
        let location = Location::new(self.newest, self.open_slots);
        self.open_slots += 1;
        self.count(location, size, stored);
        if stored.elsewhere.is_some() {
            self.has_pointers = true;
            self.source.shelf.lend();
        }
        Ok((location, size))
    }

    /// Whether the open page can take this change's pointer, if it has one.
    fn may_point(&self, stored: &Stored) -> bool {
        let Some(extent) = stored.elsewhere else { return true };
        self.infos.get(&self.newest).is_none_or(|info| {
            info.values.is_none_or(|file| file == extent.spot.file)
                && info.stored_bytes + extent.length <= WHOLE_PAGE_BYTES
        })
    }

    /// Notes a change that is in a page.
    pub fn count(&mut self, location: Location, size: u32, stored: &Stored) {
        let info = self.infos.entry(location.page()).or_default();
        info.live |= 1 << location.slot();
        (info.live_bytes, info.stored_bytes) = (info.live_bytes + size, info.stored_bytes + size);
        info.replaces |= stored.change.version != 1;
        info.values = info.values.or(stored.elsewhere.map(|extent| extent.spot.file));
        self.live_bytes += u64::from(size);
        self.newest = location.page();
    }

    pub fn seal(&mut self) -> io::Result<()> {
        if self.open_slots > 0 {
            self.source.backend.put(self.newest, Bytes::copy_from_slice(&self.open))?;
            self.open.clear();
            self.open_slots = 0;
        }
        Ok(())
    }

    fn is_open(&self, page: u64) -> bool {
        page == self.newest && self.open_slots > 0
    }

    /// A page with nothing alive in it is on no shelf, and reads as empty.
    pub fn read(&self, page: u64) -> io::Result<Bytes> {
        match self.infos.get(&page) {
            Some(info) if info.live == 0 => Ok(Bytes::new()),
            _ if self.is_open(page) => Ok(Bytes::copy_from_slice(&self.open)),
            _ => self.source.read(page),
        }
    }

    pub fn fetch(&self, location: Location, reading: Reading) -> io::Result<KeyValue> {
        if self.is_open(location.page()) {
            let stored = Stored::decode(Bytes::copy_from_slice(slots::slot(&self.open, location.slot())?))?;
            return self.source.shelf.complete(stored, reading);
        }
        self.source.change(&self.source.read_from(location.page(), reading)?, location, reading)
    }

    /// The change with its value.
    pub fn complete(&self, stored: Stored) -> io::Result<KeyValue> {
        self.source.shelf.complete(stored, Reading::Usual)
    }

    pub fn release(&mut self, location: Location, size: u32) {
        if let Some(info) = self.infos.get_mut(&location.page()) {
            info.live &= !(1 << location.slot());
            info.live_bytes -= size;
            self.live_bytes -= u64::from(size);
            // The open page may have grown since it was thinned, and be less than half dead again.
            if self.thinned.contains(&location.page()) {
                self.waste += u64::from(size);
            } else if 2 * info.live_bytes <= info.stored_bytes {
                self.thinned.insert(location.page());
                self.waste += u64::from(info.stored_bytes - info.live_bytes);
            }
            self.dead.extend((info.live == 0).then_some(location.page()));
        }
    }

    /// Gives back the dead space of one page, and returns the bytes that it had to read. None if there is none to do.
    pub fn tidy(&mut self) -> io::Result<Option<usize>> {
        if let Some(moving) = self.moving.take() {
            return self.move_page(moving).map(Some);
        }
        if Arc::strong_count(&self.source.backend) > 1 {
            return Ok(None);
        }
        if let Some(page) = self.stale.pop() {
            return self.source.backend.remove(page).map(|()| Some(0));
        }
        let Some(page) = self.next_to_tidy() else { return Ok(None) };
        self.thinned.remove(&page);
        self.dead.remove(&page);
        let Some(info) = self.infos.get_mut(&page) else { return Ok(Some(0)) };
        self.waste -= u64::from(std::mem::replace(&mut info.stored_bytes, info.live_bytes) - info.live_bytes);
        let (live, backend) = (info.live, &self.source.backend);
        if live == 0 {
            self.infos.remove(&page);
        }
        // The space in a shelf's files is given back by the next snapshot.
        if self.source.is_shelved(page) {
            return Ok(Some(0));
        }
        if live == 0 {
            return backend.remove(page).map(|()| Some(0));
        }
        let bytes = backend.get(page)?;
        backend.put(page, Bytes::copy_from_slice(&thinned(&[], &bytes, live)))?;
        Ok(Some(bytes.len()))
    }

    /// Has the next calls of [`Pages::tidy`] copy the pages to an empty backend, and then use that.
    pub fn move_to(&mut self, successor: Arc<dyn Backend>, gathers: bool) {
        self.moving = Some(Move { successor, from: 0, gathers });
    }

    pub fn is_moving(&self) -> bool {
        self.moving.is_some()
    }

    /// No page is rewritten during a move, and new ones come after all others, so no copy can go stale. Whatever is
    /// frozen keeps the old backend for as long as it needs it.
    fn move_page(&mut self, Move { successor, from, gathers }: Move) -> io::Result<usize> {
        let from = if gathers { from } else { from.max(self.source.shelf_end) };
        let Some((&page, info)) = self.infos.range(from..).next().filter(|(page, _)| !self.is_open(**page)) else {
            self.source.backend = Arc::new(Watched { below: successor, failure: OnceLock::new() });
            if gathers {
                self.has_pointers = slots::first_extent(&self.open, u64::MAX).is_some();
                self.infos.range_mut(..from).for_each(|(_, info)| info.values = None);
                (self.source.shelf_end, self.stale) = (0, Vec::new());
            }
            return Ok(0);
        };
        let (bytes, shelf) = (self.read(page)?, &self.source.shelf);
        let moved = if gathers { shelf.with_values(&[], &bytes, info.live)? } else { thinned(&[], &bytes, info.live) };
        successor.put(page, Bytes::copy_from_slice(&moved))?;
        self.moving = Some(Move { successor, from: page + 1, gathers });
        Ok(bytes.len().max(moved.len()))
    }

    /// Dead pages go at once. The others wait until they waste a quarter of the store's size and are then
    /// rewritten in order, since the backend reads neighbours together.
    fn next_to_tidy(&mut self) -> Option<u64> {
        self.dead.first().copied().filter(|&page| !self.is_open(page)).or_else(|| {
            let from = self.pass.or((4 * self.waste > self.live_bytes).then_some(0))?;
            let page = self.thinned.range(from..).next().copied().filter(|&page| !self.is_open(page));
            self.pass = page.map(|page| page + 1);
            page
        })
    }

    pub fn freeze(&self) -> Frozen {
        let open = (self.open_slots > 0).then(|| (self.newest, Bytes::copy_from_slice(&self.open)));
        Frozen { open, ..self.source.clone() }
    }
}
