//! Whether votes can express an acceptance set, and the small votes that do.

use crate::quorum::{Family, Group, MAX_VOTES};
use microlp::{ComparisonOp, OptimizationDirection, Problem, Variable};

/// Votes, and the quorum under which exactly the groups of `family` have enough. None if there are no such votes.
///
/// A linear program finds the real votes with the least sum; they are nearly always whole already.
pub fn as_votes(family: &Family) -> Option<(Vec<u32>, u32)> {
    let (size, least) = (family.size(), family.minimal());
    let is_most = |&group: &Group| {
        !family.contains(group) && (Group::all(size) - group).sites().all(|site| family.contains(group.with(site)))
    };
    let most: Vec<Group> = Group::every(size).filter(is_most).collect();
    let mut problem = Problem::new(OptimizationDirection::Minimize);
    let votes: Vec<Variable> = (0..size).map(|_| problem.add_var(1.0, (0.0, f64::INFINITY))).collect();
    let quorum = problem.add_var(0.0, (1.0, f64::INFINITY));
    // Few of the constraints matter, so each is added only once a solution breaks it.
    let real = loop {
        let solution = problem.solve().ok()?.into_solution().ok()?;
        let (real, line): (Vec<f64>, f64) =
            (votes.iter().map(|&vote| solution.var_value(vote)).collect(), solution.var_value(quorum));
        let mut sound = true;
        for (groups, sign, gap) in [(&least, 1.0, 0.0), (&most, -1.0, 1.0)] {
            let slack = |group: &Group| sign * (group.sites().map(|site| real[site]).sum::<f64>() - line) - gap;
            if let Some(worst) =
                groups.iter().filter(|group| slack(group) < -1e-4).min_by(|a, b| slack(a).total_cmp(&slack(b)))
            {
                let terms: Vec<(Variable, f64)> =
                    worst.sites().map(|site| (votes[site], sign)).chain([(quorum, -sign)]).collect();
                problem.add_constraint(&terms[..], ComparisonOp::Ge, gap);
                sound = false;
            }
        }
        if sound {
            break real;
        }
    };
    (1..=size as u32 + 1).find_map(|scale| {
        let whole: Vec<u32> =
            real.iter().map(|vote| (vote * f64::from(scale)).round().min(MAX_VOTES.into()) as u32).collect();
        let held = |group: &Group| group.sites().map(|site| whole[site]).sum::<u32>();
        let quorum = least.iter().map(held).min()?;
        let fits = most.iter().all(|group| held(group) < quorum) && whole.iter().sum::<u32>() <= MAX_VOTES;
        fits.then_some((whole, quorum))
    })
}
