//! Disk work. Log jobs run in order on one thread and archive jobs on another, so that a snapshot never delays a sync.
//!
//! - Each job gives exactly one [`Done`], and those of one thread come back in order.
//! - A failure to write the log ends the copy. A failure in the archive does so only if the applied state is lost with
//!   it, since the log still has all that the copy has promised.

use crate::disk::{DiskError, Log, Placed, Retired};
use crate::replica::{Base, Batch, Freshness, Record, Ruling, SECOND_VERSION, Sighting, SiteId, Transfer, Vn};
use crate::store::{Backend, Hashable, Image, PageRun, Shelf, Store};
use bytes::Bytes;
use std::io;
use std::sync::Arc;

/// A backup of the applied state that the other copies last outvoted.
pub const OUTVOTED: &str = "damaged-outvoted.backup";
/// With fewer data sites than this, each keeps every value twice, so that it can mend a bad block by itself.
const ENOUGH_COPIES: usize = 3;

/// Whether a copy under this rule writes a large value once, and has snapshots that only list their pages.
pub fn writes_once(ruling: Option<&Ruling>) -> bool {
    ruling.map(|ruling| &ruling.charter).is_some_and(|charter| {
        charter.version >= SECOND_VERSION && charter.new.spec.data_sites().count() >= ENOUGH_COPIES
    })
}

/// How a snapshot is written.
#[derive(Clone, Copy)]
pub enum Form {
    Whole,
    /// As a list of the pages before `end`. A `thorough` one leaves hardly any dead space in the files.
    Shelved {
        end: u64,
        thorough: bool,
    },
}

/// A snapshot that is durable.
pub struct Saved {
    pub vn: Vn,
    /// The shelf of the store that it was made of, and the one that is to take its place up to the page `end`.
    pub former: Arc<Shelf>,
    pub shelf: Arc<Shelf>,
    pub end: u64,
}

pub enum LogJob {
    /// With the position up to which no site needs the log any more.
    Persist(Batch, Vn),
    Fetch {
        to: SiteId,
        first: Vn,
        last: Vn,
        bytes: usize,
    },
    Mark(Vec<Sighting>),
    /// Check about this many more bytes.
    Scrub(usize),
    DropSpares,
}

pub enum ArchiveJob {
    /// Builds the store at start. A cleanly closed one is used if it lies between these positions.
    Load {
        snapshot: Freshness,
        last: Vn,
    },
    Save(Base, Image, Form),
    Dispose(Retired),
    Serve {
        to: SiteId,
        vn: Vn,
        offset: u64,
    },
    Receive {
        vn: Vn,
        offset: u64,
        size: u64,
        bytes: Bytes,
    },
    Close(Base, Box<Store>),
    /// Check about this many more bytes of the snapshot at this position.
    ScrubSnapshot(Vn, usize),
    ScrubPages(PageRun),
    Hash(u64, Hashable),
    KeepOutvoted(Base, Image),
    MakeBackend,
}

pub enum Done {
    /// With the bytes of padding that the batch took, and where its large commands lie.
    Synced(Retired, usize, Vec<Placed>),
    Marked,
    Fetched {
        to: SiteId,
        first: Vn,
        records: Result<Vec<Record>, DiskError>,
    },
    Loaded(Freshness, Box<Store>),
    /// The snapshot that the store was to be built from is bad.
    NotLoaded(DiskError),
    Saved(io::Result<Saved>),
    /// The snapshot at this position could not be read for another site.
    NotServed(Vn, DiskError),
    /// Whether that was the last of the log, of the snapshot or of this run of pages.
    Scrubbed(Result<bool, DiskError>),
    Hashed(u64, io::Result<Bytes>),
    Kept(io::Result<()>),
    Backend(Arc<dyn Backend>),
    Chunk(SiteId, Transfer),
    /// A chunk is stored; with the last one comes the whole snapshot, durable and loaded.
    Received(Result<Option<(Base, Box<Store>)>, DiskError>),
    Nothing,
    /// The copy cannot go on.
    Failed(DiskError),
}

pub fn run_log(log: &mut Log, job: LogJob) -> Done {
    match job {
        LogJob::Persist(batch, unneeded) => match log.append(&batch) {
            Ok(padding) => Done::Synced(log.retire(batch.floor.min(unneeded)), padding, log.take_placed()),
            Err(error) => Done::Failed(error.into()),
        },
        LogJob::Fetch { to, first, last, bytes } => Done::Fetched { to, first, records: log.fetch(first, last, bytes) },
        LogJob::Mark(sightings) => {
            log.mark(sightings).map_or_else(|error| Done::Failed(error.into()), |()| Done::Marked)
        }
        LogJob::Scrub(bytes) => Done::Scrubbed(log.scrub(bytes)),
        LogJob::DropSpares => {
            log.drop_spares();
            Done::Nothing
        }
    }
}
