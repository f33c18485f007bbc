//! The words of the protocol. Logs and snapshots hold these types, so variants and fields keep their order.

use super::Charter;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// The position of a record in a history: the papers' version number.
pub type Vn = u64;
pub type Term = u64;
/// Time on the replica's own clock, which only inputs move.
pub type Millis = u64;
/// The caller's name for a request.
pub type Ticket = u64;

/// A site, by a hash of its name. Clients see it as etcd's member id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SiteId(pub u64);

impl SiteId {
    pub fn of(name: &str) -> SiteId {
        let step = |hash: u64, byte: u8| (hash ^ u64::from(byte.to_ascii_lowercase())).wrapping_mul(0x100_0000_01b3);
        SiteId(mix(name.bytes().fold(0xcbf2_9ce4_8422_2325, step)))
    }
}

/// Spreads the bits of a number.
pub fn mix(value: u64) -> u64 {
    let value = (value ^ (value >> 32)).wrapping_mul(0xd6e8_feb8_6659_fd93);
    let value = (value ^ (value >> 32)).wrapping_mul(0xd6e8_feb8_6659_fd93);
    value ^ (value >> 32)
}

/// One life of a site's disk. The default stands for a disk that has not been met.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Identity(pub u64);

/// Which history a copy belongs to. A blank copy has neither part; a restored one has only an origin.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct HistoryId {
    /// The backup that the history starts from, or 0.
    pub origin: u64,
    /// Chosen at creation.
    pub birth: u64,
}

impl HistoryId {
    pub fn is_born(self) -> bool {
        self.birth != 0
    }

    pub fn describe(self) -> &'static str {
        match (self.origin, self.birth) {
            (0, _) => "never restored",
            (_, 0) => "just restored or recovered, and waiting for its other sites",
            _ => "once restored or recovered, and running since",
        }
    }

    /// Whether two copies are, or could become, copies of one history.
    pub fn fits(self, other: HistoryId) -> bool {
        let blank = self == HistoryId::default() || other == HistoryId::default();
        blank || (self.origin == other.origin && (self.birth == other.birth || !self.is_born() || !other.is_born()))
    }
}

/// Names one record. The fresher of two histories is the one whose last record compares greater.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Freshness {
    pub term: Term,
    pub vn: Vn,
}

/// A number that no other request or round has, across restarts too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Serial {
    pub boot: u64,
    pub count: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Record {
    pub term: Term,
    pub body: Body,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Body {
    /// Opens a term.
    Empty,
    Rule(Arc<Charter>),
    Update {
        origin: Serial,
        command: Bytes,
    },
}

impl Body {
    /// Roughly the memory that a record with this body takes.
    pub fn size(&self) -> usize {
        64 + if let Body::Update { command, .. } = self { command.len() } else { 0 }
    }
}

impl Record {
    pub fn size(&self) -> usize {
        self.body.size()
    }
}

/// A charter and the record that holds it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Ruling {
    pub at: Freshness,
    pub charter: Arc<Charter>,
}

/// A committed position and the rule in force there: what a snapshot tells the protocol.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Base {
    pub history: HistoryId,
    pub at: Freshness,
    pub ruling: Option<Ruling>,
}

/// Who a copy is and what it has promised.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Standing {
    pub identity: Identity,
    pub history: HistoryId,
    pub term: Term,
    pub vote: Option<SiteId>,
    /// The copy is blank but knows that a history exists, so it must not help to create another.
    pub repairing: bool,
}

/// One write to the log, made durable by one sync.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Batch {
    pub standing: Standing,
    pub commit: Vn,
    /// A durable snapshot reaches this far.
    pub floor: Vn,
    /// Whatever the log held from here on gives way to `records`, even if there are none.
    pub first: Vn,
    pub records: Vec<Record>,
}

/// What a copy finds on its disk.
#[derive(Clone, Debug, Default)]
pub struct Recovered {
    pub standing: Standing,
    pub base: Base,
    /// The records after the base.
    pub records: Vec<Record>,
    pub commit: Vn,
}

/// Intervals and bounds. They affect progress only, never safety.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Tuning {
    pub heartbeat: Millis,
    /// A site unheard for this long counts as gone.
    pub silence: Millis,
    /// Bytes of applied records kept in memory for sites that lag.
    pub held_bytes: usize,
    /// Bytes of records in one message.
    pub message_bytes: usize,
}

impl Default for Tuning {
    fn default() -> Tuning {
        Tuning { heartbeat: 100, silence: 500, held_bytes: 4 << 20, message_bytes: 1 << 20 }
    }
}

impl Tuning {
    /// How long a request waits for a quorum.
    pub fn patience(&self) -> Millis {
        3 * self.silence
    }

    /// A sync that takes this long has stalled.
    pub fn stall(&self) -> Millis {
        4 * self.silence
    }
}
