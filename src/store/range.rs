//! Reading ranges of keys.

use super::pages::{Frozen, Location};
use super::*;
use crate::proto::etcd::range_request::{SortOrder, SortTarget};
use crate::proto::etcd::{RangeRequest, RangeResponse, ResponseHeader};
use std::cmp::Ordering;
use std::io;

/// More values than this are fetched away from the thread that runs the protocol.
const INLINE_VALUES: usize = 128;

/// The answer to a range request, perhaps still without its values.
pub struct Ranged {
    pub response: RangeResponse,
    unfetched: Option<(Frozen, Vec<Location>)>,
}

impl Ranged {
    pub fn is_complete(&self) -> bool {
        self.unfetched.is_none()
    }

    pub fn complete(mut self) -> io::Result<RangeResponse> {
        if let Some((pages, locations)) = self.unfetched {
            self.response.kvs = vec![KeyValue::default(); locations.len()];
            pages.visit(&locations, |index, change| self.response.kvs[index] = change)?;
        }
        Ok(self.response)
    }
}

/// The keys at one revision, to be hashed on another thread.
pub struct Hashable(Frozen, Vec<Location>);

impl Hashable {
    /// A SHA-256 of every key with its value, revisions, version and lease.
    pub fn digest(self) -> io::Result<Vec<u8>> {
        let mut hash = ring::digest::Context::new(&ring::digest::SHA256);
        self.0.visit(&self.1, |_, change| hash.update(&prost::Message::encode_length_delimited_to_vec(&change)))?;
        Ok(hash.finish().as_ref().to_vec())
    }
}

pub fn header(revision: Revision) -> Option<ResponseHeader> {
    Some(ResponseHeader { revision, ..ResponseHeader::default() })
}

impl Store {
    pub fn range(&self, request: &RangeRequest) -> io::Result<Result<Ranged, KvError>> {
        match self.check_revision(request.revision) {
            Ok(()) => self.range_unchecked(request).map(Ok),
            Err(error) => Ok(Err(error)),
        }
    }

    pub(super) fn range_unchecked(&self, request: &RangeRequest) -> io::Result<Ranged> {
        let revision = if request.revision > 0 { request.revision } else { self.revision };
        let limit = if request.limit > 0 { request.limit as usize } else { usize::MAX };
        let (order, target) = (request.sort_order(), request.sort_target());
        let within = |value: i64, least: i64, most: i64| (least == 0 || value >= least) && (most == 0 || value <= most);
        let filters = [
            request.min_mod_revision,
            request.max_mod_revision,
            request.min_create_revision,
            request.max_create_revision,
        ];
        // With no order and no filter, etcd sorts only one key more than the limit. In key order that is all it takes anyway.
        let in_key_order = target == SortTarget::Key && order != SortOrder::Descend;
        let wanted = match request.count_only {
            true => 0,
            false if in_key_order || (order == SortOrder::None && filters == [0; 4]) => limit.saturating_add(1),
            false => usize::MAX,
        };

        let (mut hits, mut count): (Vec<(&[u8], &Entry)>, i64) = (Vec::new(), 0);
        for (key, entry) in self.scan(Span::new(&request.key, &request.range_end), revision) {
            count += 1;
            if hits.len() < wanted
                && within(entry.revision, filters[0], filters[1])
                && within(entry.created, filters[2], filters[3])
            {
                hits.push((key, entry));
            }
        }
        let directed = |ordering: Ordering| if order == SortOrder::Descend { ordering.reverse() } else { ordering };
        match target {
            SortTarget::Key if in_key_order => {}
            SortTarget::Key => hits.reverse(),
            SortTarget::Version => hits.sort_by(|a, b| directed(a.1.version.cmp(&b.1.version))),
            SortTarget::Create => hits.sort_by(|a, b| directed(a.1.created.cmp(&b.1.created))),
            SortTarget::Mod => hits.sort_by(|a, b| directed(a.1.revision.cmp(&b.1.revision))),
            SortTarget::Value => {
                let valued = hits.iter().map(|&hit| Ok((self.fetch(hit.1)?.value, hit)));
                let mut valued = valued.collect::<io::Result<Vec<_>>>()?;
                valued.sort_by(|a, b| directed(a.0.cmp(&b.0)));
                hits = valued.into_iter().map(|(_, hit)| hit).collect();
            }
        }
        let mut response =
            RangeResponse { header: header(self.revision), kvs: Vec::new(), more: hits.len() > limit, count };
        hits.truncate(limit);
        if request.keys_only {
            response.kvs = hits.iter().map(|&(key, entry)| without_value(key, entry)).collect();
        } else if hits.len() <= INLINE_VALUES {
            response.kvs = hits.iter().map(|hit| self.fetch(hit.1)).collect::<io::Result<_>>()?;
        } else {
            let locations = hits.iter().map(|hit| hit.1.location).collect();
            return Ok(Ranged { response, unfetched: Some((self.pages.freeze(), locations)) });
        }
        Ok(Ranged { response, unfetched: None })
    }

    pub fn hashable(&self, revision: Revision) -> Result<Hashable, KvError> {
        self.check_revision(revision)?;
        let entries = self.scan(Span::new(&[], &[0]), if revision > 0 { revision } else { self.revision });
        Ok(Hashable(self.pages.freeze(), entries.map(|(_, entry)| entry.location).collect()))
    }
}

fn without_value(key: &[u8], entry: &Entry) -> KeyValue {
    KeyValue {
        key: Bytes::copy_from_slice(key),
        create_revision: entry.created,
        mod_revision: entry.revision,
        version: entry.version,
        lease: entry.lease,
        value: Bytes::new(),
    }
}
