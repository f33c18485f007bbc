//! Backup, restore, forced recovery, and comparing copies.

use crate::support::*;
use quorate::testkit::Cluster;
use std::process::Stdio;

fn restore(cluster: &mut Cluster, site: &str, more: &str) {
    cluster.wipe(site).unwrap();
    run(cluster, &format!("restore saved --site {site} --data data-{site}{more}")).ok();
}

#[test]
fn a_restored_site_and_the_old_ones_refuse_each_other_and_watchers_start_over() {
    let mut cluster = with_file("abc", "[keyspace.other]");
    eventually(|| cluster.put("a", "x", "saved"));
    until(|| run(&cluster, "put y saved --keyspace other").code == 0);
    run(&cluster, "backup saved").ok();
    eventually(|| cluster.put("a", "x", "later"));
    let mut watcher = Owned(
        command(home(&cluster), "watch x --rev 3 --config cluster.toml")
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap(),
    );
    let mut first = String::new();
    let mut events = std::io::BufReader::new(watcher.0.stdout.take().unwrap());
    std::io::BufRead::read_line(&mut events, &mut first).unwrap();
    assert_eq!(first, "PUT x later\n");

    restore(&mut cluster, "c", "");
    assert!(
        cluster.restart("c").unwrap_err().to_string().contains("belongs to another cluster than the one running at")
    );
    assert!(cluster.log("a").unwrap().contains("site c belongs to another cluster"));
    assert_eq!(reads(&cluster, "a", "x").unwrap(), "later");

    ["a", "b"].iter().for_each(|site| restore(&mut cluster, site, ""));
    ["a", "b", "c"].iter().for_each(|site| cluster.restart(site).unwrap());
    assert_eq!(reads(&cluster, "b", "x").unwrap(), "saved");
    until(|| run(&cluster, "get y --keyspace other").out == "saved\n");
    until(|| watcher.0.try_wait().unwrap().is_some());
    assert!(
        std::io::read_to_string(watcher.0.stderr.take().unwrap())
            .unwrap()
            .contains("has been compacted; read the keys again")
    );

    // One restored site is enough, and a second restore moves the revision past the first.
    let revision = |cluster: &Cluster| run(cluster, "get x --json").json()["revision"].as_i64();
    writes(&cluster, "a");
    let before = revision(&cluster);
    ["a", "c"].iter().for_each(|site| cluster.wipe(site).unwrap());
    restore(&mut cluster, "b", " --generation 2");
    ["a", "b", "c"].iter().for_each(|site| cluster.restart(site).unwrap());
    assert_eq!(reads(&cluster, "c", "x").unwrap(), "saved");
    assert!(revision(&cluster) > before);
}

#[test]
fn a_damaged_backup_and_a_used_folder_are_refused() {
    let mut cluster = pure(1);
    writes(&cluster, "a");
    run(&cluster, "backup saved").ok();
    run(&cluster, "backup saved").fails("is an earlier backup");
    run(&cluster, "backup saved --replace").ok();
    cluster.stop("a").unwrap();
    run(&cluster, "restore saved --site a --data data-a").fails("already holds data");
    let mut bytes = std::fs::read(home(&cluster).join("saved/default.backup")).unwrap();
    assert_eq!(bytes.len() % 512, 32);
    bytes[100] ^= 1;
    std::fs::write(home(&cluster).join("bad"), bytes).unwrap();
    run(&cluster, "restore bad --site a --data new").fails("SHA-256 does not match");
    assert!(!home(&cluster).join("new").exists());
}

#[test]
fn recovery_needs_a_lost_quorum_and_consent_and_says_what_is_lost() {
    let mut cluster = with_file("abc", "[keyspace.elsewhere]\nsites = ['a', 'b']");
    eventually(|| cluster.put("c", "x", "kept"));
    cluster.stop("c").unwrap();
    cluster.wait_until(|now| now.writable).unwrap();
    run(&cluster, "recover --site c --data data-c --accept-data-loss").fails("still has its quorum");
    eventually(|| cluster.put("a", "x", "lost"));
    ["a", "b"].iter().for_each(|site| cluster.wipe(site).unwrap());
    let warning = run(&cluster, "recover --site c --data data-c").fails("nothing was changed");
    assert!(
        warning.contains("May be lost: every later write that only a, b got")
            && warning.contains("Keyspace elsewhere: ALL OF IT is lost"),
        "{warning}"
    );
    run(&cluster, "recover --site c --data data-c --accept-data-loss").ok();
    ["a", "b", "c"].iter().for_each(|site| cluster.restart(site).unwrap());
    assert_eq!(reads(&cluster, "a", "x").unwrap(), "kept");
    writes(&cluster, "b");
}

#[test]
fn copies_are_equal_only_if_all_could_be_compared() {
    let mut cluster = three();
    writes(&cluster, "a");
    assert_eq!(run(&cluster, "verify --json").json()["keyspaces"]["default"]["verdict"], "equal");
    run(&cluster, "verify --rev 999").fails("could not compare");
    cluster.kill("c").unwrap();
    assert!(run(&cluster, "verify").fails("could not compare").contains("it does not answer"));
}
