//! All that a node remembers while it runs. None of it outlives a restart.
//!
//! The store, where there is one, is as the records up to `replica.applied()` leave it, but for `unfinished`.

use super::jobs::LogJob;
use super::leases::Clocks;
use super::messages::{Output, Request};
use super::pace::Pace;
use crate::auth::{Credentials, Sessions};
use crate::disk::Spot;
use crate::proto::own::command::Action;
use crate::proto::pb::Caller;
use crate::replica::{Millis, Replica, SiteId, Term, Ticket, Vn};
use crate::store::{Effort, Revision, Store, StreamId, Underway, Watches};
use bytes::Bytes;
use std::collections::{BTreeMap, HashMap, VecDeque};

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// A snapshot is taken after this many bytes of log, or as many as the store holds if that is more.
    pub snapshot_bytes: u64,
    /// What one flush may spend on applying commands, and again on reads. See [`Effort`].
    pub slice_effort: usize,
    /// Watches may hold a compaction back by this many revisions, or as many as the history keeps if that is more.
    pub held_revisions: u64,
    pub audit: bool,
}

impl Default for Settings {
    fn default() -> Settings {
        Settings { snapshot_bytes: 64 << 20, slice_effort: 1 << 17, held_revisions: 100_000, audit: false }
    }
}

pub struct Node<T> {
    pub(super) replica: Replica,
    /// Absent while it is being rebuilt. The copy votes and stores updates meanwhile.
    pub(super) store: Option<Store>,
    /// The last record that the replica counts as applied, while the store has only part of it.
    pub(super) unfinished: Option<Box<Applying>>,
    /// A batch that waits for a snapshot, and until when.
    pub(super) braked: Option<(LogJob, Millis)>,
    /// Where the log has the large commands that are still to be applied.
    pub(super) placed: BTreeMap<Vn, (Term, Spot)>,
    /// Reads that may be served, each with its quorum, and what is left for them until the next flush ends.
    pub(super) readable: VecDeque<(Ticket, Vec<SiteId>)>,
    pub(super) read_effort: Effort,
    pub(super) settings: Settings,
    pub(super) pending: HashMap<Ticket, Pending<T>>,
    pub(super) tickets: Ticket,
    pub(super) watches: Watches,
    pub(super) guard: Guard,
    pub(super) leases: Clocks,
    pub(super) snapshots: Snapshots,
    /// Why there is no store, if it must come from another site.
    pub(super) lack: Option<Lack>,
    pub(super) bad_value: Option<BadValue>,
    /// When a bad value may next be a reason to fetch the state.
    pub(super) fetch_at: Millis,
    pub(super) scrub: Scrub,
    pub(super) comparison: Comparison,
    pub(super) compaction: Compaction,
    pub(super) defragmenting: Option<Stage>,
    pub(super) sweeping: Pace,
    /// Of the records that were in memory after the last flush.
    pub(super) held_bytes: usize,
    pub(super) outputs: Vec<Output<T>>,
}

/// A command, and the request that waits for it at this site.
pub struct Applying {
    pub action: Action,
    pub work: Underway,
    pub ticket: Option<Ticket>,
}

pub struct Pending<T> {
    pub caller: T,
    pub explain: bool,
    /// None for an update.
    pub read: Option<Box<Request>>,
    /// Those of a client's read.
    pub credentials: Option<Box<Credentials>>,
}

#[derive(Default)]
pub struct Guard {
    pub sessions: Sessions,
    pub watchers: HashMap<StreamId, Watcher>,
    /// The commit position with which the copy was opened.
    pub opened_at: Vn,
}

#[derive(Default)]
pub struct Watcher {
    pub credentials: Credentials,
    /// Kept once it is known, so that an open stream outlives its token's lapse.
    pub caller: Option<Caller>,
    /// The revision of the controls against which its watches were last checked.
    pub checked_at: u64,
}

pub struct Snapshots {
    pub newest: Vn,
    /// Bytes of log applied since the last snapshot began.
    pub since: u64,
    /// Those of them that are commands with large values, which a snapshot need not write.
    pub pointed_to: u64,
    pub saving: bool,
    /// While it is being written, the log slows down after this many bytes.
    pub outrun_at: u64,
    /// The log or the snapshot on disk is damaged, and a new snapshot replaces both.
    pub urgent: bool,
    pub not_before: Millis,
    /// A new snapshot would make a running transfer start over, so it waits a little.
    pub served_until: Millis,
    pub download: Option<Download>,
    /// Why the last snapshot could not be written.
    pub trouble: Option<String>,
    /// Earlier snapshots from which the log may be kept, oldest first, each with the bytes of log up to the next.
    pub spans: VecDeque<(Vn, u64)>,
}

pub struct Download {
    pub from: SiteId,
    pub vn: Vn,
    pub offset: u64,
    pub asked_at: Millis,
    pub storing: bool,
    /// The end of the history when it began.
    pub last: Vn,
}

pub struct Lack {
    pub why: String,
    /// The one site whose state will do, if not any.
    pub source: Option<SiteId>,
    pub fallback: Fallback,
    /// The store to resume with.
    pub damaged: Option<Box<Store>>,
    pub since: Millis,
    pub ask_at: Millis,
    pub asked: usize,
}

/// A value or a page that is stored only once, and could not be read.
pub struct BadValue {
    pub why: String,
    pub met_at: Millis,
}

/// What a copy that lacks its state does while no other site sends one.
#[derive(Clone, Copy, PartialEq)]
pub enum Fallback {
    Wait,
    /// The snapshot may be sound, and the disk only failing for a time.
    Reload,
    /// All but some values are sound, and the store that has them is taken up again.
    Resume,
    /// A command needed a value that could not be read, and left the store half changed.
    Reopen,
}

#[derive(Default)]
pub struct Scrub {
    pub phase: Phase,
    pub is_busy: bool,
    pub due_at: Millis,
    pub began: Millis,
}

#[derive(Clone, Copy, Default)]
pub enum Phase {
    #[default]
    Log,
    /// That at this position.
    Snapshot(Vn),
    /// From this page on, or none if the slice under way is the last.
    Pages(Option<u64>),
}

#[derive(Default)]
pub struct Comparison {
    /// At the coordinator: where the next range begins, when it is due, and the one under way.
    pub from: Bytes,
    pub due_at: Millis,
    pub round: Option<Round>,
    /// The copies have differed with no majority in this pass, or in the last.
    pub is_split: bool,
    pub trouble: Option<String>,
    /// At any copy: the question that waits for records to be applied, and who asked the last one taken up.
    pub question: Option<Question>,
    pub answering: Option<(SiteId, u64)>,
}

pub struct Round {
    pub serial: u64,
    pub revision: i64,
    /// Where the range ends, unless it is the last of the pass.
    pub end: Option<Bytes>,
    pub asked: usize,
    pub digests: BTreeMap<SiteId, Bytes>,
}

pub struct Question {
    pub asker: SiteId,
    pub serial: u64,
    pub vn: Vn,
    pub revision: i64,
    pub from: Bytes,
    pub to: Bytes,
}

#[derive(Default)]
pub struct Compaction {
    pub look_at: Millis,
    pub sparing_since: Option<Millis>,
    /// Revisions at which some client would resume its watch, and until when each is heeded.
    pub holds: BTreeMap<Revision, Millis>,
    /// This site's last hold, and when it was made.
    pub own_hold: Option<(Revision, Millis)>,
    pub planned: Option<Revision>,
    pub plan_at: Millis,
    /// Bytes of updates applied since the last plan.
    pub since_plan: u64,
    /// A compaction for want of room that is on its way, and when to give up on it.
    pub pressed: (Revision, Millis),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Stage {
    Preparing,
    Moving,
    Saving,
}
