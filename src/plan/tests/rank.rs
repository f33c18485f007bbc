use super::*;
use crate::config::write::with_policy;
use crate::quorum::{Access, Rule, Scheme};

fn zoned(zones: &[&str]) -> ClusterFile {
    let sites = zones
        .iter()
        .enumerate()
        .map(|(site, zone)| format!("[[site]]\nname = 's{site}'\nmttf = '99h'\nmttr = '1h'\nzone = '{zone}'\n"));
    let declared = zones
        .iter()
        .collect::<std::collections::BTreeSet<_>>()
        .into_iter()
        .map(|zone| format!("[[zone]]\nname = '{zone}'\navailability = 0.9\n"));
    ClusterFile::parse(&sites.chain(declared).collect::<String>()).unwrap()
}

#[test]
fn with_two_zones_the_planner_says_that_no_rule_survives_either() {
    let cluster = zoned(&["east", "east", "east", "west", "west"]);
    let (ranking, present) =
        (rank(&cluster, reading(0.5), &mut |_| {}).unwrap(), evaluate(&cluster, "default").unwrap());
    assert_eq!(present.fatal_zones, ["east"]);
    assert!(
        [&ranking.notes, &present.notes]
            .iter()
            .all(|notes| notes.iter().any(|note| note.contains("either of just two zones")))
    );
    // The Markov model knows no zones, so its rosier figures are kept apart.
    assert!(ranking.ranking.iter().all(|each| each.evaluation.whole_model && each.unavailability > 0.09));
    assert_eq!(ranking.not_comparable.len(), 2);
    assert!(ranking.notes.iter().any(|note| note.contains("ignores the file's zones")));
}

#[test]
fn any_static_policy_is_evaluated_as_brute_force_has_it() {
    let (mut random, cluster) = (fastrand::Rng::with_seed(1), zoned(&["x", "x", "y", "y", "z"]));
    for _ in 0..200 {
        let (policy, mut holders) = (crate::sim::random_policy(&mut random, 4), vec![0, 1, 2, 3, 4]);
        random.shuffle(&mut holders);
        let found = evaluate(&with_policy(&cluster, "default", &holders[..4], &policy).unwrap(), "default").unwrap();
        let brute = |access: Access| -> f64 {
            let states = Group::every(5).flat_map(|sites| Group::every(3).map(move |zones| (sites, zones)));
            let live = |sites: Group, zones: Group| {
                Group::of((0..4).filter(|&rank| sites.contains(holders[rank]) && zones.contains(holders[rank] / 2)))
            };
            let serving = states.filter(|&(sites, zones)| Rule::new(policy.clone()).allows(access, live(sites, zones)));
            serving.map(|(sites, zones)| chance_of(&[0.99; 5], sites) * chance_of(&[0.9; 3], zones)).sum()
        };
        if !policy.scheme().is_dynamic() {
            assert_near(found.read_availability, brute(Access::Read), 1e-12);
            assert_near(found.write_availability, brute(Access::Coordinate), 1e-12);
        }
    }
}

#[test]
fn an_evaluation_names_the_weak_points() {
    let five = evaluate(&cluster(&[0.9; 5], &[]), "default").unwrap();
    assert_eq!(
        (five.failures_survived, five.failures_survived_in_turn, five.copies_per_write, five.fewest_copies),
        (2, 3, 3, 2)
    );
    let star = cluster(&[0.9, 0.9, 0.9, 0.9], &[(3, 0, 1.0), (3, 1, 1.0), (3, 2, 1.0)]);
    let leaves =
        with_policy(&star, "default", &[0, 1, 2], &crate::quorum::Policy::uniform(Scheme::Majority, 3, None).unwrap())
            .unwrap();
    let found = evaluate(&leaves, "default").unwrap();
    assert_near(found.write_availability, 0.9 * 0.972, 1e-12);
    assert_eq!(found.best_to_improve.unwrap().0, "s3");
}

#[test]
fn the_simpler_scheme_wins_a_tie_and_the_winners_price_is_stated() {
    let winner = |chances: &[f64]| rank(&cluster(chances, &[]), reading(0.5), &mut |_| {}).unwrap();
    assert_eq!(winner(&[0.99; 3]).ranking[0].scheme, Scheme::Majority);
    assert_eq!(winner(&[0.9999, 0.9, 0.9]).ranking[0].holders, [0]);
    assert!(winner(&[0.99, 0.98, 0.97]).explanation[1].contains("static schemes only"));
    let five = winner(&[0.99; 5]);
    assert!(
        five.ranking[0].scheme.is_dynamic()
            && five.explanation.iter().any(|line| line.contains("from 2 disks, where majority needs 3"))
    );
}

#[test]
fn names_in_a_report_stay_text() {
    let cluster = zoned(&["<script>alert(1)</script>", "b"]);
    let page = report::page(&cluster, reading(0.5), &rank(&cluster, reading(0.5), &mut |_| {}).unwrap()).unwrap();
    assert!(page.contains("&lt;script&gt;") && !page.contains("<script"));
    assert_eq!(page.matches("<svg").count(), 3);
}
