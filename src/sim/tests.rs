use super::run;
use crate::replica::planted::{Bug, PLANTED};
use crate::replica::{Letter, Replica, SiteId};
use std::collections::BTreeMap;

/// Shows `look` the letters of a short run with a takeover, each with the replica that is about to get it.
pub fn with_letters(seed: u64, mut look: impl FnMut(SiteId, &Letter, &Replica)) {
    let policy = super::random_policy(&mut fastrand::Rng::with_seed(seed), 3);
    let mut world = super::world::World::new(seed, super::random::spec_of(3, policy));
    world.tuning.listen = 0;
    let mut clients = super::clients::Clients::new(&mut world);
    for round in 0..40 {
        match round % 20 {
            0 => super::faults::heal(&mut world),
            10 => world.kill(0),
            _ => clients.send(&mut world),
        }
        let limit = world.now + 60;
        while world.step(limit) {
            world.next_letter().map(|(from, to, letter)| world.replica(to).map(|replica| look(from, letter, replica)));
        }
    }
}

#[test]
fn a_batch_of_seeds_is_clean_and_reaches_the_rare_paths() {
    let mut counts: BTreeMap<&str, u64> = BTreeMap::new();
    for seed in 0..600 {
        let audit = run(seed, None, false);
        assert_eq!(audit.violation, None, "seed {seed}");
        audit.counts.into_iter().for_each(|(path, count)| *counts.entry(path).or_default() += count);
    }
    for path in [
        "shrink",
        "regrowth",
        "change of policy",
        "joint change inherited",
        "rule record overwritten",
        "snapshot installed",
        "catch-up from the log",
        "new disk admitted",
        "damaged copy set aside",
        "read past an unapplied tail",
        "second copy given up",
        "watch overtaken by compaction",
        "lease ran out",
        "outcome unknown",
        "handover",
        "command applied in slices",
        "version raised",
        "rollback noticed",
        "bad log replaced",
        "bad snapshot replaced",
        "state fetched anew",
        "pages rebuilt",
        "snapshot saved",
        "snapshot shelved",
        "bad value found",
        "scrub pass",
        "copies compared",
        "records shed",
        "witness made a data site",
        "coordinator lost beside a witness",
        "coordination moved to a preferred site",
    ] {
        assert!(counts.get(path).is_some_and(|&count| count > 0), "{path} was never reached: {counts:?}");
    }
}

/// A spare whose head rots, a witness's second bad block, and a bad segment that holds overwritten records.
#[test]
fn seeds_that_reach_rare_damage_are_clean() {
    for seed in [5206, 7861, 3583, 7755, 45100, 8285, 37263, 46544, 53909, 61203] {
        assert_eq!(run(seed, None, false).violation, None, "seed {seed}");
    }
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..20 {
        let (first, again) = (run(seed, None, true), run(seed, None, true));
        assert!(first.lines.as_ref().unwrap().len() > 5);
        assert_eq!((first.lines, first.counts), (again.lines, again.counts));
    }
}

/// By a promise of safety, and not merely by a cluster that stalls.
fn is_caught(bug: Bug) {
    is_caught_by(bug, |violation| !violation.contains("did not"));
}

fn is_caught_by(bug: Bug, is_meant: impl Fn(&str) -> bool) {
    PLANTED.set(Some(bug));
    let broken = |seed| run(seed, None, false).violation.is_some_and(|broken| is_meant(&broken.0));
    let seed = (0..20_000).find(|&seed| broken(seed)).expect("no seed broke the promise");
    println!(
        "{bug:?} is caught by seed {seed}: {}",
        run(seed, None, false).violation.unwrap().0.lines().next().unwrap()
    );
    PLANTED.set(None);
    assert_eq!(run(seed, None, false).violation, None);
}

#[test]
fn planted_read_during_a_command_is_caught() {
    is_caught(Bug::ReadDuringCommand);
}

#[test]
fn planted_no_joint_step_is_caught() {
    is_caught(Bug::NoJointStep);
}

#[test]
fn planted_no_joint_step_for_one_site_is_caught() {
    is_caught(Bug::NoJointStepForOneSite);
}

#[test]
fn planted_takeover_by_a_write_quorum_is_caught() {
    is_caught(Bug::TakeoverByWriteQuorum);
}

#[test]
fn planted_read_by_the_readers_rule_is_caught() {
    is_caught(Bug::ReadByOwnRule);
}

#[test]
fn planted_change_before_the_last_commits_is_caught() {
    is_caught(Bug::ChangeBeforeCommit);
}

#[test]
fn planted_acknowledgement_before_the_sync_is_caught() {
    is_caught(Bug::AckBeforeSync);
}

#[test]
fn planted_upgrade_without_every_site_is_caught() {
    is_caught(Bug::UpgradeWithoutEverySite);
}

#[test]
fn planted_log_without_an_end_mark_is_caught() {
    is_caught(Bug::IgnoreEndMark);
}

#[test]
fn planted_frames_that_share_blocks_are_caught() {
    is_caught(Bug::FramesShareBlocks);
}

#[test]
fn planted_reuse_of_a_segment_that_holds_values_is_caught() {
    is_caught(Bug::ReuseSegmentWithValues);
}

#[test]
fn planted_snapshot_that_lists_unsynced_packs_is_caught() {
    is_caught(Bug::ListUnsyncedPacks);
}

#[test]
fn planted_commit_without_its_copies_is_caught() {
    is_caught(Bug::CommitWithoutCopies);
}

#[test]
fn planted_witness_offered_an_unsynced_position_is_caught() {
    is_caught_by(Bug::VouchBeforeSync, |violation| violation.contains("has seen updates that no site"));
}

#[test]
fn planted_witness_ahead_of_a_healthy_site_is_caught() {
    is_caught_by(Bug::VouchAheadOfData, |violation| violation.contains("barred the healthy sites"));
}

#[test]
fn planted_witness_that_moves_back_is_caught() {
    is_caught(Bug::WitnessMovesBack);
}
