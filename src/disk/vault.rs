//! Files whose bytes a store points into: segments of the log, and packs.
//!
//! - What is pointed to is synced and never changes, and the pointer holds its checksum. So a reader gets the bytes
//!   that were meant, or an error.
//! - A segment keeps its number when it leaves the log, and only its name changes.

use super::error::DiskError;
use super::folder::{File, Folder};
use super::preamble::preamble;
use super::segment;
use crate::replica::SECOND_VERSION;
use crate::replica::planted::{Bug, planted};
use crate::sync::lock;
use bytes::{Buf, BufMut, Bytes};
use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex};

/// A segment that the log no longer needs, and that holds values still.
pub const VALUES: &str = "values-";
pub const PACK: &str = "pack-";
const PACK_MAGIC: &[u8; 8] = b"QUORPCK\n";
/// No page or value comes near this, so a longer extent is damage, and no memory is spent on it.
const LONGEST: u32 = 64 << 20;
const WRITE_BYTES: usize = 256 << 10;
/// Each sync waits for one of the log's. With less between two, cleaning would fall behind a log that is written flat out.
const SYNC_BYTES: usize = 6 << 20;

/// Twice the number of a segment, or one more than twice that of a pack. Neither is ever numbered 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FileId(pub u64);

impl FileId {
    pub fn segment(number: u64) -> FileId {
        FileId(2 * number)
    }

    pub fn pack(number: u64) -> FileId {
        FileId(2 * number + 1)
    }

    fn is_pack(self) -> bool {
        self.0 % 2 == 1
    }

    /// Its name outside the log.
    pub fn name(self) -> String {
        format!("{}{:012}", if self.is_pack() { PACK } else { VALUES }, self.0 / 2)
    }
}

/// Where some bytes begin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Spot {
    pub file: FileId,
    pub offset: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub spot: Spot,
    pub length: u32,
    check: u32,
}

impl Extent {
    pub const ENCODED_BYTES: usize = 20;

    pub fn of(bytes: &[u8], spot: Spot) -> Extent {
        Extent { spot, length: bytes.len() as u32, check: crc32c::crc32c(bytes) }
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_u64_le(self.spot.file.0);
        [self.spot.offset, self.length, self.check].into_iter().for_each(|field| out.put_u32_le(field));
    }

    pub fn decode(input: &mut impl Buf) -> Option<Extent> {
        if input.remaining() < Extent::ENCODED_BYTES {
            return None;
        }
        let spot = Spot { file: FileId(input.get_u64_le()), offset: input.get_u32_le() };
        Some(Extent { spot, length: input.get_u32_le(), check: input.get_u32_le() }).filter(|it| it.length <= LONGEST)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Reading {
    Usual,
    /// For the task that runs the protocol: it fails rather than wait for the disk.
    IfCached,
    /// As the next start would: by the file's name, and from the disk itself.
    Anew,
}

pub struct Vault {
    folder: Arc<dyn Folder>,
    open: Mutex<BTreeMap<FileId, Arc<dyn File>>>,
    most_open: usize,
}

impl Vault {
    pub fn new(folder: Arc<dyn Folder>) -> Arc<Vault> {
        Arc::new(Vault { most_open: folder.open_files(), folder, open: Mutex::default() })
    }

    pub fn folder(&self) -> &dyn Folder {
        &*self.folder
    }

    /// A segment is renamed at most once, and never back. So one that has neither name, in this order, is gone.
    fn open(&self, id: FileId) -> Result<Box<dyn File>, DiskError> {
        let in_log = if id.is_pack() { None } else { self.folder.open(&segment::name(id.0 / 2)).ok() };
        in_log.map_or_else(|| self.folder.open(&id.name()), Ok).map_err(|cause| DiskError::reading(&id.name(), cause))
    }

    fn handle(&self, id: FileId) -> Result<Arc<dyn File>, DiskError> {
        if let Some(file) = lock(&self.open).get(&id) {
            return Ok(file.clone());
        }
        let (file, mut open) = (Arc::<dyn File>::from(self.open(id)?), lock(&self.open));
        if open.len() >= self.most_open {
            open.pop_first();
        }
        open.insert(id, file.clone());
        Ok(file)
    }

    /// A read that fails is made once more, anew, since to give a file up costs far more.
    pub fn read(&self, extent: Extent, reading: Reading) -> Result<Bytes, DiskError> {
        if reading != Reading::Anew {
            match self.handle(extent.spot.file).and_then(|file| read(&*file, extent, reading)) {
                Err(error) if !error.would_wait() => {}
                outcome => return outcome,
            }
        }
        let file = self.open(extent.spot.file)?;
        file.uncache(extent.spot.offset.into(), extent.length.into());
        read(&*file, extent, Reading::Anew)
    }

    /// The bytes of disk that a file takes.
    pub fn size(&self, id: FileId) -> Result<u64, DiskError> {
        self.open(id)?.allocated().map_err(|cause| DiskError::reading(&id.name(), cause))
    }

    /// The files that are no part of the log.
    pub fn list(&self) -> io::Result<Vec<FileId>> {
        let id = |name: &String| match name.strip_prefix(PACK) {
            Some(number) => number.parse::<u32>().ok().map(|number| FileId::pack(number.into())),
            None => name.strip_prefix(VALUES)?.parse::<u32>().ok().map(|number| FileId::segment(number.into())),
        };
        Ok(self.folder.list()?.iter().filter_map(id).collect())
    }

    pub fn remove(&self, id: FileId) -> io::Result<()> {
        self.close(id);
        self.folder.remove(&id.name())
    }

    /// Lets go of a file that is about to be removed or written again.
    pub fn close(&self, id: FileId) {
        lock(&self.open).remove(&id);
    }
}

fn read(file: &dyn File, extent: Extent, reading: Reading) -> Result<Bytes, DiskError> {
    let (Spot { file: id, offset }, mut bytes) = (extent.spot, vec![0; extent.length as usize]);
    let read_at = if reading == Reading::IfCached { File::read_if_cached } else { File::read_at };
    match read_at(file, offset.into(), &mut bytes) {
        Ok(()) if crc32c::crc32c(&bytes) == extent.check => Ok(bytes.into()),
        Ok(()) => Err(DiskError::damaged(&id.name(), offset.into(), "what is stored there fails its checksum")),
        Err(cause) if cause.kind() == io::ErrorKind::UnexpectedEof => {
            Err(DiskError::damaged(&id.name(), offset.into(), "it ends too soon"))
        }
        Err(cause) => Err(DiskError::reading(&id.name(), cause)),
    }
}

/// Writes new packs. Unless it is told to keep them, it removes them when it is dropped.
pub struct Packs<'a> {
    vault: &'a Vault,
    full_size: usize,
    next_number: u64,
    made: Vec<FileId>,
    /// The last of those, how much of it is written, and what is to follow.
    file: Option<Box<dyn File>>,
    written: usize,
    unwritten: Vec<u8>,
}

impl Packs<'_> {
    pub fn new(vault: &Vault, full_size: usize) -> io::Result<Packs<'_>> {
        let next_number = vault.list()?.iter().filter(|id| id.is_pack()).map(|id| id.0 / 2).max().unwrap_or(0) + 1;
        Ok(Packs { vault, full_size, next_number, made: Vec::new(), file: None, written: 0, unwritten: Vec::new() })
    }

    /// Has the next bytes begin a pack if this one is full. Only this does, so the caller can keep bytes together.
    pub fn turn_if_full(&mut self) -> io::Result<()> {
        if self.written + self.unwritten.len() >= self.full_size { self.close_pack() } else { Ok(()) }
    }

    pub fn add(&mut self, bytes: &[u8]) -> io::Result<Extent> {
        if self.file.is_none() {
            let id = FileId::pack(self.next_number);
            self.made.push(id);
            self.vault.close(id);
            self.file = Some(self.vault.folder.create(&id.name())?);
            (self.next_number, self.written) = (self.next_number + 1, 0);
            self.unwritten.extend(preamble(PACK_MAGIC, SECOND_VERSION));
        }
        let offset = u32::try_from(self.written + self.unwritten.len()).map_err(io::Error::other)?;
        self.unwritten.extend_from_slice(bytes);
        if self.unwritten.len() >= WRITE_BYTES {
            self.write()?;
        }
        Ok(Extent::of(bytes, Spot { file: FileId::pack(self.next_number - 1), offset }))
    }

    fn write(&mut self) -> io::Result<()> {
        let end = self.written + self.unwritten.len();
        if let Some(file) = &self.file {
            file.write_at(self.written as u64, &self.unwritten)?;
            if self.written / SYNC_BYTES != end / SYNC_BYTES {
                file.sync()?;
            }
        }
        self.written = end;
        self.unwritten.clear();
        Ok(())
    }

    fn close_pack(&mut self) -> io::Result<()> {
        self.write()?;
        self.written = 0;
        self.file.take().filter(|_| !planted(Bug::ListUnsyncedPacks)).map_or(Ok(()), |file| file.sync())
    }

    /// Makes the packs and their names durable.
    pub fn sync(&mut self) -> io::Result<()> {
        self.close_pack()?;
        if self.made.is_empty() { Ok(()) } else { self.vault.folder.sync() }
    }

    pub fn keep(mut self) {
        self.made.clear();
    }
}

impl Drop for Packs<'_> {
    fn drop(&mut self) {
        for &id in &self.made {
            // One that stays only takes space, until the next collection.
            let _ = self.vault.remove(id);
        }
    }
}
