//! The papers' tables, and each method against brute force.

mod acceptance;
mod compare;
mod cost;
mod rank;
mod votes;

use super::*;
use crate::config::ClusterFile;
use crate::quorum::{Family, Group};

fn sites(chances: &[f64]) -> String {
    chances
        .iter()
        .enumerate()
        .map(|(site, chance)| format!("[[site]]\nname = 's{site}'\navailability = {chance:?}\n"))
        .collect()
}

fn cluster(chances: &[f64], links: &[(usize, usize, f64)]) -> ClusterFile {
    let links: String = links
        .iter()
        .map(|(a, b, chance)| format!("[[link]]\nbetween = ['s{a}', 's{b}']\navailability = {chance:?}\n"))
        .collect();
    ClusterFile::parse(&(sites(chances) + &links)).unwrap()
}

fn reading(fraction: f64) -> Goal {
    Goal { time_limit: std::time::Duration::from_secs(600), ..Goal::reading(fraction).unwrap() }
}

#[track_caller]
fn assert_near(got: f64, want: f64, within: f64) {
    assert!((got - want).abs() <= within, "{got} is not {want}");
}

fn chance_of(chances: &[f64], up: Group) -> f64 {
    chances.iter().enumerate().map(|(site, chance)| if up.contains(site) { *chance } else { 1.0 - chance }).product()
}

/// Every acceptance set of up to five sites, intersecting or not.
fn every_family(size: usize) -> Vec<Family> {
    let mut antichains: Vec<Vec<Group>> = vec![Vec::new()];
    for group in Group::every(size).skip(1) {
        let free = antichains.iter().filter(|chain| chain.iter().all(|&other| !group.covers(other)));
        antichains.extend(free.map(|chain| [&chain[..], &[group]].concat()).collect::<Vec<_>>());
    }
    antichains[1..].iter().map(|chain| Family::above(size, chain).unwrap()).collect()
}
