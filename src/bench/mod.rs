//! A load generator for any etcd v3 endpoint. Each client has one request under way at a time.

pub mod ceiling;
mod line;
mod load;
mod renewals;
mod requests;
mod watchers;

pub use load::{Load, Work};

use crate::client::{Target, answer};
use crate::proto::etcd::{RangeRequest, WatchCreateRequest};
use anyhow::{Result, bail};
use line::Line;
use requests::Requests;
use serde::Serialize;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::task::JoinSet;
use watchers::{PER_STREAM, Stream};

#[derive(Debug, Serialize)]
pub struct Figures {
    pub work: Work,
    pub clients: usize,
    pub seconds: f64,
    pub requests: usize,
    pub per_second: f64,
    pub p50_ms: f64,
    pub p90_ms: f64,
    pub p99_ms: f64,
    pub p999_ms: f64,
    pub max_ms: f64,
    /// The longest time in which no request of any client succeeded.
    pub longest_gap_ms: f64,
    pub errors: u64,
    pub first_error: Option<String>,
    /// Transactions whose comparison held.
    pub swaps: u64,
    /// Those that watchers were told of.
    pub events: usize,
    pub events_per_second: f64,
    pub violation: Option<String>,
}

#[derive(Default)]
struct Tally {
    /// When each good request ended and how long it took, in milliseconds.
    times: Vec<(f32, f32)>,
    swaps: u64,
    errors: u64,
    first_error: Option<String>,
}

pub async fn run(targets: &[Target], keyspace: &str, load: Load) -> Result<Figures> {
    let mut connections = Vec::new();
    for target in targets {
        connections.push(Line::open(target, keyspace).await?);
    }
    let watching = watch(&connections, &load).await?;
    if matches!(load.work, Work::Get | Work::Mix | Work::Page | Work::List) && !load.is_filled {
        fill(&connections, load.clone()).await?;
    }
    let resumed = if load.work == Work::Resume { leave_behind(&connections, &load).await? } else { Vec::new() };
    let leases =
        if load.work == Work::Renew { renewals::grant(&connections[0].client, load.keys).await? } else { Vec::new() };
    let requests = Arc::new(Requests::new(load.clone()).renewing(leases));
    let before = requests.counted(&connections[0].client).await?;
    let began = Instant::now();
    let (tally, events) = match load.work {
        Work::Resume => resume(&connections, resumed, load.timeout).await?,
        Work::Watch => follow(&connections, requests.clone(), watching).await?,
        _ => (drive(&connections, requests.clone()).await, 0),
    };
    let Tally { mut times, swaps, errors, first_error } = tally;
    let seconds = began.elapsed().as_secs_f64();
    let counted = requests.counted(&connections[0].client).await?.wrapping_sub(before);
    let violation = (!(swaps..=swaps + errors).contains(&counted))
        .then(|| format!("{swaps} increments were acknowledged and the counters rose by {counted}"));

    times.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let ends = || times.iter().map(|time| f64::from(time.0));
    let longest_gap_ms = ends()
        .chain([seconds * 1e3])
        .zip([0.0].into_iter().chain(ends()))
        .map(|(end, before)| end - before)
        .fold(0.0, f64::max);
    times.sort_unstable_by(|a, b| a.1.total_cmp(&b.1));
    let percentile = |share: f64| {
        times.get(((times.len() as f64 * share).ceil() as usize).saturating_sub(1)).map_or(0.0, |time| time.1.into())
    };
    let [p50_ms, p90_ms, p99_ms, p999_ms, max_ms] = [0.5, 0.9, 0.99, 0.999, 1.0].map(percentile);
    let (work, clients, requests, per_second) = (load.work, load.clients, times.len(), times.len() as f64 / seconds);
    Ok(Figures {
        work,
        clients,
        seconds,
        requests,
        per_second,
        p50_ms,
        p90_ms,
        p99_ms,
        p999_ms,
        max_ms,
        longest_gap_ms,
        errors,
        first_error,
        swaps,
        events,
        events_per_second: events as f64 / seconds,
        violation,
    })
}

async fn drive(connections: &[Line], requests: Arc<Requests>) -> Tally {
    let (began, mut clients) = (Instant::now(), JoinSet::new());
    for index in 0..requests.load.clients {
        let (connections, requests) = (connections.to_vec(), requests.clone());
        clients.spawn(async move {
            let (mut tally, mut session, load) = (Tally::default(), requests.session(), &requests.load);
            // A lone client visits the sites in turn, so that its figure does not depend on where the coordinator is.
            let (mut at, roams) = (index, load.clients < connections.len());
            while requests.goes_on(began) {
                let sent = Instant::now();
                match tokio::time::timeout(load.timeout, session.send(&connections[at % connections.len()])).await {
                    Ok(Ok(None)) => break,
                    Ok(Ok(Some(swapped))) => {
                        tally.times.push((began.elapsed().as_secs_f32() * 1e3, sent.elapsed().as_secs_f32() * 1e3));
                        tally.swaps += u64::from(swapped);
                    }
                    failed => {
                        let error = failed.map_or("the request timed out".to_owned(), |inner| {
                            inner.err().map(|error| error.to_string()).unwrap_or_default()
                        });
                        tally.first_error.get_or_insert(error);
                        tally.errors += 1;
                        tokio::time::sleep(Duration::from_millis(2)).await;
                    }
                }
                at += usize::from(roams);
            }
            tally
        });
    }
    let mut all = Tally::default();
    for tally in clients.join_all().await {
        all.times.extend(tally.times);
        (all.swaps, all.errors, all.first_error) =
            (all.swaps + tally.swaps, all.errors + tally.errors, all.first_error.or(tally.first_error));
    }
    all
}

async fn fill(connections: &[Line], load: Load) -> Result<()> {
    let filling = Requests::new(Load { work: Work::Fill, clients: 128, ..load });
    match drive(connections, Arc::new(filling)).await.first_error {
        Some(error) => bail!("the keys could not be written first: {error}"),
        None => Ok(()),
    }
}

/// Opens the watches that are there from the start.
async fn watch(connections: &[Line], load: &Load) -> Result<Vec<Stream>> {
    let (wishes, per_stream): (Vec<WatchCreateRequest>, usize) = match load.work {
        Work::Resume => return Ok(Vec::new()),
        Work::Watch => {
            let (key, range_end) = (requests::key(load, 0), requests::key(load, load.keys));
            (vec![WatchCreateRequest { key, range_end, ..Default::default() }; load.watchers], 1)
        }
        _ => ((0..load.watchers).map(|number| watchers::idle(&load.prefix, number)).collect(), PER_STREAM),
    };
    let mut streams = Vec::new();
    for (some, line) in wishes.chunks(per_stream).zip(connections.iter().cycle()) {
        streams.push(Stream::open(&line.watcher, some.to_vec()).await?);
    }
    Ok(streams)
}

/// Writes the keys, and waits until every stream has been told of them all. Returns the number of events too.
async fn follow(connections: &[Line], requests: Arc<Requests>, streams: Vec<Stream>) -> Result<(Tally, usize)> {
    let (count, timeout) = (requests.load.keys as usize, requests.load.timeout);
    let followers = JoinSet::from_iter(streams.into_iter().map(|stream| stream.expect(count, timeout)));
    let tally = drive(connections, requests).await;
    let events = followers.join_all().await.into_iter().sum::<Result<usize>>()?;
    Ok((tally, events))
}

/// Writes the keys, and then one more for each watcher. Returns watches of those from before all of it.
async fn leave_behind(connections: &[Line], load: &Load) -> Result<Vec<WatchCreateRequest>> {
    let quiet = Load { prefix: format!("{}quiet/", load.prefix), keys: load.watchers as u64, ..load.clone() };
    let (client, any) = (&connections[0].client, RangeRequest { key: requests::key(load, 0), ..Default::default() });
    let header = answer(client.kv().range(client.request(any))).await?.into_inner().header;
    let start_revision = header.unwrap_or_default().revision + 1;
    fill(connections, load.clone()).await?;
    fill(connections, quiet.clone()).await?;
    let wish = |number| WatchCreateRequest { key: requests::key(&quiet, number), start_revision, ..Default::default() };
    Ok((0..quiet.keys).map(wish).collect())
}

/// Opens all the watches at once, and waits for the one event of each. A stream counts as a request.
async fn resume(connections: &[Line], wishes: Vec<WatchCreateRequest>, timeout: Duration) -> Result<(Tally, usize)> {
    let (began, mut streams) = (Instant::now(), JoinSet::new());
    for (some, line) in wishes.chunks(PER_STREAM).zip(connections.iter().cycle()) {
        let (some, client) = (some.to_vec(), line.watcher.clone());
        streams.spawn(async move {
            let count = some.len();
            Stream::open(&client, some).await?.expect(count, timeout).await?;
            let time = began.elapsed().as_secs_f32() * 1e3;
            anyhow::Ok((time, time))
        });
    }
    let times = streams.join_all().await.into_iter().collect::<Result<_>>()?;
    Ok((Tally { times, ..Tally::default() }, wishes.len()))
}
