use super::segment::{self, Head};
use super::{
    DiskError, Folder, Log, Opening, RealFolder, Retired, blob, freeing, marks, open_or_repair, set_aside, snapshot,
    spares,
};
use crate::replica::*;
use crate::sim::{BLOCK, Call, FakeFolder, Harm, damaged};
use std::sync::Arc;

fn record(term: u64, text: &str) -> Record {
    Record { term, body: Body::Update { origin: Serial { boot: 1, count: 1 }, command: text.to_owned().into() } }
}

fn open(folder: &FakeFolder) -> Result<(Log, Recovered), DiskError> {
    Log::open(Arc::new(folder.clone()), 1 << 16, standing(7), Opening::AsFound)
}

fn standing(identity: u64) -> Standing {
    Standing { identity: Identity(identity), ..Standing::default() }
}

fn repair(folder: &FakeFolder) -> Result<(Log, Recovered, Option<DiskError>), DiskError> {
    open_or_repair(&(Arc::new(folder.clone()) as _), 1 << 16, standing(8), Opening::AsFound)
}

fn batch(first: u64, records: Vec<Record>) -> Batch {
    Batch { standing: standing(7), first, records, ..Batch::default() }
}

/// A log of two batches, with the file's bytes before and after the second.
fn two_batches() -> (FakeFolder, String, Vec<u8>, Vec<u8>) {
    let folder = FakeFolder::default();
    let (mut log, _) = open(&folder).unwrap();
    log.append(&batch(1, vec![record(1, "first")])).unwrap();
    let name = folder.list().unwrap().remove(0);
    let before = folder.contents(&name);
    log.append(&batch(2, vec![record(1, "second")])).unwrap();
    let after = folder.contents(&name);
    (folder, name, before, after)
}

#[test]
fn a_tail_torn_at_any_byte_is_dropped() {
    let (_, name, before, after) = two_batches();
    let changed: Vec<usize> = (0..after.len()).filter(|&at| before[at] != after[at]).collect();
    assert!(changed.len() > 20);
    for &at in &changed {
        let cut = [&after[..at], &before[at..]].concat();
        let zeroed = [&before[..=at], &after[at + 1..]].concat();
        for torn in [cut, zeroed] {
            // The marks are written after the sync, so they are as they were before the batch.
            let folder = FakeFolder::default();
            open(&folder).unwrap().0.append(&batch(1, vec![record(1, "first")])).unwrap();
            folder.replace(&name, torn);
            let (mut log, found) = open(&folder).unwrap();
            assert_eq!(found.records, [record(1, "first")]);
            log.append(&batch(2, vec![record(2, "x")])).unwrap();
            assert_eq!(open(&folder).unwrap().1.records, [record(1, "first"), record(2, "x")]);
        }
    }
}

#[test]
fn a_bit_flipped_in_any_synced_batch_is_damage_with_its_place() {
    let (folder, name, _, after) = two_batches();
    for at in 0..3 * BLOCK {
        let mut flipped = after.clone();
        flipped[at] ^= 1 << (at % 8);
        folder.replace(&name, flipped);
        assert!(
            matches!(open(&folder), Err(DiskError::Damaged { file, offset, .. }) if file == name && offset <= at as u64)
        );
    }
}

#[test]
fn a_damaged_copy_is_kept_aside_and_takes_a_new_identity() {
    let (folder, name, _, mut bytes) = two_batches();
    bytes[50] ^= 1;
    folder.replace(&name, bytes.clone());
    let (_, found, damage) = repair(&folder).unwrap();
    assert!(damage.unwrap().to_string().contains("log-000000000001 is damaged at offset 32"));
    assert!(found.standing.identity == Identity(8) && found.standing.repairing && found.records.is_empty());
    assert_eq!(folder.contents(&format!("damaged-{name}")), bytes);
}

#[test]
fn a_snapshot_keeps_the_log_after_it_only_if_that_matches() {
    for (term, kept) in [(1, vec![record(1, "second")]), (2, vec![])] {
        let (folder, ..) = two_batches();
        let base = Base { at: Freshness { term, vn: 1 }, ..Base::default() };
        snapshot::save(&folder, &snapshot::name(1), &base, |_| Ok(())).unwrap();
        assert_eq!(open(&folder).unwrap().1.records, kept);
        assert_eq!(open(&folder).unwrap().1.records, kept);
        folder.remove(&snapshot::name(1)).unwrap();
        assert!(matches!(open(&folder), Err(DiskError::Damaged { .. })));
    }
}

#[test]
fn fetch_gives_the_records_that_replaced_others() {
    let (folder, ..) = two_batches();
    let (mut log, _) = open(&folder).unwrap();
    log.append(&batch(3, vec![record(1, "third"), record(1, "lost")])).unwrap();
    log.append(&batch(4, vec![record(2, "fourth")])).unwrap();
    assert_eq!(log.fetch(2, 9, 1000).unwrap(), [record(1, "second"), record(1, "third"), record(2, "fourth")]);
}

#[test]
fn a_newer_format_is_refused_and_not_taken_for_damage() {
    let (folder, name, _, mut bytes) = two_batches();
    bytes[8] = 3;
    let check = crc32c::crc32c(&bytes[..12]);
    bytes[12..16].copy_from_slice(&check.to_le_bytes());
    folder.replace(&name, bytes);
    assert!(matches!(open(&folder), Err(DiskError::TooNew { version: 3, .. })));
}

#[test]
fn damaged_logs_give_an_error_or_every_record() {
    let mut random = fastrand::Rng::with_seed(5);
    for _ in 0..3000 {
        let (folder, name, _, bytes) = two_batches();
        folder.replace(&name, [damaged(&mut random, &bytes[..500]), bytes[500..].to_vec()].concat());
        if let Ok((_, found)) = open(&folder) {
            assert_eq!(found.records, [record(1, "first"), record(1, "second")]);
        }
    }
}

/// All are of one size, so that the frames of a reused segment line up with its old ones.
fn numbered_record(vn: u64) -> Record {
    record(1, &format!("{vn:03000}"))
}

/// Appends records up to `last`, with a snapshot after each hundredth. Counts those that were synced.
fn write_with_snapshots(folder: &FakeFolder, last: u64, synced: &mut u64) -> Result<(), DiskError> {
    let (mut log, found) = open(folder)?;
    let mut floor = found.base.at.vn;
    for vn in floor + found.records.len() as u64 + 1..=last {
        log.append(&Batch { floor, ..batch(vn, vec![numbered_record(vn)]) })?;
        *synced = vn;
        log.retire(floor).dispose(folder, |_| false);
        if vn % 100 == 0 {
            let base = Base { at: Freshness { term: 1, vn }, ..Base::default() };
            snapshot::save(folder, &snapshot::name(vn), &base, |_| Ok(()))?;
            floor = vn;
        }
    }
    Ok(())
}

/// The last position of the log, whose records must all be the right ones.
fn checked_end(folder: &FakeFolder) -> u64 {
    let (_, found) = open(folder).unwrap();
    assert!((found.base.at.vn + 1..).zip(&found.records).all(|(vn, record)| *record == numbered_record(vn)));
    found.base.at.vn + found.records.len() as u64
}

#[test]
fn retired_segments_are_written_again_and_their_old_frames_stay_dead() {
    let folder = FakeFolder::default();
    write_with_snapshots(&folder, 1050, &mut 0).unwrap();
    let newest = folder.contents(&segment::name(folder.numbered("log-").unwrap().pop().unwrap()));
    let frames = segment::scan("newest", Head::read("newest", &newest, newest.len() as u64).unwrap(), &newest).unwrap();
    assert!(
        newest[frames.last().map_or(segment::HEAD, |last| last.end)..].iter().any(|&byte| byte != 0),
        "it was made of a spare"
    );
    assert!(
        folder.list().unwrap().iter().filter(|name| !name.starts_with(snapshot::PREFIX)).count()
            <= 8 + marks::NAMES.len()
    );
    assert_eq!(checked_end(&folder), 1050);
}

#[test]
fn a_power_cut_at_any_step_of_reusing_segments_loses_nothing_synced() {
    let mut random = fastrand::Rng::with_seed(9);
    for (fuse, survival) in (0..240).flat_map(|fuse| [(fuse, 0.0), (fuse, 0.5), (fuse, 0.9)]) {
        let (folder, mut synced) = (FakeFolder::default(), 0);
        write_with_snapshots(&folder, 195, &mut synced).unwrap();
        folder.light_fuse(fuse);
        assert!(write_with_snapshots(&folder, 300, &mut synced).is_err());
        folder.cut_power(&mut random, survival);
        assert!((synced..=synced + 1).contains(&checked_end(&folder)), "fuse {fuse}");
        write_with_snapshots(&folder, 299, &mut synced).unwrap();
        assert_eq!(checked_end(&folder), 299);
    }
}

#[test]
fn only_so_many_spares_are_kept() {
    let folder = FakeFolder::default();
    (1..=30).for_each(|number| folder.replace(&segment::name(number), vec![1; if number == 2 { 7 } else { 8 }]));
    Retired { numbers: (1..=30).collect(), reusable: Some(8), kept: spares::KEPT }.dispose(&folder, |_| false);
    assert_eq!(folder.numbered("spare-").unwrap(), [1].into_iter().chain(3..=21).collect::<Vec<_>>());
    assert_eq!(folder.list().unwrap().len(), 20);
}

#[test]
fn a_retired_segment_never_takes_the_name_of_a_spare() {
    let folder = FakeFolder::default();
    folder.replace("spare-000000000005", vec![1; 8]);
    folder.replace(&segment::name(5), vec![2; 8]);
    Retired { numbers: vec![5], reusable: Some(8), kept: spares::KEPT }.dispose(&folder, |_| false);
    assert_eq!(folder.list().unwrap(), ["spare-000000000005"]);
    assert_eq!(folder.contents("spare-000000000005"), [1; 8]);
}

#[test]
fn a_copy_that_is_set_aside_leaves_no_spare() {
    let folder = FakeFolder::default();
    write_with_snapshots(&folder, 205, &mut 0).unwrap();
    assert!(!folder.numbered(spares::PREFIX).unwrap().is_empty());
    set_aside(&folder).unwrap();
    assert!(folder.list().unwrap().iter().all(|name| name.starts_with("damaged-")));
}

#[test]
fn a_frame_of_another_segment_is_never_fetched_and_ends_the_reuse_of_files() {
    let folder = FakeFolder::default();
    let (mut log, _) = open(&folder).unwrap();
    (200..300).for_each(|vn| _ = log.append(&batch(vn, vec![numbered_record(vn)])).unwrap());
    assert_eq!(log.fetch(200, 299, usize::MAX).unwrap().len(), 100);
    let [.., earlier, later, _, _] = folder.numbered("log-").unwrap()[..] else { panic!("too few segments") };
    folder.replace(&segment::name(later), folder.contents(&segment::name(earlier)));
    assert!(log.fetch(200, 299, usize::MAX).unwrap_err().to_string().contains("another batch"));
    log.retire(299).dispose(&folder, |_| false);
    assert_eq!(folder.numbered(spares::PREFIX).unwrap(), [0; 0]);
}

#[test]
fn a_damaged_blob_gives_an_error_or_its_bytes() {
    let (folder, mut random, mut refused) = (FakeFolder::default(), fastrand::Rng::with_seed(10), 0);
    blob::Writer::default().write(&folder, "page", &[7; 100]).unwrap();
    let whole = folder.contents("page");
    for _ in 0..1000 {
        folder.replace("page", damaged(&mut random, &whole));
        match blob::read(&folder, "page") {
            Ok(bytes) => assert_eq!(bytes[..], [7; 100]),
            Err(_) => refused += 1,
        }
    }
    assert!(refused > 900);
}

#[test]
fn a_removed_file_is_cut_down_only_if_it_has_no_other_name() {
    let scratch = tempfile::tempdir().unwrap();
    for (linked, left) in [(true, 9 << 20), (false, 4 << 20)] {
        let path = scratch.path().join("file");
        let file = std::fs::File::create(&path).unwrap();
        file.set_len(9 << 20).unwrap();
        linked.then(|| std::fs::hard_link(&path, scratch.path().join("backup")).unwrap());
        std::fs::remove_file(path).unwrap();
        freeing::free(scratch.path(), file.try_clone().unwrap()).unwrap();
        assert_eq!(file.metadata().unwrap().len(), left);
    }
}

/// A log of format 2 in several segments after a snapshot, at rest, and a copy of its folder from halfway.
fn grown() -> (FakeFolder, FakeFolder) {
    let (folder, mut earlier) = (FakeFolder::default(), FakeFolder::default());
    let (mut log, _) = open(&folder).unwrap();
    for vn in 1..=24 {
        let floor = if vn > 4 { 4 } else { 0 };
        log.append(&Batch { floor, version: SECOND_VERSION, ..batch(vn, vec![record(1, &format!("{vn:0200}"))]) })
            .unwrap();
        log.mark(Vec::new()).unwrap();
        if vn == 4 {
            let base = Base { at: Freshness { term: 1, vn }, ..Base::default() };
            snapshot::save(&folder, &snapshot::name(vn), &base, |_| Ok(())).unwrap();
        } else if vn == 20 {
            earlier = folder.copy();
        }
    }
    (folder, earlier)
}

#[test]
fn after_any_harm_to_any_block_and_the_loss_of_either_mark_a_copy_has_every_record_or_a_new_identity() {
    let ((whole, earlier), mut random, mut outcomes) = (grown(), fastrand::Rng::with_seed(1), [0; 2]);
    for name in whole.names() {
        for (block, harm) in (0..=whole.blocks_in_use(&name)).flat_map(|block| Harm::ALL.map(|harm| (block, harm))) {
            let folder = whole.copy();
            folder.harm(&name, block, harm, Some(&earlier), &mut random);
            if let Some(&mark) = marks::NAMES.get(random.usize(..3)) {
                folder.harm(mark, 0, Harm::Delete, None, &mut random);
            }
            let (_, found, _) = repair(&folder).unwrap();
            let is_itself = found.standing.identity == Identity(7);
            assert!(!is_itself || found.last().vn == 24, "{harm:?} in block {block} of {name}");
            outcomes[usize::from(is_itself)] += 1;
        }
    }
    assert!(outcomes.iter().all(|&count| count > 30), "{outcomes:?}");
}

#[test]
fn the_scrub_finds_whatever_would_keep_the_log_from_opening() {
    let (whole, earlier) = grown();
    let mut random = fastrand::Rng::with_seed(2);
    for name in whole.names().into_iter().filter(|name| name.starts_with(segment::PREFIX)) {
        for (block, harm) in (0..whole.blocks_in_use(&name)).flat_map(|block| Harm::ALL.map(|harm| (block, harm))) {
            let folder = whole.copy();
            let (mut log, _) = open(&folder).unwrap();
            folder.harm(&name, block, harm, Some(&earlier), &mut random);
            let opens = open(&folder.copy()).is_ok();
            let pass = std::iter::repeat_with(|| log.scrub(300)).find(|slice| !matches!(slice, Ok(false))).unwrap();
            // The rest are in a segment that was only made ahead of need.
            let is_unused =
                folder.numbered(segment::PREFIX).unwrap().last().is_some_and(|&last| segment::name(last) == name);
            assert!(
                opens || pass.is_err() || (is_unused && harm == Harm::Unreadable),
                "{harm:?} in block {block} of {name}"
            );
        }
    }
}

#[test]
fn a_log_that_has_lost_one_mark_is_itself_and_one_that_has_lost_both_keeps_its_records_as_a_new_disk() {
    for (lost, identity) in [(&marks::NAMES[..1], 7), (&marks::NAMES[1..], 7), (&marks::NAMES[..], 8)] {
        let (folder, _) = grown();
        lost.iter().for_each(|name| folder.remove(name).unwrap());
        let (_, found, damage) = repair(&folder).unwrap();
        assert!(damage.is_none() && found.standing.identity == Identity(identity) && found.last().vn == 24);
        assert_eq!(open(&folder).unwrap().1.standing.identity, Identity(identity));
    }
}

#[test]
fn a_mark_whose_sync_failed_still_shows_that_the_last_batch_is_lost_unless_a_bug_is_planted() {
    let (folder, _) = grown();
    let (mut log, _) = open(&folder).unwrap();
    log.append(&Batch { floor: 4, ..batch(25, vec![record(1, "last")]) }).unwrap();
    folder.set_failing(&[Call::Sync]);
    assert!(log.mark(Vec::new()).is_err());
    folder.mend();
    drop(log);
    let has_last = |name: &String| folder.contents(name).windows(4).any(|bytes| bytes == b"last");
    let name = folder.names().into_iter().find(has_last).unwrap();
    folder.harm(&name, folder.blocks_in_use(&name) - 1, Harm::Zero, None, &mut fastrand::Rng::with_seed(1));
    assert!(matches!(open(&folder), Err(DiskError::Damaged { .. })));
    planted::PLANTED.set(Some(planted::Bug::ForgetCachedEndMark));
    assert_eq!(open(&folder).unwrap().1.last().vn, 24);
}

#[test]
fn a_disk_that_fails_for_a_while_or_at_any_one_call_costs_no_copy() {
    let (whole, _) = grown();
    let faults = (0..120).map(Ok).chain([Call::Read, Call::Write, Call::Sync, Call::Name].map(Err));
    for fault in faults {
        let folder = whole.copy();
        match fault {
            Ok(calls) => folder.glitch(calls),
            Err(call) => folder.set_failing(&[call]),
        }
        assert!(repair(&folder).is_err() || fault.is_ok());
        folder.mend();
        let (_, found, damage) = repair(&folder).unwrap();
        assert!(damage.is_none() && found.standing.identity == Identity(7) && found.last().vn == 24, "{fault:?}");
    }
}

#[test]
fn files_and_folders_are_for_their_owner_alone() {
    use std::os::unix::fs::PermissionsExt;
    let scratch = tempfile::tempdir().unwrap();
    RealFolder::make(scratch.path().join("a/b")).unwrap().create("c").unwrap();
    let mode = |path| std::fs::metadata(scratch.path().join(path)).unwrap().permissions().mode() & 0o777;
    assert_eq!(["a", "a/b", "a/b/c"].map(mode), [0o700, 0o700, 0o600]);
}

#[test]
fn a_read_from_the_cache_gives_all_of_its_bytes_or_says_that_it_would_wait() {
    let scratch = tempfile::tempdir().unwrap();
    let (file, mut bytes) = (RealFolder(scratch.path().to_owned()).create("file").unwrap(), [0; 3]);
    file.write_at(0, b"abcde").unwrap();
    assert_eq!((file.read_if_cached(1, &mut bytes).unwrap(), &bytes), ((), b"bcd"));
    assert!(file.read_if_cached(3, &mut bytes).is_err());
}
