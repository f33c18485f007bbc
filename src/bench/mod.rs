//! A load generator for any etcd v3 endpoint. Each client has one request under way at a time.

pub mod ceiling;
mod line;
mod requests;

use crate::client::{Client, Target};
use crate::proto::etcd::{
    WatchCreateRequest, WatchRequest, WatchResponse, watch_client::WatchClient, watch_request::RequestUnion,
};
use anyhow::{Context, Result};
use line::Line;
use requests::Requests;
use serde::Serialize;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::task::JoinSet;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Work {
    /// Puts to random keys
    Put,
    /// Linearizable gets of random keys, which are written first
    Get,
    /// Nine gets to each put
    Mix,
    /// Compare-and-swap increments of eight counters, checked at the end
    Txn,
    /// One put to each key, however long that takes
    Fill,
}

#[derive(Clone, Debug)]
pub struct Load {
    pub work: Work,
    pub clients: usize,
    pub length: Duration,
    pub keys: u64,
    pub value_bytes: usize,
    pub prefix: String,
    pub timeout: Duration,
    pub watchers: usize,
}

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
    let mut watching = Vec::new();
    for (index, line) in connections.iter().enumerate() {
        watching.push(watch_idly(&line.client, &load.prefix, (index..load.watchers).step_by(connections.len())).await?);
    }
    if matches!(load.work, Work::Get | Work::Mix) {
        let filled =
            drive(&connections, Arc::new(Requests::new(Load { work: Work::Fill, clients: 128, ..load.clone() }))).await;
        filled
            .first_error
            .map_or(Ok(()), |error| Err(anyhow::anyhow!("the keys could not be written first: {error}")))?;
    }
    let requests = Arc::new(Requests::new(load.clone()));
    let before = requests.counted(&connections[0].client).await?;
    let began = Instant::now();
    let Tally { mut times, swaps, errors, first_error } = drive(&connections, requests.clone()).await;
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

/// Opens watches on keys and prefixes that nothing writes, a hundred to a stream.
async fn watch_idly(
    client: &Client,
    prefix: &str,
    numbers: impl Iterator<Item = usize>,
) -> Result<Vec<tonic::Streaming<WatchResponse>>> {
    let create = |number: usize| {
        let range_end = if number.is_multiple_of(2) { String::new() } else { format!("{prefix}idle/{number}0") };
        let create = WatchCreateRequest {
            key: format!("{prefix}idle/{number}/").into(),
            range_end: range_end.into(),
            ..Default::default()
        };
        WatchRequest { request_union: Some(RequestUnion::CreateRequest(create)) }
    };
    let (creates, mut streams): (Vec<WatchRequest>, _) = (numbers.map(create).collect(), Vec::new());
    for some in creates.chunks(100).map(<[WatchRequest]>::to_vec) {
        let count = some.len();
        let mut stream = WatchClient::new(client.channel.clone())
            .watch(client.request(tokio_stream::iter(some)))
            .await?
            .into_inner();
        for _ in 0..count {
            stream.message().await?.filter(|response| !response.canceled).context("a watch was refused")?;
        }
        streams.push(stream);
    }
    Ok(streams)
}
