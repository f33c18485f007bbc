//! Prometheus metrics. Counters run all the time; gauges are read from the site's report at each scrape.

use crate::server::report::{self, CopyReport};
use crate::server::site::Site;
use crate::server::status::{KeyspaceStatus, Status};
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::metrics::{counter::Counter, family::Family, gauge::Gauge};
use prometheus_client::registry::Registry;
use std::time::Duration;

type Labelled<T> = Family<[(&'static str, String); 1], T>;
type Reading = fn(&KeyspaceStatus, &CopyReport) -> i64;

pub struct Metrics {
    pub syncs: Histogram,
    pub takeovers: Counter,
    pub rule_changes: Counter,
    reads: Histogram,
    writes: Histogram,
    failures: Labelled<Counter>,
}

const GAUGES: [(&str, &str, Reading); 11] = [
    ("update_sites", "Sites that the rule counts (SC)", |status, _| status.cardinality as i64),
    ("configured_sites", "Sites that hold copies", |status, _| status.sites.len() as i64),
    ("failure_margin", "Sites that can fail at once without stopping writes; -1 if they have stopped", |status, _| {
        status.margin().map_or(-1, |margin| margin as i64)
    }),
    ("copies_per_write", "Fewest disks that hold an acknowledged write", |status, _| status.copies_per_write as i64),
    ("writable", "1 if this site can commit an update", |status, _| status.writable.into()),
    ("readable", "1 if this site reaches a read quorum", |status, _| status.readable.into()),
    ("version_number", "Position of this copy's last record (VN)", |_, copy| copy.last.vn as i64),
    ("revision", "Revision that this copy has applied", |_, copy| copy.revision),
    ("store_bytes", "Bytes of keys and values, old revisions included", |_, copy| copy.bytes as i64),
    ("quota_bytes", "Bytes past which puts are refused", |_, copy| {
        copy.spec().map_or(0, |spec| spec.limits.quota as i64)
    }),
    ("watches", "Open watches", |_, copy| copy.watches as i64),
];

impl Default for Metrics {
    fn default() -> Metrics {
        let [syncs, reads, writes] = [(); 3].map(|()| Histogram::new(exponential_buckets(0.000_125, 2.0, 17)));
        Metrics {
            syncs,
            reads,
            writes,
            takeovers: Counter::default(),
            rule_changes: Counter::default(),
            failures: Family::default(),
        }
    }
}

impl Metrics {
    pub fn observe(&self, writes: bool, time: Duration, refusal: Option<&tonic::Status>) {
        (if writes { &self.writes } else { &self.reads }).observe(time.as_secs_f64());
        if let Some(outcome) =
            refusal.and_then(|status| status.metadata().get(crate::server::etcd::OUTCOME)?.to_str().ok())
        {
            self.failures.get_or_create(&[("outcome", outcome.to_owned())]).inc();
        }
    }
}

pub async fn render(site: &Site) -> String {
    let (mut registry, metrics) = (Registry::with_prefix("quorate"), &site.metrics);
    registry.register("sync_seconds", "Time to write and sync one batch of the log", metrics.syncs.clone());
    registry.register("read_seconds", "Time to answer a read", metrics.reads.clone());
    registry.register("write_seconds", "Time to answer an update", metrics.writes.clone());
    registry.register("failed_requests", "Requests that found no quorum, by outcome", metrics.failures.clone());
    registry.register("takeovers", "Times that this site became coordinator", metrics.takeovers.clone());
    registry.register("rule_changes", "Changes of rule that this site applied", metrics.rule_changes.clone());
    let in_flight = Gauge::<i64>::default();
    in_flight.set(site.budget.in_flight() as i64);
    registry.register("requests_in_flight", "Requests not yet answered in full", in_flight);
    let heard = Labelled::<Gauge>::default();
    site.peers.presence().into_iter().for_each(|(name, up)| _ = heard.get_or_create(&[("peer", name)]).set(up.into()));
    registry.register("peer_heard", "1 if this site hears the peer", heard);

    let reports = [report::own(site).await];
    let status = Status::of(&reports);
    for (name, help, read) in GAUGES {
        let gauge = Labelled::<Gauge>::default();
        for (keyspace, copy) in reports[0].copies.iter().filter(|(_, copy)| !copy.forwards) {
            status
                .keyspaces
                .get(keyspace)
                .map(|status| gauge.get_or_create(&[("keyspace", keyspace.clone())]).set(read(status, copy)));
        }
        registry.register(name, help, gauge);
    }
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry).map(|()| text).unwrap_or_default()
}
