//! The end marks: two small files that say how far the log is synced, and what the other sites have promised.
//!
//! A log cannot vouch for its own end: if its last blocks are lost, the rest looks like a log whose last write was
//! torn by a power cut. So the end is witnessed from outside, and a log that falls short of its mark is damaged.
//!
//! - A mark is written only after the frames that it covers are synced. So it may lag, and is never ahead.
//! - At most one of the two files has unsynced bytes at any time. So a power cut tears at most one.
//! - Both say the same once the log is at rest. So losing either loses nothing.

use super::error::DiskError;
use super::folder::{File, Folder};
use super::preamble::{PREAMBLE, check_preamble, preamble, word};
use crate::proto::pb;
use crate::replica::planted::{Bug, planted};
use crate::replica::{Identity, SECOND_VERSION, Sighting};
use crate::wire;
use prost::Message;
use std::io;

pub const NAMES: [&str; 2] = ["synced-a", "synced-b"];
const MAGIC: &[u8; 8] = b"QUOREND\n";
const HEAD: usize = PREAMBLE + 8;
const MAX_BYTES: u64 = 1 << 16;

#[derive(Clone, Debug, Default)]
pub struct Mark {
    pub identity: Identity,
    /// The newest segment, and where its synced frames end.
    pub segment: u64,
    pub end: usize,
    /// Rises with each write, so that the later of two marks at one place is known.
    serial: u64,
    pub sightings: Vec<Sighting>,
}

impl Mark {
    fn encode(&self) -> Vec<u8> {
        let payload = pb::EndMark {
            identity: self.identity.0,
            segment: self.segment,
            end: self.end as u64,
            serial: self.serial,
            sightings: self.sightings.iter().map(Into::into).collect(),
        }
        .encode_to_vec();
        let sizes = [payload.len() as u32, crc32c::crc32c(&payload)].map(u32::to_le_bytes);
        [&preamble(MAGIC, SECOND_VERSION), sizes.as_flattened(), &payload].concat()
    }

    fn read(folder: &dyn Folder, name: &str) -> Result<Mark, DiskError> {
        let read = if planted(Bug::ForgetCachedEndMark) { File::read_uncached } else { File::read };
        let bytes = folder.open(name).and_then(|file| read(&*file, 0, MAX_BYTES));
        let bytes = bytes.map_err(|cause| DiskError::reading(name, cause))?;
        check_preamble(name, MAGIC, &bytes)?;
        let payload = word(&bytes, PREAMBLE).and_then(|length| bytes.get(HEAD..)?.get(..length as usize));
        let payload = payload.filter(|payload| word(&bytes, PREAMBLE + 4) == Some(crc32c::crc32c(payload)));
        let pb::EndMark { identity, segment, end, serial, sightings } = payload
            .and_then(|payload| pb::EndMark::decode(payload).ok())
            .ok_or_else(|| DiskError::damaged(name, PREAMBLE as u64, "it fails its checksum"))?;
        let sightings = sightings.into_iter().map(wire::sighting).collect();
        Ok(Mark { identity: Identity(identity), segment, end: end as usize, serial, sightings })
    }
}

/// What the two files hold.
pub struct Found([Option<Mark>; 2]);

impl Found {
    /// A file that cannot be read is an error only if the other is no help, since the whole disk may be failing.
    ///
    /// After a failed sync only the kernel's cache has the latest mark. No mark is ever ahead, so that one is believed.
    pub fn read(folder: &dyn Folder) -> Result<Found, DiskError> {
        let (names, mut marks, mut unreadable) = (folder.list()?, [None, None], None);
        for (name, mark) in NAMES.into_iter().zip(&mut marks) {
            if !names.iter().any(|found| found == name) {
                continue;
            }
            match Mark::read(folder, name) {
                Ok(read) => *mark = Some(read),
                Err(DiskError::Damaged { .. }) => {}
                Err(error @ DiskError::Unreadable { .. }) => unreadable = Some(error),
                Err(error) => return Err(error),
            }
        }
        match (unreadable, &marks) {
            (Some(error), [None, None]) => Err(error),
            _ => Ok(Found(marks)),
        }
    }

    pub fn newest(&self) -> Option<&Mark> {
        self.0.iter().flatten().max_by_key(|mark| mark.serial)
    }
}

pub struct Marks {
    files: [Box<dyn File>; 2],
    /// The file that may have unsynced bytes. The other is whole on the disk.
    loose: usize,
    mark: Mark,
}

/// A file that was bad is replaced and not rewritten, since its blocks may be bad too.
fn make(folder: &dyn Folder, name: &str, mark: &Mark) -> io::Result<Box<dyn File>> {
    const TEMPORARY: &str = "synced.tmp";
    let file = folder.create(TEMPORARY)?;
    file.write_at(0, &mark.encode())?;
    folder.publish(&*file, TEMPORARY, name)?;
    Ok(file)
}

impl Marks {
    /// Makes both files anew. Each replaces the old one by a rename, so no crash leaves the log without a mark.
    pub fn open(folder: &dyn Folder, found: &Found, identity: Identity, segment: u64, end: usize) -> io::Result<Marks> {
        let before = found.newest().cloned().unwrap_or_default();
        let mark = Mark { identity, segment, end, serial: before.serial.saturating_add(1), ..before };
        Ok(Marks { files: [make(folder, NAMES[0], &mark)?, make(folder, NAMES[1], &mark)?], loose: 0, mark })
    }

    /// Notes a new end without a sync. That costs little, and makes the mark exact after any end of the process
    /// short of a power cut.
    pub fn advance(&mut self, segment: u64, end: usize) -> io::Result<()> {
        (self.mark.segment, self.mark.end, self.mark.serial) = (segment, end, self.mark.serial.saturating_add(1));
        self.files[self.loose].write_at(0, &self.mark.encode())
    }

    /// Makes the present end durable, at the cost of one sync.
    pub fn sync(&mut self, sightings: Vec<Sighting>) -> io::Result<()> {
        (self.mark.sightings, self.mark.serial) = (sightings, self.mark.serial.saturating_add(1));
        let bytes = self.mark.encode();
        self.files[self.loose].write_at(0, &bytes)?;
        self.files[self.loose].sync()?;
        // Only now may the other be touched.
        self.loose = 1 - self.loose;
        self.files[self.loose].write_at(0, &bytes)
    }

    /// Reads both back, and replaces one that is bad or out of date. Returns what was wrong.
    pub fn scrub(&mut self, folder: &dyn Folder) -> io::Result<Option<DiskError>> {
        self.sync(self.mark.sightings.clone())?;
        for (name, file) in NAMES.into_iter().zip(&mut self.files) {
            file.uncache(0, 0);
            let damage = match Mark::read(folder, name) {
                Ok(found) if found.serial == self.mark.serial => continue,
                Ok(_) => DiskError::damaged(name, 0, "it holds an older version of itself"),
                Err(error) => error,
            };
            *file = make(folder, name, &self.mark)?;
            return Ok(Some(damage));
        }
        Ok(None)
    }
}
