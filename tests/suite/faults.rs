//! `quorate chaos` and `quorate sim` as commands.

use crate::support::*;

#[test]
fn a_short_random_run_is_clean_and_leaves_a_timeline() {
    let folder = tempfile::tempdir().unwrap();
    let found = run_in(folder.path(), "chaos --sites 3 --seconds 8 --seed 1 --json").json();
    assert!(
        ["steps", "reads", "writes", "watch_events"].iter().all(|count| found[count].as_u64() > Some(2)),
        "{found}"
    );
    assert!(
        std::fs::read_to_string(folder.path().join("chaos.html"))
            .unwrap()
            .contains("Clean: the history is linearizable")
    );
}

#[test]
fn sites_with_several_threads_are_clean_too() {
    let folder = tempfile::tempdir().unwrap();
    let ran =
        command(folder.path(), "chaos --sites 3 --seconds 8 --seed 2").env("QUORATE_THREADS", "3").output().unwrap();
    assert!(ran.status.success(), "{}", String::from_utf8_lossy(&ran.stderr));
}

#[test]
fn a_scenario_passes_under_its_scheme_and_fails_under_another() {
    let folder = tempfile::tempdir().unwrap();
    let scenario = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/one-by-one.scenario");
    assert!(run_in(folder.path(), &format!("chaos --scenario {scenario}")).ok().contains("Clean"));
    std::fs::write(folder.path().join("s"), "\u{feff}Kill A # the first\r\nexpect unwritable b\r\n").unwrap();
    run_in(folder.path(), "chaos --sites 3 --scenario s")
        .fails("line 2, `expect unwritable b`: site b served the request");
    run_in(folder.path(), "chaos --sites 2 --scheme majority --scenario s").ok();
    assert_eq!(run_in(folder.path(), "chaos --report missing/x.html").fails("cannot write missing/x.html"), "");
    run_in(folder.path(), "chaos --sites 1 --scenario s").fails("s:2: there is no site \"b\"");
}

#[test]
fn the_simulator_runs_a_users_file_and_measures_it() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(
        folder.path().join("f.toml"),
        ["a", "b", "c"].map(|name| format!("[[site]]\nname = '{name}'\nmttf = 9h\nmttr = 3h\n")).concat(),
    )
    .unwrap();
    assert!(
        run_in(folder.path(), "sim --config f.toml --seeds 20").ok().ends_with("Nothing was violated in 20 seeds.\n")
    );
    assert!(run_in(folder.path(), "sim --seed 7 --trace").ok().contains("TookOver"));
    let found = run_in(folder.path(), "sim --config f.toml --availability --failures 300 --json").json();
    assert!((found["predicted"].as_f64().unwrap() - 27.0 / 32.0).abs() < 1e-9 && found["agrees"] == true, "{found}");
    let found =
        run_in(folder.path(), "chaos --config f.toml --availability --repair 1s --seconds 6 --seed 1 --json").json();
    assert!(found["measured"]["failures"].as_u64() > Some(0), "{found}");
}

#[test]
fn fault_controls_are_off_unless_asked_for() {
    use crate::proto::own::{Json, admin_client::AdminClient};
    let ports = vacant(1);
    let _site = serve(&ports, "a", "--config cluster.toml --log-json");
    writes(&ports, "a");
    let fault = Json { text: r#"{"cut": [], "delay_ms": 1}"#.to_owned() };
    let refusal =
        block_on(async { AdminClient::new(channel(ports.endpoint("a").unwrap())).fault(fault).await }).unwrap_err();
    assert!(refusal.message().contains("--allow-faults"));
    let log = ports.log("a").unwrap();
    assert!(
        log.contains("\"serving\"")
            && log.lines().all(|line| serde_json::from_str::<serde_json::Value>(line).unwrap()["level"].is_string())
    );
}
