//! Answers. A small one is built at once. A larger one is deferred, and so is one that would wait for the disk: it
//! keeps a view of the store, says what it will weigh, and is built on another thread once there is room for it.

use super::compare::{Path, check_inner_range};
use super::error::KvError;
use super::range::{Selection, select};
use super::state::Store;
use super::types::{Effort, Revision, Weight, header};
use super::view::{Reader, Source, View};
use crate::disk::Reading;
use crate::proto::etcd::{DeleteRangeResponse, PutResponse, RangeRequest, RangeResponse, TxnRequest, TxnResponse};
use crate::proto::etcd::{request_op::Request, response_op::Response};
use std::io;
use std::sync::Arc;

/// What the reads of one request may take before the rest of them is deferred.
const INLINE_EFFORT: usize = 1024;
const INLINE: Weight = Weight { keys: 128, bytes: 16 << 10 };

#[derive(Debug)]
pub enum Outcome {
    Range(RangeResponse),
    Put(PutResponse),
    Delete(DeleteRangeResponse),
    Txn(TxnResponse),
    /// One of the four above, still to be built.
    Deferred(Box<Deferred>),
    Compacted,
    /// The lease was granted or renewed. A TTL of 0 means that there is no such lease.
    Leased {
        id: i64,
        ttl: i64,
    },
    Revoked(i64),
    /// The leases are a second older.
    Aged,
    /// A watch would resume at this revision.
    Held(Revision),
    /// Whether the controls changed.
    Controlled(bool),
    Nothing,
}

impl Outcome {
    /// Builds it, if it is deferred.
    pub fn complete(self) -> io::Result<Result<Outcome, KvError>> {
        match self {
            Outcome::Deferred(deferred) => deferred.build(),
            built => Ok(Ok(built)),
        }
    }
}

/// A read that was put off: a range, or the former values of what a put or a delete changed.
struct Part {
    /// Which response it belongs in, counted in order over nested transactions.
    place: usize,
    view: Arc<View>,
    request: RangeRequest,
}

/// The reads of one request.
#[derive(Default)]
pub struct Reads {
    effort: usize,
    built: Weight,
    parts: Vec<Part>,
    /// Of the parts, as far as it is known.
    weight: Weight,
    unweighed: bool,
}

impl Reads {
    /// Reads a range with `seen` as the present. If it is put off, the response is empty for now.
    pub fn read(
        &mut self,
        store: &Store,
        seen: Revision,
        request: &RangeRequest,
        place: usize,
        effort: &mut Effort,
    ) -> io::Result<RangeResponse> {
        let allowed = INLINE_EFFORT - self.effort;
        let mut left = Effort(allowed);
        let pages = Source::Live(&store.pages, Reading::IfCached);
        let selection = select(Reader { revision: seen, pages, ..store.reader() }, request, &mut left);
        self.effort += allowed - left.0;
        effort.spend(allowed - left.0);
        match selection {
            Some(selection) => {
                let (weight, mut total) = (selection.weight(), self.built);
                total += weight;
                if total.keys <= INLINE.keys && total.bytes <= INLINE.bytes {
                    self.built = total;
                    effort.spend(if selection.needs_values() { weight.keys * Effort::FETCH } else { 0 });
                    match selection.fetch() {
                        Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                        fetched => return fetched,
                    }
                }
                self.weight += weight;
            }
            None => self.unweighed = true,
        }
        self.parts.push(Part { place, view: store.view_at(seen), request: request.clone() });
        Ok(RangeResponse::default())
    }

    /// The outcome as it is, if nothing was put off.
    pub fn finish(self, outcome: Outcome) -> Outcome {
        if self.parts.is_empty() {
            return outcome;
        }
        let weight = (!self.unweighed).then_some(self.weight);
        Outcome::Deferred(Box::new(Deferred { outcome, undecided: None, parts: self.parts, weight }))
    }
}

pub struct Deferred {
    outcome: Outcome,
    /// A read-only transaction whose comparisons are put off too.
    undecided: Option<(Arc<View>, TxnRequest)>,
    parts: Vec<Part>,
    weight: Option<Weight>,
}

impl std::fmt::Debug for Deferred {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{:?} with {} reads to come", self.outcome, self.parts.len())
    }
}

impl Part {
    fn select(&self) -> Option<Selection<'_>> {
        select(self.view.reader(), &self.request, &mut { Effort::UNLIMITED })
    }
}

impl Deferred {
    /// None if it takes [`Deferred::weigh`] to find out.
    pub fn weight(&self) -> Option<Weight> {
        self.weight
    }

    /// Takes as long as the ranges are large, but keeps nothing of them.
    pub fn weigh(&mut self) -> io::Result<Result<Weight, KvError>> {
        if let Err(error) = self.decide()? {
            return Ok(Err(error));
        }
        let mut weight = Weight::default();
        self.parts.iter().filter_map(Part::select).for_each(|selection| weight += selection.weight());
        Ok(Ok(weight))
    }

    fn build(mut self) -> io::Result<Result<Outcome, KvError>> {
        if let Err(error) = self.decide()? {
            return Ok(Err(error));
        }
        for part in &self.parts {
            let found = part.select().map(Selection::fetch).transpose()?.unwrap_or_default();
            match &mut self.outcome {
                Outcome::Range(range) => *range = found,
                Outcome::Put(put) => put.prev_kv = found.kvs.into_iter().next(),
                Outcome::Delete(delete) => delete.prev_kvs = found.kvs,
                Outcome::Txn(txn) => match response_at(txn, &mut { part.place }) {
                    Some(Response::ResponseRange(range)) => *range = found,
                    Some(Response::ResponsePut(put)) => put.prev_kv = found.kvs.into_iter().next(),
                    Some(Response::ResponseDeleteRange(delete)) => delete.prev_kvs = found.kvs,
                    Some(Response::ResponseTxn(_)) | None => {}
                },
                _ => {}
            }
        }
        Ok(Ok(self.outcome))
    }

    fn decide(&mut self) -> io::Result<Result<(), KvError>> {
        let Some((view, txn)) = self.undecided.take() else { return Ok(Ok(())) };
        let mut path = Path::default();
        let chosen = path.decide(view.reader(), &txn, &mut { Effort::UNLIMITED })?.unwrap_or_default();
        let ranges = match ranges_of(view.reader(), chosen) {
            Ok(ranges) => ranges,
            Err(error) => return Ok(Err(error)),
        };
        let blanks = vec![Response::ResponseRange(RangeResponse::default()); ranges.len()];
        self.outcome = Outcome::Txn(TxnResponse { header: header(view.revision), ..path.nest(&txn, blanks) });
        let part = |(place, range): (usize, &RangeRequest)| Part { place, view: view.clone(), request: range.clone() };
        self.parts = ranges.into_iter().enumerate().map(part).collect();
        Ok(Ok(()))
    }
}

fn response_at<'a>(txn: &'a mut TxnResponse, place: &mut usize) -> Option<&'a mut Response> {
    txn.responses.iter_mut().filter_map(|op| op.response.as_mut()).find_map(|response| match response {
        Response::ResponseTxn(inner) => response_at(inner, place),
        found if *place == 0 => Some(found),
        _ => {
            *place -= 1;
            None
        }
    })
}

fn ranges_of<'a>(reader: Reader, chosen: Vec<&'a Request>) -> Result<Vec<&'a RangeRequest>, KvError> {
    let ranges = chosen.into_iter().filter_map(|request| match request {
        Request::RequestRange(range) => Some(range),
        _ => None,
    });
    ranges.map(|range| check_inner_range(reader, range).map(|()| range)).collect()
}

impl Store {
    pub fn range(&self, request: &RangeRequest, effort: &mut Effort) -> io::Result<Result<Outcome, KvError>> {
        if let Err(error) = self.reader().check_revision(request.revision) {
            return Ok(Err(error));
        }
        let mut reads = Reads::default();
        let response = reads.read(self, self.revision, request, 0, effort)?;
        Ok(Ok(reads.finish(Outcome::Range(response))))
    }

    /// Answers a transaction that writes in neither branch.
    pub fn read_only(&self, txn: TxnRequest, effort: &mut Effort) -> io::Result<Result<Outcome, KvError>> {
        let (mut path, mut left) = (Path::default(), Effort(INLINE_EFFORT));
        let chosen = path.decide(self.reader(), &txn, &mut left)?;
        effort.spend(INLINE_EFFORT - left.0);
        let ranges = match chosen.map(|chosen| ranges_of(self.reader(), chosen)) {
            Some(Ok(ranges)) => ranges,
            Some(Err(error)) => return Ok(Err(error)),
            None => {
                let undecided = Some((self.view_at(self.revision), txn));
                let deferred = Deferred { outcome: Outcome::Nothing, undecided, parts: Vec::new(), weight: None };
                return Ok(Ok(Outcome::Deferred(Box::new(deferred))));
            }
        };
        let (mut reads, mut responses) = (Reads::default(), Vec::new());
        for (place, range) in ranges.into_iter().enumerate() {
            responses.push(Response::ResponseRange(reads.read(self, self.revision, range, place, effort)?));
        }
        Ok(Ok(reads.finish(Outcome::Txn(TxnResponse { header: header(self.revision), ..path.nest(&txn, responses) }))))
    }
}
