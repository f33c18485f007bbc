//! A store as the sections of a snapshot, and back.
//!
//! The first section holds the revisions, leases and controls. Each later one is a page number and that page with all
//! its values, unless the snapshot only lists a [`Shelf`].

use super::backend::Backend;
use super::error::corrupt;
use super::head::Head;
use super::index::Entry;
use super::pages::PageInfo;
use super::seconds::Seconds;
use super::shelf::{SECONDS, Shelf};
use super::slots::{Stored, changes};
use super::source::Frozen;
use super::state::{Lease, Store};
use super::types::{Effort, Location, MAX_REVISION, Revision, Span};
use crate::disk::snapshot::{self, Sections, Writer};
use crate::disk::{DiskError, Reading, Vault, encode};
use crate::replica::Vn;
use bytes::Bytes;
use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::sync::Arc;

/// A store as it was at one moment. The store can go on changing while this is written out.
pub struct Image {
    head: Head,
    pub(super) infos: Vec<(u64, PageInfo)>,
    /// The size of the keys and values without their history.
    pub(super) current_bytes: u64,
    seconds: Seconds,
    pub(super) pages: Frozen,
}

impl Image {
    pub fn revision(&self) -> Revision {
        self.head.revision
    }

    /// Moves the revision on and compacts up to it, so that whoever remembers a revision must start over.
    pub fn leap(&mut self, revisions: Revision) {
        self.head.revision += revisions;
        self.head.compacted = self.head.revision;
        // The leases may have been renewed since.
        self.seconds = Seconds::default();
    }

    /// Leaves out what belongs to the running cluster alone.
    pub fn for_backup(mut self) -> Image {
        self.head.controls = Arc::new(self.head.controls.for_backup());
        self
    }

    /// The shelf that the store had.
    pub fn shelf(&self) -> &Arc<Shelf> {
        self.pages.shelf()
    }

    pub(super) fn live_pages(&self) -> impl Iterator<Item = &(u64, PageInfo)> {
        self.infos.iter().filter(|(_, info)| info.live != 0)
    }

    /// The sections that come before the pages.
    pub(super) fn preface(&self) -> io::Result<Vec<Vec<u8>>> {
        Ok(std::iter::once(encode(&self.head)?).chain(seconds_section(&self.seconds)?).collect())
    }

    /// Writes a snapshot that needs no other file.
    pub fn write(&self, out: &mut Writer<impl Write>) -> io::Result<()> {
        self.preface()?.iter().try_for_each(|section| out.section(section))?;
        for (page, info) in self.live_pages() {
            out.section(&self.shelf().with_values(&page.to_le_bytes(), &self.pages.read(*page)?, info.live)?)?;
        }
        Ok(())
    }
}

fn seconds_section(seconds: &Seconds) -> io::Result<Option<Vec<u8>>> {
    if *seconds == Seconds::default() {
        return Ok(None);
    }
    Ok(Some([&SECONDS.to_le_bytes()[..], &encode(seconds)?].concat()))
}

/// None if this is no section of the ages of leases.
fn read_seconds(section: &[u8]) -> Option<Seconds> {
    postcard::from_bytes(section.strip_prefix(&SECONDS.to_le_bytes())?).ok()
}

impl Store {
    pub fn image(&self) -> Image {
        let bare = |(&id, lease): (&i64, &Lease)| {
            (id, Lease { ttl: lease.ttl, renewed: lease.renewed, keys: BTreeSet::new() })
        };
        Image {
            head: Head {
                revision: self.revision,
                compacted: self.compacted,
                leases: self.leases.iter().map(bare).collect(),
                controls: self.controls.clone(),
            },
            infos: self.pages.infos().iter().map(|(&page, &info)| (page, info)).collect(),
            current_bytes: self.index.current_bytes(),
            seconds: self.seconds.clone(),
            pages: self.pages.freeze(),
        }
    }

    pub fn load(sections: &mut Sections<impl Read>, backend: Arc<dyn Backend>) -> Result<Store, DiskError> {
        let mut store = Store::headed(sections.decode()?, backend).ok_or_else(|| sections.nonsense())?;
        while let Some(section) = sections.section()? {
            if let Some(seconds) = read_seconds(&section) {
                store.seconds = seconds;
                continue;
            }
            let section = Bytes::from(section);
            let page =
                section.first_chunk().map(|number| u64::from_le_bytes(*number)).ok_or_else(|| sections.nonsense())?;
            store.take_in(page, &section.slice(8..), u64::MAX, false).map_err(|_| sections.nonsense())?;
            store.pages.backend().put(page, Bytes::copy_from_slice(&section[8..]))?;
        }
        Ok(store.with_leases_attached())
    }

    /// Builds the index over a shelf's pages. Their values are not read.
    pub fn on_shelf(shelf: Arc<Shelf>, backend: Arc<dyn Backend>) -> Result<Store, DiskError> {
        let nonsense = || DiskError::damaged("the snapshot", 0, "it does not describe a store");
        let head = shelf.preface.first().and_then(|section| postcard::from_bytes(section).ok());
        let mut store = head.and_then(|head| Store::headed(head, backend)).ok_or_else(nonsense)?;
        if let Some(section) = shelf.preface.get(1) {
            store.seconds = read_seconds(section).ok_or_else(nonsense)?;
        }
        store.pages.stand_on(shelf.clone(), shelf.homes.last().map_or(0, |home| home.page.saturating_add(1)));
        for home in &shelf.homes {
            store
                .take_in(home.page, &shelf.load(home.extent, Reading::Usual)?, home.live, true)
                .map_err(|_| nonsense())?;
        }
        Ok(store.with_leases_attached())
    }

    /// Loads the snapshot at `vn`, of either kind. At 0 there is none, and the store is empty.
    pub fn open(vault: &Arc<Vault>, vn: Vn, backend: Arc<dyn Backend>) -> Result<Store, DiskError> {
        let sections = || snapshot::open_at(vault.folder(), vn).map(|(_, sections)| sections);
        let shelf = if vn == 0 { Shelf::empty(vault.clone()) } else { Shelf::read(&mut sections()?, vault.clone())? };
        if !shelf.is_empty() {
            // A file that is missing shows at once, though no value is read.
            shelf.files().into_iter().try_for_each(|file| vault.size(file).map(|_| ()))?;
            return Store::on_shelf(shelf, backend);
        }
        let mut store = if vn == 0 { Store::new(backend) } else { Store::load(&mut sections()?, backend)? };
        store.stand_on(shelf, 0);
        Ok(store)
    }

    pub fn shelf(&self) -> &Arc<Shelf> {
        self.pages.shelf()
    }

    /// Whether anything is read from files that belong to the log or to a snapshot.
    pub fn borrows(&self) -> bool {
        self.pages.borrows()
    }

    /// An image whose pages will not grow, and the number at which they end.
    pub fn sealed_image(&mut self) -> io::Result<(Image, u64)> {
        self.pages.seal()?;
        Ok((self.image(), self.pages.end()))
    }

    /// Takes the shelf that was made of such an image, or an empty one with an `end` of 0.
    pub fn stand_on(&mut self, shelf: Arc<Shelf>, end: u64) {
        self.pages.stand_on(shelf, end);
    }

    /// Closes the backend and writes what [`Store::reopen`] needs.
    pub fn close(mut self, out: &mut Writer<impl Write>) -> io::Result<()> {
        self.pages.seal()?;
        let image = self.image();
        let name = self.pages.backend().close()?.ok_or_else(|| io::Error::other("this backend cannot be kept"))?;
        out.section(&encode(&name)?)?;
        let live: Vec<(u64, u64)> = image.infos.iter().map(|(page, info)| (*page, info.live)).collect();
        out.section(&encode(&(image.head, live))?)?;
        seconds_section(&image.seconds)?.iter().try_for_each(|section| out.section(section))
    }

    /// Rebuilds the index over a backend that was closed. The caller has read its name from `sections`.
    pub fn reopen(sections: &mut Sections<impl Read>, backend: Arc<dyn Backend>) -> Result<Store, DiskError> {
        let (head, live): (Head, Vec<(u64, u64)>) = sections.decode()?;
        let mut store = Store::headed(head, backend).ok_or_else(|| sections.nonsense())?;
        if let Some(section) = sections.section()? {
            store.seconds = read_seconds(&section).ok_or_else(|| sections.nonsense())?;
        }
        for (page, live) in live {
            match live {
                0 => store.pages.backend().remove(page)?,
                _ => store.take_in(page, &store.pages.backend().get(page)?, live, false)?,
            }
            if store.pages.infos().get(&page).map_or(0, |info| info.live) != live {
                return Err(corrupt("a page lacks changes that it had").into());
            }
        }
        Ok(store.with_leases_attached())
    }

    fn headed(head: Head, backend: Arc<dyn Backend>) -> Option<Store> {
        let Head { revision, compacted, leases, controls } = head;
        let sound = (1..MAX_REVISION).contains(&revision) && compacted <= revision;
        sound.then(|| Store {
            revision,
            compacted,
            kept: compacted,
            leases,
            controls,
            sweep_from: (compacted > 0).then_some(0),
            ..Store::new(backend)
        })
    }

    fn take_in(&mut self, page: u64, bytes: &Bytes, live: u64, may_point: bool) -> io::Result<()> {
        if page >= 1 << 57 || self.pages.infos().last_key_value().is_some_and(|(&last, _)| last >= page) {
            return Err(corrupt("pages are out of order"));
        }
        let changes: Vec<(usize, Stored)> = changes(bytes, live).collect::<io::Result<_>>()?;
        self.index
            .warm(changes.iter().map(|(_, stored)| &stored.change).filter(|it| it.version != 1).map(|it| &it.key[..]));
        for (slot, stored) in changes {
            if stored.elsewhere.is_some() && !may_point {
                return Err(corrupt("a change lacks its value"));
            }
            let (location, size) = (Location::new(page, slot), stored.size());
            self.pages.count(location, size, &stored);
            self.index.push(&stored.change.key, |_| io::Result::Ok(Entry::of(&stored.change, location, size)))?;
        }
        Ok(())
    }

    fn with_leases_attached(mut self) -> Store {
        if !self.leases.is_empty() {
            self.index.scan(Span::new(&[], &[0]), self.revision, &mut { Effort::UNLIMITED }, |key, entry, _| {
                if let Some(lease) = self.leases.get_mut(&entry.lease) {
                    lease.keys.insert(Bytes::copy_from_slice(key));
                }
                true
            });
        }
        self
    }
}
