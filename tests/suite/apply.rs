//! Changing a running cluster.

use crate::support::*;
use quorate::testkit::Cluster;

/// The file with only these sites, and this body for the default keyspace.
fn file(cluster: &Cluster, sites: &str, policy: &str) -> String {
    let site = |site: &quorate::config::Site| {
        let (client, peer) = (site.client.as_ref().unwrap(), site.peer.as_ref().unwrap());
        format!("[[site]]\nname = '{}'\nclient = '{client}'\npeer = '{peer}'\nmttf = 99h\nmttr = 1h\n", site.name)
    };
    cluster.file().sites.iter().filter(|each| sites.contains(&each.name)).map(site).collect::<String>()
        + "[keyspace.default]\n"
        + policy
}

fn endpoints(cluster: &Cluster, sites: &str) -> Vec<String> {
    letters(sites).iter().map(|site| cluster.endpoint(site).unwrap().to_owned()).collect()
}

#[test]
fn schemes_votes_and_ranks_change_under_load() {
    let cluster = builder().start().unwrap();
    under_load(&endpoints(&cluster, "abcde"), || {
        for (policy, described) in [
            (
                "scheme = 'weighted'\nvotes = { b = 2, c = 1, d = 1 }\nread_quorum = 2\nwrite_quorum = 3",
                "weighted b=2 c=1 d=1",
            ),
            ("scheme = 'acceptance'\nwrite_sets = [['a', 'e'], ['e', 'b']]", "acceptance of a+e | b+e"),
            ("scheme = 'primary'\nsites = ['d', 'c', 'b', 'a']", "primary of d, c, b, a"),
            ("scheme = 'dynamic'\nmin_sites = 2", "dynamic of a, b, c, d, e with min_sites 2"),
        ] {
            edit(&cluster, |_| file(&cluster, "abcde", policy));
            let preview =
                eventually(|| Some(run(&cluster, "apply --dry-run")).filter(|ran| ran.code == 0).ok_or("refused")).out;
            assert!(
                preview.contains(&format!("-> {described}"))
                    && preview.contains("before: writes ")
                    && preview.contains("after: writes "),
                "{preview}"
            );
            assert!(!cluster.status().unwrap().keyspaces["default"].policy.contains(described));
            assert!(run(&cluster, "apply").ok().contains("Applied"));
            assert!(cluster.status().unwrap().keyspaces["default"].policy.contains(described));
            assert!(run(&cluster, "apply").ok().contains("already matches"));
        }
    });
}

#[test]
fn sites_are_added_removed_and_replaced_under_load() {
    let mut cluster = vacant(5);
    edit(&cluster, |_| file(&cluster, "abc", ""));
    ["a", "b", "c"].iter().for_each(|site| cluster.restart(site).unwrap());
    writes(&cluster, "c");
    under_load(&endpoints(&cluster, "c"), || {
        edit(&cluster, |_| file(&cluster, "abcde", "scheme = 'majority'"));
        until(|| {
            run(&cluster, "apply --dry-run").err.contains(
                "no answer from d, e. Until then the new rule is weaker than shown: losing a would stop writes",
            )
        });
        edit(&cluster, |_| file(&cluster, "cde", ""));
        run(&cluster, "apply")
            .fails("nothing was changed: in keyspace default, the new rule would have no live quorum without d, e");
        ["d", "e"].iter().for_each(|site| cluster.restart(site).unwrap());
        let applied = eventually(|| Some(run(&cluster, "apply")).filter(|ran| ran.code == 0).ok_or("refused")).out;
        assert!(applied.contains("add site d") && applied.contains("remove site a"));
        ["a", "b"].iter().for_each(|site| cluster.kill(site).unwrap());
        writes(&cluster, "e");
    });
    cluster
        .wait_until(|now| {
            now.sites == ["c", "d", "e"] && !now.changing && now.copies.iter().all(|copy| copy.is_counted())
        })
        .unwrap();
    cluster.kill("c").unwrap();
    assert_eq!(reads(&cluster, "d", "probe").unwrap(), "e");
}

#[test]
fn a_site_moves_to_new_addresses() {
    let mut cluster = vacant(4);
    edit(&cluster, |_| file(&cluster, "abc", ""));
    ["a", "b", "c"].iter().for_each(|site| cluster.restart(site).unwrap());
    writes(&cluster, "c");
    cluster.stop("c").unwrap();
    edit(&cluster, |_| file(&cluster, "abd", "").replace("name = 'd'", "name = 'c'"));
    cluster.restart("c").unwrap();
    writes(&cluster, "d");
    assert!(run(&cluster, "apply").ok().contains("move site c to client"));
    cluster.kill("a").unwrap();
    writes(&cluster, "b");
}

#[test]
fn apply_can_be_run_again_after_everything_crashes_in_its_midst() {
    let mut cluster = three();
    let mut caught_in_the_midst = 0;
    for scheme in ["majority", "primary", "dynamic", "majority"] {
        edit(&cluster, |_| file(&cluster, "abc", &format!("scheme = '{scheme}'")));
        ["a", "b", "c"].iter().for_each(|site| cluster.delay(site, std::time::Duration::from_millis(120)).unwrap());
        let applying = Owned(
            command(home(&cluster), "apply --config cluster.toml").stdout(std::process::Stdio::null()).spawn().unwrap(),
        );
        caught_in_the_midst += usize::from(cluster.wait_until(|now| now.scheme == scheme).unwrap().changing);
        drop(applying);
        ["a", "b", "c"].iter().for_each(|site| cluster.kill(site).unwrap());
        cluster.heal().unwrap();
        ["c", "b", "a"].iter().for_each(|site| cluster.restart(site).unwrap());
        until(|| run(&cluster, "apply").code == 0);
        cluster
            .wait_until(|now| now.scheme == scheme && now.writable && now.copies.iter().all(|copy| copy.is_counted()))
            .unwrap();
    }
    assert!(caught_in_the_midst > 0);
}
