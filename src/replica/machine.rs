//! What the caller sees: inputs, the order in which a flush does its work, and questions about the copy.
//!
//! No input has any effect outside until the next flush. So the caller can drop a copy after any input, as a crash
//! would.

use super::charter::Charter;
use super::history::History;
use super::message::{Effect, Input, Letter, Message, Note};
use super::read::InDoubt;
use super::state::{Disk, Memory, Presence, Reads, Replica, Role, Writes};
use super::types::{Base, Body, Record, Recovered, Ruling, Setup, Standing, Tuning};
use super::words::{Freshness, Identity, Millis, SiteId, Ticket, Vn};
use bytes::Bytes;
use std::sync::Arc;

/// No real history gets this far, so a letter that claims to is damaged. It keeps sums from overflowing.
const MAX_POSITION: u64 = 1 << 60;

/// A committed record on its way into the store.
pub struct Committed {
    pub at: Freshness,
    pub body: Body,
    /// The request that waits for it at this site.
    pub ticket: Option<Ticket>,
}

impl Replica {
    pub fn new(setup: Setup, recovered: Recovered) -> Replica {
        let Recovered { mut standing, base, records, commit, vouched, sightings, .. } = recovered;
        let mut history = History::starting_at(&base);
        records.into_iter().for_each(|record| history.push(record));
        history.vouch(vouched);
        // A restored snapshot comes with no standing of its own.
        if standing.term < history.last().term {
            (standing.term, standing.vote) = (history.last().term, None);
        }
        let mut replica = Replica {
            me: SiteId::of(&setup.name),
            boot: setup.boot,
            tuning: setup.tuning,
            now: 0,
            wake_at: 0,
            standing,
            commit: commit.clamp(base.at.vn, history.last().vn),
            applied: base.at.vn,
            retained: Vn::MAX,
            served: Vec::new(),
            role: Role::Adrift(None),
            adrift_since: 0,
            stand_at: 0,
            leaving: false,
            disk: Disk::holding(standing, &history),
            history,
            memory: Memory::default(),
            presence: Presence::new(setup),
            writes: Writes::default(),
            reads: Reads::default(),
            effects: Vec::new(),
        };
        replica.recollect(sightings);
        replica.drift();
        replica
    }

    /// Moves the clock. A long gap means that this site was paused and says nothing of the others, so it is cut short.
    pub fn advance(&mut self, elapsed: Millis) {
        self.now += elapsed.min(2 * self.tuning.heartbeat);
    }

    pub fn step(&mut self, input: Input) {
        match input {
            Input::Letter(from, letter) => self.on_letter(from, letter),
            Input::Closed(site) => self.on_closed(site),
            Input::Stirring(site) => self.on_stirring(site),
            Input::Write(ticket, command) => self.on_write(ticket, command),
            Input::Read(ticket) => self.on_read(ticket),
            Input::Synced => self.on_synced(),
            Input::Marked => self.disk.marking = false,
            Input::Fetched { to, first, records } => self.on_fetched(to, first, records),
            Input::FetchFailed(to) => self.on_fetch_failed(to),
            Input::Retain(vn) => self.retained = vn,
            Input::Saved(vn) => self.on_saved(vn),
            Input::Installed(base) => self.on_installed(&base),
            Input::Want(spec) => self.on_want(spec),
            Input::Remove(removal) => self.on_remove(removal),
            Input::Readmit(name) => self.on_readmit(&name),
            Input::HandOver(site) => self.on_hand_over(site),
            Input::FinishUpgrade => self.on_finish_upgrade(),
            Input::ClusterRuns(version) => self.presence.may_create = Some(version),
            Input::Claimed => self.on_claimed(),
            Input::Leave => {
                self.leaving = true;
                self.wake_by(self.now);
            }
        }
    }

    /// The next record to apply, which the caller must apply before it flushes.
    pub fn next_committed(&mut self) -> Option<Committed> {
        if self.applied >= self.commit {
            return None;
        }
        let record = self.history.from(self.applied + 1).next()?.clone();
        self.applied += 1;
        let ticket = self.settle_writes(&record);
        Some(Committed { at: Freshness { term: record.term, vn: self.applied }, body: record.body, ticket })
    }

    /// The committed updates that are still to be applied, each with its position.
    pub fn unapplied(&self) -> impl Iterator<Item = (Vn, &Bytes)> {
        (self.applied + 1..=self.commit).zip(self.history.from(self.applied + 1)).filter_map(|(vn, record)| {
            let Body::Update { command, .. } = &record.body else { return None };
            Some((vn, command))
        })
    }

    /// Whether the next record to apply has `least` bytes, and a disk that is at work has yet to sync it.
    pub fn awaits_sync(&self, least: usize) -> bool {
        let is_large = |record: &Record| matches!(&record.body, Body::Update { command, .. } if command.len() >= least);
        self.applied >= self.disk.synced
            && self.history.from(self.applied + 1).next().is_some_and(is_large)
            && !self.is_stalled()
    }

    /// Ends a step. `in_doubt` says whether these unapplied updates could change the answer to a read.
    pub fn flush(&mut self, in_doubt: &InDoubt) -> Vec<Effect> {
        if self.now >= self.wake_at {
            self.wake_at = self.now + self.tuning.heartbeat;
            self.check_stall();
            self.check_coordinator();
            self.review();
            self.keep_presence();
            self.stand_if_due();
            self.expire_writes();
            self.review_reads(in_doubt);
        }
        // Each of these feeds the next: updates become records, records go to the disk, and what has gone to the
        // disk goes to the other sites.
        self.dispatch_writes();
        self.advance_reads();
        self.raise_floor();
        self.persist();
        self.mark_end();
        self.replicate();
        self.acknowledge();
        // Unapplied records are still to be handed out, and unsynced ones cannot be fetched from the log.
        self.history.release(self.applied.min(self.disk.synced), self.tuning.held_bytes);
        std::mem::take(&mut self.effects)
    }

    /// How long the caller may wait for input before it flushes again.
    pub fn idle_for(&self) -> Millis {
        self.wake_at.saturating_sub(self.now)
    }

    pub fn now(&self) -> Millis {
        self.now
    }

    pub fn tuning(&self) -> &Tuning {
        &self.tuning
    }

    pub fn me(&self) -> SiteId {
        self.me
    }

    pub fn standing(&self) -> Standing {
        self.standing
    }

    /// The freshness that this site speaks with: its last record, or what it has vouched for as a witness.
    pub fn last(&self) -> Freshness {
        self.history.freshness()
    }

    pub fn commit(&self) -> Vn {
        self.commit
    }

    pub fn applied(&self) -> Vn {
        self.applied
    }

    /// The bytes of the records in memory.
    pub fn held_bytes(&self) -> usize {
        self.history.held_bytes()
    }

    /// No site will be sent records from the log up to this position.
    pub fn floor(&self) -> Vn {
        self.history.floor()
    }

    pub fn served(&self) -> &[SiteId] {
        &self.served
    }

    /// The newest rule in this copy's own history.
    pub fn ruling(&self) -> Option<&Ruling> {
        self.history.ruling()
    }

    /// The rule that a snapshot of the applied state would have.
    pub fn applied_ruling(&self) -> Option<&Ruling> {
        self.history.ruling_at(self.applied)
    }

    /// Whether this disk is one of the update sites of its newest rule.
    pub fn is_counted(&self) -> bool {
        self.charter().is_some_and(|charter| charter.new.counts(self.me, self.standing.identity))
    }

    /// What a snapshot of the applied state must record.
    pub fn applied_base(&self) -> Base {
        let (ruling, terms) = (self.applied_ruling().cloned(), self.history.terms_to(self.applied));
        Base { history: self.standing.history, at: self.history.at(self.applied), ruling, terms }
    }

    /// Passes over records that a store already holds. False if this history does not have that position.
    pub fn skip_to(&mut self, at: Freshness) -> bool {
        let known = self.history.has(at) && at.vn >= self.applied;
        if known {
            self.applied = at.vn;
            self.commit = self.commit.max(at.vn);
            self.orphan_writes();
        }
        known
    }

    pub fn coordinator(&self) -> Option<SiteId> {
        match &self.role {
            Role::Follower(following) => Some(following.coordinator),
            Role::Adrift(_) => None,
            Role::Coordinator(_) => Some(self.me),
        }
    }

    /// How long no coordinator has been heard.
    pub fn adrift_for(&self) -> Option<Millis> {
        self.coordinator().is_none().then(|| self.now - self.adrift_since)
    }

    /// Whether a site that is leaving has done what it can for the others.
    pub fn may_exit(&self) -> bool {
        match &self.role {
            Role::Follower(following) => following.dismissed,
            Role::Adrift(_) => self.now - self.adrift_since > self.tuning.heartbeat * 3,
            Role::Coordinator(_) => false,
        }
    }

    /// Wraps a message in this copy's name.
    pub fn letter(&self, message: Message) -> Letter {
        let Standing { history, identity, term, .. } = self.standing;
        Letter { history, identity, term, message, speaks: self.tuning.speaks, stamp: Some(self.stamp()) }
    }

    fn on_letter(&mut self, from: SiteId, letter: Letter) {
        // A letter that fails any of these changes nothing, not even the term.
        if from == self.me || letter.term > MAX_POSITION || !self.fits(from, &letter) || !self.trusts(from, &letter) {
            return;
        }
        self.hear(from, &letter);
        let Letter { history, identity, term, message, stamp, .. } = letter;
        // Trials and questions carry a term too. If that bound their receiver, a site that keeps dropping out would
        // depose a healthy coordinator each time that it came back.
        let binding = matches!(
            message,
            Message::Poll { trial: false, .. }
                | Message::Append(_)
                | Message::Offer(..)
                | Message::Vouch(_)
                | Message::Ack(_)
        );
        if binding && term > self.standing.term {
            self.promise(term);
        }
        let current = term == self.standing.term;
        match message {
            Message::Poll { last, trial } => self.on_poll(from, identity, term, last, trial),
            Message::Grant { term, trial } => self.on_grant(from, identity, term, trial),
            Message::TakeOver if current => self.on_take_over(),
            Message::Append(append) if current => self.on_append(from, history, append),
            Message::Offer(at, terms) if current => self.on_offer(from, history, at, &terms),
            Message::Vouch(vouch) if current => self.on_vouch(from, history, *vouch),
            // The answer's term tells a deposed coordinator to step down.
            Message::Append(_) | Message::Offer(..) | Message::Vouch(_) => self.tell_term(from),
            Message::Ack(ack) if current => self.on_ack(from, identity, stamp.map(|stamp| stamp.boot), ack),
            Message::Forward { boot, commands } if current => self.on_forward(from, boot, commands),
            Message::Refuse { boot, counts, failure } => self.on_refuse(boot, &counts, &failure),
            Message::Ask { round, known } => self.on_ask(from, round, known),
            Message::Tell(tell) => self.on_tell(from, history, identity, term, *tell),
            Message::TakeOver | Message::Ack(_) | Message::Forward { .. } => {}
            Message::Forgot(_) | Message::Transfer(_) | Message::Compare(_) => {}
        }
    }

    fn on_closed(&mut self, site: SiteId) {
        self.presence.lose(site);
        match &mut self.role {
            Role::Follower(following) if following.coordinator == site => self.drift(),
            Role::Coordinator(coordinator) => coordinator.lose(site),
            _ => {}
        }
        self.wake_by(self.now);
    }

    /// On a slow link one large letter can hold up the heartbeats behind it. To give up on its sender would only
    /// have it sent again, for ever.
    fn on_stirring(&mut self, site: SiteId) {
        self.presence.stir(site, self.now);
        match &mut self.role {
            Role::Follower(following) if following.coordinator == site => following.stir(self.now),
            Role::Coordinator(coordinator) => coordinator.stir(site, self.now),
            _ => {}
        }
    }

    pub(super) fn charter(&self) -> Option<&Arc<Charter>> {
        self.history.ruling().map(|ruling| &ruling.charter)
    }

    /// A group that has this site, and those `others` for which a disk is given.
    pub(super) fn with_me(&self, others: impl Fn(SiteId) -> Option<Identity>) -> impl Fn(SiteId) -> Option<Identity> {
        move |site| if site == self.me { Some(self.standing.identity) } else { others(site) }
    }

    pub(super) fn wake_by(&mut self, time: Millis) {
        self.wake_at = self.wake_at.min(time);
    }

    pub(super) fn send(&mut self, to: SiteId, message: Message) {
        self.effects.push(Effect::Send(to, self.letter(message)));
    }

    /// An acknowledgement of nothing, which is sent for the term on it.
    pub(super) fn tell_term(&mut self, to: SiteId) {
        self.send(to, Message::Ack(Default::default()));
    }

    pub(super) fn note(&mut self, note: Note) {
        self.effects.push(Effect::Note(note));
    }
}
