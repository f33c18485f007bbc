//! Passing a call on to another site.

use super::aside::{self, cost};
use super::errors;
use super::frames::{self, Messages};
use super::patience::Patience;
use crate::api::budget::Room;
use crate::api::connection::Connection;
use crate::grpc::{AT_ONCE, AUTHORIZATION, CLIENT_ADDRESS, EXPLAIN, HAS_LEADER, KEYSPACE, NEED, QUORUM, TOKEN, USER};
use crate::keyspace::Keyspace;
use crate::replica::{Failure, SiteId};
use crate::store::Weight;
use crate::sync::lock;
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, header};
use std::error::Error;
use std::time::Duration;
use tokio::time::{Instant, timeout_at};
use tokio_stream::StreamExt;
use tonic::metadata::{MetadataMap, MetadataValue};
use tonic::transport::Channel;
use tonic::{Code, Request, Response, Status, body::Body};
use tower::ServiceExt;

/// How many sites have passed the call on.
pub const HOPS: &str = "quorate-hops";
/// The caller's metadata that the other site needs too.
const PASSED_ON: [&str; 6] = [EXPLAIN, HAS_LEADER, AT_ONCE, TOKEN, AUTHORIZATION, NEED];
/// The other site's own refusal gets this long to arrive.
const WAY_BACK: Duration = Duration::from_secs(1);
/// How many keys an answer has is not known before it is decoded, so they are taken to be this small.
const SMALL_KEY_BYTES: usize = 64;

/// The first of `sites` that is in reach, and the request to send it, which so far has only metadata. A stream gets a
/// connection of its own, since one that its client does not read would use up the window of a shared one.
pub fn onward(
    connection: &Connection,
    keyspace: &Keyspace,
    sites: &[SiteId],
    metadata: &MetadataMap,
    streams: bool,
) -> Result<(Channel, Request<()>), String> {
    let front = &connection.front;
    // A site with no copy may pass a read to a holder that must pass it to a fresher one.
    let hops = match metadata.get(HOPS) {
        None => Some("1"),
        Some(hops) => (hops == "1").then_some("2"),
    };
    let Some((hops, channel)) = hops.zip(sites.iter().find_map(|&other| front.peers.reach(other, streams))) else {
        let holders = lock(&keyspace.view)
            .spec
            .as_ref()
            .map(|spec| spec.data_sites().cloned().collect::<Vec<String>>())
            .unwrap_or_default();
        let needed: Vec<String> = holders.into_iter().filter(|name| sites.contains(&SiteId::of(name))).collect();
        return Err(format!("site {} has no current copy, and needs {}", front.name(), needed.join(" or ")));
    };
    let mut onward = front.peers.own.signed(());
    onward.metadata_mut().insert(HOPS, MetadataValue::from_static(hops));
    if let Ok(name) = keyspace.name.parse() {
        onward.metadata_mut().insert(KEYSPACE, name);
    }
    for key in PASSED_ON {
        if let Some(value) = metadata.get(key) {
            onward.metadata_mut().insert(key, value.clone());
        }
    }
    if let Some(user) = connection.user(metadata) {
        onward.metadata_mut().insert_bin(USER, MetadataValue::from_bytes(user.as_bytes()));
    }
    if let Ok(address) = connection.client_address(metadata).to_string().parse() {
        onward.metadata_mut().insert(CLIENT_ADDRESS, address);
    }
    Ok((channel, onward))
}

/// Why a call that was passed on has no answer.
pub enum Unanswered {
    /// The other site said so, in words that are fit for the client.
    Refused(Status),
    NotSent,
    Lost,
}

impl Unanswered {
    pub fn of(status: Option<Status>) -> Unanswered {
        let is_ours =
            |status: &Status| ["etcdserver: ", "quorate: "].iter().any(|own| status.message().starts_with(own));
        status.filter(is_ours).map_or(Unanswered::Lost, Unanswered::Refused)
    }
}

/// Makes a call, and returns the headers and the messages of its response.
pub async fn open(
    channel: Channel,
    path: &'static str,
    request: Request<()>,
    body: Body,
) -> Result<(HeaderMap, Messages<Body>), Unanswered> {
    let mut call = http::Request::new(body);
    (*call.method_mut(), *call.uri_mut()) = (http::Method::POST, http::Uri::from_static(path));
    *call.headers_mut() = request.into_parts().0.into_headers();
    call.headers_mut().insert(header::CONTENT_TYPE, tonic::metadata::GRPC_CONTENT_TYPE);
    call.headers_mut().insert(header::TE, HeaderValue::from_static("trailers"));
    let (head, body) = match channel.oneshot(call).await {
        Ok(response) => response.into_parts(),
        Err(error) if was_not_sent(&error) => return Err(Unanswered::NotSent),
        Err(_) => return Err(Unanswered::Lost),
    };
    match Status::from_header_map(&head.headers) {
        Some(status) if status.code() != Code::Ok => Err(Unanswered::of(Some(status))),
        _ => Ok((head.headers, Messages::new(body, usize::MAX))),
    }
}

/// An update is sent again only on proof that the other site never saw it.
fn was_not_sent(error: &(dyn Error + 'static)) -> bool {
    std::iter::successors(Some(error), |&error| error.source()).any(|cause| {
        cause.is::<tonic::ConnectError>()
            || cause.downcast_ref::<h2::Error>().is_some_and(|error| error.reason() == Some(h2::Reason::REFUSED_STREAM))
    })
}

/// The next message of a response, read once there is room for it.
pub async fn receive(
    connection: &Connection,
    messages: &mut Messages<Body>,
    is_watch: bool,
) -> Result<(Bytes, Room), Unanswered> {
    let Ok(Some(length)) = messages.next_length().await else { return Err(Unanswered::of(messages.status())) };
    let (budget, bytes) = (&connection.budget, cost(Weight { keys: length / SMALL_KEY_BYTES, bytes: length }));
    let room = if is_watch { budget.for_events(bytes).await } else { budget.for_answer(bytes).await };
    let Some(Ok(message)) = messages.next().await else { return Err(Unanswered::Lost) };
    Ok((message, room))
}

/// Another site's answer to a call.
pub struct Passed {
    message: Bytes,
    room: Room,
    quorum: Option<HeaderValue>,
    writes: bool,
    /// When the caller stops waiting.
    until: Instant,
}

fn lost(writes: bool) -> Status {
    errors::failed(Failure::lost(writes, "the site that it was passed to did not answer".to_owned()))
}

impl Passed {
    pub async fn decode<A>(self, connection: &Connection) -> Result<Response<A>, Status>
    where
        A: prost::Message + Default + 'static,
    {
        let Passed { message, room, quorum, writes, until } = self;
        let decoding = aside::convert(&connection.front, room, move || frames::decode(message));
        let Ok(Ok((Ok(answer), room))) = timeout_at(until, decoding).await else { return Err(lost(writes)) };
        let headers = HeaderMap::from_iter(quorum.map(|quorum| (header::HeaderName::from_static(QUORUM), quorum)));
        let mut response = Response::from_parts(MetadataMap::from_headers(headers), answer, Default::default());
        aside::keep_room(&mut response, room);
        Ok(response)
    }
}

/// Passes on a call with one answer. Its `message` is framed.
pub async fn unary(
    connection: &Connection,
    (channel, mut request): (Channel, Request<()>),
    path: &'static str,
    message: Bytes,
    writes: bool,
    patience: &Patience,
) -> Result<Passed, Status> {
    if let Some(deadline) = patience.deadline {
        request.set_timeout(deadline.saturating_duration_since(Instant::now()));
    }
    let (body, until) = (Body::new(http_body_util::Full::new(message)), patience.for_room + WAY_BACK);
    let call = async {
        let (mut headers, mut messages) = open(channel, path, request, body).await?;
        let (message, room) = receive(connection, &mut messages, false).await?;
        // Reading to the end spares the other site a reset.
        let _ = messages.next_length().await;
        Ok(Passed { message, room, quorum: headers.remove(QUORUM), writes, until })
    };
    match timeout_at(until, call).await {
        Ok(Ok(passed)) => Ok(passed),
        Ok(Err(Unanswered::Refused(status))) => Err(status),
        Ok(Err(Unanswered::NotSent)) => {
            Err(errors::failed(Failure::refused(writes, "the site that it was passed to cannot be reached".to_owned())))
        }
        Ok(Err(Unanswered::Lost)) | Err(_) => Err(lost(writes)),
    }
}
