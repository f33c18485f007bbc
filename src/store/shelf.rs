//! The pages of a snapshot that only lists them, and the files in which they and their values lie.
//!
//! - A shelf never changes. The next snapshot makes another, which shares most of its files.
//! - Whoever may follow a pointer holds the shelf of that time. So no file is given up while an earlier shelf lives.

use super::error::corrupt;
use super::slots::{self, Stored};
use crate::disk::snapshot::{Sections, Writer};
use crate::disk::{DiskError, Extent, FileId, Reading, Vault};
use crate::proto::KeyValue;
use crate::sync::lock;
use bytes::{Buf, BufMut, Bytes};
use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

/// In place of a page number, these say that a section has the ages of the leases, or a part of the list.
/// Version 1 has neither.
pub const SECONDS: u64 = u64::MAX;
const LISTED: u64 = u64::MAX - 1;
const HOME_BYTES: usize = 24 + Extent::ENCODED_BYTES;
const HOMES_IN_SECTION: usize = 4096;

/// Where a page lies, which of its slots count, and the file that holds its large values.
#[derive(Clone, Copy)]
pub struct Home {
    pub page: u64,
    pub live: u64,
    pub values: Option<FileId>,
    pub extent: Extent,
}

#[derive(Default)]
pub struct Shelf {
    vault: Option<Arc<Vault>>,
    /// The sections of the snapshot that come before its pages.
    pub(super) preface: Vec<Vec<u8>>,
    /// In the order of their pages. None, for a snapshot that holds its pages itself.
    pub(super) homes: Vec<Home>,
    /// A page that is not on it has been given a pointer.
    lends: AtomicBool,
    failure: Mutex<Option<String>>,
}

impl Home {
    fn encode(&self, out: &mut Vec<u8>) {
        [self.page, self.live, self.values.map_or(0, |file| file.0)].into_iter().for_each(|it| out.put_u64_le(it));
        self.extent.encode(out);
    }

    fn decode(mut bytes: &[u8]) -> Option<Home> {
        let (page, live) = (bytes.try_get_u64_le().ok()?, bytes.try_get_u64_le().ok()?);
        let values = Some(FileId(bytes.try_get_u64_le().ok()?)).filter(|file| file.0 != 0);
        Some(Home { page, live, values, extent: Extent::decode(&mut bytes)? })
    }
}

impl Shelf {
    pub(super) fn new(vault: Arc<Vault>, preface: Vec<Vec<u8>>, homes: Vec<Home>) -> Arc<Shelf> {
        Arc::new(Shelf { vault: Some(vault), preface, homes, ..Shelf::default() })
    }

    /// That of a snapshot which holds its pages itself, or of no snapshot.
    pub fn empty(vault: Arc<Vault>) -> Arc<Shelf> {
        Shelf::new(vault, Vec::new(), Vec::new())
    }

    /// Reads a snapshot to its end if it is a list, and otherwise to its first page.
    pub fn read(sections: &mut Sections<impl Read>, vault: Arc<Vault>) -> Result<Arc<Shelf>, DiskError> {
        let (mut preface, mut homes) = (vec![sections.section()?.ok_or_else(|| sections.nonsense())?], Vec::new());
        while let Some(section) = sections.section()? {
            match section.split_first_chunk().map(|(number, rest)| (u64::from_le_bytes(*number), rest)) {
                Some((SECONDS, _)) => preface.push(section),
                Some((LISTED, list)) => {
                    for bytes in list.chunks(HOME_BYTES) {
                        homes.push(Home::decode(bytes).ok_or_else(|| sections.nonsense())?);
                    }
                }
                _ if homes.is_empty() => break,
                _ => return Err(sections.nonsense()),
            }
        }
        Ok(Shelf::new(vault, preface, homes))
    }

    pub fn write(&self, out: &mut Writer<impl Write>) -> io::Result<()> {
        self.preface.iter().try_for_each(|section| out.section(section))?;
        for homes in self.homes.chunks(HOMES_IN_SECTION) {
            let mut section = LISTED.to_le_bytes().to_vec();
            homes.iter().for_each(|home| home.encode(&mut section));
            out.section(&section)?;
        }
        Ok(())
    }

    /// One of the sections that the snapshot would have if it held everything itself. None after the last.
    pub fn whole_section(&self, place: usize) -> io::Result<Option<Vec<u8>>> {
        let Some(place) = place.checked_sub(self.preface.len()) else { return Ok(Some(self.preface[place].clone())) };
        let Some(home) = self.homes.get(place) else { return Ok(None) };
        self.with_values(&home.page.to_le_bytes(), &self.page(home.page, Reading::Usual)?, home.live).map(Some)
    }

    pub fn is_empty(&self) -> bool {
        self.homes.is_empty()
    }

    /// The size of the list.
    pub fn bytes(&self) -> u64 {
        (self.homes.len() * HOME_BYTES) as u64
    }

    pub fn files(&self) -> BTreeSet<FileId> {
        self.homes.iter().flat_map(|home| [Some(home.extent.spot.file), home.values]).flatten().collect()
    }

    /// Whether anyone who holds it may read a file.
    pub fn is_read_from(&self) -> bool {
        !self.is_empty() || self.lends.load(Relaxed)
    }

    pub(super) fn lend(&self) {
        self.lends.store(true, Relaxed);
    }

    /// The size from which a value is pointed to. None where there are no files to point into.
    pub fn large_value(&self) -> Option<usize> {
        self.vault.as_ref().map(|vault| vault.folder().large_value())
    }

    /// Why a page or a value could not be read, on any thread, if one could not since the last call.
    pub fn take_failure(&self) -> Option<String> {
        lock(&self.failure).take()
    }

    pub(super) fn home(&self, page: u64) -> Option<&Home> {
        self.homes.binary_search_by_key(&page, |home| home.page).ok().map(|place| &self.homes[place])
    }

    pub(super) fn load(&self, extent: Extent, reading: Reading) -> Result<Bytes, DiskError> {
        let vault = self.vault.as_ref().ok_or_else(|| corrupt("a change lacks its value"))?;
        vault.read(extent, reading)
    }

    pub(super) fn page(&self, page: u64, reading: Reading) -> io::Result<Bytes> {
        let home = self.home(page).ok_or_else(|| corrupt("a page is missing"))?;
        self.load(home.extent, reading).map_err(|error| self.fail(format!("page {page}"), error))
    }

    /// The change with its value.
    pub(super) fn complete(&self, Stored { mut change, elsewhere }: Stored, reading: Reading) -> io::Result<KeyValue> {
        if let Some(extent) = elsewhere {
            let what = || format!("the value of {:?}", String::from_utf8_lossy(&change.key));
            change.value = self.load(extent, reading).map_err(|error| self.fail(what(), error))?;
        }
        Ok(change)
    }

    /// The live slots of a page with their values in them, after `prefix`.
    pub(super) fn with_values(&self, prefix: &[u8], page: &Bytes, live: u64) -> io::Result<Vec<u8>> {
        if slots::first_extent(page, live).is_none() {
            return Ok(slots::thinned(prefix, page, live));
        }
        slots::recast(prefix, page, live, |stored| {
            Ok(Stored { change: self.complete(stored, Reading::Usual)?, elsewhere: None })
        })
    }

    /// A lack of memory or of handles fails the one read, and says nothing against the file.
    fn fail(&self, what: String, error: DiskError) -> io::Error {
        if error.would_wait() {
            return io::ErrorKind::WouldBlock.into();
        }
        let why = format!("{what} cannot be read: {error}");
        if error.is_bad_file() {
            *lock(&self.failure) = Some(why.clone());
        }
        io::Error::other(why)
    }
}
