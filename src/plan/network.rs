//! Which groups are connected, when links fail as well as sites. Each answer takes about 3^N steps.

use crate::config::ClusterFile;
use crate::quorum::{Group, MAX_ACCEPTANCE_SITES};

pub struct Network {
    size: usize,
    /// For each site and group, the chance that no link between them works.
    apart: Vec<Vec<f64>>,
    /// For each group, the chance that its own links connect it.
    connected: Vec<f64>,
}

impl Network {
    /// None if the network is perfect, or too large to work through.
    pub fn of(cluster: &ClusterFile) -> Option<Network> {
        let size = cluster.sites.len();
        if cluster.links.is_empty() || size > MAX_ACCEPTANCE_SITES {
            return None;
        }
        let mut apart = vec![vec![1.0; 1 << size]; size];
        for link in &cluster.links {
            for (site, other) in [link.between, (link.between.1, link.between.0)] {
                Group::every(size)
                    .filter(|group| group.contains(other))
                    .for_each(|group| apart[site][group.index()] *= link.availability.down());
            }
        }
        let mut network = Network { size, apart, connected: Vec::new() };
        // A group is split exactly when the part that holds its first site is a smaller one.
        let (mut connected, mut split) = (vec![0.0; 1 << size], vec![0.0f64; 1 << size]);
        for group in Group::every(size).skip(1).filter(|&group| network.can_connect(group)) {
            let chance = (1.0 - split[group.index()]).max(0.0);
            connected[group.index()] = chance;
            network.beside(group, network.later(group), |rest, cut| split[(group | rest).index()] += chance * cut);
        }
        network.connected = connected;
        Some(network)
    }

    fn can_connect(&self, group: Group) -> bool {
        let mut reached = Group::of(group.first());
        while let Some(next) = (group - reached).sites().find(|&site| self.apart[site][reached.index()] < 1.0) {
            reached = reached.with(next);
        }
        reached == group
    }

    /// The sites outside `group` that rank below its first.
    fn later(&self, group: Group) -> Group {
        Group::all(self.size) - group - Group::all(group.first().unwrap_or(0))
    }

    /// Visits each subgroup of `pool` that may have no working link to `group`, with the chance of that.
    fn beside(&self, group: Group, pool: Group, mut visit: impl FnMut(Group, f64)) {
        let mut found = vec![(Group::EMPTY, 1.0)];
        for (site, cut) in pool.sites().map(|site| (site, self.apart[site][group.index()])).filter(|each| each.1 > 0.0)
        {
            (0..found.len()).for_each(|index| found.push((found[index].0.with(site), found[index].1 * cut)));
        }
        found.into_iter().for_each(|(rest, cut)| visit(rest, cut));
    }

    /// The chance that each group is one whole part of the network, given the chance that each is exactly the sites that are up.
    pub fn parts(&self, up: &[f64]) -> Vec<f64> {
        let mut parts = vec![0.0; up.len()];
        for group in Group::every(self.size).filter(|group| self.connected[group.index()] > 0.0) {
            self.beside(group, Group::all(self.size) - group, |rest, cut| {
                parts[group.index()] += up[(group | rest).index()] * cut
            });
            parts[group.index()] *= self.connected[group.index()];
        }
        parts
    }

    /// For each group of sites that are up, the chance that none of its parts is accepted.
    pub fn stranded(&self, accepts: impl Fn(Group) -> bool) -> Vec<f64> {
        let mut stranded = vec![0.0; 1 << self.size];
        stranded[0] = 1.0;
        let mut refused: Vec<Group> =
            Group::every(self.size).filter(|&group| self.connected[group.index()] > 0.0 && !accepts(group)).collect();
        refused.sort_by_key(|group| std::cmp::Reverse(group.first()));
        for group in refused {
            let chance = self.connected[group.index()];
            self.beside(group, self.later(group), |rest, cut| {
                stranded[(group | rest).index()] += chance * cut * stranded[rest.index()]
            });
        }
        stranded
    }
}

/// For each group of sites that are up, the chance that no connected part of it is accepted.
pub fn stranded(network: Option<&Network>, size: usize, accepts: impl Fn(Group) -> bool) -> Vec<f64> {
    match network {
        Some(network) => network.stranded(accepts),
        None => Group::every(size).map(|group| f64::from(!accepts(group))).collect(),
    }
}

pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}
