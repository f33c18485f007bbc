//! The queue behind locks and elections: one leased key for each contender, of which the oldest holds.
//!
//! It is made of ordinary requests in the caller's name, so it obeys permissions, works at a site with no copy, and shares
//! its queues with the client libraries that do the same by themselves.

use super::calls::Api;
use super::errors;
use super::frames::{self, Messages};
use crate::grpc::{TIMEOUT, frame_into};
use crate::proto::KeyValue;
use crate::proto::etcd::compare::{CompareTarget, TargetUnion};
use crate::proto::etcd::range_request::{SortOrder, SortTarget};
use crate::proto::etcd::{Compare, DeleteRangeRequest, LeaseGrantRequest, PutRequest, RangeRequest, RequestOp};
use crate::proto::etcd::{ResponseHeader, TxnRequest, TxnResponse, WatchCreateRequest, WatchRequest, WatchResponse};
use crate::proto::etcd::{kv_server::Kv, lease_server::Lease, request_op, response_op, watch_request::RequestUnion};
use crate::proto::{Event, mvccpb::event::EventType};
use bytes::Bytes;
use std::time::Duration;
use tokio_stream::StreamExt;
use tonic::codegen::BoxStream;
use tonic::metadata::MetadataMap;
use tonic::{Code, Request, Status};

/// Of the lease that a contender gets if it brings none.
const SESSION_SECONDS: i64 = 60;
/// A waiter looks again this often, which also keeps its token from lapsing.
const LOOK_EVERY: Duration = Duration::from_secs(60);
const PAUSE: Duration = Duration::from_millis(100);

/// etcd's own services are clients of its store, and pass its refusals on with no code.
pub fn uncoded(refusal: Status) -> Status {
    match refusal.code() {
        Code::Unavailable | Code::ResourceExhausted => refusal,
        _ if refusal.message().starts_with("quorate: ") => refusal,
        _ => Status::unknown(refusal.message()),
    }
}

/// The keys of the contenders for a name.
pub fn contenders(name: &[u8]) -> (Bytes, Bytes) {
    ([name, b"/"].concat().into(), [name, b"0"].concat().into())
}

fn only(request: request_op::Request) -> Vec<RequestOp> {
    vec![RequestOp { request: Some(request) }]
}

/// Someone on whose behalf requests are made.
#[derive(Clone)]
pub struct Client {
    api: Api,
    metadata: MetadataMap,
}

/// A place in a queue.
#[derive(Clone)]
pub struct Place {
    pub key: Bytes,
    pub lease: i64,
    pub created: i64,
}

/// Gives a place up if it is dropped while it has one, as it is when a waiter's call is cancelled.
struct Waiting(Client, Option<Place>);

impl Drop for Waiting {
    fn drop(&mut self) {
        if let Some(place) = self.1.take() {
            let client = self.0.clone();
            // If this fails, the key goes with its lease.
            tokio::spawn(async move { client.leave(&place).await });
        }
    }
}

impl Client {
    /// The call's deadline is for all of it, and its client keeps to that by cancelling.
    pub fn of<T>(api: &Api, request: Request<T>) -> (Client, T) {
        let (mut metadata, _, message) = request.into_parts();
        metadata.remove(TIMEOUT);
        (Client { api: api.clone(), metadata }, message)
    }

    fn request<T>(&self, message: T) -> Request<T> {
        Request::from_parts(self.metadata.clone(), Default::default(), message)
    }

    pub async fn delete(&self, key: Bytes) -> Result<Option<ResponseHeader>, Status> {
        Ok(self
            .api
            .delete_range(self.request(DeleteRangeRequest { key, ..Default::default() }))
            .await?
            .get_ref()
            .header)
    }

    /// Does `then` if the place's key is the one that was made at its revision. At revision 0, if there is none.
    async fn if_held(
        &self,
        place: &Place,
        then: request_op::Request,
        or: Vec<RequestOp>,
    ) -> Result<TxnResponse, Status> {
        let compare = vec![Compare {
            key: place.key.clone(),
            target: CompareTarget::Create.into(),
            target_union: Some(TargetUnion::CreateRevision(place.created)),
            ..Compare::default()
        }];
        Ok(self.api.txn(self.request(TxnRequest { compare, success: only(then), failure: or })).await?.into_inner())
    }

    fn put(place: &Place, value: Bytes) -> request_op::Request {
        request_op::Request::RequestPut(PutRequest {
            key: place.key.clone(),
            value,
            lease: place.lease,
            ..Default::default()
        })
    }

    pub async fn set_value(&self, place: &Place, value: Bytes) -> Result<TxnResponse, Status> {
        self.if_held(place, Client::put(place, value), Vec::new()).await
    }

    pub async fn leave(&self, place: &Place) -> Result<TxnResponse, Status> {
        let delete = DeleteRangeRequest { key: place.key.clone(), ..Default::default() };
        self.if_held(place, request_op::Request::RequestDeleteRange(delete), Vec::new()).await
    }

    /// The oldest contender, or with `before` the last one that came before that revision.
    pub async fn find(&self, name: &[u8], before: Option<i64>) -> Result<(ResponseHeader, Option<KeyValue>), Status> {
        let (key, range_end) = contenders(name);
        let range = RangeRequest {
            key,
            range_end,
            limit: 1,
            sort_target: SortTarget::Create.into(),
            sort_order: if before.is_some() { SortOrder::Descend } else { SortOrder::Ascend }.into(),
            max_create_revision: before.map_or(0, |revision| revision - 1),
            ..RangeRequest::default()
        };
        let mut found = self.api.range(self.request(range)).await?.into_inner();
        Ok((found.header.unwrap_or_default(), found.kvs.pop()))
    }

    /// The changes to some keys after a revision. They can end at any time, and the caller must then read anew.
    pub async fn events(&self, (key, range_end): (Bytes, Bytes), after: i64) -> BoxStream<Vec<Event>> {
        let create = WatchCreateRequest { key, range_end, start_revision: after + 1, ..Default::default() };
        let request = tokio_stream::once(Ok(WatchRequest { request_union: Some(RequestUnion::CreateRequest(create)) }));
        let Ok(chunks) = self.api.watch_stream(self.request(request), frame_into).await else {
            return Box::pin(tokio_stream::empty());
        };
        let body = http_body_util::StreamBody::new(chunks.map(|chunk| chunk.map(hyper::body::Frame::data)));
        // A copy, since the stream sends no more while any slice of what it last sent is kept.
        let decode =
            |message: Result<Bytes, Status>| frames::decode::<WatchResponse>(Bytes::copy_from_slice(&message?));
        let responses = Messages::new(body, usize::MAX).map(decode);
        Box::pin(
            responses.map_while(|response| response.ok().filter(|each| !each.canceled).map(|each| Ok(each.events))),
        )
    }

    /// After events have ended by themselves. A site that is stopping sends its caller to another.
    pub async fn recover(&self) -> Result<(), Status> {
        let connection = &self.api.0;
        if !connection.front.is_open() {
            let stopping = errors::resume_elsewhere(format!("site {} is stopping", connection.front.name()));
            return Err(errors::try_elsewhere(stopping, &connection.port));
        }
        tokio::time::sleep(PAUSE).await;
        Ok(())
    }

    /// Joins the queue, or finds the place that the lease already has in it. True if the place is new.
    async fn join(&self, name: &[u8], mut lease: i64, value: Option<Bytes>) -> Result<(Place, bool), Status> {
        if lease == 0 {
            lease = self
                .api
                .lease_grant(self.request(LeaseGrantRequest { ttl: SESSION_SECONDS, id: 0 }))
                .await?
                .get_ref()
                .id;
        }
        let number = format!("{}{:x}", if lease < 0 { "-" } else { "" }, lease.unsigned_abs());
        let mut place = Place { key: [name, b"/", number.as_bytes()].concat().into(), lease, created: 0 };
        let get = request_op::Request::RequestRange(RangeRequest { key: place.key.clone(), ..Default::default() });
        let mut done = self.if_held(&place, Client::put(&place, value.clone().unwrap_or_default()), only(get)).await?;
        let earlier = match done.responses.pop().and_then(|each| each.response) {
            Some(response_op::Response::ResponseRange(mut found)) => found.kvs.pop(),
            _ => None,
        };
        place.created = earlier.as_ref().map_or(done.header.unwrap_or_default().revision, |kv| kv.create_revision);
        if let Some((_, value)) = earlier.zip(value).filter(|(earlier, value)| earlier.value != value) {
            self.set_value(&place, value).await?;
        }
        Ok((place, done.succeeded))
    }

    /// Waits to be the oldest contender. None if the place was gone by then, with its lease or otherwise.
    pub async fn contend(
        &self,
        name: Bytes,
        lease: i64,
        value: Option<Bytes>,
    ) -> Result<Option<(ResponseHeader, Place)>, Status> {
        // In a task of its own, so that a cancelled call still learns of the key that it must remove. A place that was
        // there before may be the holder's, so it is at stake only once it is seen to be waiting.
        let (client, queue) = (self.clone(), name.clone());
        let joining = tokio::spawn(async move {
            let (place, is_new) = client.join(&queue, lease, value).await?;
            Ok::<_, Status>((Waiting(client, is_new.then(|| place.clone())), place))
        });
        let (mut waiting, place) = joining.await.map_err(|panic| Status::internal(panic.to_string()))??;
        let outcome = self.await_turn(&name, &place, &mut waiting).await;
        // After Unavailable the client asks again, perhaps at another site, and must find its place still there.
        if outcome.as_ref().err().is_none_or(|refusal| refusal.code() == Code::Unavailable) {
            waiting.1 = None;
        }
        Ok(outcome?.map(|header| (header, place)))
    }

    async fn await_turn(
        &self,
        name: &[u8],
        place: &Place,
        waiting: &mut Waiting,
    ) -> Result<Option<ResponseHeader>, Status> {
        while let (header, Some(ahead)) = self.find(name, Some(place.created)).await? {
            waiting.1 = Some(place.clone());
            let mut events = self.events((ahead.key, Bytes::new()), header.revision).await;
            let is_gone = events.any(|events| events.iter().flatten().any(|event| event.r#type() == EventType::Delete));
            if tokio::time::timeout(LOOK_EVERY, is_gone).await == Ok(false) {
                self.recover().await?;
            }
        }
        // Nobody can come in ahead any more, so whoever is the oldest now holds.
        let (header, oldest) = self.find(name, None).await?;
        let holds =
            oldest.is_some_and(|oldest| (oldest.key, oldest.create_revision) == (place.key.clone(), place.created));
        Ok(holds.then_some(header))
    }
}
