//! Several keyspaces in one cluster.

use crate::support::*;

const TWO_MORE: &str = "[keyspace.east]\nscheme = 'majority'\nsites = ['a', 'b']\n\
    [keyspace.west]\nsites = ['c']\nclients = { a = '127.0.0.1:1', c = '127.0.0.1:2' }\n";

#[test]
fn a_keyspace_that_loses_its_quorum_leaves_the_others_serving() {
    let mut cluster = with_file("abc", TWO_MORE);
    for keyspace in ["default", "east", "west"] {
        until(|| run(&cluster, &format!("put name {keyspace} --keyspace {keyspace}")).code == 0);
    }
    cluster.kill("b").unwrap();
    until(|| run(&cluster, "put x 1 --keyspace east").err.contains("needs b"));
    writes(&cluster, "a");
    let at_a = format!("--endpoints {}", cluster.endpoint("a").unwrap());
    assert_eq!(run_in(home(&cluster), &format!("get name --keyspace WEST {at_a}")).ok(), "west\n");
    assert_eq!(reads(&cluster, "c", "name").unwrap(), "default");
}

#[test]
fn a_keyspaces_own_port_needs_no_metadata_and_lists_only_its_like() {
    let cluster = with_file("abc", TWO_MORE);
    let text = std::fs::read_to_string(cluster.config_path()).unwrap();
    let own = text.lines().last().unwrap().split('"').nth(1).unwrap();
    until(|| run_in(home(&cluster), &format!("put x 1 --endpoints {own}")).code == 0);
    assert_eq!((run(&cluster, "get x --keyspace west").ok(), reads(&cluster, "a", "x")), ("1\n".to_owned(), None));
    let members = http(own, "POST /v3/cluster/member/list", "{}").1;
    assert!(members.contains(own) && !members.contains(cluster.endpoint("a").unwrap()));
    run_in(home(&cluster), &format!("get x --keyspace east --endpoints {own}")).fails("serves keyspace west alone");
}

#[test]
fn apply_creates_a_keyspace_that_outlives_a_restart_with_the_old_file() {
    let mut cluster = three();
    std::fs::write(
        home(&cluster).join("new.toml"),
        std::fs::read_to_string(cluster.config_path()).unwrap() + "\n[keyspace.more]\nsites = ['c', 'b']\n",
    )
    .unwrap();
    assert!(run(&cluster, "apply new.toml").ok().contains("create it: dynamic-linear of c, b"));
    until(|| run(&cluster, "put x 1 --keyspace more").code == 0);
    ["a", "b", "c"].iter().for_each(|site| cluster.restart(site).unwrap());
    until(|| {
        run_in(home(&cluster), &format!("get x --keyspace more --endpoints {}", cluster.endpoint("a").unwrap())).out
            == "1\n"
    });
}

#[test]
fn a_sole_holder_on_an_empty_folder_does_not_start_a_second_history() {
    let mut cluster = with_file("ab", "[keyspace.default]\nsites = ['a']");
    eventually(|| cluster.put("b", "x", "1"));
    until(|| {
        cluster.status().unwrap().keyspaces["default"].writable
            && http(cluster.endpoint("b").unwrap(), "GET /health", "").0 == 200
    });
    cluster.stop("b").unwrap();
    cluster.stop("a").unwrap();
    let (data, unmounted) = (cluster.data_path("a").unwrap(), home(&cluster).join("unmounted"));
    std::fs::rename(&data, &unmounted).unwrap();
    ["a", "b"].iter().for_each(|site| cluster.restart(site).unwrap());
    assert!(cluster.get("a", "x").is_err() && cluster.put("b", "x", "2").is_err());
    cluster.wipe("a").unwrap();
    std::fs::rename(&unmounted, &data).unwrap();
    cluster.restart("a").unwrap();
    assert_eq!(reads(&cluster, "b", "x").unwrap(), "1");
}
