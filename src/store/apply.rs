//! Carrying out commands. A command is checked against the state first, and then cannot be refused.
//!
//! One that compares or deletes many keys takes several slices. Its changes all belong to the next revision, and the
//! store's revision moves only after the last. So readers and watchers see all of them or none, and the result does
//! not depend on where the slices end. No other command may begin meanwhile, and no image may be taken.

use super::answer::{Outcome, Reads};
use super::check::unguarded;
use super::compare::{Path, check_inner_range};
use super::error::KvError;
use super::index::{Entry, Scanned};
use super::slots::Stored;
use super::state::{Lease, Store};
use super::types::{Effort, Revision, Span, header};
use super::view::Reader;
use crate::disk::{Extent, Spot};
use crate::proto::KeyValue;
use crate::proto::etcd::{DeleteRangeRequest, DeleteRangeResponse, LeaseGrantRequest, PutRequest, PutResponse};
use crate::proto::etcd::{RangeRequest, TxnRequest, TxnResponse, request_op::Request, response_op::Response};
use crate::proto::own::command::Action;
use crate::proto::pb::Control;
use crate::replica::planted::{Bug, planted};
use crate::replica::{Freshness, mix};
use bytes::Bytes;
use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

const MIN_TTL: i64 = 2;

/// How far a command has come.
#[derive(Default)]
pub struct Underway {
    at: Freshness,
    /// Nobody waits for the answer, so reads are skipped.
    silent: bool,
    permitted: bool,
    admitted: bool,
    has_written: bool,
    path: Path,
    /// To the operations of a transaction that are done.
    responses: Vec<Response>,
    reads: Reads,
    /// A delete's response so far, and the key at which it goes on.
    deleting: Option<(DeleteRangeResponse, Bytes)>,
    /// The keys that a revoked lease still has.
    revoking: Option<BTreeSet<Bytes>>,
    /// The encoded command, and where the log has it.
    synced: Option<(Bytes, Spot)>,
}

impl Underway {
    /// For the command at position `at`.
    pub fn new(at: Freshness, silent: bool) -> Underway {
        Underway { at, silent, ..Underway::default() }
    }

    /// Has large values stay where the log has synced them. The action must have been decoded from these very bytes.
    pub fn synced_at(self, command: Bytes, spot: Spot) -> Underway {
        Underway { synced: Some((command, spot)), ..self }
    }

    /// Decoding copies no value, so one that came with the command is a slice of it.
    fn extent_of(&self, value: &[u8]) -> Option<Extent> {
        let (command, spot) = self.synced.as_ref()?;
        let start = value.as_ptr().addr().checked_sub(command.as_ptr().addr())?;
        if start + value.len() > command.len() {
            return None;
        }
        Some(Extent::of(value, Spot { offset: spot.offset + start as u32, ..*spot }))
    }
}

/// One slice of a command. Its methods return None when the effort is spent before they are done.
struct Slice<'a> {
    store: &'a mut Store,
    work: &'a mut Underway,
    effort: &'a mut Effort,
    changed: &'a mut dyn FnMut(&[u8], Revision) -> usize,
}

type Step<T> = io::Result<Option<T>>;

impl Store {
    /// Applies the whole command at position `at`.
    pub fn apply(&mut self, action: &Action, at: Freshness, silent: bool) -> io::Result<Result<Outcome, KvError>> {
        let mut work = Underway::new(at, silent);
        loop {
            if let Some(outcome) = self.advance(action, &mut work, &mut { Effort::UNLIMITED }, &mut |_, _| 0)? {
                return Ok(outcome);
            }
        }
    }

    /// Applies what `effort` allows of a command. Until that gives an outcome, it must be called again with the same.
    /// `changed` is told of each key that is changed, and returns the effort that this took it.
    pub fn advance(
        &mut self,
        action: &Action,
        work: &mut Underway,
        effort: &mut Effort,
        changed: &mut dyn FnMut(&[u8], Revision) -> usize,
    ) -> Step<Result<Outcome, KvError>> {
        let Some(outcome) = (Slice { store: self, work, effort, changed }).carry_out(action)? else { return Ok(None) };
        self.revision += Revision::from(work.has_written);
        Ok(Some(outcome.map(|outcome| std::mem::take(&mut work.reads).finish(outcome))))
    }

    /// Makes these commands quicker to apply, if they come next.
    pub fn expect<'a>(&self, actions: impl Iterator<Item = &'a Action>) {
        self.index.warm(actions.filter_map(|action| match unguarded(action).1 {
            Action::Put(PutRequest { key, .. }) | Action::Delete(DeleteRangeRequest { key, .. }) => Some(&key[..]),
            Action::Txn(txn) => txn.compare.first().map(|compare| &compare.key[..]),
            _ => None,
        }));
    }

    fn admit(&self, action: &Action) -> Result<(), KvError> {
        match action {
            // etcd looks for the lease first here, and for the key first in a transaction.
            Action::Put(put) => self.check_lease(put).and_then(|()| self.check_key(put)),
            Action::Compact(revision) if *revision <= self.compacted => Err(KvError::Compacted),
            Action::Compact(revision) => self.reader().check_revision(*revision),
            Action::Grant(grant) if self.leases.contains_key(&grant.id) => Err(KvError::LeaseExists),
            Action::Revoke(id) if !self.leases.contains_key(id) => Err(KvError::LeaseNotFound),
            _ => Ok(()),
        }
    }

    /// etcd looks at all puts before any range, which decides the error when both are wrong.
    fn admit_operations(&self, chosen: &[&Request]) -> Result<(), KvError> {
        for request in chosen {
            if let Request::RequestPut(put) = request {
                self.check_key(put).and_then(|()| self.check_lease(put))?;
            }
        }
        for request in chosen {
            if let Request::RequestRange(range) = request {
                check_inner_range(self.reader(), range)?;
            }
        }
        Ok(())
    }

    fn check_key(&self, put: &PutRequest) -> Result<(), KvError> {
        if (put.ignore_value || put.ignore_lease) && self.reader().entry(&put.key).is_none() {
            return Err(KvError::KeyNotFound);
        }
        Ok(())
    }

    fn check_lease(&self, put: &PutRequest) -> Result<(), KvError> {
        if put.lease != 0 && !self.leases.contains_key(&put.lease) {
            return Err(KvError::LeaseNotFound);
        }
        Ok(())
    }

    fn grant(&mut self, grant: &LeaseGrantRequest, at: Freshness) -> Outcome {
        let chosen = (0..).map(|tried| (mix(mix(at.term) ^ at.vn).wrapping_add(tried) >> 1) as i64);
        let mut free = std::iter::once(grant.id).chain(chosen).filter(|id| *id != 0 && !self.leases.contains_key(id));
        let (id, ttl) = (free.next().unwrap_or_default(), grant.ttl.max(MIN_TTL));
        self.leases.insert(id, Lease { ttl, renewed: at.vn, keys: BTreeSet::new() });
        self.seconds.renew(id);
        Outcome::Leased { id, ttl }
    }

    fn renew(&mut self, id: i64, at: Freshness) -> Outcome {
        let Some(lease) = self.leases.get_mut(&id) else { return Outcome::Leased { id, ttl: 0 } };
        lease.renewed = at.vn;
        self.seconds.renew(id);
        Outcome::Leased { id, ttl: lease.ttl }
    }
}

impl Slice<'_> {
    fn carry_out(&mut self, action: &Action) -> Step<Result<Outcome, KvError>> {
        let (caller, action) = unguarded(action);
        if !std::mem::replace(&mut self.work.permitted, true) && !planted(Bug::RightsCheckedOnlyOnEntry) {
            let verdict = self.store.permit(caller, action).map_err(KvError::from);
            if let Err(error) = verdict.and_then(|()| self.store.check_alarms(action)) {
                return Ok(Some(Err(error)));
            }
        }
        if let Action::Txn(txn) = action {
            return self.txn(txn);
        }
        if !std::mem::replace(&mut self.work.admitted, true)
            && let Err(error) = self.store.admit(action)
        {
            return Ok(Some(Err(error)));
        }
        let at = self.work.at;
        let outcome = match action {
            Action::Put(put) => Some(Outcome::Put(self.put(put)?)),
            Action::Delete(delete) => self.delete(delete)?.map(Outcome::Delete),
            Action::Compact(revision) => {
                self.store.compacted = *revision;
                Some(Outcome::Compacted)
            }
            Action::Grant(grant) => Some(self.store.grant(grant, at)),
            Action::Renew(id) => Some(self.store.renew(*id, at)),
            Action::Revoke(id) => self.revoke(*id)?,
            Action::Expire(expiry) => {
                let is_due = |lease: &Lease| (lease.renewed, at.term) == (expiry.renewed, expiry.term);
                match self.work.revoking.is_some() || self.store.leases.get(&expiry.lease).is_some_and(is_due) {
                    true => self.revoke(expiry.lease)?,
                    false => Some(Outcome::Nothing),
                }
            }
            Action::Second(second) if self.store.seconds.count(*second) => Some(Outcome::Aged),
            Action::Hold(revision) => Some(Outcome::Held(*revision)),
            Action::Control(Control { change: Some(change) }) => {
                let changed = Arc::make_mut(&mut self.store.controls).apply(change);
                return Ok(Some(changed.map(Outcome::Controlled).map_err(KvError::from)));
            }
            Action::Txn(_) | Action::Second(_) | Action::Guarded(_) | Action::Control(_) => Some(Outcome::Nothing),
        };
        Ok(outcome.map(Ok))
    }

    /// The revision that the command's own reads see.
    fn seen(&self) -> Revision {
        self.store.revision + Revision::from(self.work.has_written)
    }

    fn txn(&mut self, txn: &TxnRequest) -> Step<Result<Outcome, KvError>> {
        let Some(chosen) = self.work.path.decide(self.store.reader(), txn, self.effort)? else { return Ok(None) };
        if !std::mem::replace(&mut self.work.admitted, true)
            && let Err(error) = self.store.admit_operations(&chosen)
        {
            return Ok(Some(Err(error)));
        }
        for request in &chosen[self.work.responses.len()..] {
            let response = match request {
                _ if self.effort.is_spent() => None,
                Request::RequestRange(_) if self.work.silent => Some(Response::ResponseRange(Default::default())),
                Request::RequestRange(range) => Some(Response::ResponseRange(self.read(range)?)),
                Request::RequestPut(put) => Some(Response::ResponsePut(self.put(put)?)),
                Request::RequestDeleteRange(delete) => self.delete(delete)?.map(Response::ResponseDeleteRange),
                Request::RequestTxn(_) => Some(Response::ResponseTxn(TxnResponse::default())),
            };
            let Some(response) = response else { return Ok(None) };
            self.work.responses.push(response);
        }
        if self.work.silent {
            return Ok(Some(Ok(Outcome::Nothing)));
        }
        let response = self.work.path.nest(txn, std::mem::take(&mut self.work.responses));
        Ok(Some(Ok(Outcome::Txn(TxnResponse { header: header(self.seen()), ..response }))))
    }

    fn read(&mut self, range: &RangeRequest) -> io::Result<crate::proto::etcd::RangeResponse> {
        let (seen, place) = (self.seen(), self.work.responses.len());
        self.work.reads.read(self.store, seen, range, place, self.effort)
    }

    /// The keys that a put or a delete is about to change, if its caller wants them.
    fn former(&mut self, wanted: bool, key: &Bytes, range_end: &Bytes) -> io::Result<Vec<KeyValue>> {
        if !wanted || self.work.silent {
            return Ok(Vec::new());
        }
        Ok(self.read(&RangeRequest { key: key.clone(), range_end: range_end.clone(), ..Default::default() })?.kvs)
    }

    fn put(&mut self, put: &PutRequest) -> io::Result<PutResponse> {
        let prev_kv = self.former(put.prev_kv, &put.key, &Bytes::new())?.pop();
        let (mut value, mut lease) = (put.value.clone(), put.lease);
        let reader = Reader { revision: self.seen(), ..self.store.reader() };
        if let Some(entry) = (put.ignore_value || put.ignore_lease).then(|| reader.entry(&put.key)).flatten() {
            if put.ignore_value {
                self.effort.spend(Effort::FETCH + entry.size as usize / 64);
                value = reader.fetch(entry)?.value;
            }
            if put.ignore_lease {
                lease = entry.lease;
            }
        }
        self.write(put.key.clone(), Some((value, lease)))?;
        Ok(PutResponse { header: header(self.seen()), prev_kv })
    }

    fn delete(&mut self, delete: &DeleteRangeRequest) -> Step<DeleteRangeResponse> {
        let (mut response, from) = match self.work.deleting.take() {
            Some(begun) => begun,
            None => {
                let prev_kvs = self.former(delete.prev_kv, &delete.key, &delete.range_end)?;
                (DeleteRangeResponse { prev_kvs, ..Default::default() }, delete.key.clone())
            }
        };
        let (span, seen, mut keys) = (Span::new(&from, &delete.range_end), self.seen(), Vec::new());
        let scanned = self.store.index.scan(span, seen, self.effort, |key, _, effort| {
            effort.spend(Effort::WRITE);
            keys.push(Bytes::copy_from_slice(key));
            true
        });
        let rest = if let Scanned::PausedAt(key) = scanned { Some(Bytes::copy_from_slice(key)) } else { None };
        response.deleted += keys.len() as i64;
        keys.into_iter().try_for_each(|key| self.write(key, None))?;
        let Some(rest) = rest else { return Ok(Some(DeleteRangeResponse { header: header(self.seen()), ..response })) };
        self.work.deleting = Some((response, rest));
        Ok(None)
    }

    fn revoke(&mut self, id: i64) -> Step<Outcome> {
        let begun = self.work.revoking.take();
        let mut keys = begun.or_else(|| Some(self.store.leases.remove(&id)?.keys)).unwrap_or_default();
        while let Some(key) = keys.pop_first() {
            self.write(key, None)?;
            if self.effort.is_spent() && !keys.is_empty() {
                self.work.revoking = Some(keys);
                return Ok(None);
            }
        }
        self.store.seconds.forget(id);
        Ok(Some(Outcome::Revoked(id)))
    }

    /// Gives a key a value and a lease, or deletes it.
    fn write(&mut self, key: Bytes, content: Option<(Bytes, i64)>) -> io::Result<()> {
        let Store { index, leases, pages, revision, .. } = &mut *self.store;
        let (revision, lease) = (*revision + 1, content.as_ref().map_or(0, |content| content.1));
        let mut change = KeyValue { mod_revision: revision, lease, ..KeyValue::default() };
        let large = pages.shelf().large_value().unwrap_or(usize::MAX);
        let value = content.as_ref().map(|content| &content.0).filter(|value| value.len() >= large);
        let elsewhere = value.and_then(|value| self.work.extent_of(value));
        let before = index.push(&key, |before| {
            change.key = key.clone();
            if let Some((value, _)) = content {
                change.value = if elsewhere.is_some() { Bytes::new() } else { value };
                (change.create_revision, change.version) =
                    before.map_or((revision, 1), |old| (old.created, old.version + 1));
            }
            let stored = Stored { change, elsewhere };
            pages.append(&stored).map(|(location, size)| Entry::of(&stored.change, location, size))
        })?;
        if let Some(lease) = before.and_then(|old| leases.get_mut(&old.lease)) {
            lease.keys.remove(&key);
        }
        if let Some(lease) = leases.get_mut(&lease) {
            lease.keys.insert(Bytes::copy_from_slice(&key));
        }
        self.work.has_written = true;
        self.effort.spend(Effort::WRITE + (self.changed)(&key, revision));
        Ok(())
    }
}
