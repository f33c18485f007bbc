use super::*;
use crate::replica::*;
use crate::sim::{FakeFolder, damaged};
use std::sync::Arc;

fn record(term: u64, text: &str) -> Record {
    Record { term, body: Body::Update { origin: Serial { boot: 1, count: 1 }, command: text.to_owned().into() } }
}

fn open(folder: &FakeFolder) -> Result<(Log, Recovered), DiskError> {
    Log::open(Arc::new(folder.clone()), 1 << 16, Standing { identity: Identity(7), ..Standing::default() })
}

fn batch(first: u64, records: Vec<Record>) -> Batch {
    Batch { standing: Standing { identity: Identity(7), ..Standing::default() }, first, records, ..Batch::default() }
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
    let (folder, name, before, after) = two_batches();
    let changed: Vec<usize> = (0..after.len()).filter(|&at| before[at] != after[at]).collect();
    assert!(changed.len() > 20);
    for &at in &changed {
        let cut = [&after[..at], &before[at..]].concat();
        let zeroed = [&before[..=at], &after[at + 1..]].concat();
        for torn in [cut, zeroed] {
            folder.replace(&name, torn);
            let (mut log, found) = open(&folder).unwrap();
            assert_eq!(found.records, [record(1, "first")]);
            log.append(&batch(2, vec![record(2, "x")])).unwrap();
            assert_eq!(open(&folder).unwrap().1.records, [record(1, "first"), record(2, "x")]);
        }
    }
}

#[test]
fn a_bit_flipped_under_a_later_batch_is_damage_with_its_place() {
    let (folder, name, before, after) = two_batches();
    let last = before.iter().rposition(|&byte| byte != 0).unwrap();
    let mut harmless = 0;
    for at in 0..=last {
        let mut flipped = after.clone();
        flipped[at] ^= 1 << (at % 8);
        folder.replace(&name, flipped);
        match open(&folder) {
            Err(DiskError::Damaged { file, offset, .. }) => assert!(file == name && offset <= at as u64),
            Ok((_, found)) => {
                assert_eq!(found.records, [record(1, "first"), record(1, "second")]);
                harmless += 1;
            }
            Err(other) => panic!("{other}"),
        }
    }
    assert!(harmless < 8, "only padding may flip unnoticed");
}

#[test]
fn a_damaged_copy_is_kept_aside_and_takes_a_new_identity() {
    let (folder, name, _, mut bytes) = two_batches();
    bytes[50] ^= 1;
    folder.replace(&name, bytes.clone());
    let (_, found, damage) = Log::open_or_repair(&(Arc::new(folder.clone()) as _), 1 << 16, Identity(8)).unwrap();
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
    bytes[8] = 2;
    let check = crc32c::crc32c(&bytes[..12]);
    bytes[12..16].copy_from_slice(&check.to_le_bytes());
    folder.replace(&name, bytes);
    assert!(matches!(open(&folder), Err(DiskError::TooNew { version: 2, .. })));
}

#[test]
fn damaged_logs_give_an_error_or_a_prefix() {
    let mut random = fastrand::Rng::with_seed(5);
    for _ in 0..3000 {
        let (folder, name, _, bytes) = two_batches();
        folder.replace(&name, [damaged(&mut random, &bytes[..200]), bytes[200..].to_vec()].concat());
        if let Ok((_, found)) = open(&folder) {
            assert!([record(1, "first"), record(1, "second")].starts_with(&found.records));
        }
    }
}
