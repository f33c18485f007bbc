//! Carrying out commands. A command is checked against the state first, and then cannot be refused.

use super::range::header;
use super::*;
use crate::proto::etcd::compare::{CompareResult, CompareTarget, TargetUnion};
use crate::proto::etcd::{request_op::Request, response_op::Response, *};
use crate::proto::own::command::Action;
use crate::replica::{Freshness, mix};
use std::io;

const MIN_TTL: i64 = 2;

#[derive(Debug)]
pub enum Outcome {
    Put(PutResponse),
    Delete(DeleteRangeResponse),
    Txn(TxnResponse),
    Compacted,
    /// The lease was granted or renewed. A TTL of 0 means that there is no such lease.
    Leased {
        id: i64,
        ttl: i64,
    },
    Revoked(i64),
    Nothing,
}

/// Which way each comparison of a transaction went, in the order that they are met.
type Path = std::collections::VecDeque<bool>;

/// One command under way. All its changes share the next revision.
struct Change<'a> {
    store: &'a mut Store,
    revision: Revision,
    /// Nobody waits for the answer, so reads are skipped.
    silent: bool,
    changed: &'a mut dyn FnMut(&[u8], Revision),
}

impl Store {
    /// Applies the command at position `at`, and tells `changed` of each key that it changes.
    pub fn apply(
        &mut self,
        action: &Action,
        at: Freshness,
        silent: bool,
        changed: &mut dyn FnMut(&[u8], Revision),
    ) -> io::Result<Result<Outcome, KvError>> {
        let mut path = Path::new();
        if let Err(error) = self.admit(action, &mut path)? {
            return Ok(Err(error));
        }
        let mut change = Change { revision: self.revision + 1, store: self, silent, changed };
        Ok(Ok(match action {
            Action::Put(put) => Outcome::Put(change.put(put)?),
            Action::Delete(delete) => Outcome::Delete(change.delete(delete)?),
            Action::Txn(txn) => {
                let response = change.txn(txn, &mut path)?;
                Outcome::Txn(TxnResponse { header: header(self.revision), ..response })
            }
            Action::Compact(revision) => {
                self.compact(*revision);
                Outcome::Compacted
            }
            Action::Grant(grant) => {
                let chosen = (0..).map(|tried| (mix(mix(at.term) ^ at.vn).wrapping_add(tried) >> 1) as i64);
                let mut free =
                    std::iter::once(grant.id).chain(chosen).filter(|id| *id != 0 && !self.leases.contains_key(id));
                let (id, ttl) = (free.next().unwrap_or_default(), grant.ttl.max(MIN_TTL));
                self.leases.insert(id, Lease { ttl, renewed: at.vn, keys: BTreeSet::new() });
                Outcome::Leased { id, ttl }
            }
            Action::Renew(id) => {
                let ttl = self.leases.get_mut(id).map_or(0, |lease| {
                    lease.renewed = at.vn;
                    lease.ttl
                });
                Outcome::Leased { id: *id, ttl }
            }
            Action::Revoke(id) => change.revoke(*id)?,
            Action::Expire(expiry) => match change.store.leases.get(&expiry.lease) {
                Some(lease) if (lease.renewed, at.term) == (expiry.renewed, expiry.term) => {
                    change.revoke(expiry.lease)?
                }
                _ => Outcome::Nothing,
            },
        }))
    }

    fn admit(&self, action: &Action, path: &mut Path) -> io::Result<Result<(), KvError>> {
        Ok(match action {
            // etcd looks for the lease first here, and for the key first in a transaction.
            Action::Put(put) if put.lease != 0 && !self.leases.contains_key(&put.lease) => Err(KvError::LeaseNotFound),
            Action::Put(put) => self.admit_put(put),
            Action::Txn(txn) => {
                let mut chosen = Vec::new();
                self.choose(txn, path, &mut chosen)?;
                // etcd looks at all puts before any range, which decides the error when both are wrong.
                chosen.sort_by_key(|request| !matches!(request, Request::RequestPut(_)));
                chosen.iter().try_for_each(|request| match request {
                    Request::RequestPut(put) => self.admit_put(put),
                    Request::RequestRange(range) if range.revision != 0 && range.revision < self.compacted => {
                        Err(KvError::Compacted)
                    }
                    Request::RequestRange(range) => self.check_revision(range.revision),
                    _ => Ok(()),
                })
            }
            Action::Compact(revision) if *revision <= self.compacted => Err(KvError::Compacted),
            Action::Compact(revision) => self.check_revision(*revision),
            Action::Grant(grant) if self.leases.contains_key(&grant.id) => Err(KvError::LeaseExists),
            Action::Revoke(id) if !self.leases.contains_key(id) => Err(KvError::LeaseNotFound),
            _ => Ok(()),
        })
    }

    fn admit_put(&self, put: &PutRequest) -> Result<(), KvError> {
        if (put.ignore_value || put.ignore_lease) && self.entry(&put.key, self.revision).is_none() {
            return Err(KvError::KeyNotFound);
        }
        if put.lease != 0 && !self.leases.contains_key(&put.lease) {
            return Err(KvError::LeaseNotFound);
        }
        Ok(())
    }

    /// Decides every comparison, nested ones too, against the state before the transaction.
    fn choose<'a>(&self, txn: &'a TxnRequest, path: &mut Path, chosen: &mut Vec<&'a Request>) -> io::Result<()> {
        let succeeded =
            txn.compare.iter().try_fold(true, |all, compare| io::Result::Ok(all && self.holds(compare)?))?;
        path.push_back(succeeded);
        for request in branch(txn, succeeded) {
            match request {
                Request::RequestTxn(inner) => self.choose(inner, path, chosen)?,
                other => chosen.push(other),
            }
        }
        Ok(())
    }

    fn holds(&self, compare: &Compare) -> io::Result<bool> {
        let (Ok(target), Ok(result)) = (compare.target.try_into(), compare.result.try_into()) else { return Ok(false) };
        let passes = |ordering: std::cmp::Ordering| match result {
            CompareResult::Equal => ordering.is_eq(),
            CompareResult::NotEqual => ordering.is_ne(),
            CompareResult::Greater => ordering.is_gt(),
            CompareResult::Less => ordering.is_lt(),
        };
        // An operand of the wrong kind counts as zero or as empty.
        let (number, value): (i64, &[u8]) = match (target, &compare.target_union) {
            (CompareTarget::Version, Some(TargetUnion::Version(number)))
            | (CompareTarget::Create, Some(TargetUnion::CreateRevision(number)))
            | (CompareTarget::Mod, Some(TargetUnion::ModRevision(number)))
            | (CompareTarget::Lease, Some(TargetUnion::Lease(number))) => (*number, &[]),
            (CompareTarget::Value, Some(TargetUnion::Value(value))) => (0, value),
            _ => (0, &[]),
        };
        let mut entries = self.scan(Span::new(&compare.key, &compare.range_end), self.revision).peekable();
        if entries.peek().is_none() {
            return Ok(target != CompareTarget::Value && passes(0.cmp(&number)));
        }
        for (_, entry) in entries {
            let ordering = match target {
                CompareTarget::Version => entry.version.cmp(&number),
                CompareTarget::Create => entry.created.cmp(&number),
                CompareTarget::Mod => entry.revision.cmp(&number),
                CompareTarget::Lease => entry.lease.cmp(&number),
                CompareTarget::Value => self.fetch(entry)?.value[..].cmp(value),
            };
            if !passes(ordering) {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

fn branch(txn: &TxnRequest, succeeded: bool) -> impl Iterator<Item = &Request> {
    (if succeeded { &txn.success } else { &txn.failure }).iter().filter_map(|op| op.request.as_ref())
}

impl Change<'_> {
    fn txn(&mut self, txn: &TxnRequest, path: &mut Path) -> io::Result<TxnResponse> {
        let (succeeded, mut responses) = (path.pop_front().unwrap_or_default(), Vec::new());
        for request in branch(txn, succeeded) {
            let response = match request {
                Request::RequestRange(_) if self.silent => continue,
                Request::RequestRange(range) => Response::ResponseRange(self.store.range_unchecked(range)?.complete()?),
                Request::RequestPut(put) => Response::ResponsePut(self.put(put)?),
                Request::RequestDeleteRange(delete) => Response::ResponseDeleteRange(self.delete(delete)?),
                Request::RequestTxn(inner) => Response::ResponseTxn(self.txn(inner, path)?),
            };
            responses.push(ResponseOp { response: Some(response) });
        }
        Ok(TxnResponse { header: header(0), succeeded, responses })
    }

    fn put(&mut self, put: &PutRequest) -> io::Result<PutResponse> {
        let wants_previous = put.prev_kv && !self.silent;
        let previous = match wants_previous || put.ignore_value || put.ignore_lease {
            true => self.store.entry(&put.key, self.revision).map(|entry| self.store.fetch(&entry)).transpose()?,
            false => None,
        };
        let value = previous.as_ref().filter(|_| put.ignore_value).map_or(&put.value, |previous| &previous.value);
        let lease = previous.as_ref().filter(|_| put.ignore_lease).map_or(put.lease, |previous| previous.lease);
        self.write(put.key.clone(), Some((value.clone(), lease)))?;
        Ok(PutResponse { header: header(self.revision), prev_kv: previous.filter(|_| wants_previous) })
    }

    fn delete(&mut self, delete: &DeleteRangeRequest) -> io::Result<DeleteRangeResponse> {
        let (mut keys, mut prev_kvs) = (Vec::new(), Vec::new());
        for (key, entry) in self.store.scan(Span::new(&delete.key, &delete.range_end), self.revision) {
            keys.push(Bytes::copy_from_slice(key));
            if delete.prev_kv && !self.silent {
                prev_kvs.push(self.store.fetch(entry)?);
            }
        }
        let deleted = keys.len() as i64;
        keys.into_iter().try_for_each(|key| self.write(key, None))?;
        Ok(DeleteRangeResponse { header: header(self.store.revision), deleted, prev_kvs })
    }

    fn revoke(&mut self, id: i64) -> io::Result<Outcome> {
        let keys = self.store.leases.remove(&id).map(|lease| lease.keys).unwrap_or_default();
        keys.into_iter().try_for_each(|key| self.write(key, None))?;
        Ok(Outcome::Revoked(id))
    }

    /// Gives a key a value and a lease, or deletes it.
    fn write(&mut self, key: Bytes, content: Option<(Bytes, i64)>) -> io::Result<()> {
        let Store { index, leases, pages, revision, .. } = &mut *self.store;
        *revision = self.revision;
        let history = index.entry(key[..].into()).or_default();
        let before = history.last().filter(|entry| entry.version > 0).copied();
        let mut change = KeyValue { key, mod_revision: self.revision, ..KeyValue::default() };
        if let Some(content) = content {
            (change.value, change.lease) = content;
            (change.create_revision, change.version) =
                before.map_or((self.revision, 1), |old| (old.created, old.version + 1));
        }
        let (location, size) = pages.append(&change)?;
        history.push(Entry::of(&change, location, size));
        if let Some(lease) = before.and_then(|old| leases.get_mut(&old.lease)) {
            lease.keys.remove(&change.key);
        }
        if let Some(lease) = leases.get_mut(&change.lease) {
            lease.keys.insert(Bytes::copy_from_slice(&change.key));
        }
        (self.changed)(&change.key, self.revision);
        Ok(())
    }
}

impl Entry {
    pub(super) fn of(change: &KeyValue, location: Location, size: u32) -> Entry {
        let KeyValue { mod_revision: revision, create_revision: created, version, lease, .. } = *change;
        Entry { revision, created, version, lease, location, size }
    }
}
