//! Jajodia and Mutchler's figure and examples, on real processes.

use crate::support::*;
use quorate::quorum::Scheme;
use quorate::testkit::Cluster;

/// Goes through the partitions of figure 1. Exactly the `expected` ones must accept updates.
fn figure_one(scheme: Scheme, expected: &[&str]) {
    let mut cluster = builder().scheme(scheme).min_sites(1).start().unwrap();
    for step in ["abcde", "abc|de", "ac|b|de", "a|c|b|de", "ade|c|b"] {
        split(&mut cluster, step);
        std::thread::scope(|scope| {
            for (group, cluster) in step.split('|').map(|group| (group, &cluster)) {
                scope.spawn(move || match expected.contains(&group) {
                    true => letters(group).iter().for_each(|site| writes(cluster, site)),
                    false => letters(group).iter().for_each(|site| _ = refuses(cluster, site)),
                });
            }
        });
        if let Some(group) = step.split('|').find(|group| expected.contains(group) && scheme.is_dynamic()) {
            cluster.wait_for_update_sites(&letters(group)).unwrap();
        }
    }
}

#[test]
fn figure_one_under_voting() {
    figure_one(Scheme::Majority, &["abcde", "abc", "ade"]);
}

#[test]
fn figure_one_under_dynamic_voting() {
    figure_one(Scheme::Dynamic, &["abcde", "abc", "ac"]);
}

#[test]
fn figure_one_under_dynamic_linear_voting() {
    figure_one(Scheme::DynamicLinear, &["abcde", "abc", "ac", "a", "ade"]);
}

/// Splits the network, lets the first group update, and waits for these values of SC and DS at a to e.
fn step(cluster: &mut Cluster, groups: &str, cardinalities: [usize; 5], distinguished: &str) {
    split(cluster, groups);
    let updating = letters(groups.split('|').next().unwrap());
    writes(cluster, updating[0]);
    cluster.wait_for_update_sites(&updating).unwrap();
    let table = |now: &quorate::testkit::KeyspaceStatus| {
        now.copies.iter().map(|copy| copy.cardinality.unwrap_or(0)).eq(cardinalities)
            && now.copies.iter().map(|copy| copy.distinguished_site.as_deref().unwrap_or("")).eq(letters(distinguished))
    };
    cluster.wait_until(table).unwrap();
}

#[test]
fn examples_two_and_three_show_the_papers_cardinalities() {
    let mut cluster = pure(5);
    step(&mut cluster, "abc|de", [3, 3, 3, 5, 5], "aaaaa");
    step(&mut cluster, "ac|b|de", [2, 3, 2, 5, 5], "aaaaa");
    // b, d and e are a majority of all sites, and still must not update.
    split(&mut cluster, "ac|bde");
    assert!(refuses(&cluster, "d").contains("update sites a, b, c"));
    step(&mut cluster, "a|c|b|de", [1, 3, 2, 5, 5], "aaaaa");
    assert!(refuses(&cluster, "c").contains("needs a"));
    step(&mut cluster, "ade|c|b", [3, 3, 2, 3, 3], "aaaaa");
    step(&mut cluster, "de|a|c|b", [3, 3, 2, 2, 2], "aaadd");
    step(&mut cluster, "cde|a|b", [3, 3, 3, 3, 3], "aaccc");
}
