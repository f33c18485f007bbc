//! The best acceptance sets for any network (Tang and Natarajan).
//!
//! Of a group and its complement exactly one is accepted, so each pair has a better side, and the gain
//! is what that side wins by. The task is to keep the most gain among better sides that do not miss
//! each other. Working with gains, and not with sums near 1, keeps the precision of very good sites.

mod flow;
mod search;

use super::model::Model;
use super::network::{Network, dot, stranded};
use super::{Goal, PlanError, as_votes};
use crate::config::ClusterFile;
use crate::quorum::{Access, Family, Group, MAX_ACCEPTANCE_SITES, Policy, Rule};
use search::{Claim, Search};

/// Acceptance sets, and what they achieve.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct AcceptancePlan {
    /// Over all sites of the file.
    pub policy: Policy,
    /// The minimal groups that may write.
    pub write_sets: Vec<Group>,
    /// The minimal groups that may read.
    pub read_sets: Vec<Group>,
    /// The chance that a request finds a group that may serve it.
    pub availability: f64,
    /// The chance that it does not.
    pub unavailability: f64,
    /// No acceptance sets have a lower unavailability than this.
    pub bound: f64,
    /// Whether the search proved that none is better, to one part in a million of the unavailability.
    pub optimal: bool,
    /// Votes and a write quorum that give the same groups, if there are such.
    pub votes: Option<(Vec<u32>, u32)>,
    /// What the figures mean.
    pub notes: Vec<String>,
}

/// One set for reads and writes if the goal has no more reads than writes, and otherwise one for each.
/// `progress` is told now and then how many branches have been searched.
pub fn acceptance(
    cluster: &ClusterFile,
    goal: Goal,
    progress: &mut dyn FnMut(u64),
) -> Result<AcceptancePlan, PlanError> {
    let (size, began) = (cluster.sites.len(), std::time::Instant::now());
    if size > MAX_ACCEPTANCE_SITES {
        let limit = format!("acceptance sets take at most {MAX_ACCEPTANCE_SITES} sites and the file has {size}");
        return Err(PlanError(format!("{limit}; use `quorate plan votes`")));
    }
    let (up, network, all) = (Model::of(cluster)?.groups(), Network::of(cluster), Group::all(size));
    let mut parts = network.as_ref().map_or_else(|| up.clone(), |network| network.parts(&up));
    let (separate, mut notes) = (goal.read_fraction.up() > 0.5, Vec::new());
    let by_share = separate && network.is_some();
    if by_share {
        Group::every(size).for_each(|group| parts[group.index()] *= group.len() as f64 / size as f64);
        notes.push("Several groups can read at once here, so the figures are for a request that arrives at a random site, which must itself be up.".to_owned());
    }
    let (reads, writes) = if separate { (goal.read_fraction.up(), goal.read_fraction.down()) } else { (1.0, 1.0) };
    let claim = |group: Group| {
        let gain = writes * parts[group.index()] - reads * parts[(all - group).index()];
        match gain {
            _ if group.is_empty() || group == all => None,
            _ if gain > 0.0 => Some(Claim { group, gain, writes: true }),
            _ => (gain < 0.0 && separate).then_some(Claim { group: all - group, gain: -gain, writes: false }),
        }
    };
    let claims: Vec<Claim> = Group::every(size).filter_map(claim).collect();

    let settle = |kept: &[Claim]| -> Result<(Policy, Family, Family, f64), PlanError> {
        let writers: Vec<Group> =
            kept.iter().filter(|claim| claim.writes).map(|claim| claim.group).chain([all]).collect();
        let write = Family::above(size, &writers).map(|write| if separate { write } else { write.completed() })?;
        let read =
            Family::above(size, &Group::every(size).filter(|&group| !write.contains(all - group)).collect::<Vec<_>>())?;
        let policy = Policy::acceptance(size, &write.minimal(), Some(&read.minimal()))?;
        let lost = |access: Access| {
            let rule = Rule::new(policy.clone());
            match by_share {
                true => Group::every(size)
                    .map(|group| {
                        up[group.index()] * (all - group).len() as f64 / size as f64
                            + parts[group.index()] * f64::from(!rule.allows(access, group))
                    })
                    .sum(),
                false => dot(&up, &stranded(network.as_ref(), size, |group| rule.allows(access, group))),
            }
        };
        let unavailability =
            if separate { goal.mix(lost(Access::Read), lost(Access::Write)) } else { lost(Access::Write) };
        Ok((policy, write, read, unavailability))
    };
    // The tolerance is a share of the answer, so a first answer that was far off calls for another search.
    let mut search = Search { deadline: began + goal.time_limit, tolerance: 0.0, branches: 0, progress };
    let mut best = search::greedy(&claims);
    let mut settled = settle(&best.kept)?;
    while search.tolerance == 0.0 || search.tolerance > 1e-8 * settled.3 + f64::MIN_POSITIVE {
        search.tolerance = 1e-9 * settled.3 + f64::MIN_POSITIVE;
        let found = search.solve(claims.clone(), f64::INFINITY);
        best.bound = best.bound.max(found.bound);
        if found.loss < best.loss {
            (settled, best.loss) = (settle(&found.kept)?, found.loss);
        }
    }
    let ((policy, write, read, unavailability), gap) = (settled, (best.loss - best.bound).max(0.0));
    Ok(AcceptancePlan {
        policy,
        write_sets: write.minimal(),
        read_sets: read.minimal(),
        availability: 1.0 - unavailability,
        unavailability,
        bound: (unavailability - gap).max(0.0),
        optimal: gap <= 1e-6 * unavailability,
        votes: as_votes(&write),
        notes,
    })
}
