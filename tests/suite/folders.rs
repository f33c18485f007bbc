//! Data folders and cluster files that do not fit.

use crate::support::*;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

fn contents(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let entry = |path: PathBuf| {
        if path.is_dir() { contents(&path) } else { [(path.clone(), std::fs::read(path).unwrap())].into() }
    };
    std::fs::read_dir(folder).unwrap().flat_map(|found| entry(found.unwrap().path())).collect()
}

#[test]
fn a_folder_in_use_or_of_another_site_or_cluster_is_refused_untouched() {
    let (mut cluster, mut other) = (three(), three());
    run(&cluster, "serve --site a --data data-a").fails("in use by another process");
    until(|| !std::fs::read_to_string(home(&other).join("data-a/site.json")).unwrap().contains("\"birth\": 0"));
    other.stop("a").unwrap();
    cluster.stop("a").unwrap();
    let (own, foreign) = (cluster.data_path("a").unwrap(), other.data_path("a").unwrap());
    let before = [contents(&own), contents(&foreign)];
    run(&cluster, "serve --site b --data data-a").fails("belongs to site a, not b");
    run(&cluster, &format!("serve --site a --data {}", foreign.display()))
        .fails("belongs to another cluster than the one running at");
    run(&cluster, "serve --site a --data .").fails("no Quorate data folder");
    run(&cluster, "serve --site z --data data-a").fails("the sites are a, b, c");
    assert!(before == [contents(&own), contents(&foreign)]);
}

#[test]
fn another_file_is_refused_at_creation_and_overruled_at_a_restart() {
    let weighted =
        "[keyspace.default]\nscheme = 'weighted'\nvotes = { a = 2, b = 1, c = 1 }\nread_quorum = 3\nwrite_quorum = 3\n";
    let mut cluster = with_file("abc", weighted);
    let other_votes = |text: String| text.replace("a = 2, b = 1", "a = 1, b = 2");
    let agreed = std::fs::read_to_string(cluster.config_path()).unwrap();
    edit(&cluster, other_votes);
    cluster.restart("c").unwrap();
    until(|| cluster.log("c").unwrap().contains("differs from the stored rule, which wins"));
    writes(&cluster, "c");
    assert!(cluster.status().unwrap().keyspaces["default"].policy.contains("a=2 b=1"));

    ["a", "b", "c"].iter().for_each(|site| cluster.wipe(site).unwrap());
    cluster.restart("c").unwrap();
    edit(&cluster, |_| agreed);
    ["a", "b"].iter().for_each(|site| cluster.restart(site).unwrap());
    let refusal = || cluster.put("a", "x", "1").unwrap_err().to_string();
    until(|| refusal().contains("site c has another cluster file (policy: weighted a=2 b=1 c=1"));
    assert!(refusal().contains("-> weighted a=1 b=2 c=1"));
    cluster.restart("c").unwrap();
    writes(&cluster, "a");
}

#[test]
fn a_damaged_log_is_named_set_aside_and_repaired_from_a_peer() {
    let mut cluster = three();
    eventually(|| cluster.put("c", "x", "findable"));
    cluster.stop("c").unwrap();
    let place = |bytes: &[u8]| bytes.windows(8).position(|window| window == b"findable");
    let logs = contents(&cluster.data_path("c").unwrap())
        .into_iter()
        .filter(|(path, _)| path.to_string_lossy().contains("/log-"));
    let (path, mut bytes) = logs.into_iter().find(|(_, bytes)| place(bytes).is_some()).unwrap();
    let at = place(&bytes).unwrap();
    bytes[at] ^= 1;
    std::fs::write(&path, &bytes).unwrap();
    cluster.restart("c").unwrap();
    assert_eq!(reads(&cluster, "c", "x").unwrap(), "findable");
    let name = path.file_name().unwrap().to_str().unwrap();
    assert!(cluster.log("c").unwrap().contains(&format!("{name} is damaged at offset")));
    assert!(std::fs::read(path.with_file_name(format!("damaged-{name}"))).unwrap() == bytes);
}

#[test]
fn a_blank_site_catches_up_from_a_snapshot_and_restarts_keep_the_log_short() {
    let mut cluster = three();
    for _ in 0..3 {
        run(&cluster, "bench --work fill --keys 25 --value-bytes 1000000 --clients 2").ok();
        cluster.stop("a").unwrap();
        cluster.restart("a").unwrap();
        writes(&cluster, "a");
    }
    let has_snapshot = |folder: PathBuf| {
        std::fs::read_dir(folder.join("keyspaces/default"))
            .unwrap()
            .any(|found| found.unwrap().file_name().to_string_lossy().starts_with("snapshot-"))
    };
    until(|| ["a", "b"].iter().all(|site| has_snapshot(cluster.data_path(site).unwrap())));
    cluster.wipe("c").unwrap();
    cluster.restart("c").unwrap();
    cluster
        .wait_until(|now| now.copies.iter().all(|copy| copy.is_counted() && copy.revision == now.copies[0].revision))
        .unwrap();
    assert!(has_snapshot(cluster.data_path("c").unwrap()));
    assert!(run(&cluster, "verify").ok().contains("All copies are equal"));
}
