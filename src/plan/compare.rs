//! Jajodia and Mutchler's Markov model: sites fail and are repaired at fixed rates, and an update follows each event at once.
//!
//! A state is the update sites and the sites that are up. States are eliminated without a single
//! subtraction (Grassmann, Taksar and Heyman), first within each choice of update sites and then across them.

use super::PlanError;
use super::model::{Model, ignored};
use crate::config::{ClusterFile, Probability};
use crate::quorum::{Access, Group, Policy, Rule, Scheme};
use serde::Serialize;
use std::collections::BTreeMap;

/// With unlike rates the chain has 4^N states.
pub const MAX_UNLIKE_SITES: usize = 8;
pub const CAVEAT: &str = "The Markov model takes shrinking as instant, so its figures hold while failures are far apart \
    against the time to detect one. It lets a group read whenever it can write, so read availability is an upper bound.";

/// Failures and repairs a second.
pub type Rates = (f64, f64);

/// What the model expects of one scheme.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Prediction {
    /// The share of time that some group can write.
    pub write_availability: f64,
    /// The share of time that none can.
    pub write_unavailability: f64,
    /// The papers' other measure: the chance that a write sent to a random site succeeds.
    pub site_availability: f64,
}

/// The four schemes with one vote a site, side by side.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Comparison {
    /// `majority`, `primary`, `dynamic` and `dynamic-linear`.
    pub schemes: BTreeMap<Scheme, Prediction>,
    /// The floor of the dynamic schemes.
    pub min_sites: usize,
    /// What the figures leave out.
    pub notes: Vec<String>,
}

/// Compares the schemes over the file's sites, in the file's rank order.
pub fn compare(cluster: &ClusterFile, min_sites: Option<usize>) -> Result<Comparison, PlanError> {
    let (rates, assumed) = rates(cluster, &(0..cluster.sites.len()).collect::<Vec<_>>())?;
    let notes =
        [Some(CAVEAT.to_owned()), assumed, ignored(cluster, "The Markov model")].into_iter().flatten().collect();
    Ok(Comparison { notes, ..compare_rates(&rates, min_sites)? })
}

pub(super) fn compare_rates(rates: &[Rates], min_sites: Option<usize>) -> Result<Comparison, PlanError> {
    let mut comparison = Comparison { schemes: BTreeMap::new(), min_sites: 0, notes: Vec::new() };
    for scheme in [Scheme::Majority, Scheme::Primary, Scheme::Dynamic, Scheme::DynamicLinear] {
        let policy = Policy::uniform(scheme, rates.len(), min_sites)?;
        comparison.min_sites = policy.min_sites().unwrap_or(0);
        comparison.schemes.insert(scheme, predict(&policy, rates)?);
    }
    Ok(comparison)
}

/// The rates of these sites, and a note if they had to be assumed.
pub(crate) fn rates(cluster: &ClusterFile, sites: &[usize]) -> Result<(Vec<Rates>, Option<String>), PlanError> {
    let given = |&site: &usize| {
        cluster.sites[site].rates.map(|(mttf, mttr)| (1.0 / mttf.as_secs_f64(), 1.0 / mttr.as_secs_f64()))
    };
    if let Some(rates) = sites.iter().map(given).collect() {
        return Ok((rates, None));
    }
    let chances: Vec<Probability> =
        Model::of(cluster).map(|model| sites.iter().map(|&site| model.sites[site]).collect())?;
    match chances[..] {
        [first, ..] if first.up() > 0.0 && chances.iter().all(|&chance| chance == first) => {
            let note = "Sites with the same availability are taken to have the same mttf and mttr.".to_owned();
            Ok((vec![(first.down() / first.up() / 3600.0, 1.0 / 3600.0); sites.len()], Some(note)))
        }
        _ => Err(PlanError("the dynamic schemes depend on the order of failures and repairs; give every site mttf and mttr in place of availability".to_owned())),
    }
}

/// The rates out of one state: to the other states, to each exit, and then those at which it gathers
/// time with a quorum, time without one, and time weighted by the share of sites that can write.
type Row = Vec<f64>;
const TALLIES: usize = 3;

/// Folds every state but `kept` into the states that lead to it, and returns the rest of `kept`'s row.
fn eliminate(mut rows: Vec<Row>, kept: usize) -> Row {
    let count = rows.len();
    for state in (0..count).filter(|&state| state != kept) {
        let mut row = std::mem::take(&mut rows[state]);
        if row.is_empty() {
            continue;
        }
        row[state] = 0.0;
        let leaving: f64 = row[..row.len() - TALLIES].iter().sum();
        let onward: Vec<(usize, f64)> =
            row.iter().enumerate().filter(|each| *each.1 > 0.0).map(|(to, rate)| (to, rate / leaving)).collect();
        for other in rows.iter_mut().filter(|other| other.get(state).is_some_and(|&rate| rate > 0.0)) {
            let entering = std::mem::take(&mut other[state]);
            onward.iter().for_each(|&(to, share)| other[to] += entering * share);
        }
    }
    rows.swap_remove(kept).split_off(count)
}

pub(super) fn predict(policy: &Policy, rates: &[Rates]) -> Result<Prediction, PlanError> {
    let (size, alike) = (rates.len(), rates.iter().all(|each| *each == rates[0]));
    if !alike && size > MAX_UNLIKE_SITES {
        return Err(PlanError(format!(
            "the Markov model takes at most {MAX_UNLIKE_SITES} sites with unlike rates, not {size}; give them all the same mttf and mttr"
        )));
    }
    // Among like sites only the number of update sites matters.
    let (choices, place): (Vec<Group>, fn(Group) -> usize) = match alike {
        true => ((0..=size).map(Group::all).collect(), Group::len),
        false => (Group::every(size).collect(), Group::index),
    };
    let row = |&counted: &Group| {
        let rule = Rule::new(policy.clone()).following(counted);
        let first = Group::of(counted.first());
        let bundles = match alike {
            true => vec![first, counted - first, Group::all(size) - counted],
            false => (0..size).map(|site| Group::of([site])).collect(),
        };
        if rule.update_sites() == counted { stay(&rule, rates, &bundles, choices.len(), place) } else { Row::new() }
    };
    let tallies = eliminate(choices.iter().map(row).collect(), choices.len() - 1);
    let total = tallies[0] + tallies[1];
    Ok(Prediction {
        write_availability: tallies[0] / total,
        write_unavailability: tallies[1] / total,
        site_availability: tallies[2] / total,
    })
}

/// The row for the time that a rule stands: from when exactly its update sites are up until it moves.
/// The sites of a bundle are interchangeable, so a state says only how many of each are up.
fn stay(rule: &Rule, rates: &[Rates], bundles: &[Group], exits: usize, place: fn(Group) -> usize) -> Row {
    let mut strides = vec![1];
    bundles.iter().for_each(|bundle| strides.push(strides[strides.len() - 1] * (bundle.len() + 1)));
    let count = strides[bundles.len()];
    let up_in = |state: usize, bundle: usize| state % strides[bundle + 1] / strides[bundle];
    let live: Vec<Group> = (0..count)
        .map(|state| Group::of((0..bundles.len()).flat_map(|at| bundles[at].sites().take(up_in(state, at)))))
        .collect();
    let moves = |live: Group| rule.allows(Access::Write, live) && rule.following(live) != *rule;
    let column: Vec<usize> =
        (0..count).map(|state| if moves(live[state]) { count + place(live[state]) } else { state }).collect();
    let row = |state: usize| {
        if column[state] != state {
            return Row::new();
        }
        let mut row = vec![0.0; count + exits];
        for (at, bundle) in bundles.iter().enumerate() {
            let ((failure, repair), up) = (rates[bundle.first().unwrap_or(0)], up_in(state, at));
            if up > 0 {
                row[column[state - strides[at]]] += up as f64 * failure;
            }
            if up < bundle.len() {
                row[column[state + strides[at]]] += (bundle.len() - up) as f64 * repair;
            }
        }
        let writes = f64::from(rule.allows(Access::Write, live[state]));
        row.extend([writes, 1.0 - writes, writes * live[state].len() as f64 / rates.len() as f64]);
        row
    };
    eliminate((0..count).map(row).collect(), live.iter().position(|&live| live == rule.update_sites()).unwrap_or(0))
}
