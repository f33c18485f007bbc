//! What the caller sees: events, and the order in which a flush does its work.
//!
//! Nothing leaves a node before the next flush, so the caller can drop one after any input, as a crash would.

use super::jobs::{ArchiveJob, LogJob};
use super::leases::Clocks;
use super::messages::{Error, Event, Output};
use super::pace::Pace;
use super::requests;
use super::state::{Compaction, Comparison, Guard, Node, Scrub, Settings, Snapshots};
use crate::disk::DiskError;
use crate::proto::etcd::{ResponseHeader, WatchRequest};
use crate::replica::{Closing, Effect, Input, Letter, Message, Millis, Recovered, Replica, Setup};
use crate::store::{Effort, Polled, Progress, Store, StreamId, Watches};
use std::collections::{BTreeMap, HashMap, VecDeque};

impl<T> Node<T> {
    pub fn new(setup: Setup, settings: Settings, recovered: Recovered) -> Node<T> {
        let load = ArchiveJob::Load {
            snapshot: recovered.base.at,
            last: recovered.base.at.vn + recovered.records.len() as u64,
        };
        Node {
            snapshots: Snapshots::new(&recovered),
            guard: Guard::new(recovered.commit),
            replica: Replica::new(setup, recovered),
            store: None,
            lack: None,
            bad_value: None,
            fetch_at: 0,
            scrub: Scrub::default(),
            comparison: Comparison::default(),
            unfinished: None,
            braked: None,
            placed: BTreeMap::new(),
            readable: VecDeque::new(),
            read_effort: Effort(settings.slice_effort),
            settings,
            pending: HashMap::new(),
            tickets: 0,
            watches: Watches::default(),
            leases: Clocks::default(),
            compaction: Compaction::default(),
            defragmenting: None,
            sweeping: Pace::default(),
            held_bytes: usize::MAX,
            outputs: vec![Output::Archive(load)],
        }
    }

    pub fn replica(&self) -> &Replica {
        &self.replica
    }

    pub fn store(&self) -> Option<&Store> {
        self.store.as_ref()
    }

    /// The store, if it is exactly as the applied records leave it.
    pub fn settled_store(&self) -> Option<&Store> {
        self.store.as_ref().filter(|_| self.unfinished.is_none())
    }

    pub fn watch_count(&self) -> usize {
        self.watches.count()
    }

    /// Requests that await their answer.
    pub fn in_flight(&self) -> usize {
        self.pending.len()
    }

    pub fn advance(&mut self, elapsed: Millis) {
        self.replica.advance(elapsed);
    }

    pub fn idle_for(&self) -> Millis {
        let is_behind = self.store.is_some() && self.replica.applied() < self.replica.commit();
        let has_backlog = is_behind && !(self.writes_once() && self.awaits_sync());
        if has_backlog || self.unfinished.is_some() || !self.readable.is_empty() {
            return 0;
        }
        let waits = [self.sweeping.wait(self.replica.now()), self.braked_for()];
        waits.into_iter().flatten().fold(self.replica.idle_for(), Millis::min)
    }

    /// After an error, here or in [`Node::flush`], the node must be dropped and opened anew from its disk.
    pub fn handle(&mut self, event: Event) -> Result<(), DiskError> {
        match event {
            Event::Letter(from, Letter { history, message: Message::Transfer(transfer), .. }) => {
                if history == self.replica.standing().history {
                    self.on_transfer(from, transfer);
                }
            }
            Event::Letter(from, Letter { history, message: Message::Compare(compare), .. }) => {
                if history == self.replica.standing().history {
                    self.on_compare(from, compare);
                }
            }
            Event::Letter(from, letter) => self.replica.step(Input::Letter(from, letter)),
            Event::Closed(site) => self.replica.step(Input::Closed(site)),
            Event::Stirring(site) => {
                self.snapshots.stir(site, self.replica.now());
                self.replica.step(Input::Stirring(site));
            }
            Event::Remove(removal) => self.replica.step(Input::Remove(removal)),
            Event::Readmit(name) => self.replica.step(Input::Readmit(name)),
            Event::HandOver(site) => self.replica.step(Input::HandOver(site)),
            Event::Claimed => self.replica.step(Input::Claimed),
            Event::FinishUpgrade => self.replica.step(Input::FinishUpgrade),
            Event::ClusterRuns(version) => self.replica.step(Input::ClusterRuns(version)),
            Event::Done(done) => return self.on_done(done),
            Event::Want(spec) => self.replica.step(Input::Want(spec)),
            Event::Leave => self.replica.step(Input::Leave),
        }
        Ok(())
    }

    pub fn flush(&mut self) -> Result<Vec<Output<T>>, DiskError> {
        self.check_pages()?;
        self.mend_bad_value();
        self.apply()?;
        self.serve_readable()?;
        let kept = self.keep_house();
        self.outlive_bad_value(kept)?;
        self.go_on_defragmenting();
        self.drop_stale_download();
        self.seek_state()?;
        self.scrub_if_due();
        self.compare_if_due();
        self.release_brake();
        let (pending, store) = (&self.pending, self.store.as_ref().filter(|_| self.unfinished.is_none()));
        for effect in self.replica.flush(&|ticket, tail| requests::is_in_doubt(pending.get(&ticket), store, tail)) {
            match effect {
                Effect::Send(to, letter) => self.outputs.push(Output::Send(to, letter)),
                Effect::Persist(batch) => self.persist(batch),
                Effect::Fetch { to, first, last, bytes } => {
                    self.outputs.push(Output::Log(LogJob::Fetch { to, first, last, bytes }))
                }
                Effect::Mark(sightings) => self.outputs.push(Output::Log(LogJob::Mark(sightings))),
                Effect::Close(Closing::Forgot(why)) => return Err(DiskError::Forgot(why)),
                Effect::Close(Closing::Shed) => return Err(DiskError::Shed),
                Effect::Close(Closing::Contradicted(why)) => return Err(DiskError::Halted(why)),
                Effect::Pull { from, vn } => self.pull(from, vn),
                Effect::Readable { tickets, served } => {
                    tickets.into_iter().try_for_each(|ticket| self.read_in_turn(ticket, &served))?
                }
                Effect::ReadAt(ticket, site) => self.answer(ticket, Err(Error::Elsewhere(site)), &[]),
                Effect::Failed(ticket, failure) => self.answer(ticket, Err(Error::Failed(failure)), &[]),
                Effect::Note(note) => self.outputs.push(Output::Note(note)),
            }
        }
        self.held_bytes = self.replica.held_bytes();
        self.read_effort = Effort(self.settings.slice_effort);
        self.outputs.extend(self.watches.take_woken().into_iter().map(Output::Wake));
        Ok(std::mem::take(&mut self.outputs))
    }

    pub fn header(&self) -> ResponseHeader {
        ResponseHeader {
            cluster_id: self.replica.known_history().birth,
            member_id: self.replica.me().0,
            revision: self.store.as_ref().map_or(0, Store::revision),
            raft_term: self.replica.standing().term,
        }
    }

    /// Takes a stream's requests, and returns what it is to send next. None while there is no store.
    pub fn watch(
        &mut self,
        stream: StreamId,
        requests: Vec<WatchRequest>,
        progress: Option<Progress>,
    ) -> Result<Option<Polled>, DiskError> {
        let header = self.header();
        self.take_watch_requests(stream, requests);
        let Some(store) = &self.store else { return Ok(None) };
        if let Some(occasion) = progress {
            self.watches.notify_progress(stream, occasion, store);
        }
        let polled = self.watches.poll(stream, store).map(Some).map_err(DiskError::from);
        let Some(mut polled) = self.outlive_bad_value(polled)? else { return Ok(None) };
        let responses = polled.responses.iter_mut().chain(polled.large.as_mut().map(|large| &mut large.blank));
        for inner in responses.filter_map(|response| response.header.as_mut()) {
            *inner = ResponseHeader { revision: inner.revision, ..header };
        }
        Ok(Some(polled))
    }

    pub fn close_watch(&mut self, stream: StreamId) {
        self.watches.close(stream);
        self.guard.forget(stream);
    }

    /// The job that saves the applied state for the next start. A store that borrows is quick to rebuild, and is not saved.
    pub fn close(self) -> Option<ArchiveJob> {
        let store =
            self.store.filter(|store| !store.borrows() && self.unfinished.is_none() && self.replica.applied() > 0)?;
        Some(ArchiveJob::Close(self.replica.applied_base(), Box::new(store)))
    }
}
