//! Bounds on the memory that clients can make a site hold.
//!
//! - Room is reserved before it is used, first come first served, and given back when the last byte has been sent.
//! - Each kind of use has a pool of its own, so small calls never queue behind large answers, nor reads behind watches.
//! - Whoever holds room waits only for a later pool, so waiting cannot go round in a circle.
//! - A connection has a share of each pool. One that does not read what it has of a pool, while others wait for that
//!   pool, is closed.

use bytes::Bytes;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use tokio::sync::{Notify, Semaphore, oneshot};
use tokio::time::{Instant, sleep, timeout, timeout_at};

/// What a client may send on one stream, and on one connection, before the site has read it.
///
/// The HTTP/2 library ends a connection whose unread frames, at 256 bytes each, come to half of its window. A stream
/// full of the smallest messages stays below that, so flow control slows its sender first.
pub const STREAM_WINDOW: u32 = 256 << 10;
pub const CONNECTION_WINDOW: u32 = 64 << 20;

/// What a call is given beside its request: enough for any answer that is built at once.
pub const CALL_BYTES: usize = 16 << 10;
const WAITING_CALL_BYTES: usize = 2 << 10;
const LARGE_ANSWER_BYTES: usize = 8 << 20;
const CHUNK_BYTES: usize = 256 << 10;
/// How often those who wait for room say so, and how long a connection may then go on without reading.
const PLEA_EVERY: Duration = Duration::from_millis(500);
const STALL: Duration = Duration::from_secs(4);

#[derive(Clone, Copy, PartialEq)]
enum Pool {
    /// Calls that wait for the next pool, with what has arrived of them. They must not fill the connection's window,
    /// or the calls that have room could not receive their requests.
    Queue,
    Calls,
    Answers,
    Events,
    LargeAnswers,
}

const POOLS: usize = 5;

/// The size of each pool, for a connection and for the site. The site's come to 1 GiB.
const CONNECTION_BYTES: [usize; POOLS] = [32 << 20, 64 << 20, 32 << 20, 64 << 20, 256 << 20];
const SITE_BYTES: [usize; POOLS] = [64 << 20, 256 << 20, 64 << 20, 128 << 20, 512 << 20];

pub struct SiteBudget {
    pools: [Semaphore; POOLS],
    calls: AtomicUsize,
    /// How often somebody has said that they still wait for each pool.
    pleas: [AtomicUsize; POOLS],
    pleaded: Notify,
}

/// One connection's share.
pub struct Budget {
    site: Arc<SiteBudget>,
    pools: [Semaphore; POOLS],
    /// By pool: answers that are built and not yet sent, and a count that moves whenever some part of one is taken.
    unsent: [AtomicUsize; POOLS],
    taken: [AtomicUsize; POOLS],
}

/// Reserved memory, given back on drop.
pub struct Room {
    budget: Arc<Budget>,
    pool: Pool,
    of_connection: usize,
    of_site: usize,
    is_sending: bool,
    on_release: Option<oneshot::Sender<()>>,
    /// The room of the call that this answers.
    call: Option<Box<Room>>,
}

impl SiteBudget {
    pub fn new() -> Arc<SiteBudget> {
        let (calls, pleas, pleaded) = Default::default();
        Arc::new(SiteBudget { pools: SITE_BYTES.map(Semaphore::new), calls, pleas, pleaded })
    }

    /// Calls that wait for room, or whose answers are not yet sent in full.
    pub fn in_flight(&self) -> usize {
        self.calls.load(Relaxed)
    }

    pub fn reserved_bytes(&self) -> usize {
        self.pools.iter().zip(SITE_BYTES).map(|(pool, size)| size - pool.available_permits()).sum()
    }
}

impl Budget {
    pub fn within(site: &Arc<SiteBudget>) -> Arc<Budget> {
        let (unsent, taken) = Default::default();
        Arc::new(Budget { site: site.clone(), pools: CONNECTION_BYTES.map(Semaphore::new), unsent, taken })
    }

    /// Room for a call whose request has `length` bytes. None if there is none by `until`, or too many wait already.
    pub async fn admit(self: &Arc<Budget>, length: usize, until: impl FnOnce() -> Instant) -> Option<Room> {
        if let Some(room) = self.try_reserve(Pool::Calls, CALL_BYTES + length) {
            return Some(room);
        }
        let _place = self.try_reserve(Pool::Queue, WAITING_CALL_BYTES + length.min(STREAM_WINDOW as usize))?;
        Box::pin(timeout_at(until(), self.reserve(Pool::Calls, CALL_BYTES + length))).await.ok()
    }

    /// Waits for room to build an answer in. One that needs more than a whole pool gets that pool to itself.
    pub async fn for_answer(self: &Arc<Budget>, bytes: usize) -> Room {
        self.for_output(Pool::Answers, bytes).await
    }

    /// The same for a watch's events, which a client may leave unread for long.
    pub async fn for_events(self: &Arc<Budget>, bytes: usize) -> Room {
        self.for_output(Pool::Events, bytes).await
    }

    async fn for_output(self: &Arc<Budget>, usual: Pool, bytes: usize) -> Room {
        let pool = if bytes > LARGE_ANSWER_BYTES { Pool::LargeAnswers } else { usual };
        match self.try_reserve(pool, bytes) {
            Some(room) => room,
            None => Box::pin(self.reserve(pool, bytes)).await,
        }
    }

    /// Ends once this connection has taken none of its answers in some pool for a while, and others still wait for it.
    pub async fn hoarded(&self) {
        let read = |counts: &[AtomicUsize; POOLS]| counts.each_ref().map(|count| count.load(Relaxed));
        loop {
            self.site.pleaded.notified().await;
            let (unsent, taken_before) = (read(&self.unsent), read(&self.taken));
            if unsent == [0; POOLS] {
                continue;
            }
            sleep(STALL).await;
            let pleas_before = read(&self.site.pleas);
            sleep(2 * PLEA_EVERY).await;
            let (taken, pleas) = (read(&self.taken), read(&self.site.pleas));
            let is_stuck = |pool: usize| unsent[pool] > 0 && taken[pool] == taken_before[pool];
            if (0..POOLS).any(|pool| is_stuck(pool) && pleas[pool] != pleas_before[pool]) {
                return;
            }
        }
    }

    pub fn empty_call(self: &Arc<Budget>) -> Room {
        self.empty_room(Pool::Calls)
    }

    fn empty_room(self: &Arc<Budget>, pool: Pool) -> Room {
        // A call that waits has its empty room already, so its place in the queue is not counted again.
        if pool == Pool::Calls {
            self.site.calls.fetch_add(1, Relaxed);
        }
        Room {
            budget: self.clone(),
            pool,
            of_connection: 0,
            of_site: 0,
            is_sending: false,
            on_release: None,
            call: None,
        }
    }

    fn try_reserve(self: &Arc<Budget>, pool: Pool, bytes: usize) -> Option<Room> {
        let (mut room, (of_connection, of_site)) = (self.empty_room(pool), shares(pool, bytes));
        self.pools[pool as usize].try_acquire_many(of_connection as u32).ok()?.forget();
        room.of_connection = of_connection;
        self.site.pools[pool as usize].try_acquire_many(of_site as u32).ok()?.forget();
        room.of_site = of_site;
        Some(room)
    }

    /// The semaphores are never closed, so acquiring cannot fail.
    async fn reserve(self: &Arc<Budget>, pool: Pool, bytes: usize) -> Room {
        let (mut room, (of_connection, of_site)) = (self.empty_room(pool), shares(pool, bytes));
        if let Ok(permits) = self.pools[pool as usize].acquire_many(of_connection as u32).await {
            permits.forget();
            room.of_connection = of_connection;
        }
        let mut acquiring = std::pin::pin!(self.site.pools[pool as usize].acquire_many(of_site as u32));
        loop {
            match timeout(PLEA_EVERY, &mut acquiring).await {
                Ok(Ok(permits)) => {
                    permits.forget();
                    room.of_site = of_site;
                    return room;
                }
                Ok(Err(_)) => return room,
                Err(_) => {
                    self.site.pleas[pool as usize].fetch_add(1, Relaxed);
                    self.site.pleaded.notify_waiters();
                }
            }
        }
    }
}

fn shares(pool: Pool, bytes: usize) -> (usize, usize) {
    (bytes.min(CONNECTION_BYTES[pool as usize]), bytes.min(SITE_BYTES[pool as usize]))
}

impl Room {
    pub fn bytes(&self) -> usize {
        self.of_site
    }

    pub fn is_large(&self) -> bool {
        self.pool == Pool::LargeAnswers
    }

    fn shrink_to(&mut self, bytes: usize) {
        let levels = [(&mut self.of_connection, &self.budget.pools), (&mut self.of_site, &self.budget.site.pools)];
        for (held, pools) in levels.into_iter().filter(|(held, _)| **held > bytes) {
            pools[self.pool as usize].add_permits(*held - bytes);
            *held = bytes;
        }
    }

    /// Gives `call` back only when this room is.
    pub fn keep(&mut self, call: Room) {
        self.call = Some(Box::new(call));
    }

    /// Ends when the room has been given back.
    pub fn released(&mut self) -> oneshot::Receiver<()> {
        let (sender, released) = oneshot::channel();
        self.on_release = Some(sender);
        released
    }

    /// The answer in chunks. It keeps what it needs of the room until the last of them has been sent.
    pub fn send(self, answer: Bytes) -> Chunks {
        self.send_after(Vec::new(), answer)
    }

    /// The same for an answer in several pieces, none of them empty, of which this is the `last`.
    pub fn send_after(mut self, earlier: Vec<Bytes>, last: Bytes) -> Chunks {
        // A call's room also stands for its task and its stream, and is small.
        if self.pool != Pool::Calls {
            self.shrink_to(earlier.iter().map(Bytes::len).sum::<usize>() + last.len());
        }
        self.is_sending = true;
        self.budget.unsent[self.pool as usize].fetch_add(1, Relaxed);
        let (budget, pool) = (self.budget.clone(), self.pool);
        Chunks { budget, pool, earlier: earlier.into(), rest: Bytes::from_owner(Held { answer: last, _room: self }) }
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        self.shrink_to(0);
        if self.pool == Pool::Calls {
            self.budget.site.calls.fetch_sub(1, Relaxed);
        }
        if self.is_sending {
            self.budget.unsent[self.pool as usize].fetch_sub(1, Relaxed);
            self.budget.taken[self.pool as usize].fetch_add(1, Relaxed);
        }
    }
}

struct Held {
    answer: Bytes,
    _room: Room,
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.answer
    }
}

pub struct Chunks {
    budget: Arc<Budget>,
    pool: Pool,
    earlier: VecDeque<Bytes>,
    rest: Bytes,
}

impl Chunks {
    pub fn bytes_left(&self) -> usize {
        self.earlier.iter().map(Bytes::len).sum::<usize>() + self.rest.len()
    }
}

impl Iterator for Chunks {
    type Item = Bytes;

    fn next(&mut self) -> Option<Bytes> {
        if let Some(piece) = self.earlier.front_mut() {
            let chunk = piece.split_to(piece.len().min(CHUNK_BYTES));
            if piece.is_empty() {
                self.earlier.pop_front();
            }
            self.budget.taken[self.pool as usize].fetch_add(1, Relaxed);
            return Some(chunk);
        }
        if self.rest.len() > CHUNK_BYTES {
            self.budget.taken[self.pool as usize].fetch_add(1, Relaxed);
            return Some(self.rest.split_to(CHUNK_BYTES));
        }
        Some(std::mem::take(&mut self.rest)).filter(|last| !last.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::{Budget, SiteBudget};
    use std::time::Duration;
    use tokio::time::{Instant, timeout};

    const MOMENT: Duration = Duration::from_millis(20);

    #[tokio::test]
    async fn a_connection_uses_up_its_own_share_only_and_then_waits() {
        let site = SiteBudget::new();
        let (busy, other) = (Budget::within(&site), Budget::within(&site));
        let mut calls = Vec::new();
        while let Some(room) = busy.admit(0, || Instant::now() + MOMENT).await {
            calls.push(room);
        }
        assert_eq!((calls.len(), site.in_flight()), (4096, 4096));
        assert!(other.admit(0, Instant::now).await.is_some());
        let waiting = busy.admit(0, || Instant::now() + Duration::from_secs(60));
        let (admitted, ()) = tokio::join!(biased; waiting, async {
            assert_eq!(site.in_flight(), 4097);
            calls.clear();
        });
        assert!(admitted.is_some());
        drop(admitted);
        assert_eq!((site.in_flight(), site.reserved_bytes()), (0, 0));
    }

    #[tokio::test]
    async fn only_a_connection_that_sits_on_the_pool_that_is_wanted_is_closed() {
        let site = SiteBudget::new();
        let [watcher, hoarder, waiter] = [(); 3].map(|()| Budget::within(&site));
        let _paused = watcher.for_events(1 << 20).await.send(vec![0; 1 << 20].into());
        let _unread = hoarder.for_answer(9 << 20).await.send(vec![0; 9 << 20].into());
        let small_calls = async {
            loop {
                hoarder.admit(0, Instant::now).await.unwrap().send("answer".into()).for_each(drop);
                tokio::time::sleep(MOMENT).await;
            }
        };
        tokio::select! {
            biased;
            () = watcher.hoarded() => panic!("it has nothing of that pool"),
            () = async { hoarder.hoarded().await; tokio::time::sleep(10 * MOMENT).await } => {}
            _ = timeout(Duration::from_secs(60), waiter.for_answer(512 << 20)) => panic!("nobody made way"),
            _ = small_calls => {}
        }
    }

    #[tokio::test]
    async fn unread_events_hold_up_no_answer() {
        let site = SiteBudget::new();
        let (connection, mut unread) = (Budget::within(&site), Vec::new());
        while let Ok(room) = timeout(MOMENT, connection.for_events(1 << 20)).await {
            unread.push(room);
        }
        assert_eq!(unread.len(), 64);
        assert!(timeout(MOMENT, connection.for_answer(1 << 20)).await.is_ok());
    }

    #[tokio::test]
    async fn large_answers_wait_for_each_other_and_hold_up_nothing_else() {
        let site = SiteBudget::new();
        let (one, other) = (Budget::within(&site), Budget::within(&site));
        let huge = one.for_answer(3 << 30).await;
        assert!(timeout(MOMENT, other.for_answer(9 << 20)).await.is_err());
        assert!(timeout(MOMENT, one.for_answer(1 << 20)).await.is_ok() && one.admit(0, Instant::now).await.is_some());
        let mut chunks: Vec<_> = huge.send(vec![0; 1 << 20].into()).collect();
        assert_eq!((chunks.len(), site.reserved_bytes()), (4, 1 << 20));
        chunks.truncate(1);
        assert_eq!(site.reserved_bytes(), 1 << 20);
        chunks.clear();
        assert_eq!(site.reserved_bytes(), 0);
    }
}
