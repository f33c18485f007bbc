//! The applied state of one copy: etcd's revisions, transactions, leases and watches.
//!
//! Changes are packed into pages in revision order and kept in a [`Backend`]; the index of keys is in
//! memory. Applying a command is deterministic. An I/O error leaves the store unusable, and the caller
//! rebuilds it from the log.

mod apply;
mod backend;
mod buffer;
mod check;
mod compact;
mod image;
mod pages;
mod range;
#[cfg(test)]
mod tests;
mod watch;

pub use apply::Outcome;
pub use backend::{Backend, Backends, MemoryBackends, SledBackends};
pub use buffer::Allowance;
pub use check::{MAX_REQUEST_BYTES, check_command, check_range, is_read_only, may_touch, needs_space};
pub use image::Image;
pub use range::{Hashable, Ranged};
pub use watch::{POLL_BYTES, StreamId, Watches};

use crate::proto::KeyValue;
use bytes::Bytes;
use pages::{Location, Pages};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;

pub type Revision = i64;

/// A refusal that every copy makes alike. Clients match on these texts, which are etcd's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KvError {
    #[error("etcdserver: key is not provided")]
    NoKey,
    #[error("etcdserver: key not found")]
    KeyNotFound,
    #[error("etcdserver: value is provided")]
    ValueProvided,
    #[error("etcdserver: lease is provided")]
    LeaseProvided,
    #[error("etcdserver: duplicate key given in txn request")]
    DuplicateKey,
    #[error("etcdserver: too many operations in txn request")]
    TooManyOperations,
    #[error("etcdserver: request is too large")]
    TooLarge,
    #[error("etcdserver: invalid sort option")]
    BadSort,
    #[error("etcdserver: mvcc: required revision has been compacted")]
    Compacted,
    #[error("etcdserver: mvcc: required revision is a future revision")]
    FutureRevision,
    #[error("etcdserver: too large lease TTL")]
    TtlTooLarge,
    #[error("etcdserver: requested lease not found")]
    LeaseNotFound,
    #[error("etcdserver: lease already exists")]
    LeaseExists,
    #[error("etcdserver: mvcc: database space exceeded")]
    NoSpace,
}

/// One change of one key. Version 0 is a deletion.
#[derive(Clone, Copy, Debug)]
struct Entry {
    revision: Revision,
    created: Revision,
    version: i64,
    lease: i64,
    location: Location,
    size: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lease {
    pub ttl: i64,
    /// The position of its grant or last renewal.
    pub renewed: u64,
    #[serde(skip)]
    pub keys: BTreeSet<Bytes>,
}

pub struct Store {
    revision: Revision,
    /// The oldest revision that can be read, or -1 before any compaction.
    compacted: Revision,
    index: BTreeMap<Box<[u8]>, SmallVec<[Entry; 1]>>,
    leases: BTreeMap<i64, Lease>,
    pages: Pages,
    /// The next page in which to look for changes that compaction has made unreachable.
    sweep_from: Option<u64>,
}

/// The keys that a request names.
#[derive(Clone, Copy)]
pub struct Span<'a> {
    pub key: &'a [u8],
    pub end: &'a [u8],
}

impl<'a> Span<'a> {
    pub fn new(key: &'a [u8], end: &'a [u8]) -> Span<'a> {
        Span { key, end }
    }

    fn is_open(self) -> bool {
        self.end == [0]
    }

    fn bounds(self) -> (Bound<&'a [u8]>, Bound<&'a [u8]>) {
        let end = match self.end {
            [] => Bound::Included(self.key),
            [0] => Bound::Unbounded,
            end => Bound::Excluded(end.max(self.key)),
        };
        (Bound::Included(self.key), end)
    }

    pub fn contains(self, key: &[u8]) -> bool {
        std::ops::RangeBounds::<[u8]>::contains(&self.bounds(), key)
    }

    fn overlaps(self, other: Span) -> bool {
        self.contains(other.key) || other.contains(self.key)
    }
}

/// The entry that a read at `revision` sees.
fn visible(history: &[Entry], revision: Revision) -> Option<&Entry> {
    history[..history.partition_point(|entry| entry.revision <= revision)].last().filter(|entry| entry.version > 0)
}

impl Store {
    pub fn new(backend: Arc<dyn Backend>) -> Store {
        let pages = Pages::new(backend);
        Store { revision: 1, compacted: -1, index: BTreeMap::new(), leases: BTreeMap::new(), pages, sweep_from: None }
    }

    pub fn revision(&self) -> Revision {
        self.revision
    }

    pub fn compacted(&self) -> Revision {
        self.compacted
    }

    /// Bytes of keys and values, old revisions included.
    pub fn size(&self) -> u64 {
        self.pages.live_bytes()
    }

    pub fn leases(&self) -> &BTreeMap<i64, Lease> {
        &self.leases
    }

    fn scan<'a>(&'a self, span: Span<'a>, revision: Revision) -> impl Iterator<Item = (&'a [u8], &'a Entry)> {
        let keys = self.index.range::<[u8], _>(span.bounds());
        keys.filter_map(move |(key, history)| Some((&**key, visible(history, revision)?)))
    }

    fn entry(&self, key: &[u8], revision: Revision) -> Option<Entry> {
        visible(self.index.get(key)?, revision).copied()
    }

    fn fetch(&self, entry: &Entry) -> std::io::Result<KeyValue> {
        self.pages.fetch(entry.location)
    }

    fn check_revision(&self, revision: Revision) -> Result<(), KvError> {
        match revision {
            ..=0 => Ok(()),
            _ if revision > self.revision => Err(KvError::FutureRevision),
            _ if revision < self.compacted => Err(KvError::Compacted),
            _ => Ok(()),
        }
    }
}

fn corrupt(what: &str) -> std::io::Error {
    std::io::Error::new(std::io::ErrorKind::InvalidData, format!("the applied state is corrupt: {what}"))
}
