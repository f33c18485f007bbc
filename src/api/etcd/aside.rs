//! Building and encoding large answers on other threads, in memory that was reserved first.

use super::errors;
use crate::api::budget::{CALL_BYTES, Chunks, Room};
use crate::api::connection::{Connection, Front};
use crate::node::{self, Answer};
use crate::replica::Failure;
use crate::store::{Deferred, Outcome, Weight};
use crate::sync::lock;
use bytes::Bytes;
use std::io;
use std::sync::{Arc, Mutex};
use tokio::sync::{Semaphore, oneshot};
use tokio::time::{Instant, timeout_at};
use tonic::metadata::MetadataMap;
use tonic::{Response, Status};

/// What a key takes beside its bytes while its answer is built.
const KEY_BYTES: usize = 200;
/// An answer that needs less room than this is encoded and decoded where it is.
const ASIDE_BYTES: usize = 1 << 20;

/// The memory that an answer takes at its peak: once as it is built, and once more encoded, perhaps in base64.
pub fn cost(weight: Weight) -> usize {
    weight.bytes / 2 * 5 + weight.keys * KEY_BYTES
}

/// Runs work that may take as long as the store is large.
pub async fn aside<T: Send + 'static>(
    front: &Front,
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> Result<T, Status> {
    in_turn(front, &front.long_reads, work).await
}

async fn in_turn<T: Send + 'static>(
    front: &Front,
    turns: &Arc<Semaphore>,
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> Result<T, Status> {
    let (done, outcome) = oneshot::channel();
    // A caller that has hung up needs no outcome.
    begin_in_turn(turns, Box::new(move || drop(done.send(work())))).await;
    outcome.await.unwrap_or_else(|_| Err(io::Error::other("its thread failed"))).map_err(|error| unread(front, &error))
}

/// The work is boxed so that the program has one kind of thread task, and not one for each kind of answer.
async fn begin_in_turn(turns: &Arc<Semaphore>, work: Box<dyn FnOnce() + Send>) {
    let turn = turns.clone().acquire_owned().await;
    // The thread goes on if the caller hangs up, so it must be the one that has the turn.
    tokio::task::spawn_blocking(move || {
        let _turn = turn;
        work();
    });
}

fn unread(front: &Front, error: &io::Error) -> Status {
    errors::failed(Failure::NotRead(format!("site {} cannot read its copy: {error}", front.name())))
}

/// Runs work whose time goes by the size of `room`, and which keeps the room for as long as it runs.
pub async fn within<T: Send + 'static>(
    front: &Front,
    room: Room,
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> Result<(T, Room), Status> {
    let turns = if room.is_large() { &front.long_reads } else { &front.short_reads };
    in_turn(front, turns, move || Ok((work()?, room))).await
}

/// As [`within`], for work that reads no disk, and so stays on this thread if it is small.
pub async fn convert<T: Send + 'static>(
    front: &Front,
    room: Room,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<(T, Room), Status> {
    if room.bytes() < ASIDE_BYTES {
        return Ok((work(), room));
    }
    within(front, room, move || Ok(work())).await
}

/// Room for an answer, if there is some by `until`.
pub async fn room_for(connection: &Connection, weight: Weight, until: Instant) -> Result<Room, Status> {
    timeout_at(until, connection.budget.for_answer(cost(weight))).await.map_err(|_| errors::overloaded())
}

/// The weight of a list of leases, or of a lease's keys, if it is too long for the room of its call.
/// Such a list shares its keys with the store until it is encoded.
pub fn weigh_list(answer: &Answer) -> Option<Weight> {
    let weight = match answer {
        Answer::TimeToLive(lease) => Weight { keys: lease.keys.len(), bytes: lease.keys.iter().map(Bytes::len).sum() },
        Answer::Leases(ids) => Weight { keys: ids.len(), bytes: size_of_val(&ids[..]) },
        _ => return None,
    };
    (cost(weight) > CALL_BYTES).then_some(weight)
}

/// Builds an answer that the store has put off, if there is room for it by `until`.
pub async fn build(
    connection: &Connection,
    mut deferred: Box<Deferred>,
    until: Instant,
) -> Result<(Outcome, Room), Status> {
    let (front, known) = (&connection.front, deferred.weight());
    let refused = |error| errors::status(node::Error::Kv(error));
    let weight = match known {
        Some(weight) => weight,
        None => {
            let weighed;
            (weighed, deferred) = aside(front, move || Ok((deferred.weigh()?, deferred))).await?;
            weighed.map_err(refused)?
        }
    };
    let room = room_for(connection, weight, until).await?;
    let complete = move || Outcome::Deferred(deferred).complete();
    let (outcome, room) = match known {
        Some(_) => within(front, room, complete).await?,
        // However small the answer, finding its keys takes long.
        None => aside(front, move || Ok((complete()?, room))).await?,
    };
    Ok((outcome.map_err(refused)?, room))
}

/// The room of an answer, on its way with the response. Extensions must be `Clone`.
#[derive(Clone)]
struct Reserved(Arc<Mutex<Option<Room>>>);

pub fn keep_room<A>(response: &mut Response<A>, room: Room) {
    response.extensions_mut().insert(Reserved(Arc::new(Mutex::new(Some(room)))));
}

/// Encodes the answer to the call that has the room `call`.
pub async fn encoded<A: Send + 'static>(
    front: &Front,
    call: Room,
    response: Response<A>,
    encode: fn(&A) -> Bytes,
) -> Result<(MetadataMap, Chunks), Status> {
    let (metadata, message, extensions) = response.into_parts();
    let Some(room) = extensions.get::<Reserved>().and_then(|reserved| lock(&reserved.0).take()) else {
        return Ok((metadata, call.send(encode(&message))));
    };
    let (answer, mut room) = Box::pin(convert(front, room, move || encode(&message))).await?;
    room.keep(call);
    Ok((metadata, room.send(answer)))
}
