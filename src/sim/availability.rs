//! Measuring write availability while sites fail and are repaired at given rates.

use super::faults::heal;
use super::world::World;
use crate::config::Spec;
use crate::node::Request;
use crate::plan::Rates;
use crate::proto::etcd::PutRequest;
use crate::proto::own::command::Action;
use anyhow::Result;
use std::time::Duration;

/// A write is tried this often, and counts only if it is acknowledged before the next.
const PROBE_SECONDS: f64 = 0.25;
const BATCHES: usize = 20;
/// Student's t for 99% with that many batches.
const STUDENT: f64 = 2.861;

/// A cluster that can be measured.
pub trait Rig {
    /// Seconds after which nothing changes until the next failure or repair, so that the rest of the wait can be skipped.
    const SETTLES_IN: f64;
    fn set(&mut self, site: usize, up: bool) -> Result<()>;
    /// Lets `time` pass, and says whether a write made at its start was acknowledged.
    fn try_write(&mut self, time: Duration) -> Result<bool>;
}

#[derive(Clone, Copy, Debug, serde::Serialize)]
pub struct Measurement {
    pub availability: f64,
    /// The 99% confidence interval, by batch means.
    pub interval: [f64; 2],
    pub failures: u64,
    pub outages: u64,
}

impl Measurement {
    pub fn admits(&self, availability: f64) -> bool {
        (self.interval[0]..=self.interval[1]).contains(&availability)
    }
}

/// The rates with time stretched so that the mean repair takes `repair`.
pub fn rescaled(rates: &[Rates], repair: Duration) -> Vec<Rates> {
    let factor = mean_repair(rates) / repair.as_secs_f64();
    rates.iter().map(|(failure, repair)| (failure * factor, repair * factor)).collect()
}

fn mean_repair(rates: &[Rates]) -> f64 {
    rates.iter().map(|rate| 1.0 / rate.1).sum::<f64>() / rates.len() as f64
}

/// The seconds in which this many failures are expected.
pub fn time_for(failures: u64, rates: &[Rates]) -> f64 {
    failures as f64 / rates.iter().map(|(failure, repair)| failure * repair / (failure + repair)).sum::<f64>()
}

/// `rates` has each site's, in the order that the rig numbers them.
pub fn measure<R: Rig>(rig: &mut R, rates: &[Rates], seconds: f64, seed: u64) -> Result<Measurement> {
    anyhow::ensure!(seconds.is_finite(), "these sites never fail, so there is nothing to measure");
    let mut random = fastrand::Rng::with_seed(seed);
    let mut wait = |rate: f64| -(1.0 - random.f64()).ln() / rate;
    let mut sites: Vec<(bool, f64)> = rates.iter().map(|rate| (true, wait(rate.0))).collect();
    let (mut now, mut changed, mut writable, mut failures, mut outages) = (0.0, 0.0, true, 0, 0);
    let mut shares = [0.0; BATCHES];
    for (batch, share) in shares.iter_mut().enumerate() {
        let (began, end) = (now, seconds * (batch + 1) as f64 / BATCHES as f64);
        while now < end || now == began {
            for (site, (up, due)) in sites.iter_mut().enumerate().filter(|(_, site)| site.1 <= now) {
                (*up, changed, failures) = (!*up, now, failures + u64::from(*up));
                *due += wait(if *up { rates[site].0 } else { rates[site].1 });
                rig.set(site, *up)?;
            }
            let was_writable = std::mem::replace(&mut writable, rig.try_write(Duration::from_secs_f64(PROBE_SECONDS))?);
            outages += u64::from(was_writable && !writable);
            let next = sites.iter().map(|site| site.1).fold(end, f64::min);
            let then = if now - changed >= R::SETTLES_IN { next.max(now + PROBE_SECONDS) } else { now + PROBE_SECONDS };
            *share += if writable { then - now } else { 0.0 };
            now = then.max(now.next_up());
        }
        *share /= now - began;
    }
    let mean = shares.iter().sum::<f64>() / BATCHES as f64;
    let variance = shares.iter().map(|share| (share - mean).powi(2)).sum::<f64>() / (BATCHES - 1) as f64;
    // Batches that happen to hold no long outage look alike. At 99%, up to five such outages may have been due.
    let margin = STUDENT * (variance / BATCHES as f64).sqrt();
    let lower = mean - margin.max(5.0 * mean_repair(rates) / seconds);
    Ok(Measurement { availability: mean, interval: [lower.max(0.0), (mean + margin).min(1.0)], failures, outages })
}

/// Simulated holders of one keyspace, whose failures are power cuts.
pub struct Simulated(World);

impl Simulated {
    /// Sites are numbered by rank.
    pub fn new(spec: &Spec, seed: u64) -> Simulated {
        let mut spec = super::random::spec_of(spec.holders.len(), spec.policy.clone());
        spec.limits.history_revisions = 100;
        let mut world = World::new(seed, spec);
        heal(&mut world);
        world.run_for(3000);
        Simulated(world)
    }
}

impl Rig for Simulated {
    const SETTLES_IN: f64 = 6.0;

    fn set(&mut self, site: usize, up: bool) -> Result<()> {
        if up {
            self.0.start(site)
        } else {
            self.0.crash(site, 0.5)
        }
        Ok(())
    }

    fn try_write(&mut self, time: Duration) -> Result<bool> {
        let (world, put) =
            (&mut self.0, Request::Update(Action::Put(PutRequest { key: "probe".into(), ..Default::default() })));
        let (time, end) = (time.as_millis() as u64, world.now + time.as_millis() as u64);
        let written =
            world.coordinator().and_then(|site| world.ask(site, put, time)).is_some_and(|reply| reply.is_ok());
        world.run_for(end - world.now);
        world.replies.clear();
        world.audit.violation.take().map_or(Ok(written), |broken| Err(broken.into()))
    }
}
