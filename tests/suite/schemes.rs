//! Each scheme serves in its own groups and no others.

use crate::support::*;
use quorate::quorum::{Family, Group};

#[test]
fn five_sites_write_down_to_one_and_come_back_from_a_kill_of_all() {
    let mut cluster = pure(5);
    for left in (1..5).rev() {
        cluster.kill(FIVE[left]).unwrap();
        cluster.wait_for_update_sites(&FIVE[..left]).unwrap();
        eventually(|| cluster.put("a", &format!("with-{left}"), "kept"));
    }
    cluster.kill("a").unwrap();
    FIVE.iter().rev().for_each(|site| cluster.restart(site).unwrap());
    assert_eq!(cluster.wait_for_update_sites(&FIVE).unwrap().cardinality, 5);
    for (left, site) in (1..5).zip(&FIVE[1..]) {
        assert_eq!(reads(&cluster, site, &format!("with-{left}")).unwrap(), "kept");
    }
}

#[test]
fn of_two_sites_the_first_carries_on_and_a_clean_stop_hands_over() {
    let mut cluster = pure(2);
    cluster.kill("b").unwrap();
    writes(&cluster, "a");
    cluster.restart("b").unwrap();
    cluster.wait_for_update_sites(&["a", "b"]).unwrap();

    cluster.kill("a").unwrap();
    assert!(refuses(&cluster, "b").ends_with("also needs a"));
    cluster.restart("a").unwrap();
    cluster.wait_for_update_sites(&["a", "b"]).unwrap();

    cluster.stop("a").unwrap();
    writes(&cluster, "b");
    cluster.wait_for_update_sites(&["b"]).unwrap();
}

#[test]
fn in_all_120_orders_the_last_site_writes_exactly_if_status_showed_it_distinguished() {
    let orders = (0..5usize.pow(5)).map(|code| [0, 1, 2, 3, 4].map(|digit| FIVE[code / 5usize.pow(digit) % 5]));
    let orders: Vec<[&str; 5]> = orders.filter(|order| FIVE.iter().all(|site| order.contains(site))).collect();
    assert_eq!(orders.len(), 120);
    let play = |order: &[&str; 5]| {
        let (mut cluster, mut distinguished) = (pure(5), None);
        for killed in 0..3 {
            cluster.kill(order[killed]).unwrap();
            distinguished = cluster.wait_for_update_sites(&order[killed + 1..]).unwrap().distinguished_site;
            writes(&cluster, order[4]);
        }
        assert_eq!(distinguished.unwrap(), order[3].min(order[4]));
        cluster.kill(order[3]).unwrap();
        match order[4] < order[3] {
            true => writes(&cluster, order[4]),
            false => assert!(refuses(&cluster, order[4]).ends_with(&format!("also needs {}", order[3]))),
        }
    };
    std::thread::scope(|scope| orders.chunks(30).for_each(|some| _ = scope.spawn(|| some.iter().for_each(play))));
}

#[test]
fn with_the_default_floor_two_sites_write_and_one_does_not() {
    let mut cluster = builder().start().unwrap();
    until(|| run(&cluster, "status").out.contains("sudden loss of any 3 of a, b, c, d, e"));
    for (left, counted, copies) in [(4, 4, 2), (3, 3, 2), (2, 3, 2)] {
        cluster.kill(FIVE[left]).unwrap();
        let status = cluster.wait_for_update_sites(&FIVE[..counted]).unwrap();
        writes(&cluster, "a");
        assert_eq!((status.sites.len(), status.copies_per_write), (5, copies));
    }
    cluster.kill("b").unwrap();
    assert!(refuses(&cluster, "a").ends_with("also needs b or c"));
    let shown = run(&cluster, "status").ok();
    assert!(
        ["Update sites: a, b, c (3 of 5)", "Copies of each write: at least 2", "Writes: NO"]
            .iter()
            .all(|line| shown.contains(line)),
        "{shown}"
    );
}

#[test]
fn a_tie_is_exactly_half() {
    let mut five = pure(5);
    split(&mut five, "ab|cde");
    writes(&five, "c");
    refuses(&five, "a");

    for scheme in ["dynamic-linear", "primary"] {
        let mut four = with_file("abcd", &format!("[keyspace.default]\nscheme = '{scheme}'"));
        split(&mut four, "ad|bc");
        writes(&four, "d");
        refuses(&four, "b");
    }

    let mut weighted = with_file(
        "abc",
        "[keyspace.default]\nscheme = 'weighted'\nvotes = { a = 2, b = 1, c = 1 }\nread_quorum = 2\nwrite_quorum = 3",
    );
    split(&mut weighted, "a|bc");
    refuses(&weighted, "a");
    refuses(&weighted, "b");
}

#[test]
fn a_wiped_site_does_not_help_a_lagging_one_to_a_quorum() {
    let mut cluster = three();
    cluster.kill("c").unwrap();
    eventually(|| cluster.put("a", "x", "1"));
    cluster.stop("a").unwrap();
    cluster.wipe("b").unwrap();
    ["b", "c"].iter().for_each(|site| cluster.restart(site).unwrap());
    until(|| refuses(&cluster, "c").contains("b has a new disk"));
    refuses(&cluster, "b");
    assert!(cluster.get("c", "x").is_err());

    cluster.restart("a").unwrap();
    cluster.wait_until(|now| !now.changing && now.copies.iter().all(|copy| copy.is_counted())).unwrap();
    cluster.kill("a").unwrap();
    assert_eq!(reads(&cluster, "b", "x").unwrap(), "1");
}

#[test]
fn an_acceptance_set_that_no_votes_express_serves_in_exactly_its_groups() {
    let sets = ["ab", "acd", "ace", "adf", "aef", "bcf", "bde"];
    let groups = sets.map(|set| Group::of(set.bytes().map(|letter| usize::from(letter - b'a'))));
    let family = Family::above(6, &groups).unwrap();
    assert!(quorate::plan::as_votes(&family).is_none() && !family.is_dominated());
    let policy = format!("[keyspace.default]\nscheme = 'acceptance'\nwrite_sets = {:?}", sets.map(letters));
    // Each split tests a group and its complement, so these 32 cover all 63.
    let sides: Vec<Group> = Group::every(5).collect();
    let play = |sides: &[Group]| {
        let mut cluster = with_file("abcdef", &policy);
        for &side in sides {
            let names = [side, Group::all(6) - side].map(|group| group.names(&letters("abcdef")).concat());
            split(&mut cluster, &names.join("|"));
            let (accepted, other) = if family.contains(side) { (&names[0], &names[1]) } else { (&names[1], &names[0]) };
            writes(&cluster, &accepted[..1]);
            other.get(..1).map(|site| refuses(&cluster, site));
        }
    };
    std::thread::scope(|scope| sides.chunks(8).for_each(|some| _ = scope.spawn(|| play(some))));
}

#[test]
fn a_read_quorum_of_one_reads_from_one_survivor() {
    let mut cluster = with_file(
        "abc",
        "[keyspace.default]\nscheme = 'weighted'\nvotes = { a = 1, b = 1, c = 1 }\nread_quorum = 1\nwrite_quorum = 3",
    );
    eventually(|| cluster.put("c", "x", "1"));
    ["a", "b"].iter().for_each(|site| cluster.kill(site).unwrap());
    assert!(refuses(&cluster, "c").contains("needs a+b"));
    assert_eq!(reads(&cluster, "c", "x").unwrap(), "1");
    cluster.stop("c").unwrap();
    cluster.restart("c").unwrap();
    assert_eq!(reads(&cluster, "c", "x").unwrap(), "1");
    assert!(run(&cluster, "get x --explain").ok().ends_with("confirmed by the quorum c\n"));
}

#[test]
fn thirty_two_sites_run() {
    let cluster = builder().sites(32).start().unwrap();
    eventually(|| cluster.put("a", "x", "1"));
    assert_eq!(reads(&cluster, "f2", "x").unwrap(), "1");
}
