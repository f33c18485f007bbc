//! Watches. They buffer nothing: a change only marks a watch as behind, and its stream fetches the
//! events from the store when it has room. So a slow reader costs no memory, and falls behind until
//! it catches up or meets a compaction.

use super::pages::changes;
use super::range::header;
use super::*;
use crate::proto::Event;
use crate::proto::etcd::watch_create_request::FilterType;
use crate::proto::etcd::{WatchCreateRequest, WatchRequest, WatchResponse, watch_request::RequestUnion};
use crate::proto::mvccpb::event::EventType;
use prost::Message;
use std::collections::{HashMap, VecDeque};
use std::io;

/// Bytes of pages read, and so roughly of events sent, in one poll. It ends only between revisions.
pub const POLL_BYTES: usize = 512 << 10;
const MAX_KEY_BYTES: usize = 4096;
const OVERTAKEN_KEPT: usize = 1000;
const MAX_WATCHES: usize = 100_000;

pub type StreamId = u64;

#[derive(Default)]
pub struct Watches {
    streams: BTreeMap<StreamId, Stream>,
    /// Watches under the prefix that all their keys share. A change looks up one prefix of each length in use.
    by_prefix: HashMap<Vec<u8>, BTreeSet<(StreamId, i64)>>,
    prefix_lengths: BTreeMap<usize, usize>,
    woken: BTreeSet<StreamId>,
}

#[derive(Default)]
struct Stream {
    watches: BTreeMap<i64, Watch>,
    next_id: i64,
    /// The latest watches that a compaction ended. As in etcd, their ids stay taken until the client cancels them.
    overtaken: VecDeque<i64>,
    behind: VecDeque<i64>,
    replies: Vec<WatchResponse>,
    progress_asked: bool,
}

impl Stream {
    fn has(&self, watch_id: i64) -> bool {
        self.watches.contains_key(&watch_id) || self.overtaken.contains(&watch_id)
    }
}

struct Watch {
    request: WatchCreateRequest,
    /// The first revision that it may not have been told of. None if it is up to date.
    behind_from: Option<Revision>,
    /// It has had no event since the last periodic progress.
    quiet: bool,
}

fn shared_prefix(request: &WatchCreateRequest) -> &[u8] {
    let (key, end) = (&request.key[..], &request.range_end[..]);
    let Some((&last, stem)) = end.split_last() else { return key };
    let shared = key.iter().zip(end).take_while(|(a, b)| a == b).count();
    let is_prefix_range = shared == stem.len() && key.get(shared).and_then(|byte| byte.checked_add(1)) == Some(last);
    if end == [0] { &[] } else { &key[..shared + usize::from(is_prefix_range)] }
}

fn response(watch_id: i64, revision: Revision) -> WatchResponse {
    WatchResponse { header: header(revision), watch_id, ..WatchResponse::default() }
}

impl Watches {
    pub fn count(&self) -> usize {
        self.prefix_lengths.values().sum()
    }

    /// The streams that have something new to poll.
    pub fn take_woken(&mut self) -> BTreeSet<StreamId> {
        std::mem::take(&mut self.woken)
    }

    pub fn request(&mut self, id: StreamId, request: WatchRequest, revision: Revision) {
        match request.request_union {
            Some(RequestUnion::CreateRequest(create)) => self.create(id, create, revision),
            Some(RequestUnion::CancelRequest(cancel)) => {
                self.cancel(id, WatchResponse { canceled: true, ..response(cancel.watch_id, revision) });
            }
            Some(RequestUnion::ProgressRequest(_)) => self.streams.entry(id).or_default().progress_asked = true,
            None => {}
        }
    }

    pub fn close(&mut self, id: StreamId) {
        for (watch_id, watch) in self.streams.remove(&id).map(|stream| stream.watches).unwrap_or_default() {
            self.unlist(id, watch_id, &watch);
        }
    }

    fn create(&mut self, id: StreamId, mut request: WatchCreateRequest, revision: Revision) {
        let crowded = self.count() >= MAX_WATCHES;
        let stream = self.streams.entry(id).or_default();
        // Copies, so that a watch does not keep a whole network buffer alive.
        request.key = Bytes::copy_from_slice(if request.key.is_empty() { &[0] } else { &request.key });
        request.range_end = Bytes::copy_from_slice(&request.range_end);
        let refusal = match &request.range_end[..] {
            _ if request.start_revision < 0 => Some("etcdserver: mvcc: required revision has been compacted"),
            end @ ([1..=255] | [_, _, ..]) if end <= &request.key[..] => Some("mvcc: watcher range is empty"),
            _ if request.watch_id != 0 && stream.has(request.watch_id) => {
                Some("mvcc: duplicate watch ID provided on the WatchStream")
            }
            end if request.key.len() + end.len() > MAX_KEY_BYTES => {
                Some("a watch takes up to 4096 bytes of key and range end; watch a shorter prefix")
            }
            _ if crowded => Some("this site has its limit of 100000 watches in the keyspace; use another site"),
            _ => None,
        };
        if let Some(reason) = refusal {
            let cancel_reason = reason.to_owned();
            return stream.replies.push(WatchResponse {
                created: true,
                canceled: true,
                cancel_reason,
                ..response(-1, revision)
            });
        }
        let mut watch_id = request.watch_id;
        if watch_id == 0 {
            watch_id = (stream.next_id..).find(|&id| !stream.has(id)).unwrap_or_default();
            stream.next_id = watch_id + 1;
        }
        stream.replies.push(WatchResponse { created: true, ..response(watch_id, revision) });
        let behind_from = Some(request.start_revision).filter(|start| (1..=revision).contains(start));
        stream.behind.extend(behind_from.map(|_| watch_id));
        let prefix = shared_prefix(&request);
        *self.prefix_lengths.entry(prefix.len()).or_default() += 1;
        self.by_prefix.entry(prefix.to_vec()).or_default().insert((id, watch_id));
        stream.watches.insert(watch_id, Watch { request, behind_from, quiet: true });
    }

    fn cancel(&mut self, id: StreamId, reply: WatchResponse) {
        let (watch_id, stream) = (reply.watch_id, self.streams.entry(id).or_default());
        let (known, overtaken) = (stream.has(watch_id), reply.compact_revision > 0);
        stream.replies.extend(known.then_some(reply));
        stream.overtaken.retain(|&other| other != watch_id);
        if overtaken {
            stream.overtaken.push_front(watch_id);
            stream.overtaken.truncate(OVERTAKEN_KEPT);
        }
        if let Some(watch) = stream.watches.remove(&watch_id) {
            self.unlist(id, watch_id, &watch);
        }
    }

    fn unlist(&mut self, id: StreamId, watch_id: i64, watch: &Watch) {
        let prefix = shared_prefix(&watch.request);
        if self.by_prefix.get_mut(prefix).is_some_and(|listed| listed.remove(&(id, watch_id)) && listed.is_empty()) {
            self.by_prefix.remove(prefix);
        }
        self.prefix_lengths.entry(prefix.len()).and_modify(|count| *count -= 1);
        self.prefix_lengths.retain(|_, count| *count > 0);
    }

    pub fn changed(&mut self, key: &[u8], revision: Revision) {
        for (&length, _) in self.prefix_lengths.range(..=key.len()) {
            for &(id, watch_id) in self.by_prefix.get(&key[..length]).into_iter().flatten() {
                let Some(stream) = self.streams.get_mut(&id) else { continue };
                let Some(watch) = stream.watches.get_mut(&watch_id).filter(|watch| watch.behind_from.is_none()) else {
                    continue;
                };
                if revision >= watch.request.start_revision
                    && Span::new(&watch.request.key, &watch.request.range_end).contains(key)
                {
                    watch.behind_from = Some(revision);
                    stream.behind.push_back(watch_id);
                    self.woken.insert(id);
                }
            }
        }
    }

    /// The store was replaced by a later one, so anything may have changed from `revision` on.
    pub fn all_changed(&mut self, revision: Revision) {
        for (&id, stream) in &mut self.streams {
            for (&watch_id, watch) in stream.watches.iter_mut().filter(|(_, watch)| watch.behind_from.is_none()) {
                watch.behind_from = Some(revision.max(watch.request.start_revision));
                stream.behind.push_back(watch_id);
            }
            self.woken.insert(id);
        }
    }

    /// Tells the quiet watches that asked for it how far they are.
    pub fn notify_progress(&mut self, id: StreamId, revision: Revision) {
        let stream = self.streams.entry(id).or_default();
        for (&watch_id, watch) in stream.watches.iter_mut().filter(|(_, watch)| watch.request.progress_notify) {
            if std::mem::replace(&mut watch.quiet, true) && watch.is_level(revision) {
                stream.replies.push(response(watch_id, revision));
            }
        }
    }

    /// The stream's next responses, and whether it should poll again at once.
    pub fn poll(&mut self, id: StreamId, store: &Store) -> io::Result<(Vec<WatchResponse>, bool)> {
        let mut spent = 0;
        loop {
            let stream = self.streams.entry(id).or_default();
            let Some(watch_id) = (spent < POLL_BYTES).then(|| stream.behind.pop_front()).flatten() else {
                let level = |watch: &Watch| watch.is_level(store.revision);
                if std::mem::take(&mut stream.progress_asked)
                    && !stream.watches.is_empty()
                    && stream.watches.values().all(level)
                {
                    stream.replies.push(response(-1, store.revision));
                }
                return Ok((std::mem::take(&mut stream.replies), !stream.behind.is_empty()));
            };
            let Some(watch) = stream.watches.get_mut(&watch_id) else { continue };
            let Some(from) = watch.behind_from else { continue };
            if from < store.compacted {
                self.cancel(
                    id,
                    WatchResponse { canceled: true, compact_revision: store.compacted, ..response(watch_id, 0) },
                );
                continue;
            }
            let events = watch.catch_up(from, store, &mut spent)?;
            stream.behind.extend(watch.behind_from.map(|_| watch_id));
            watch.quiet &= events.is_empty();
            // A client resumes from the header, so it must not run ahead of the events.
            let reached = watch.behind_from.map_or(store.revision, |next| next - 1);
            stream.replies.extend(packed(events, watch.request.fragment, &response(watch_id, reached)));
        }
    }
}

impl Watch {
    fn is_level(&self, revision: Revision) -> bool {
        self.behind_from.is_none() && self.request.start_revision <= revision + 1
    }

    fn catch_up(&mut self, from: Revision, store: &Store, spent: &mut usize) -> io::Result<Vec<Event>> {
        let (request, mut events, mut reached) = (&self.request, Vec::new(), from);
        self.behind_from = None;
        for (&page, info) in store.pages.infos().range(store.pages.start_of(from)..) {
            let bytes = store.pages.read(page)?;
            *spent += bytes.len();
            for change in changes(&bytes, info.live) {
                let (_, _, change) = change?;
                if change.mod_revision > reached && *spent >= POLL_BYTES {
                    self.behind_from = Some(change.mod_revision);
                    return Ok(events);
                }
                reached = reached.max(change.mod_revision);
                let (kind, filter) = if change.version > 0 {
                    (EventType::Put, FilterType::Noput)
                } else {
                    (EventType::Delete, FilterType::Nodelete)
                };
                let watched = Span::new(&request.key, &request.range_end).contains(&change.key);
                if change.mod_revision < from || !watched || request.filters.contains(&filter.into()) {
                    continue;
                }
                let has_previous = request.prev_kv && change.version != 1 && change.mod_revision > store.compacted;
                let previous = has_previous.then(|| store.entry(&change.key, change.mod_revision - 1)).flatten();
                *spent += previous.map_or(0, |entry| entry.size as usize);
                let prev_kv = previous.map(|entry| store.fetch(&entry)).transpose()?;
                events.push(Event { r#type: kind.into(), kv: Some(change), prev_kv });
            }
        }
        Ok(events)
    }
}

/// The events as one response, or as fragments if they are many and the watch allows it.
fn packed(events: Vec<Event>, may_split: bool, blank: &WatchResponse) -> Vec<WatchResponse> {
    let (mut responses, mut size): (Vec<WatchResponse>, usize) = (Vec::new(), 0);
    for event in events {
        size += event.encoded_len();
        match responses.last_mut() {
            Some(last) if !may_split || size <= MAX_REQUEST_BYTES => last.events.push(event),
            last => {
                last.into_iter().for_each(|last| last.fragment = true);
                size = event.encoded_len();
                responses.push(WatchResponse { events: vec![event], ..blank.clone() });
            }
        }
    }
    responses
}
