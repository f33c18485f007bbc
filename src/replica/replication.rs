//! Sending records to the other copies, from memory, from the log or as a snapshot.

use super::*;
use std::collections::{BTreeSet, VecDeque};

/// Messages' worth of records that may be on their way to one site, unacknowledged.
const WINDOW: usize = 8;

/// What the coordinator knows of one other copy.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Progress {
    pub identity: Identity,
    pub matched: Vn,
    pub acked_at: Millis,
    pub answering: bool,
    /// It has not had the time to answer yet.
    pub awaited: bool,
    /// It is not worth waiting for as a second copy.
    pub lagging: bool,
    pub leaving: bool,
    /// When the rule, or an operator's wish, last named it.
    listed_at: Millis,
    next: Vn,
    epoch: u64,
    told_commit: Vn,
    fetching: bool,
    in_flight: VecDeque<(Vn, usize)>,
}

impl Progress {
    pub fn answering(identity: Identity, next: Vn, now: Millis) -> Progress {
        Progress { identity, next, acked_at: now, listed_at: now, answering: true, ..Progress::default() }
    }

    fn has_room(&self, tuning: &Tuning) -> bool {
        self.answering && self.in_flight.iter().map(|sent| sent.1).sum::<usize>() < WINDOW * tuning.message_bytes
    }
}

impl Replica {
    /// Makes the followers be the sites of the rule and those that an operator wants added.
    pub(super) fn enlist(&mut self) {
        let (Role::Coordinator(coordinator), Some(ruling)) = (&mut self.role, self.history.ruling()) else { return };
        let wanted = coordinator.wanted.iter().flat_map(|(spec, _)| spec.holders.iter().map(|name| SiteId::of(name)));
        let sites: BTreeSet<SiteId> = ruling.charter.holders().chain(wanted).filter(|&site| site != self.me).collect();
        // A site that is removed is fed a little longer, so that it learns of that and of the fate of its updates.
        coordinator
            .followers
            .retain(|site, progress| sites.contains(site) || self.now - progress.listed_at < self.tuning.silence);
        for site in sites {
            let progress = coordinator.followers.entry(site).or_insert_with(|| Progress {
                next: self.history.last().vn.max(coordinator.first),
                acked_at: self.now,
                awaited: !self.presence.is_closed(site),
                ..Progress::default()
            });
            progress.listed_at = self.now;
        }
    }

    pub(super) fn on_ack(&mut self, from: SiteId, identity: Identity, matched: Vn, leaving: bool, gap: Option<Gap>) {
        let Role::Coordinator(coordinator) = &mut self.role else { return };
        let Some(progress) = coordinator.followers.get_mut(&from).filter(|_| matched <= self.history.last().vn) else {
            return;
        };
        if progress.identity != identity {
            // What another disk acknowledged says nothing of this one.
            (progress.identity, progress.matched, progress.answering) = (identity, 0, false);
        }
        if !progress.answering || progress.leaving != leaving {
            self.wake_at = self.now;
        }
        (progress.answering, progress.awaited, progress.acked_at, progress.leaving) = (true, false, self.now, leaving);
        progress.matched = progress.matched.max(matched);
        progress.lagging &= progress.matched < self.commit;
        if let Some(gap) = gap.filter(|gap| gap.epoch == progress.epoch && gap.after < progress.next) {
            (progress.next, progress.epoch) = (gap.after + 1, progress.epoch + 1);
            progress.in_flight.clear();
            progress.lagging |= gap.after < coordinator.marks[0];
        }
        progress.next = progress.next.max(progress.matched + 1);
        progress.in_flight.retain(|sent| sent.0 > progress.matched);
        self.advance_commit();
    }

    /// Records go out as they go to this site's own disk, so that one batch serves both.
    pub(super) fn replicate(&mut self) {
        let Role::Coordinator(coordinator) = &mut self.role else { return };
        let beat = self.now >= coordinator.beat_at;
        if beat {
            coordinator.beat_at = self.now + self.tuning.heartbeat;
            coordinator.marks = [coordinator.marks[1], self.commit];
        }
        self.wake_at = self.wake_at.min(coordinator.beat_at);
        for site in coordinator.followers.keys().copied().collect::<Vec<SiteId>>() {
            let mut beat = beat;
            while self.feed(site, std::mem::take(&mut beat)) {}
        }
    }

    /// Sends what `site` needs next. True if there may be more.
    fn feed(&mut self, site: SiteId, beat: bool) -> bool {
        let Role::Coordinator(coordinator) = &mut self.role else { return false };
        let Some(progress) = coordinator.followers.get_mut(&site) else { return false };
        let (first, held_from, snapshot) = (progress.next, self.history.held_from(), self.history.snapshot());
        if first < held_from && first <= snapshot {
            progress.fetching = false;
            if beat {
                self.send(site, Message::Offer(self.history.at(snapshot)));
            }
            return false;
        }
        let (mut records, mut bytes) = (Vec::new(), 0);
        let room = progress.has_room(&self.tuning);
        if room && first >= held_from {
            for record in self.history.from(first).take((self.disk.written + 1).saturating_sub(first) as usize) {
                if bytes >= self.tuning.message_bytes {
                    break;
                }
                bytes += record.size();
                records.push(record.clone());
            }
        } else if room && !std::mem::replace(&mut progress.fetching, true) {
            self.effects.push(Effect::Fetch { to: site, first, last: held_from - 1 });
        }
        if beat || !records.is_empty() || (progress.answering && progress.told_commit < self.commit) {
            self.send_records(site, records, beat);
        }
        bytes >= self.tuning.message_bytes
    }

    pub(super) fn on_fetched(&mut self, to: SiteId, first: Vn, records: Vec<Record>) {
        let Role::Coordinator(coordinator) = &mut self.role else { return };
        let Some(progress) = coordinator.followers.get_mut(&to) else { return };
        progress.fetching = false;
        if progress.next == first && first > self.history.snapshot() && !records.is_empty() {
            self.note(Note::Rare("catch-up from the log"));
            self.send_records(to, records, false);
        }
    }

    fn send_records(&mut self, to: SiteId, records: Vec<Record>, beat: bool) {
        let Role::Coordinator(coordinator) = &mut self.role else { return };
        let Some(progress) = coordinator.followers.get_mut(&to) else { return };
        let prev = self.history.at(progress.next - 1);
        if !records.is_empty() {
            progress.next += records.len() as u64;
            progress.in_flight.push_back((progress.next - 1, records.iter().map(Record::size).sum()));
        }
        progress.told_commit = self.commit;
        let (epoch, dismissed) = (progress.epoch, progress.leaving && coordinator.settled);
        let served = self.served.clone();
        self.send(to, Message::Append(Append { prev, records, commit: self.commit, served, epoch, beat, dismissed }));
    }
}
