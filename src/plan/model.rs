//! The figures of a cluster file as the planner uses them, and how votes add up under them.

use super::PlanError;
use crate::config::{ClusterFile, Probability};
use crate::quorum::Group;

/// Sites fail independently, and besides with their zone.
#[derive(Clone)]
pub struct Model {
    /// Each site's availability while its zone is up.
    pub sites: Vec<Probability>,
    /// The zones that can fail, each with its sites.
    pub zones: Vec<(Probability, Vec<usize>)>,
}

impl Model {
    pub fn of(cluster: &ClusterFile) -> Result<Model, PlanError> {
        let availability = |site: &crate::config::Site| {
            let cure =
                format!("site {} has no figures to plan with; add availability = 0.99, or mttf and mttr", site.name);
            site.availability.ok_or_else(|| cluster.error(Some(site.line), cure))
        };
        let members =
            |zone: usize| (0..cluster.sites.len()).filter(|&site| cluster.sites[site].zone == Some(zone)).collect();
        let failing =
            cluster.zones.iter().enumerate().filter_map(|(index, zone)| Some((zone.availability?, members(index))));
        Ok(Model {
            sites: cluster.sites.iter().map(availability).collect::<Result<_, _>>()?,
            zones: failing.filter(|(zone, _)| zone.down() > 0.0).collect(),
        })
    }

    /// The model of these sites alone, in this order.
    pub fn only(&self, sites: &[usize]) -> Model {
        let within = |members: &[usize]| (0..sites.len()).filter(|&at| members.contains(&sites[at])).collect();
        let zones = self.zones.iter().map(|(zone, members)| (*zone, within(members))).collect();
        Model { sites: sites.iter().map(|&site| self.sites[site]).collect(), zones }
    }

    /// The chance that exactly these sites are up, for every group of a few sites.
    pub fn groups(&self) -> Vec<f64> {
        let site = |group: Group, (index, site): (usize, &Probability)| {
            if group.contains(index) { site.up() } else { site.down() }
        };
        let mut chances: Vec<f64> = Group::every(self.sites.len())
            .map(|group| self.sites.iter().enumerate().map(|each| site(group, each)).product())
            .collect();
        for (zone, members) in &self.zones {
            let members = Group::of(members.iter().copied());
            for group in Group::every(self.sites.len()).filter(|&group| !(group & members).is_empty()) {
                chances[(group - members).index()] += chances[group.index()] * zone.down();
                chances[group.index()] *= zone.up();
            }
        }
        chances
    }

    /// The chance of each sum of the votes that are up.
    pub fn vote_sums(&self, votes: &[u32]) -> Vec<f64> {
        let mut sums = vec![1.0];
        for site in (0..votes.len()).filter(|site| self.zones.iter().all(|zone| !zone.1.contains(site))) {
            add_site(&mut sums, votes[site], self.sites[site]);
        }
        for (zone, members) in &self.zones {
            let without = sums.clone();
            members.iter().for_each(|&site| add_site(&mut sums, votes[site], self.sites[site]));
            sums.iter_mut().for_each(|chance| *chance *= zone.up());
            sums.iter_mut().zip(without).for_each(|(chance, without)| *chance += without * zone.down());
        }
        sums
    }
}

pub fn add_site(sums: &mut Vec<f64>, votes: u32, site: Probability) {
    let votes = votes as usize;
    sums.resize(sums.len() + votes, 0.0);
    for sum in (0..sums.len()).rev() {
        let chance = sums[sum] * site.down() + sum.checked_sub(votes).map_or(0.0, |rest| sums[rest] * site.up());
        // Subnormal numbers are slow, and nothing that small is reported.
        sums[sum] = if chance < 1e-300 { 0.0 } else { chance };
    }
}

/// For each quorum from 0 to one past the total, the chance that fewer votes are up.
pub fn shortfalls(sums: &[f64]) -> Vec<f64> {
    let running = sums.iter().scan(0.0, |below, chance| {
        *below += chance;
        Some(*below)
    });
    std::iter::once(0.0).chain(running).collect()
}

/// The caveat of a method that takes sites as independent and links as perfect, if the file says otherwise.
pub fn ignored(cluster: &ClusterFile, method: &str) -> Option<String> {
    let zones = cluster.zones.iter().any(|zone| zone.availability.is_some_and(|zone| zone.down() > 0.0));
    let what = match (zones, !cluster.links.is_empty()) {
        (true, true) => "zones and links",
        (true, false) => "zones",
        (false, true) => "links",
        (false, false) => return None,
    };
    Some(format!("{method} ignores the file's {what}: it takes sites as independent and the network as perfect."))
}
