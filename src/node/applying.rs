//! Applying committed records to the store, and proposing the updates that no client asks for.
//!
//! - Records are applied in order, and one flush does a bounded amount of that.
//! - A command that outlasts a flush counts as applied in the replica before the store has all of it. Until the store
//!   has, no quorum read is served, no snapshot is taken and nothing is proposed.

use super::command::{decode, known};
use super::messages::{Answer, Error, Output};
use super::pace;
use super::state::{Applying, Fallback, Node};
use crate::disk::{DiskError, Placed, Spot};
use crate::proto::own::{Command, command::Action};
use crate::replica::{Body, Committed, Failure, Freshness, Input, Note, Replica, SECOND_VERSION, Ticket, Vn};
use crate::store::{Effort, KvError, Outcome, Store, Underway};
use bytes::Bytes;
use prost::Message;
use std::collections::VecDeque;

/// How many commands the store is told of at a time.
const LOOK_AHEAD: usize = 32;

/// The next commands, decoded early so that the store can prepare for several at once.
#[derive(Default)]
struct Ahead(VecDeque<(Vn, Action)>);

impl Ahead {
    fn refill(&mut self, replica: &Replica, store: &Store) {
        if self.0.is_empty() {
            self.0.extend(replica.unapplied().take(LOOK_AHEAD).map_while(|(vn, command)| Some((vn, decode(command)?))));
            store.expect(self.0.iter().map(|(_, action)| action));
        }
    }

    fn take(&mut self, command: &Bytes, vn: Vn) -> Result<Action, DiskError> {
        match self.0.pop_front() {
            Some((decoded, action)) if decoded == vn => Ok(action),
            _ => known(command, vn),
        }
    }
}

impl<T> Node<T> {
    pub(super) fn apply(&mut self) -> Result<(), DiskError> {
        let mut slice = pace::Slice::new(self.held_bytes, self.replica.held_bytes(), self.settings.slice_effort);
        if let Some(mut applying) = self.unfinished.take() {
            let before = self.store.as_ref().map_or(0, |store| store.revision());
            if !self.advance_command(&mut applying, &mut slice.effort)? {
                self.unfinished = Some(applying);
                return Ok(());
            }
            // A watch that was made or polled meanwhile has passed over the earlier slices, which it could not yet see.
            self.watches.all_changed(before + 1);
            self.outputs.push(Output::Note(Note::Rare("command applied in slices")));
            // Before the next long command begins, or a run of them would starve the reads.
            self.serve_readable()?;
        }
        let (writes_once, mut ahead) = (self.writes_once(), Ahead::default());
        while slice.has_room() && self.unfinished.is_none() && !(writes_once && self.awaits_sync()) {
            let Some(store) = &mut self.store else { break };
            ahead.refill(&self.replica, store);
            let Some(Committed { at, body, ticket }) = self.replica.next_committed() else { break };
            slice.spend(body.size());
            self.snapshots.count(&body);
            self.compaction.since_plan += body.size() as u64;
            self.sweeping.applied(body.size(), self.replica.now());
            match &body {
                Body::Empty => self.leases.restart(store, self.replica.now()),
                Body::Rule(_) => {}
                Body::Update { command, .. } => {
                    let mut work = Underway::new(at, ticket.is_none());
                    if let Some(spot) = self.take_spot(at).filter(|_| writes_once) {
                        work = work.synced_at(command.clone(), spot);
                        self.snapshots.pointed_to += command.len() as u64;
                    }
                    let mut applying = Applying { action: ahead.take(command, at.vn)?, work, ticket };
                    if !self.advance_command(&mut applying, &mut slice.effort)? {
                        self.unfinished = Some(Box::new(applying));
                    }
                }
            }
            if self.settings.audit || matches!(body, Body::Rule(_)) {
                self.outputs.push(Output::Applied(at, body));
            }
        }
        Ok(())
    }

    /// A large command waits for this site's own sync, or its values would have to be written a second time.
    pub(super) fn awaits_sync(&self) -> bool {
        let large = self.store.as_ref().and_then(|store| store.shelf().large_value());
        large.is_some_and(|large| self.replica.awaits_sync(large))
    }

    /// Takes note of where the log has synced large commands. Those that it has at the start come before the first flush.
    pub fn note_placed(&mut self, placed: Vec<Placed>) {
        let unapplied = placed.into_iter().filter(|(at, _)| at.vn > self.replica.applied());
        self.placed.extend(unapplied.map(|(at, spot)| (at.vn, (at.term, spot))));
    }

    /// The term tells the committed record from one that it has overwritten.
    fn take_spot(&mut self, at: Freshness) -> Option<Spot> {
        while let Some(entry) = self.placed.first_entry().filter(|entry| *entry.key() <= at.vn) {
            let (vn, (term, spot)) = entry.remove_entry();
            if (Freshness { term, vn }) == at {
                return Some(spot);
            }
        }
        None
    }

    /// True if the command is done.
    fn advance_command(&mut self, applying: &mut Applying, effort: &mut Effort) -> Result<bool, DiskError> {
        let Some(store) = &mut self.store else { return Ok(true) };
        let controls_before = store.controls().revision();
        let changed = &mut |key: &[u8], revision| self.watches.changed(key, revision);
        let outcome = match store.advance(&applying.action, &mut applying.work, effort, changed) {
            Ok(Some(outcome)) => outcome,
            Ok(None) => return Ok(false),
            Err(error) => {
                self.outlive_bad_value::<()>(Err(error.into()))?;
                self.give_up_for_bad_value(Fallback::Reopen);
                self.give_up_on(applying.ticket, "this site found a value of its own damaged");
                return Ok(true);
            }
        };
        if store.controls().revision() != controls_before {
            self.watches.wake_all();
        }
        self.conclude(applying.ticket, outcome);
        Ok(true)
    }

    fn conclude(&mut self, ticket: Option<Ticket>, outcome: Result<Outcome, KvError>) {
        match &outcome {
            Ok(Outcome::Compacted) => self.spare_watches(),
            Ok(Outcome::Held(revision)) => self.compaction.hold(*revision, self.replica.now()),
            Ok(outcome) => self.leases.observe(outcome, self.replica.now()),
            Err(_) => {}
        }
        if let Some(ticket) = ticket {
            let served = self.replica.served().to_vec();
            self.answer(ticket, outcome.map(Answer::Outcome).map_err(Error::Kv), &served);
        }
    }

    /// The store is about to be replaced by one that has all of the command, but not its answer.
    pub(super) fn abandon_command(&mut self) {
        let ticket = self.unfinished.take().and_then(|applying| applying.ticket);
        self.give_up_on(ticket, "this site fell behind and caught up from a snapshot");
    }

    fn give_up_on(&mut self, ticket: Option<Ticket>, why: &str) {
        if let Some(ticket) = ticket {
            self.answer(ticket, Err(Error::Failed(Failure::Unknown(why.to_owned()))), &[]);
        }
    }

    /// The work that no request asks for: expiry, compaction and snapshots.
    pub(super) fn keep_house(&mut self) -> Result<(), DiskError> {
        let now = self.replica.now();
        let Some(store) = self.store.as_mut().filter(|_| self.unfinished.is_none()) else { return Ok(()) };
        self.sweeping.run(now, |applied| store.sweep(applied))?;
        let decides = self.replica.is_established() && self.replica.applied() == self.replica.commit();
        let mut proposals = Vec::new();
        if decides {
            let overdue = self.leases.overdue(store, now, self.replica.standing().term);
            proposals.extend(overdue.into_iter().map(Action::Expire));
            if self.replica.version() >= SECOND_VERSION {
                proposals.extend(self.leases.passed_second(store, now).map(Action::Second));
            }
        }
        self.plan_compaction(decides, &mut proposals);
        if let Some(store) = &self.store {
            self.guard.complete(store, &mut proposals);
        }
        for action in proposals {
            self.tickets += 1;
            self.replica.step(Input::Write(self.tickets, Command { action: Some(action) }.encode_to_vec().into()));
        }
        self.snapshot_if_due()
    }
}
