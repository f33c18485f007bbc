//! Choosing the next fault. The choice depends on the seed and on earlier choices alone, so a seed repeats its faults.

use super::script::{Act, Step};
use crate::testkit::Cluster;
use fastrand::Rng;
use std::time::Duration;

fn mend(cluster: &Cluster, site: usize) -> Option<Step> {
    let act = match cluster.condition(site) {
        (false, _) => Act::Restart,
        (true, true) => Act::Resume,
        (true, false) => return None,
    };
    Some(Step::Sites(act, vec![cluster.file().sites[site].name.clone()]))
}

pub fn mend_all(cluster: &Cluster) -> Vec<Step> {
    std::iter::once(Step::Heal).chain((0..cluster.file().sites.len()).filter_map(|site| mend(cluster, site))).collect()
}

pub fn next(random: &mut Rng, cluster: &Cluster) -> Vec<Step> {
    let mut names = cluster.file().site_names();
    let site = random.usize(..names.len());
    let name = names[site].clone();
    random.shuffle(&mut names);
    let on_site = |act: Act| mend(cluster, site).unwrap_or(Step::Sites(act, vec![name.clone()]));
    vec![match random.u8(..20) {
        0..=3 => return mend_all(cluster),
        4 => return vec![Step::Sites(Act::Kill, names.clone()), Step::Sites(Act::Restart, names)],
        5..=9 => on_site(Act::Kill),
        10 => on_site(Act::Stop),
        11..=12 => on_site(Act::Pause),
        13..=15 => Step::Partition(vec![names[..random.usize(1..=names.len().div_ceil(2))].to_vec()]),
        16 => Step::Cut(name, names[0].clone()),
        17 => Step::Delay(name, Duration::from_millis(random.u64(10..700))),
        _ => Step::Heal,
    }]
}
