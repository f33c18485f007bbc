//! Measured availability beside the planner's figure, for `sim` and `chaos`.

use crate::config::ClusterFile;
use crate::plan::{self, Rates};
use crate::sim::availability::{Measurement, rescaled};
use anyhow::Result;
use std::time::Duration;

pub struct Forecast {
    /// Of the keyspace's holders, in rank order.
    pub rates: Vec<Rates>,
    policy: String,
    availability: f64,
}

impl Forecast {
    /// Only sites are made to fail, so the prediction leaves out zones and links too.
    pub fn of(cluster: &ClusterFile, keyspace: &str, repair: Option<Duration>) -> Result<Forecast> {
        let mut plain = cluster.clone();
        if !plain.links.is_empty() || plain.zones.iter().any(|zone| zone.availability.is_some()) {
            super::warn("The file's zones and links are left out of both figures: only sites fail here.");
        }
        plain.links.clear();
        plain.zones.iter_mut().for_each(|zone| zone.availability = None);
        let (figures, (rates, _)) =
            (plan::evaluate(&plain, keyspace)?, plan::rates(&plain, &plain.keyspace(keyspace)?.holders)?);
        let rates = repair.map_or(rates.clone(), |repair| rescaled(&rates, repair));
        Ok(Forecast { rates, policy: figures.policy, availability: figures.write_availability })
    }

    pub fn show(&self, measured: Measurement, json: bool) -> Result<()> {
        let (Measurement { availability, interval: [low, high], failures, outages }, agrees) =
            (measured, measured.admits(self.availability));
        if json {
            return super::print_json(
                &serde_json::json!({ "policy": self.policy, "predicted": self.availability, "measured": measured, "agrees": agrees }),
            );
        }
        say!("{}, through {failures} failures and {outages} pauses in writes", self.policy);
        say!("Predicted write availability: {:.6}", self.availability);
        say!("Measured:                     {availability:.6} (99% confidence: {low:.6} to {high:.6})");
        match agrees {
            true => say!("The prediction lies within the interval."),
            false => say!(
                "The prediction lies outside the interval. It takes detection and catch-up as instant, which holds only if repairs are slow."
            ),
        }
        Ok(())
    }
}
