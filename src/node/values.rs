//! A value that is stored only once, and cannot be read.
//!
//! - With another copy in reach, the state is fetched from there. Without, the site names the key and serves the rest.
//! - The copy is not opened again for it. That would mend nothing, and would cost its identity if the value lies in the log.

use super::messages::Output;
use super::state::{BadValue, Fallback, Node};
use crate::disk::DiskError;
use crate::replica::Note;

impl<T> Node<T> {
    /// True if one has been met since the last call.
    pub(super) fn note_bad_value(&mut self) -> bool {
        let Some(why) = self.store.as_ref().and_then(|store| store.shelf().take_failure()) else { return false };
        if self.bad_value.is_none() {
            let what = format!("{why}; it is fetched from another site once one is in reach");
            self.outputs.push(Output::Note(Note::Found("value", what)));
        }
        self.bad_value = Some(BadValue { why, met_at: self.replica.now() });
        true
    }

    /// Turns an error that a bad value has caused into no result.
    pub(super) fn outlive_bad_value<A: Default>(&mut self, outcome: Result<A, DiskError>) -> Result<A, DiskError> {
        match outcome {
            Err(DiskError::Io(_)) if self.note_bad_value() => Ok(A::default()),
            outcome => outcome,
        }
    }

    pub(super) fn mend_bad_value(&mut self) {
        if self.bad_value.is_none() || self.unfinished.is_some() || self.replica.now() < self.fetch_at {
            return;
        }
        let follows = self.replica.coordinator().is_some_and(|site| site != self.replica.me());
        if follows || !self.replica.answering_copies().is_empty() {
            self.give_up_for_bad_value(Fallback::Resume);
        }
    }

    pub(super) fn give_up_for_bad_value(&mut self, fallback: Fallback) {
        if let Some(BadValue { why, .. }) = self.bad_value.take() {
            self.do_without_store(&why, None, fallback);
        }
    }
}
