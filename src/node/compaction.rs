//! When the history is compacted with no client asking, and whom a compaction spares.
//!
//! - Only the coordinator compacts, by an update like any other. What is decided here never changes what one does.
//! - A watch that is behind keeps compacted changes on its own site, for a bounded time.
//! - A watch whose client would resume from long ago holds the compaction back, by a bounded amount.
//! - Neither does when room is short.

use super::state::{Compaction, Node};
use crate::config::Limits;
use crate::proto::own::command::Action;
use crate::replica::{Millis, SECOND_VERSION};
use crate::store::{Revision, Room, Store};

/// How often a site looks at its watches.
const LOOK_EVERY: Millis = 100;
/// A compaction is planned, and proposed this much later. So a site whose watchers it would pass has time to say so.
const NOTICE: Millis = 250;
/// The notice ends early once this many bytes of updates have come, or a quarter of the history if that is more.
/// At such a rate no hold would last long, and to wait would let the history grow to several times its limit.
const NOTICE_BYTES: u64 = 8 << 20;
/// How long compacted changes are kept for watches that are behind.
const SPARED_FOR: Millis = 60_000;
/// A hold outlasts its watch, so that the client can resume after its site has gone.
const HOLD_FOR: Millis = 20_000;
const HOLD_AGAIN: Millis = 5_000;
/// Holds keep at least this many bytes of history beyond its limit, and at most as many again as that.
const HELD_BYTES: u64 = 64 << 20;
const RETRY: Millis = 1000;

impl Compaction {
    pub fn hold(&mut self, revision: Revision, now: Millis) {
        self.holds.retain(|_, until| now < *until);
        self.holds.insert(revision, now + HOLD_FOR);
    }

    /// The revision to compact at now, if any.
    fn due(&mut self, store: &Store, limits: &Limits, held_revisions: u64, now: Millis) -> Option<Revision> {
        let may_press = store.compacted() >= self.pressed.0 || now >= self.pressed.1;
        if may_press && let Some(revision) = store.pressing_compaction(limits) {
            self.pressed = (revision, now + RETRY);
            return Some(revision);
        }
        if now < self.plan_at && self.since_plan < NOTICE_BYTES.max(limits.history_size / 4) {
            return None;
        }
        (self.plan_at, self.since_plan) = (now + NOTICE, 0);
        let mut revision = std::mem::replace(&mut self.planned, store.overdue_compaction(limits))?;
        if let Some((held, _)) = self.holds.iter().find(|(_, until)| now < **until) {
            let revisions = limits.history_revisions.saturating_add(limits.history_revisions.max(held_revisions));
            let bytes = limits.history_size.saturating_add(limits.history_size.max(HELD_BYTES));
            // The revision before, so that the first event comes with its former value.
            revision = revision.min(store.revision_within(revisions, bytes).max(held.saturating_sub(1)));
        }
        (revision > store.compacted().max(1)).then_some(revision)
    }

    /// The hold to make now, given where this site's clients would resume.
    fn wanted_hold(&mut self, oldest: Revision, store: &Store, limits: &Limits, now: Millis) -> Option<Revision> {
        let is_covered = self.own_hold.is_some_and(|(held, since)| held <= oldest && now - since < HOLD_AGAIN);
        let is_near = || oldest <= store.revision_within(limits.history_revisions / 2, limits.history_size / 2);
        if limits.history_revisions == 0 || is_covered || !is_near() {
            return None;
        }
        self.own_hold = Some((oldest, now));
        self.hold(oldest, now);
        Some(oldest)
    }
}

impl<T> Node<T> {
    pub(super) fn limits(&self) -> Limits {
        self.replica.known_spec().map(|spec| spec.limits).unwrap_or_default()
    }

    /// Must follow each compaction before the store sweeps.
    pub(super) fn spare_watches(&mut self) {
        let (limits, now, since) = (self.limits(), self.replica.now(), &mut self.compaction.sparing_since);
        let Some(store) = &mut self.store else { return };
        let needed = self.watches.oldest_unsent(store).filter(|&revision| revision < store.compacted());
        *since = needed.map(|_| since.unwrap_or(now));
        let may_spare = since.is_some_and(|since| now - since < SPARED_FOR) && store.room(&limits) < Room::Tight;
        store.spare(needed.filter(|_| may_spare));
    }

    /// `decides` says that this site coordinates, and has applied all that is committed.
    pub(super) fn plan_compaction(&mut self, decides: bool, proposals: &mut Vec<Action>) {
        let now = self.replica.now();
        if now >= self.compaction.look_at {
            self.compaction.look_at = now + LOOK_EVERY;
            proposals.extend(self.look_at_watches().map(Action::Hold));
        }
        if let Some(store) = self.store.as_ref().filter(|_| decides) {
            let limits = self.limits();
            proposals
                .extend(self.compaction.due(store, &limits, self.settings.held_revisions, now).map(Action::Compact));
        }
    }

    /// Returns the hold that the other sites are to be told of. The coordinator tells them too, for its successor's sake.
    fn look_at_watches(&mut self) -> Option<Revision> {
        if self.compaction.sparing_since.is_some() {
            self.spare_watches();
        }
        let (limits, now, store) = (self.limits(), self.replica.now(), self.store.as_ref()?);
        let oldest = self.watches.oldest_resume(store.compacted())?;
        let hold = self.compaction.wanted_hold(oldest, store, &limits, now)?;
        (self.replica.version() >= SECOND_VERSION && self.replica.coordinator().is_some()).then_some(hold)
    }
}
