//! The Watch service. A stream fetches events only when its last ones have been sent and there is room for more.
//!
//! etcd's Go client gives up on a stream that ends with "no leader", and on any other Unavailable resumes at another
//! site. So only a site that has long heard no coordinator says "no leader", and only to a client that asked for it.

use super::aside::{self, cost};
use super::calls::Api;
use super::errors;
use super::forward::{self, Unanswered};
use super::frames::{self, Messages};
use super::patience::{Patience, needs_leader};
use crate::api::budget::Room;
use crate::api::connection::{Phase, Port};
use crate::api::tally::Incoming;
use crate::grpc::{AT_ONCE, MAX_MESSAGE_BYTES, frame_into, framed, prefix};
use crate::keyspace::{Keyspace, Refusal, Subscribed, Subscription};
use crate::node;
use crate::proto::etcd::{WatchRequest, WatchResponse, watch_request::RequestUnion};
use crate::replica::{Failure, SiteId};
use crate::store::{LargeRevision, MOST_POLLED_BYTES, Progress};
use crate::sync::lock;
use bytes::Bytes;
use http_body_util::StreamBody;
use hyper::body::Frame;
use prost::Message;
use std::collections::BTreeMap;
use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;
use tokio::sync::mpsc;
use tokio::time::{Instant, MissedTickBehavior};
use tokio_stream::{Stream, StreamExt, wrappers::ReceiverStream};
use tonic::codegen::BoxStream;
use tonic::metadata::MetadataMap;
use tonic::{Request, Status, body::Body};

/// A large revision that waits to be built keeps all files from being given up, so it waits no longer than this.
const HOLDS_STORE: std::time::Duration = std::time::Duration::from_secs(60);
/// Shared events are sent from where they lie, unless they are too few to be worth a frame of their own.
const COPIED_BYTES: usize = 4 << 10;
const PATH: &str = "/etcdserverpb.Watch/Watch";
const REQUESTS_AT_ONCE: usize = 128;

/// Appends a response in the form that the client takes.
pub type Encode = fn(&WatchResponse, &mut Vec<u8>);

pub async fn serve(api: Api, request: http::Request<Incoming>) -> Result<http::Response<Body>, Status> {
    let requests = |body| Messages::new(body, MAX_MESSAGE_BYTES).map(|message| frames::decode(message?));
    let chunks = api.open_feed(Request::from_http(request).map(requests), frame_into, true).await?;
    Ok(frames::response(Default::default(), chunks))
}

impl Api {
    /// The encoded responses. The last item is the error that ends the stream.
    pub async fn watch_stream(
        &self,
        request: Request<impl Stream<Item = Result<WatchRequest, Status>> + Send + 'static>,
        encode: Encode,
    ) -> Result<BoxStream<Bytes>, Status> {
        self.open_feed(request, encode, false).await
    }

    async fn open_feed(
        &self,
        request: Request<impl Stream<Item = Result<WatchRequest, Status>> + Send + 'static>,
        encode: Encode,
        is_grpc: bool,
    ) -> Result<BoxStream<Bytes>, Status> {
        let ((metadata, _, requests), (out, chunks)) = (request.into_parts(), mpsc::channel(2));
        let keyspace = self.keyspace(&metadata)?;
        let feed = Feed { api: self.clone(), keyspace, metadata, opened: Instant::now(), encode, is_grpc, out };
        // Another site's stream came on a connection of its own, and there must be sockets left for links.
        let socket = match self.0.port {
            Port::Peer => Some(self.0.front.client_socket().ok_or_else(|| feed.moved("has too many clients"))?),
            _ => None,
        };
        let subscribed = feed.subscribe().await?;
        tokio::spawn(async move {
            let _socket = socket;
            let requests = Box::pin(requests);
            let fed = async {
                match subscribed {
                    Subscribed::Here(subscription) => feed.run(subscription, requests).await,
                    Subscribed::Forward(sites) => feed.relay(sites, requests).await,
                }
            };
            let Err(ending) = tokio::select! {
                ending = fed => ending,
                () = feed.out.closed() => return,
            };
            // If this fails, nobody is left to tell.
            let _ = feed.out.send(Err(ending)).await;
        });
        Ok(Box::pin(ReceiverStream::new(chunks)))
    }
}

/// One stream. Its loops end only with the status that the client is to get.
struct Feed {
    api: Api,
    keyspace: Arc<Keyspace>,
    metadata: MetadataMap,
    opened: Instant,
    encode: Encode,
    /// The client takes protobuf, so events that are already encoded are sent as they are.
    is_grpc: bool,
    out: mpsc::Sender<Result<Bytes, Status>>,
}

impl Feed {
    fn moved(&self, what: &str) -> Status {
        errors::resume_elsewhere(format!("site {} {what}; watch again at another", self.api.0.front.name()))
    }

    fn cut_off(&self) -> Status {
        if !needs_leader(&self.metadata) {
            return self.moved("is cut off");
        }
        errors::failed(Failure::NotRead(format!("site {} is cut off; watch again at another", self.api.0.front.name())))
    }

    fn patience(&self) -> Duration {
        Duration::from_millis(self.api.0.front.keyspaces.host.tuning.patience())
    }

    async fn subscribe(&self) -> Result<Subscribed, Status> {
        if !self.api.0.front.is_open() {
            return Err(self.moved("is stopping"));
        }
        let subscribed = self.keyspace.subscribe().await.ok_or_else(|| self.moved("cannot use its copy"))?;
        let is_lost = self.keyspace.adrift_for().is_some_and(|time| time > self.patience());
        if is_lost && needs_leader(&self.metadata) {
            return Err(self.cut_off());
        }
        Ok(subscribed)
    }

    /// Ends when the site has heard no coordinator for too long, since silence would look to the client like a
    /// keyspace in which nothing happens.
    async fn adrift(&self) {
        let patiences = match (self.metadata.contains_key(AT_ONCE), needs_leader(&self.metadata)) {
            (true, _) => 1,
            // About the three election timeouts after which etcd says so.
            (false, true) => 2,
            (false, false) => 4,
        };
        self.keyspace.adrift(self.opened, patiences * self.patience()).await;
    }

    async fn run(
        &self,
        mut subscription: Subscription,
        mut requests: BoxStream<WatchRequest>,
    ) -> Result<Infallible, Status> {
        let front = &self.api.0.front;
        let (mut draining, mut adrift) = (pin!(front.reached(Phase::Draining)), pin!(self.adrift()));
        let every = front.settings.progress_every;
        let mut ticks = tokio::time::interval_at(self.opened + every, every);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut listening, mut more) = (true, false);
        loop {
            let (mut asked, mut progress) = (Vec::new(), None);
            tokio::select! {
                biased;
                () = &mut draining => progress = Some(Progress::Parting),
                _ = ticks.tick() => progress = Some(Progress::Periodic),
                batch = next_batch(&mut requests), if listening => (asked, listening) = batch?,
                () = std::future::ready(()), if more => {}
                is_open = subscription.woken() => if !is_open {
                    return Err(self.moved("has closed its copy"));
                },
                () = &mut adrift => return Err(self.cut_off()),
            }
            let creates =
                asked.iter().any(|request| matches!(request.request_union, Some(RequestUnion::CreateRequest(_))));
            if creates {
                subscription.show(self.api.0.credentials(&self.metadata));
            }
            // A new watch is judged by users and roles that are up to date.
            if asked.iter().any(starts_now) || (creates && !lock(&self.keyspace.view).unguarded) {
                tokio::select! {
                    caught_up = self.barrier() => caught_up?,
                    () = &mut adrift => return Err(self.cut_off()),
                }
            }
            more = self.poll(&subscription, asked, progress).await?;
            if progress == Some(Progress::Parting) {
                return Err(self.moved("is stopping"));
            }
        }
    }

    /// "From now" must mean after every write that has been acknowledged, at whichever site.
    async fn barrier(&self) -> Result<(), Status> {
        // The stream's deadline is for all of it, and a takeover is no reason to end it.
        let mut patience = Patience::of(&self.api.0, &MetadataMap::new());
        patience.at_once = self.metadata.contains_key(AT_ONCE);
        loop {
            let refusal = match self.api.ask(&self.keyspace, node::Request::Barrier, false, &patience).await {
                Ok(_) => return Ok(()),
                Err(Refusal::Here(error)) => errors::status(error),
                Err(Refusal::Forward(_)) => return Err(self.moved("has no current copy")),
            };
            if let Err(refusal) = patience.wait_out(&self.api.0, refusal).await {
                return Err(errors::resume_elsewhere(errors::reason(&refusal)));
            }
        }
    }

    /// Sends what the copy has for this stream. True if it has more.
    async fn poll(
        &self,
        subscription: &Subscription,
        requests: Vec<WatchRequest>,
        progress: Option<Progress>,
    ) -> Result<bool, Status> {
        let room = self.api.0.budget.for_events(2 * MOST_POLLED_BYTES).await;
        let mut polled =
            subscription.poll(requests, progress).await.ok_or_else(|| self.moved("has closed its copy"))?;
        let pieces = if self.is_grpc {
            splice(polled.responses, polled.shared)
        } else {
            polled.unshare().map_err(|_| self.moved("cannot read its copy"))?;
            vec![encode_all(polled.responses, self.encode)]
        };
        let Some(large) = polled.large else { return self.send_pieces(pieces, room).await.map(|()| polled.more) };
        let sent = tokio::time::timeout(HOLDS_STORE, self.send_pieces(pieces, room)).await;
        sent.map_err(|_| self.moved("has waited a minute for the client to read"))??;
        Box::pin(self.send_large(large)).await?;
        Ok(polled.more)
    }

    async fn send_large(&self, large: Box<LargeRevision>) -> Result<(), Status> {
        let (front, encode) = (&self.api.0.front, self.encode);
        let unreadable = |refusal: Status| errors::resume_elsewhere(errors::reason(&refusal));
        let (weight, large) = aside::aside(front, move || Ok((large.weigh(), large))).await.map_err(unreadable)?;
        let room = tokio::time::timeout(HOLDS_STORE, self.api.0.budget.for_events(cost(weight))).await;
        let room = room.map_err(|_| self.moved("has no memory for a large revision"))?;
        let build = move || Ok(encode_all(large.build()?, encode));
        let (bytes, room) = aside::within(front, room, build).await.map_err(unreadable)?;
        self.send(bytes, room).await
    }

    async fn send(&self, bytes: Bytes, room: Room) -> Result<(), Status> {
        self.send_pieces(vec![bytes], room).await
    }

    /// Ends when the last byte has left, so a client that stops reading keeps one batch in memory and no more.
    async fn send_pieces(&self, mut pieces: Vec<Bytes>, mut room: Room) -> Result<(), Status> {
        pieces.retain(|piece| !piece.is_empty());
        let Some(last) = pieces.pop() else { return Ok(()) };
        let released = room.released();
        for chunk in room.send_after(pieces, last) {
            self.out.send(Ok(chunk)).await.map_err(|_| Status::cancelled("the client has gone"))?;
        }
        // Nothing is ever sent on it: it ends by being dropped.
        let _ = released.await;
        Ok(())
    }

    /// Passes the stream on to one of `sites`.
    async fn relay(&self, mut sites: Vec<SiteId>, requests: BoxStream<WatchRequest>) -> Result<Infallible, Status> {
        let (connection, encode) = (&self.api.0, self.encode);
        let _socket = connection.front.client_socket().ok_or_else(|| self.moved("has too many clients"))?;
        let mut patience = Patience::of(connection, &MetadataMap::new());
        patience.at_once = self.metadata.contains_key(AT_ONCE);
        // The client's requests are held back until a site has taken the stream, so that another can be tried.
        let (feeder, mut responses) = loop {
            let refusal = match self.open_at(&sites).await {
                Ok(opened) => break opened,
                Err(refusal) => refusal,
            };
            let waited = patience.wait_out(connection, refusal).await;
            if !connection.front.is_open() {
                return Err(self.moved("is stopping"));
            }
            if waited.is_err() || (needs_leader(&self.metadata) && self.opened.elapsed() > 2 * self.patience()) {
                return Err(self.cut_off());
            }
            let tried = sites.len().min(1);
            sites.rotate_left(tried);
        };
        let pass_requests = async move {
            let mut requests = requests;
            while let Some(request) = requests.next().await {
                if feeder.send(Frame::data(framed(&request?))).await.is_err() {
                    break;
                }
            }
            std::future::pending().await
        };
        let pass_responses = async {
            loop {
                let (message, room) = match forward::receive(connection, &mut responses, true).await {
                    Ok(received) => received,
                    Err(Unanswered::Refused(status)) => return Err(status),
                    Err(_) => return Err(self.moved("has lost the site that it passed the watch to")),
                };
                let encoding = move || frames::decode(message).map(|response| encode_all(vec![response], encode));
                let (bytes, room) = aside::convert(&connection.front, room, encoding).await?;
                let bytes =
                    bytes.map_err(|_| self.moved("cannot read what the site that it passed the watch to sends"))?;
                self.send(bytes, room).await?;
            }
        };
        tokio::select! {
            ending = pass_responses => ending,
            ending = pass_requests => ending,
            () = connection.front.reached(Phase::Draining) => Err(self.moved("is stopping")),
        }
    }

    async fn open_at(&self, sites: &[SiteId]) -> Result<(mpsc::Sender<Frame<Bytes>>, Messages<Body>), Status> {
        let not_read = |why: String| errors::failed(Failure::NotRead(why));
        let (channel, request) =
            forward::onward(&self.api.0, &self.keyspace, sites, &self.metadata, true).map_err(not_read)?;
        let (feeder, frames) = mpsc::channel(16);
        let body = Body::new(StreamBody::new(ReceiverStream::new(frames).map(Ok::<_, Status>)));
        match forward::open(channel, PATH, request, body).await {
            Ok((_, responses)) => Ok((feeder, responses)),
            Err(Unanswered::Refused(status)) => Err(status),
            Err(_) => Err(not_read("the site that it was passed to did not answer".to_owned())),
        }
    }
}

fn starts_now(request: &WatchRequest) -> bool {
    matches!(&request.request_union, Some(RequestUnion::CreateRequest(create)) if create.start_revision == 0)
}

fn encode_all(responses: Vec<WatchResponse>, encode: Encode) -> Bytes {
    let mut bytes = Vec::new();
    responses.into_iter().for_each(|response| encode(&response, &mut bytes));
    bytes.shrink_to_fit();
    bytes.into()
}

/// Frames each response with its shared events. Protobuf lets a message's fields be appended to it.
fn splice(responses: Vec<WatchResponse>, mut shared: BTreeMap<usize, Vec<Bytes>>) -> Vec<Bytes> {
    let (mut pieces, mut copied) = (Vec::new(), Vec::new());
    for (place, response) in responses.iter().enumerate() {
        let events = shared.remove(&place).unwrap_or_default();
        copied.extend(prefix(response.encoded_len() + events.iter().map(Bytes::len).sum::<usize>()));
        response.encode_raw(&mut copied);
        for piece in events {
            if piece.len() < COPIED_BYTES {
                copied.extend_from_slice(&piece);
            } else {
                pieces.extend([std::mem::take(&mut copied).into(), piece]);
            }
        }
    }
    pieces.push(copied.into());
    pieces
}

/// The requests that have arrived, once there is one, and whether more may come.
async fn next_batch(requests: &mut BoxStream<WatchRequest>) -> Result<(Vec<WatchRequest>, bool), Status> {
    std::future::poll_fn(|context| {
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while batch.len() < REQUESTS_AT_ONCE && bytes < MAX_MESSAGE_BYTES {
            match requests.as_mut().poll_next(context) {
                Poll::Ready(Some(request)) => {
                    let request = request?;
                    bytes += request.encoded_len();
                    batch.push(request);
                }
                Poll::Ready(None) => return Poll::Ready(Ok((batch, false))),
                Poll::Pending if batch.is_empty() => return Poll::Pending,
                Poll::Pending => break,
            }
        }
        Poll::Ready(Ok((batch, true)))
    })
    .await
}
