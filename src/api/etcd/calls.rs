//! What all of etcd's calls do alike: find the keyspace, ask it, pass the request on if it is served elsewhere, and
//! try again while that is safe and the caller is willing to wait.

use super::patience::Patience;
use super::{aside, errors, forward};
use crate::api::budget::Room;
use crate::api::connection::{Connection, Port};
use crate::config::DEFAULT_KEYSPACE;
use crate::grpc::{EXPLAIN, KEYSPACE, QUORUM, framed};
use crate::keyspace::{Keyspace, Keyspaces, Refusal, Terms};
use crate::node::{self, Answer, Reply};
use crate::proto::etcd::ResponseHeader;
use crate::quorum::Access;
use crate::replica::Failure;
use crate::store::Outcome;
use crate::sync::lock;
use bytes::Bytes;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{timeout, timeout_at};
use tonic::metadata::MetadataMap;
use tonic::{Request, Response, Status};

#[derive(Clone)]
pub struct Api(pub Arc<Connection>);

/// An answer from this site's copy, with its room if it is large, or from the site that it was passed to.
pub enum Served<A> {
    Here(Reply, Option<Room>),
    There(Response<A>),
}

/// A request with its type left behind, so that the program has the code that serves it once, and not for each method.
struct Call<'a> {
    path: &'static str,
    metadata: &'a MetadataMap,
    /// The request as this site's copy takes it, and as another site does.
    ask: &'a (dyn Fn() -> node::Request + Sync),
    framed: &'a (dyn Fn() -> Bytes + Sync),
}

/// [`Served`], before another site's answer is decoded.
enum Answered {
    Here(Reply, Option<Room>),
    There(forward::Passed),
}

pub fn find(keyspaces: &Keyspaces, name: &str) -> Result<Arc<Keyspace>, Status> {
    keyspaces.get(name).or_else(|| keyspaces.get(&name.to_ascii_lowercase())).ok_or_else(|| {
        let known: Vec<String> = keyspaces.all().iter().take(20).map(|keyspace| keyspace.name.clone()).collect();
        let shown: String = name.chars().take(64).collect();
        Status::not_found(format!("quorate: there is no keyspace {shown:?}; this site has {}", known.join(", ")))
    })
}

impl Api {
    pub fn keyspace(&self, metadata: &MetadataMap) -> Result<Arc<Keyspace>, Status> {
        let named = metadata.get(KEYSPACE).map(|name| String::from_utf8_lossy(name.as_bytes()));
        match (&self.0.port, named) {
            (Port::Client(Some(own)), Some(named)) if !named.eq_ignore_ascii_case(own) => {
                Err(Status::invalid_argument(format!(
                    "quorate: this port serves keyspace {own} alone; use the site's client port"
                )))
            }
            (Port::Client(Some(own)), _) => find(&self.0.front.keyspaces, own),
            (_, named) => find(&self.0.front.keyspaces, named.as_deref().unwrap_or(DEFAULT_KEYSPACE)),
        }
    }

    /// Waits for room for a call whose request has `length` bytes.
    pub async fn admit(&self, metadata: &MetadataMap, length: usize) -> Result<Room, Status> {
        self.0.budget.admit(length, || Patience::of(&self.0, metadata).for_room).await.ok_or_else(errors::overloaded)
    }

    /// Serves a call with one answer. `path` is its gRPC method, and `ask` makes the keyspace's request from it.
    pub async fn unary<Q, A>(
        &self,
        path: &'static str,
        request: Request<Q>,
        ask: fn(Q) -> node::Request,
    ) -> Result<Served<A>, Status>
    where
        Q: prost::Message + Clone + 'static,
        A: prost::Message + Default + 'static,
    {
        let (metadata, message) = (request.metadata(), request.get_ref());
        let call = Call { path, metadata, ask: &|| ask(message.clone()), framed: &|| framed(message) };
        match self.serve(&call).await? {
            Answered::Here(reply, room) => Ok(Served::Here(reply, room)),
            Answered::There(passed) => Box::pin(passed.decode(&self.0)).await.map(Served::There),
        }
    }

    async fn serve(&self, call: &Call<'_>) -> Result<Answered, Status> {
        let keyspace = self.keyspace(call.metadata)?;
        let mut patience = Patience::of(&self.0, call.metadata);
        let mut may_lag = true;
        loop {
            let asked = node::Request::As(Box::new((self.0.credentials(call.metadata), (call.ask)())));
            let writes = asked.writes();
            let served = match self.attempt(&keyspace, call, asked, &patience).await {
                Ok(served) => Ok(served),
                // The user, the password or the right may be newer than this copy.
                Err(refusal) if may_lag && errors::is_denial(&refusal) && lock(&keyspace.view).serving => {
                    may_lag = false;
                    match Box::pin(self.ask(&keyspace, node::Request::Barrier, false, &patience)).await {
                        Ok(_) => continue,
                        Err(_) => Err(refusal),
                    }
                }
                // Waiting would not mend this site's disk, and other sites have theirs.
                Err(refusal) if lock(&keyspace.view).broken.is_some() => {
                    Err(errors::try_elsewhere(refusal, &self.0.port))
                }
                Err(refusal) => match Box::pin(patience.wait_out(&self.0, refusal)).await {
                    Ok(()) => continue,
                    Err(refusal) => Err(refusal),
                },
            };
            self.0.front.meters.observe(writes, patience.began.elapsed(), served.as_ref().err());
            return served;
        }
    }

    async fn attempt(
        &self,
        keyspace: &Keyspace,
        call: &Call<'_>,
        asked: node::Request,
        patience: &Patience,
    ) -> Result<Answered, Status> {
        let (writes, explain) = (asked.writes(), call.metadata.contains_key(EXPLAIN));
        match self.ask(keyspace, asked, explain, patience).await {
            Ok(Reply { answer: Answer::Outcome(Outcome::Deferred(deferred)), header, served }) => {
                match Box::pin(aside::build(&self.0, deferred, patience.for_room)).await {
                    Ok((outcome, room)) => {
                        Ok(Answered::Here(Reply { answer: Answer::Outcome(outcome), header, served }, Some(room)))
                    }
                    // Any other refusal would have the update sent again.
                    Err(refusal) if writes => Err(errors::answer_lost(&refusal)),
                    Err(refusal) => Err(refusal),
                }
            }
            Ok(reply) => match aside::weigh_list(&reply.answer) {
                None => Ok(Answered::Here(reply, None)),
                Some(weight) => {
                    let room = Box::pin(aside::room_for(&self.0, weight, patience.for_room)).await?;
                    Ok(Answered::Here(reply, Some(room)))
                }
            },
            Err(Refusal::Here(error)) => Err(errors::status(error)),
            Err(Refusal::Forward(mut sites)) => {
                // The site that failed the last attempt may be stopping or cut off.
                let first = patience.failures % sites.len().max(1);
                sites.rotate_left(first);
                let onward = forward::onward(&self.0, keyspace, &sites, call.metadata, false)
                    .map_err(|why| errors::failed(Failure::refused(writes, why)))?;
                let passed = forward::unary(&self.0, onward, call.path, (call.framed)(), writes, patience);
                Box::pin(passed).await.map(Answered::There)
            }
        }
    }

    /// Asks this site's copy once.
    pub async fn ask(
        &self,
        keyspace: &Keyspace,
        asked: node::Request,
        explain: bool,
        patience: &Patience,
    ) -> Result<Reply, Refusal> {
        let (front, writes) = (&self.0.front, asked.writes());
        if front.keyspaces.host.is_stopping() {
            return Err(Failure::refused(writes, format!("site {} is stopping; try another", front.name())).into());
        }
        if writes {
            // Only the copy knows whether an update that it gives up on has been sent.
            let until = (!patience.at_once).then_some(patience.for_quorum);
            return keyspace.request_on(asked, Terms { explain, until }).await;
        }
        match timeout_at(patience.for_quorum, keyspace.request(asked, explain)).await {
            Ok(reply) => reply,
            Err(_) => {
                let diagnosis = keyspace.visit(|node| Ok(node.replica().diagnose(Access::Read)));
                let why = timeout(Duration::from_millis(20), diagnosis).await.ok().flatten();
                Err(Failure::NotRead(why.unwrap_or_else(|| format!("site {} is too busy", front.name()))).into())
            }
        }
    }
}

impl<A> Served<A> {
    /// The response, where `make` turns this site's own answer into one.
    pub fn respond(self, make: impl FnOnce(ResponseHeader, Answer) -> Option<A>) -> Result<Response<A>, Status> {
        let (Reply { header, answer, mut served }, room) = match self {
            Served::There(response) => return Ok(response),
            Served::Here(reply, room) => (reply, room),
        };
        let message =
            make(header, answer).ok_or_else(|| Status::internal("quorate: the answer is of the wrong kind"))?;
        let mut response = Response::new(message);
        served.sort();
        if !served.is_empty()
            && let Ok(quorum) = served.join(",").parse()
        {
            response.metadata_mut().insert(QUORUM, quorum);
        }
        if let Some(room) = room {
            aside::keep_room(&mut response, room);
        }
        Ok(response)
    }
}
