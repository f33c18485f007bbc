//! Slowing the log while it outruns a snapshot.
//!
//! Only a snapshot frees disk, and each of its syncs waits behind the log's. So a log that is written flat out would
//! fill the disk faster the further the snapshot fell behind. To the protocol, a batch that waits here is a slow sync.

use super::jobs::LogJob;
use super::messages::Output;
use super::state::Node;
use crate::replica::{Batch, Millis, Note, Record};

/// A batch that is less than this share of the log between two snapshots never waits.
const SMALL_BATCHES: u64 = 256;

impl<T> Node<T> {
    fn outruns_snapshot(&self) -> bool {
        self.snapshots.saving && self.snapshots.since >= self.snapshots.outrun_at
    }

    /// The replica has one batch under way at a time, so none can overtake one that waits.
    pub(super) fn persist(&mut self, batch: Batch) {
        let bytes = || batch.records.iter().map(Record::size).sum::<usize>() as u64;
        let waits = self.outruns_snapshot() && bytes() > self.settings.snapshot_bytes / SMALL_BATCHES;
        let job = LogJob::Persist(batch, self.replica.floor());
        if waits {
            self.braked = Some((job, self.replica.now() + self.replica.tuning().slow_sync()));
            self.outputs.push(Output::Note(Note::Rare("log slowed for a snapshot")));
        } else {
            self.outputs.push(Output::Log(job));
        }
    }

    pub(super) fn release_brake(&mut self) {
        let (now, outruns) = (self.replica.now(), self.outruns_snapshot());
        if let Some((job, _)) = self.braked.take_if(|(_, until)| !outruns || now >= *until) {
            self.outputs.push(Output::Log(job));
        }
    }

    /// How long until the batch that waits must go, if one does.
    pub(super) fn braked_for(&self) -> Option<Millis> {
        self.braked.as_ref().map(|(_, until)| until.saturating_sub(self.replica.now()))
    }
}
