//! Every scheme at its best on one deployment, against plain majority.

use super::evaluate::evaluate_policy;
use super::model::{Model, ignored};
use super::network::Network;
use super::{Evaluation, Goal, PlanError, acceptance, beats, downtime, integer_votes};
use crate::config::ClusterFile;
use crate::quorum::{Policy, Scheme};
use serde::Serialize;

/// One scheme with its best settings.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Candidate {
    /// The scheme.
    pub scheme: Scheme,
    /// The sites that hold copies, as places in the file, in rank order.
    #[serde(skip)]
    pub holders: Vec<usize>,
    /// The policy over `holders`.
    #[serde(skip)]
    pub policy: Policy,
    /// The chance that a request finds no quorum, at the goal's share of reads.
    pub unavailability: f64,
    /// The rest of its figures.
    #[serde(flatten)]
    pub evaluation: Evaluation,
}

/// The schemes in order.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Ranking {
    /// Those judged under one and the same model, best first, and the simpler first among equals. Never empty.
    pub ranking: Vec<Candidate>,
    /// Those whose figures leave out zones or links that the others' take in. They cannot win.
    pub not_comparable: Vec<Candidate>,
    /// Why the first wins, and what it costs in durability.
    pub explanation: Vec<String>,
    /// Warnings, and what was left out.
    pub notes: Vec<String>,
}

/// Ranks the schemes that the file's figures allow. `progress` is that of [`acceptance`].
pub fn rank(cluster: &ClusterFile, goal: Goal, progress: &mut dyn FnMut(u64)) -> Result<Ranking, PlanError> {
    let (size, model, network) = (cluster.sites.len(), Model::of(cluster)?, Network::of(cluster));
    Policy::uniform(Scheme::Dynamic, size, goal.min_sites)?;
    let as_listed: Vec<usize> = (0..size).collect();
    let mut best_first = as_listed.clone();
    best_first.sort_by(|&a, &b| model.sites[a].down().total_cmp(&model.sites[b].down()));
    let (mut candidates, mut notes): (Vec<Candidate>, Vec<String>) = Default::default();
    // Among equals the earlier wins. A tie-break costs nothing, and helps when the network splits evenly.
    for scheme in [
        Scheme::Majority,
        Scheme::Primary,
        Scheme::Weighted,
        Scheme::Acceptance,
        Scheme::DynamicLinear,
        Scheme::Dynamic,
    ] {
        let mut candidate = || -> Result<Candidate, PlanError> {
            let (holders, policy) = match scheme {
                Scheme::Weighted => {
                    let caveat = ignored(cluster, "The choice of votes")
                        .map(|caveat| format!("{caveat} Their figures above do take them in."));
                    notes.extend(caveat.filter(|_| network.is_some() || cluster.links.is_empty()));
                    integer_votes(cluster, goal)?.policy()?
                }
                Scheme::Acceptance => {
                    let plan = acceptance(cluster, goal, progress)?;
                    notes.extend((!plan.optimal).then(|| {
                        "The search for acceptance sets ran out of time, so better ones may exist.".to_owned()
                    }));
                    (as_listed.clone(), plan.policy)
                }
                Scheme::Primary | Scheme::DynamicLinear => {
                    (best_first.clone(), Policy::uniform(scheme, size, goal.min_sites)?)
                }
                _ => (as_listed.clone(), Policy::uniform(scheme, size, goal.min_sites)?),
            };
            let evaluation = evaluate_policy(cluster, network.as_ref(), &holders, &policy, false)?;
            let unavailability = goal.mix(evaluation.read_unavailability, evaluation.write_unavailability);
            Ok(Candidate { scheme, holders, policy, unavailability, evaluation })
        };
        match candidate() {
            Ok(candidate) => candidates.push(candidate),
            Err(error) if candidates.is_empty() => return Err(error),
            Err(error) => notes.push(format!("Not ranked: {scheme}, because {error}.")),
        }
    }
    let (majority, mut ranking, mut not_comparable) = (candidates[0].clone(), Vec::<Candidate>::new(), Vec::new());
    for candidate in candidates {
        let apart = candidate.scheme.is_dynamic()
            && !candidate.evaluation.whole_model
            && (majority.evaluation.whole_model || !model.zones.is_empty());
        let list = if apart { &mut not_comparable } else { &mut ranking };
        let place = list.iter().position(|listed| beats(candidate.unavailability, listed.unavailability));
        list.insert(place.unwrap_or(list.len()), candidate);
    }
    let dynamic = ranking.iter().chain(&not_comparable).filter(|candidate| candidate.scheme == Scheme::DynamicLinear);
    for note in dynamic.chain(&ranking[..1]).flat_map(|candidate| &candidate.evaluation.notes) {
        if !notes.contains(note) && (ranking[0].evaluation.notes.contains(note) || !note.starts_with("If the disk")) {
            notes.push(note.clone());
        }
    }
    let mut explanation = explain(&ranking[0], &majority);
    if ranking.iter().all(|candidate| !candidate.scheme.is_dynamic()) {
        let cause = if not_comparable.is_empty() {
            "the notes say what they need"
        } else {
            "their figures leave out the file's zones or links"
        };
        explanation.insert(
            1,
            format!(
                "That is among the static schemes only. The dynamic ones were not ranked and may do better: {cause}."
            ),
        );
    }
    Ok(Ranking { explanation, ranking, not_comparable, notes })
}

fn explain(winner: &Candidate, majority: &Candidate) -> Vec<String> {
    let (ours, theirs) = (&winner.evaluation, &majority.evaluation);
    let reason = match winner.scheme {
        Scheme::Majority => "No ranked scheme beats plain majority, and it is the simplest.",
        Scheme::Primary => "The best site breaks the tie when exactly half of the sites are up.",
        Scheme::Weighted => {
            "Its votes lean on the more available sites, and its quorums on the more frequent kind of request."
        }
        Scheme::Acceptance => "Its groups are those most likely to be up and connected together.",
        Scheme::Dynamic | Scheme::DynamicLinear => {
            "Its quorum follows the sites that are up, so it outlives failures that come one after another."
        }
    };
    let mut lines = vec![format!("Best: {}.", ours.policy), reason.to_owned()];
    if winner.scheme != Scheme::Majority {
        lines.push(format!(
            "Requests find no quorum for {} a year, against {} under majority.",
            downtime(winner.unavailability),
            downtime(majority.unavailability)
        ));
    }
    let disks = |count: usize| if count == 1 { "1 disk".to_owned() } else { format!("{count} disks") };
    lines.push(match ours.fewest_copies < theirs.fewest_copies {
        true => format!(
            "The price is durability: a write may be acknowledged from {}, where majority needs {}.",
            disks(ours.fewest_copies),
            theirs.fewest_copies
        ),
        false => format!(
            "It costs nothing in durability: every acknowledged write is on at least {}.",
            disks(ours.fewest_copies)
        ),
    });
    if !ours.fatal_zones.is_empty() {
        lines.push(format!("Writes stop on the sudden loss of zone {}.", ours.fatal_zones.join(" or ")));
    }
    lines
}
