//! Data that a release wrote opens in every later one. The files in `tests/formats/` are never regenerated.

use crate::support::*;
use std::path::Path;

fn sample(name: &str) -> String {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats/1").join(name).display().to_string()
}

fn assert_whole(cluster: &quorate::testkit::Cluster) {
    assert_eq!(reads(cluster, "a", "colour").unwrap(), "blue");
    assert_eq!(reads(cluster, "a", "gone"), None);
    assert!(run(cluster, "get leased --json").json()["kvs"][0]["lease"].is_string());
    writes(cluster, "a");
}

#[test]
fn a_data_folder_of_format_1_opens() {
    let mut cluster = vacant(1);
    assert!(
        std::process::Command::new("cp")
            .args(["-R", &sample("data")])
            .arg(cluster.data_path("a").unwrap())
            .status()
            .unwrap()
            .success()
    );
    cluster.restart("a").unwrap();
    assert_whole(&cluster);
    assert_eq!(run(&cluster, "get colour --rev 2").ok(), "red\n");
}

#[test]
fn a_backup_of_format_1_restores() {
    let mut cluster = vacant(1);
    run(&cluster, &format!("restore {} --site a --data data-a", sample("default.backup"))).ok();
    cluster.restart("a").unwrap();
    assert_whole(&cluster);
}

#[test]
fn a_folder_of_a_later_format_is_refused() {
    let mut cluster = pure(1);
    cluster.stop("a").unwrap();
    std::fs::write(home(&cluster).join("data-a/site.json"), r#"{"format": 2}"#).unwrap();
    run(&cluster, "serve --site a --data data-a").fails("format version 2 and this release reads up to 1");
}
