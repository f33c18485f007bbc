//! Copies that write a value once, each as a story on the simulator.

use super::disk::Harm;
use super::random::spec_of;
use super::stories::{find, get_request, harm, majority, pure, started_with, value, with_snapshots};
use super::world::World;
use crate::disk::Folder;
use crate::node::{Answer, Event, Request, offline};
use crate::proto::own::command::Action;
use crate::store::{MemoryBackends, Outcome};
use std::sync::Arc;

/// The files of a site that hold these bytes.
fn holders(world: &World, site: usize, bytes: &str) -> Vec<String> {
    let folder = &world.sites[site].folder;
    let holds = |name: &String| folder.contents(name).windows(bytes.len()).any(|found| found == bytes.as_bytes());
    folder.names().into_iter().filter(holds).collect()
}

fn bytes_in(world: &World, site: usize, prefixes: &[&str]) -> u64 {
    let folder = &world.sites[site].folder;
    let names = folder.names().into_iter().filter(|name| prefixes.iter().any(|prefix| name.starts_with(prefix)));
    names.map(|name| folder.open(&name).unwrap().size().unwrap()).sum()
}

fn value_of(key: usize, round: usize) -> String {
    format!("<{key}.{round}>{:2000}", "")
}

fn fill(world: &mut World, keys: impl IntoIterator<Item = usize>, round: usize) {
    for key in keys {
        assert!(world.put(0, &format!("k{key}"), &value_of(key, round)));
    }
}

fn compact(world: &mut World) {
    let revision = world.node(0).unwrap().store().unwrap().revision();
    assert!(matches!(world.ask(0, Request::Update(Action::Compact(revision)), 1000), Some(Ok(_))));
}

fn restart_all(world: &mut World) {
    world.all().sites().for_each(|site| world.crash(site, 0.0));
    world.all().sites().for_each(|site| world.start(site));
    world.run_for(3000);
}

#[test]
fn a_large_value_stays_where_it_was_synced_through_snapshots_and_power_cuts() {
    let mut world = with_snapshots(majority(3));
    fill(&mut world, 0..200, 0);
    restart_all(&mut world);
    for site in 0..3 {
        let places: Vec<Vec<String>> = (20..180).map(|key| holders(&world, site, &format!("<{key}.0>"))).collect();
        let in_place = places.iter().filter(|files| files.len() == 1 && files[0].starts_with("values-")).count();
        assert!(in_place > 120 && places.iter().all(|files| files.len() <= 2), "{places:?}");
        assert!(bytes_in(&world, site, &["snapshot-"]) < 4000);
        assert!((0..200).all(|key| world.get(site, &format!("k{key}")).unwrap().0 == value_of(key, 0)));
    }
}

#[test]
fn files_that_are_mostly_dead_are_given_up_but_not_under_a_reader() {
    let mut world = with_snapshots(majority(3));
    fill(&mut world, 0..100, 0);
    let store = world.node(0).unwrap().store().unwrap();
    let (before, reader) = (store.hashable(0).unwrap().digest().unwrap(), store.hashable(0).unwrap());
    let (mut random, mut latest) = (fastrand::Rng::with_seed(1), [0; 100]);
    let mut overwrite = |world: &mut World, rounds: std::ops::Range<usize>| {
        for round in rounds {
            let key = random.usize(..100);
            fill(world, [key], round);
            latest[key] = round;
            compact(world);
        }
    };
    overwrite(&mut world, 1..600);
    let taken = |world: &World, site: usize| bytes_in(world, site, &["values-", "pack-"]);
    assert!(taken(&world, 0) > 5 * 200_000 && taken(&world, 1) < 2 * 200_000 + 50_000, "{}", taken(&world, 1));
    assert_eq!(reader.digest().unwrap(), before);
    overwrite(&mut world, 600..650);
    assert!(taken(&world, 0) < 2 * 200_000 + 50_000, "{}", taken(&world, 0));
    restart_all(&mut world);
    assert!((0..100).all(|key| world.get(0, &format!("k{key}")).unwrap().0 == value_of(key, latest[key])));
}

#[test]
fn a_bad_value_or_page_is_fetched_from_another_site_and_costs_no_identity() {
    for (prefix, bytes) in [("values-", "<30.0>"), ("pack-", "k30"), ("log-", "<last>")] {
        for kind in [Harm::Garble, Harm::Unreadable, Harm::CutShort, Harm::Delete] {
            let mut world = with_snapshots(majority(3));
            fill(&mut world, 0..60, 0);
            assert!(world.put(0, "last", &format!("{:300}<last>{:300}", "", "")));
            world.run_for(500);
            let place = find(&world, 1, prefix, bytes);
            harm(&mut world, 1, place, kind);
            world.run_for(8000);
            world.assert_whole();
            // A file that is open can still be read when its name is gone, and a snapshot then saves what it holds.
            let cure = if (prefix, kind) == ("log-", Harm::Delete) { "bad log replaced" } else { "bad value found" };
            assert!(world.counted(cure) > 0, "{kind:?} in {prefix}");
            restart_all(&mut world);
            assert_eq!(world.get(1, "k30").unwrap().0, value_of(30, 0));
            assert_eq!(world.counted("new disk admitted"), 0, "{kind:?} in {prefix}");
        }
    }
}

#[test]
fn a_last_survivor_names_a_bad_value_serves_the_rest_and_fills_the_others_once_that_key_is_written_again() {
    for prefix in ["values-", "log-"] {
        let mut world = with_snapshots(pure(3));
        fill(&mut world, 0..60, 0);
        for site in [2, 1] {
            world.kill(site);
            world.run_for(2000);
        }
        let lies_there = |world: &World, key: usize| matches!(&holders(world, 0, &format!("<{key}.0>"))[..], [file] if file.starts_with(prefix));
        let mut key = 30;
        while !lies_there(&world, key) {
            key = if prefix == "log-" { key.max(59) + 1 } else { key + 1 };
            assert!(key < 100);
            fill(&mut world, (key >= 60).then_some(key), 0);
        }
        let place = find(&world, 0, prefix, &format!("<{key}.0>"));
        harm(&mut world, 0, (place.0, place.1 + 1), Harm::Garble);
        let refusal = world.ask(0, get_request(&format!("k{key}")), 1000).unwrap().err().unwrap();
        assert!(format!("{refusal:?}").contains(&format!("k{key}")), "{refusal:?}");
        fill(&mut world, 100..130, 0);
        world.run_for(30_000);
        world.kill(0);
        world.start(0);
        world.run_for(3000);
        assert_eq!(world.get(0, "k129").unwrap().0, value_of(129, 0));

        let folder: Arc<dyn Folder> = Arc::new(world.sites[0].folder.copy());
        let salvage = offline::salvage(folder, &MemoryBackends).unwrap();
        assert_eq!(salvage.lost, [format!("k{key}")]);
        offline::write_backup(std::io::sink(), &salvage.base, &salvage.store.image()).unwrap();

        // They are too far behind to send a state that it could take, and it cannot send them a whole one.
        world.start(1);
        world.start(2);
        world.run_for(30_000);
        while world.node(0).unwrap().store().is_some() {
            world.run_for(100);
            assert!(world.now < 120_000);
        }
        assert!(world.node(0).unwrap().troubles()[0].contains(&format!("k{key}")));
        while world.node(0).unwrap().store().is_none() {
            world.run_for(100);
        }
        fill(&mut world, [key], 1);
        compact(&mut world);
        world.run_for(30_000);
        world.assert_whole();
        assert_eq!(world.get(1, "k129").unwrap().0, value_of(129, 0));
        assert_eq!(world.counted("damaged copy set aside"), 0);
    }
}

#[test]
fn a_site_that_was_away_for_less_than_the_store_holds_catches_up_from_the_log() {
    for (missed, snapshots) in [(60, 0), (400, 1)] {
        let mut world = with_snapshots(majority(3));
        fill(&mut world, 0..100, 0);
        world.run_for(500);
        world.kill(2);
        for round in 0..missed {
            fill(&mut world, [round % 100], round);
            compact(&mut world);
        }
        world.start(2);
        world.assert_whole();
        assert_eq!(world.counted("snapshot installed"), snapshots);
        fill(&mut world, 0..20, 1);
        assert!(bytes_in(&world, 0, &["log-"]) < 150_000);
    }
}

#[test]
fn with_fewer_than_three_copies_left_each_takes_its_values_back_and_mends_itself() {
    let mut world = with_snapshots(majority(3));
    fill(&mut world, 0..60, 0);
    world.act(0, |node| node.handle(Event::Want(Arc::new(spec_of(3, majority(1))))));
    world.run_for(8000);
    fill(&mut world, 100..130, 0);
    world.run_for(8000);
    assert_eq!(bytes_in(&world, 0, &["values-", "pack-"]), 0);
    let place = find(&world, 0, "snapshot-", "<30.0>");
    harm(&mut world, 0, place, Harm::Garble);
    world.run_for(10_000);
    restart_all(&mut world);
    assert!((0..60).all(|key| world.get(0, &format!("k{key}")).unwrap().0 == value_of(key, 0)));
}

#[test]
fn a_log_that_outruns_its_snapshot_is_slowed_until_that_is_written_and_no_write_fails() {
    let mut world = with_snapshots(majority(3));
    let time_to_fill = |world: &mut World, round: usize| {
        let began = world.now;
        fill(world, 0..20, round);
        world.now - began
    };
    let unhindered = time_to_fill(&mut world, 0);
    let until = world.now + 10_000;
    world.sites.iter_mut().for_each(|site| site.archive_stalled_until = until);
    time_to_fill(&mut world, 1);
    let slowed = time_to_fill(&mut world, 2);
    assert!(unhindered < 500 && (20 * 150..20 * 200).contains(&slowed), "{unhindered} ms, then {slowed}");
    world.run_for(until - world.now + 100);
    assert!(time_to_fill(&mut world, 3) < 500);
}

#[test]
fn a_get_that_would_wait_for_the_disk_is_put_off_and_sees_the_store_as_it_was() {
    let mut world = with_snapshots(majority(3));
    fill(&mut world, 0..40, 0);
    let get_all = |world: &mut World| -> Vec<Answer> {
        (0..40).map(|key| world.ask(1, get_request(&format!("k{key}")), 1000).unwrap().unwrap().answer).collect()
    };
    let is_put_off = |answer: &&Answer| matches!(answer, Answer::Outcome(Outcome::Deferred(_)));
    assert_eq!(get_all(&mut world).iter().filter(is_put_off).count(), 0);
    restart_all(&mut world);
    let answers = get_all(&mut world);
    assert!((10..40).contains(&answers.iter().filter(is_put_off).count()));
    fill(&mut world, 0..40, 1);
    compact(&mut world);
    fill(&mut world, 0..40, 2);
    assert!(answers.into_iter().enumerate().all(|(key, answer)| value(answer).unwrap().0 == value_of(key, 0)));
}

#[test]
fn a_download_that_a_crash_cut_short_takes_no_space_after_the_next_start() {
    let mut world = with_snapshots(majority(3));
    world.kill(2);
    world.sites[2].folder.replace("incoming.tmp", vec![1; 5000]);
    world.start(2);
    world.run_for(100);
    assert_eq!(bytes_in(&world, 2, &["incoming"]), 0);
}

#[test]
fn the_history_stays_near_its_limit_however_fast_it_is_written() {
    let mut spec = spec_of(1, majority(1));
    spec.limits.history_size = 8 << 20;
    let (mut world, value, mut most) = (started_with(1, spec), "v".repeat(1 << 20), 0);
    let began = world.now;
    for _ in 0..45 {
        assert!(world.put(0, "k", &value));
        let store = world.node(0).unwrap().store().unwrap();
        most = most.max(store.revision() - store.compacted());
    }
    assert!(world.now - began < 250 && most <= 26, "{most} MiB in {} ms", world.now - began);
}
