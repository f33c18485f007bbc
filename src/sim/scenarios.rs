//! Faults that have hurt other quorum systems, each as a story on the simulator.

use super::faults::heal;
use super::random::spec_of;
use super::stories::{get_request, holds_only_without, pure, put_request, started, value};
use super::world::World;
use crate::disk::snapshot;
use crate::node::{Answer, Request};
use crate::proto::etcd::LeaseGrantRequest;
use crate::proto::own::command::Action;
use crate::quorum::{Group, Policy, Scheme};
use crate::replica::planted::Bug;
use crate::store::Outcome;

#[test]
fn a_coordinator_that_loses_one_link_keeps_committing() {
    let mut world = started(1, pure(5));
    (world.sites[0].cut, world.sites[1].cut) = (Group::of([1]), Group::of([0]));
    for _ in 0..100 {
        assert!(world.put(2, "x", "1"));
        world.run_for(300);
    }
    assert_eq!(["takeover", "shrink", "regrowth"].map(|path| world.counted(path)), [1, 1, 0]);
}

#[test]
fn a_coordinator_that_sends_but_does_not_receive_is_replaced() {
    let mut world = started(2, pure(5));
    (1..5).for_each(|site| world.sites[site].cut = Group::of([0]));
    world.run_for(1500);
    for _ in 0..100 {
        assert!(world.put(2, "x", "1"));
        world.run_for(300);
    }
    assert_eq!(["takeover", "shrink", "regrowth"].map(|path| world.counted(path)), [2, 1, 0]);
}

#[test]
fn sites_lost_a_heartbeat_apart_bind_their_coordinator_to_no_shrink_unless_a_bug_is_planted() {
    let keeps_its_rule = |apart: u64| {
        let mut world = started(2, pure(3));
        world.sites[1].cut = Group::of([0]);
        world.run_for(apart);
        world.split(Group::of([0]));
        world.run_for(2000);
        assert!(world.put(2, "x", "1"));
        let charter = &world.replica(0).unwrap().ruling().unwrap().charter;
        charter.old.is_none() && charter.new.rule.update_sites().len() == 3
    };
    holds_only_without(Bug::ChangeCountsOnSilentSite, || [20, 100, 150].into_iter().all(keeps_its_rule));
}

#[test]
fn a_flapping_site_is_readmitted_only_once_it_is_steady() {
    let mut world = started(3, pure(5));
    for flap in 0..30 {
        world.split(if flap % 2 == 0 { Group::of([0]) } else { Group::EMPTY });
        world.run_for(1000);
        assert!(world.put(2, "x", "1"));
        world.run_for(1000);
    }
    assert_eq!(world.counted("takeover"), 2);
    assert!(world.counted("regrowth") <= 5, "{:?}", world.audit.counts);
    world.assert_whole();
}

#[test]
fn a_full_disk_acknowledges_nothing_unsaved_and_rejoins_unaided() {
    let mut hit_a_snapshot = false;
    for (moment, shrinking) in (0..150).flat_map(|moment| [(moment, false), (moment, true)]) {
        let mut world = World::new(moment, spec_of(5, pure(5)));
        (world.snapshot_bytes, world.audit.lines) = (200, Some(Vec::new()));
        heal(&mut world);
        world.run_for(2000);
        (0..5).for_each(|_| assert!(world.put(1, "early", "1")));
        world.run_for(200);
        let saved = snapshot::newest(&world.sites[0].folder).unwrap();
        if shrinking {
            world.kill(4);
        }
        (0..10).for_each(|key| world.request(1, key, put_request(&key.to_string(), "1", 0)));
        (0..moment).for_each(|_| _ = world.step(u64::MAX));
        world.sites[0].folder.set_full(true);
        world.run_for(6000);
        let acknowledged: Vec<u64> =
            world.replies.drain(..).filter(|reply| reply.1.is_ok()).map(|reply| reply.0).collect();
        assert!((0..3).any(|_| world.put(1, "late", "1")), "moment {moment}");
        assert!(saved.is_some() && snapshot::newest(&world.sites[0].folder).unwrap() >= saved);
        hit_a_snapshot |= world.said("a snapshot could not be written");
        world.sites[0].folder.set_full(false);
        world.start(4);
        world.assert_whole();
        acknowledged.iter().for_each(|key| assert!(world.get(0, &key.to_string()).is_some()));
    }
    assert!(hit_a_snapshot);
}

#[test]
fn a_damaged_copy_does_not_vote_until_a_peer_repairs_it() {
    let mut world = started(4, Policy::uniform(Scheme::Majority, 3, None).unwrap());
    world.kill(2);
    assert!(world.put(0, "x", "1"));
    world.run_for(500);
    [0, 1].into_iter().for_each(|site| world.kill(site));
    let name = crate::disk::Folder::list(&world.sites[1].folder).unwrap().remove(0);
    let mut log = world.sites[1].folder.contents(&name);
    log[50] ^= 1;
    world.sites[1].folder.replace(&name, log);
    world.audit.expects_damage = true;
    [1, 2].into_iter().for_each(|site| world.start(site));
    assert!(world.said(&format!("{name} is damaged at offset 32")));
    assert!(!world.put(1, "y", "1") && !world.put(2, "y", "1"));
    world.start(0);
    world.assert_whole();
    assert_eq!(world.get(1, "x").unwrap().0, "1");
}

#[test]
fn a_crash_at_any_step_of_applying_or_saving_counts_each_update_once() {
    for (fuse, victim) in (0..90).flat_map(|fuse| [(fuse, 0), (fuse, 2)]) {
        let mut world = World::new(fuse.into(), spec_of(3, pure(3)));
        (world.snapshot_bytes, world.tuning.held_bytes) = (300, 0);
        heal(&mut world);
        world.run_for(2000);
        world.sites[victim].folder.light_fuse(fuse);
        // A key's version counts the puts to it.
        for count in 1..=40 {
            while !world.put(1, "counter", "") && world.get(1, "counter").is_none_or(|found| found.1 < count) {}
        }
        world.assert_whole();
        assert_eq!(world.counted("copy reopened after a disk error"), 1);
        assert_eq!(world.get(victim, "counter").unwrap().1, 40);
    }
}

#[test]
fn a_write_acknowledged_by_one_site_survives_a_power_cut_at_that_instant() {
    for (seed, policy) in
        (0..20).flat_map(|seed| [(seed, pure(3)), (seed, Policy::weighted(vec![3, 1, 1], 3, 3).unwrap())])
    {
        let mut world = started(seed, policy);
        for site in [2, 1] {
            world.kill(site);
            world.run_for(1000);
        }
        assert!(world.put(0, "x", "1"));
        world.crash(0, 0.0);
        world.start(0);
        world.run_for(1000);
        assert_eq!(world.get(0, "x").unwrap().0, "1");
    }
}

#[test]
fn old_replies_to_a_read_round_never_answer_a_later_read() {
    for first_read_expires in [false, true] {
        let mut world = started(5, pure(5));
        assert!(world.put(0, "x", "1"));
        world.run_for(300);
        world.act(4, |node| node.request(1, get_request("x"), false));
        world.sites[4].paused_until = world.now + 3000;
        world.run_for(50);
        world.split(Group::of([4]));
        assert!(world.put(0, "x", "2"));
        for _ in 0..if first_read_expires { 30 } else { 0 } {
            world.act(4, |node| {
                node.advance(200);
                Ok(())
            });
        }
        world.act(4, |node| node.request(2, get_request("x"), false));
        world.run_for(10_000);
        let retry = world.replies.drain(..).find(|reply| reply.0 == 2).unwrap().1;
        assert!(retry.map_or(true, |reply| value(reply.answer).unwrap().0 == "2"));
    }
}

#[test]
fn a_lease_renewed_elsewhere_outlives_a_stalled_coordinator() {
    let mut world = started(6, pure(3));
    assert!(world.ask(1, Request::Update(Action::Grant(LeaseGrantRequest { id: 7, ttl: 10 })), 1000).unwrap().is_ok());
    assert!(world.ask(1, put_request("held", "1", 7), 1000).unwrap().is_ok());
    let end = world.now + 30_000;
    world.sites[0].stalled_until = end;
    let renews = |world: &mut World, site: usize| {
        let reply = world.ask(site, Request::Update(Action::Renew(7)), 5000).and_then(Result::ok);
        reply.is_some_and(|reply| matches!(reply.answer, Answer::Outcome(Outcome::Leased { ttl: 10, .. })))
    };
    while world.now < end - 6000 {
        assert!(renews(&mut world, 1) || renews(&mut world, 1));
        world.run_for(3000);
        assert!(world.coordinator().is_some_and(|site| site != 0));
        assert!(world.replica(0).unwrap().coordinator() != Some(world.sites[0].id));
    }
    assert!(renews(&mut world, 1));
    world.run_for(end + 500 - world.now);
    assert!(world.get(0, "held").is_some());
    world.run_for(12_000);
    assert_eq!(world.get(0, "held"), None);
}

#[test]
fn a_site_that_is_being_removed_learns_the_fate_of_its_updates() {
    let mut world = started(7, pure(3));
    let without_c = std::sync::Arc::new(spec_of(3, pure(2)));
    world.act(0, |node| node.handle(crate::node::Event::Want(without_c)));
    let mut sent = 0;
    while world.replica(2).unwrap().ruling().unwrap().charter.lists(world.sites[2].id) {
        sent += 1;
        world.request(2, sent, put_request("x", "1", 0));
        world.run_for(1);
        assert!(sent < 1000);
    }
    world.run_for(6000);
    assert_eq!(world.replies.iter().filter(|reply| reply.1.is_ok()).count() as u64, sent);
}

/// Three sites that keep no records in memory, and send few at a time.
fn frugal(snapshot_bytes: u64) -> World {
    let mut world = World::new(8, spec_of(3, Policy::uniform(Scheme::Majority, 3, None).unwrap()));
    (world.snapshot_bytes, world.tuning.held_bytes, world.tuning.message_bytes) = (snapshot_bytes, 0, 100);
    world.climate.delay = 1;
    heal(&mut world);
    world.run_for(2000);
    world
}

#[test]
fn a_site_a_little_behind_needs_no_snapshot_unless_the_log_is_damaged() {
    for damaged in [false, true] {
        let mut world = frugal(4000);
        world.sites[2].stalled_until = world.now + 450;
        let folder = world.sites[0].folder.clone();
        while snapshot::newest(&folder).unwrap().is_none() {
            assert!(world.put(0, "x", &format!("{:0200}", world.replica(0).unwrap().commit())));
        }
        world.run_for(100);
        assert!(world.now < world.sites[2].stalled_until);
        world.audit.expects_damage = damaged;
        for name in
            crate::disk::Folder::list(&folder).unwrap().iter().filter(|name| damaged && name.starts_with("log-"))
        {
            let (file, value) = (
                crate::disk::Folder::open(&folder, name).unwrap(),
                format!("{:0200}", snapshot::newest(&folder).unwrap().unwrap() - 2),
            );
            let place = folder.contents(name).windows(200).position(|found| found == value.as_bytes());
            // Just before the value, which the store points to.
            place.into_iter().for_each(|at| file.write_at(at as u64 - 1, b"!").unwrap());
        }
        world.assert_whole();
        assert_eq!(world.counted("snapshot installed"), u64::from(damaged));
        assert_eq!(Some(world.replica(0).unwrap().floor()), snapshot::newest(&folder).unwrap());
    }
}

#[test]
fn a_site_catches_up_while_each_batch_is_larger_than_a_message() {
    let mut world = frugal(1 << 30);
    world.kill(2);
    for round in 0..1000 {
        if round == 100 {
            world.start(2);
        }
        (0..4).for_each(|caller| world.request(0, caller, put_request("x", &"v".repeat(100), 0)));
        world.run_for(5);
    }
    let [ahead, behind] = [0, 2].map(|site| world.replica(site).unwrap().commit());
    assert!(ahead > 3900 && behind + 50 > ahead, "{behind} of {ahead}");
}

#[test]
fn sites_with_the_same_log_take_their_snapshots_at_different_times() {
    let mut world = frugal(18_000);
    let mut first = [None; 3];
    while first.contains(&None) {
        assert!(world.put(0, "x", &"v".repeat(200)));
        world.run_for(50);
        for (site, vn) in first.iter_mut().enumerate() {
            *vn = vn.or(snapshot::newest(&world.sites[site].folder).unwrap());
        }
    }
    assert!(first[2] < first[1] && first[1] < first[0], "{first:?}");
}

#[test]
fn a_replay_of_large_values_leaves_time_for_other_work() {
    let mut world = frugal(1 << 30);
    (0..20).for_each(|_| assert!(world.put(0, "x", &"v".repeat(512 << 10))));
    world.run_for(500);
    world.kill(2);
    world.start(2);
    let puts = |world: &World| world.node(2).unwrap().store().map_or(0, |store| store.revision() - 1);
    let mut steps = vec![0];
    while puts(&world) < 20 {
        world.step(u64::MAX);
        steps.push(puts(&world));
    }
    steps.dedup();
    assert_eq!(steps, [0, 8, 16, 20]);
}
