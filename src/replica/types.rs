//! What a history and a disk hold.
//!
//! Here and in `message.rs`, the serde form is the first release's encoding, which is positional. So variants and
//! fields keep their order, and what came later is skipped in it. `wire/` has the protobuf form, which holds all.

use super::charter::Charter;
use super::words::{
    Freshness, HistoryId, Identity, Millis, NEWEST_VERSION, Serial, Sighting, SiteId, Term, Version, Vn,
};
use crate::config::Spec;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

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
    /// The first record of each recent term, up to that of `at`.
    #[serde(skip)]
    pub terms: Vec<Freshness>,
}

/// All that a witness knows of a history: a position, and the rule in force there. Neither need be committed.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Vouched {
    pub at: Freshness,
    pub ruling: Ruling,
}

/// Who a copy is and what it has promised.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Standing {
    pub identity: Identity,
    pub history: HistoryId,
    pub term: Term,
    /// Who has its grant in that term: a hash of the site and its disk.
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
    /// That of the newest rule. It decides the format in which the batch is written.
    #[serde(skip)]
    pub version: Version,
    #[serde(skip)]
    pub vouched: Option<Vouched>,
    /// The site has become a witness, and any snapshot that it still has counts for nothing.
    #[serde(skip)]
    pub sheds: bool,
}

/// What a copy finds on its disk.
#[derive(Clone, Debug, Default)]
pub struct Recovered {
    pub standing: Standing,
    pub base: Base,
    /// The records after the base.
    pub records: Vec<Record>,
    pub commit: Vn,
    pub vouched: Option<Vouched>,
    pub sightings: Vec<Sighting>,
    /// The room that the log after the base takes on the disk.
    pub log_bytes: u64,
    /// Both end marks were lost, and so the copy has taken a new identity.
    pub is_unvouched: bool,
}

impl Recovered {
    /// The last record.
    pub fn last(&self) -> Freshness {
        let vn = self.base.at.vn + self.records.len() as u64;
        self.records.last().map_or(self.base.at, |last| Freshness { term: last.term, vn })
    }

    /// Whether the newest rule names one site alone.
    pub fn is_sole_holder(&self) -> bool {
        let in_log = self.records.iter().rev().find_map(|record| match &record.body {
            Body::Rule(charter) => Some(charter),
            _ => None,
        });
        let charter = in_log.or(self.base.ruling.as_ref().map(|ruling| &ruling.charter));
        self.vouched.is_none() && charter.is_some_and(|charter| charter.halves().all(|half| half.members.len() == 1))
    }
}

/// What a copy is told when it starts.
#[derive(Clone, Debug)]
pub struct Setup {
    pub name: String,
    /// A random number, new at each start.
    pub boot: u64,
    pub tuning: Tuning,
    /// The keyspace as the cluster file has it. It matters only until a history exists.
    pub seed: Option<Arc<Spec>>,
    /// Sites to ask, beside those that rules name.
    pub sites: Vec<String>,
    /// This copy may create a cluster. Any other history is created only after `Input::ClusterRuns`.
    pub founds_cluster: bool,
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
    /// The newest version that this site can follow. Only the simulator runs older sites.
    pub speaks: Version,
    /// How long all sites must have been able to follow a version before the cluster moves to it.
    pub upgrade_after: Millis,
    /// How long a blank site listens before it creates a history. It is longer than the others take to dial again.
    pub listen: Millis,
}

impl Default for Tuning {
    fn default() -> Tuning {
        Tuning {
            heartbeat: 100,
            silence: 500,
            held_bytes: 4 << 20,
            message_bytes: 1 << 20,
            speaks: NEWEST_VERSION,
            upgrade_after: 60_000,
            listen: 1500,
        }
    }
}

impl Tuning {
    /// How long a request waits for a quorum.
    pub fn patience(&self) -> Millis {
        3 * self.silence
    }

    /// A sync may take this long, and no site thinks the worse of its disk.
    pub fn slow_sync(&self) -> Millis {
        self.silence * 3 / 10
    }

    /// A sync that takes this long has stalled.
    pub fn stall(&self) -> Millis {
        4 * self.silence
    }
}
