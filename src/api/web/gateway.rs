//! etcd's JSON gateway: the same calls as over gRPC, as POSTs under `/v3/`.

use super::json::{self, Objects};
use super::methods::method_of;
use super::response::{JSON, json_response, respond};
use crate::api::budget::Room;
use crate::api::etcd::{self, Api, reason};
use crate::api::tally::{Counted, Incoming};
use crate::grpc::{AT_ONCE, AUTHORIZATION, HAS_LEADER, KEYSPACE, TIMEOUT, TOKEN};
use crate::proto::etcd::{WatchResponse, auth_server::Auth, kv_server::Kv};
use crate::proto::etcd::{cluster_server::Cluster, lease_server::Lease, maintenance_server::Maintenance};
use crate::proto::{v3electionpb::election_server::Election, v3lockpb::lock_server::Lock};
use bytes::Bytes;
use futures_util::TryFutureExt;
use http::{HeaderMap, Request, Response, StatusCode};
use http_body_util::{BodyExt, Limited, StreamBody};
use hyper::body::{Body as _, Frame};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};
use std::pin::Pin;
use tokio_stream::{Stream, StreamExt};
use tonic::codegen::BoxStream;
use tonic::metadata::MetadataMap;
use tonic::{Code, Status, body::Body};

type Answered = Result<Response<Body>, Status>;
type Answering<'a, A> = Pin<Box<dyn Future<Output = Result<tonic::Response<A>, Status>> + Send + 'a>>;

pub async fn serve(api: Api, route: &str, request: Request<Incoming>) -> Response<Body> {
    let refuse = |status: Status| json_response(http_code(status.code()), &error(&status));
    let Some(method) = method_of(route) else { return refuse(etcd::missing(route)) };
    let (tally, (head, body)) = (&api.0.front.meters.calls, request.into_parts());
    let (mut call, metadata) = (tally.begin(method), metadata(&head.headers));
    let answered = match method {
        "Watch" => watch(api.clone(), metadata, body).await,
        "LeaseKeepAlive" => keep_alive(api.clone(), metadata, body).await,
        _ => answer(&api, method, metadata, body).await,
    };
    if let Some(call) = &mut call {
        call.code = answered.as_ref().map_or_else(Status::code, |_| Code::Ok);
    }
    let bytes = Some(tally.sent_bytes.clone());
    answered.unwrap_or_else(refuse).map(|body| Body::new(Counted { body, bytes, call }))
}

/// The calls with one request.
async fn answer(api: &Api, method: &str, metadata: MetadataMap, body: Incoming) -> Answered {
    let length = body.size_hint().upper().map_or(json::MAX_BYTES, |length| length.min(json::MAX_BYTES as u64) as usize);
    let room = api.admit(&metadata, length).await?;
    let body = Limited::new(body, json::MAX_BYTES).collect().await.map_err(|_| json::too_large())?.to_bytes();
    let call = Call { api, metadata, body, room };
    let answering = match method {
        "Range" => call.begin(Api::range)?,
        "Put" => call.begin(Api::put)?,
        "DeleteRange" => call.begin(Api::delete_range)?,
        "Txn" => call.begin(Api::txn)?,
        "Compact" => call.begin(Api::compact)?,
        "LeaseGrant" => call.begin(Api::lease_grant)?,
        "LeaseRevoke" => call.begin(Api::lease_revoke)?,
        "LeaseTimeToLive" => call.begin(Api::lease_time_to_live)?,
        "LeaseLeases" => call.begin(Api::lease_leases)?,
        "MemberList" => call.begin(Api::member_list)?,
        "Status" => call.begin(Api::status)?,
        "Alarm" => call.begin(Api::alarm)?,
        "Defragment" => call.begin(Api::defragment)?,
        "MoveLeader" => call.begin(Api::move_leader)?,
        "Hash" => call.begin(Api::hash)?,
        "HashKV" => call.begin(Api::hash_kv)?,
        "Snapshot" => return Ok(lines(api.snapshot(call.request()?).await?.into_inner())),
        "Lock" => return call.awaited(Api::lock).await,
        "Unlock" => call.begin(Api::unlock)?,
        "Campaign" => return call.awaited(Api::campaign).await,
        "Proclaim" => call.begin(Api::proclaim)?,
        "Leader" => call.begin(Api::leader)?,
        "Observe" => return Ok(lines(api.observe(call.request()?).await?.into_inner())),
        "Resign" => call.begin(Api::resign)?,
        "AuthEnable" => call.begin(Api::auth_enable)?,
        "AuthDisable" => call.begin(Api::auth_disable)?,
        "AuthStatus" => call.begin(Api::auth_status)?,
        "Authenticate" => call.begin(Api::authenticate)?,
        "UserAdd" => call.begin(Api::user_add)?,
        "UserGet" => call.begin(Api::user_get)?,
        "UserList" => call.begin(Api::user_list)?,
        "UserDelete" => call.begin(Api::user_delete)?,
        "UserChangePassword" => call.begin(Api::user_change_password)?,
        "UserGrantRole" => call.begin(Api::user_grant_role)?,
        "UserRevokeRole" => call.begin(Api::user_revoke_role)?,
        "RoleAdd" => call.begin(Api::role_add)?,
        "RoleGet" => call.begin(Api::role_get)?,
        "RoleList" => call.begin(Api::role_list)?,
        "RoleDelete" => call.begin(Api::role_delete)?,
        "RoleGrantPermission" => call.begin(Api::role_grant_permission)?,
        "RoleRevokePermission" => call.begin(Api::role_revoke_permission)?,
        _ => return Err(etcd::missing(method)),
    };
    let (_, chunks) = etcd::encoded(&api.0.front, call.room, answering.await?, |answer| answer()).await?;
    let length = chunks.bytes_left();
    let mut response = streamed(tokio_stream::iter(chunks));
    response.headers_mut().insert(http::header::CONTENT_LENGTH, length.into());
    Ok(response)
}

/// An answer of any type, as the function that encodes it. So the program has the code that sends one only once.
type Encodable = Box<dyn Fn() -> Bytes + Send>;

struct Call<'a> {
    api: &'a Api,
    metadata: MetadataMap,
    body: Bytes,
    room: Room,
}

impl<'a> Call<'a> {
    fn request<Q: DeserializeOwned + Default>(&self) -> Result<tonic::Request<Q>, Status> {
        Ok(tonic::Request::from_parts(self.metadata.clone(), Default::default(), json::first(&self.body)?))
    }

    fn begin<Q: DeserializeOwned + Default, A: Serialize + Send + 'static>(
        &self,
        method: fn(&'a Api, tonic::Request<Q>) -> Answering<'a, A>,
    ) -> Result<Answering<'a, Encodable>, Status> {
        let answering = method(self.api, self.request()?);
        let encodable =
            |answer: A| -> Encodable { Box::new(move || serde_json::to_vec(&answer).unwrap_or_default().into()) };
        Ok(Box::pin(answering.map_ok(move |response| response.map(encodable))))
    }

    /// For a call that may wait long for a small answer. It gives up its room, which the call that it waits for may need.
    async fn awaited<Q: DeserializeOwned + Default, A: Serialize, F>(
        self,
        method: impl FnOnce(&'a Api, tonic::Request<Q>) -> F,
    ) -> Answered
    where
        F: Future<Output = Result<tonic::Response<A>, Status>>,
    {
        let (api, request) = (self.api, self.request()?);
        drop(self);
        Ok(json_response(StatusCode::OK, method(api, request).await?.get_ref()))
    }
}

fn metadata(headers: &HeaderMap) -> MetadataMap {
    let mut metadata = HeaderMap::new();
    for key in [KEYSPACE, HAS_LEADER, AT_ONCE, TIMEOUT, TOKEN, AUTHORIZATION] {
        let value = headers.get(key).or_else(|| headers.get(format!("grpc-metadata-{key}")));
        metadata.extend(value.map(|value| (http::HeaderName::from_static(key), value.clone())));
    }
    MetadataMap::from_headers(metadata)
}

/// The requests of a body that may stay open, once the first has come. So a fault in that one sets the HTTP status.
async fn requests<Q: DeserializeOwned + Default + Send + 'static>(body: Incoming) -> Result<BoxStream<Q>, Status> {
    let mut requests = Objects::new(body).map(|text| json::first(&text?)).fuse();
    let first = requests.next().await.transpose()?;
    Ok(Box::pin(tokio_stream::iter(first.map(Ok)).chain(requests)))
}

async fn watch(api: Api, metadata: MetadataMap, body: Incoming) -> Answered {
    let requests = tonic::Request::from_parts(metadata, Default::default(), requests(body).await?);
    let chunks = api.watch_stream(requests, watch_line).await?;
    Ok(streamed(chunks.map(|chunk| chunk.unwrap_or_else(|status| error_line(&status)))))
}

async fn keep_alive(api: Api, metadata: MetadataMap, body: Incoming) -> Answered {
    let mut answers = api.renewals(metadata, requests(body).await?);
    let first = answers.next().await.transpose()?;
    Ok(lines(tokio_stream::iter(first.map(Ok)).chain(answers)))
}

fn watch_line(response: &WatchResponse, out: &mut Vec<u8>) {
    out.extend(b"{\"result\":");
    // Writing to memory cannot fail.
    let _ = serde_json::to_writer(&mut *out, response);
    out.extend(b"}\n");
}

/// The HTTP status has long been sent, so clients look for it here.
fn error_line(status: &Status) -> Bytes {
    let (mut error, http) = (error(status), http_code(status.code()));
    error["grpc_code"] = json!(status.code() as i32);
    error["http_code"] = json!(http.as_u16());
    error["http_status"] = json!(http.canonical_reason());
    format!("{}\n", json!({ "error": error })).into()
}

/// Ends with the first error.
fn lines<T: Serialize>(messages: impl Stream<Item = Result<T, Status>> + Send + 'static) -> Response<Body> {
    let (mut messages, mut failed) = (Box::pin(messages), false);
    let line = move |context: &mut std::task::Context| {
        let next = if failed { None } else { std::task::ready!(messages.as_mut().poll_next(context)) };
        failed = next.as_ref().is_none_or(Result::is_err);
        std::task::Poll::Ready(next.map(|message| match message {
            Ok(result) => format!("{}\n", json!({ "result": result })).into(),
            Err(status) => error_line(&status),
        }))
    };
    streamed(futures_util::stream::poll_fn(line))
}

fn streamed(chunks: impl Stream<Item = Bytes> + Send + 'static) -> Response<Body> {
    let frames = chunks.map(|chunk| Ok::<_, Status>(Frame::data(chunk)));
    respond(StatusCode::OK, JSON, "").map(|_| Body::new(StreamBody::new(frames)))
}

fn error(status: &Status) -> Value {
    json!({ "error": status.message(), "code": status.code() as i32, "message": status.message(), "reason": reason(status) })
}

fn http_code(code: Code) -> StatusCode {
    match code {
        Code::InvalidArgument | Code::OutOfRange => StatusCode::BAD_REQUEST,
        Code::FailedPrecondition => StatusCode::PRECONDITION_FAILED,
        Code::NotFound => StatusCode::NOT_FOUND,
        Code::Unauthenticated => StatusCode::UNAUTHORIZED,
        Code::PermissionDenied => StatusCode::FORBIDDEN,
        Code::ResourceExhausted => StatusCode::TOO_MANY_REQUESTS,
        Code::Cancelled => StatusCode::REQUEST_TIMEOUT,
        Code::Unimplemented => StatusCode::NOT_IMPLEMENTED,
        Code::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    }
}
