use super::*;
use crate::disk::snapshot::{Sections, Writer};
use crate::proto::etcd::{request_op::Request, watch_request::RequestUnion, *};
use crate::proto::own::{Expiry, command::Action};
use crate::replica::{Base, Freshness};

fn put(key: &str, value: &str) -> PutRequest {
    PutRequest { key: key.to_owned().into(), value: value.to_owned().into(), ..Default::default() }
}

fn delete(key: &str, end: &str) -> DeleteRangeRequest {
    DeleteRangeRequest { key: key.to_owned().into(), range_end: end.to_owned().into(), prev_kv: false }
}

fn txn(requests: Vec<Request>) -> TxnRequest {
    TxnRequest {
        success: requests.into_iter().map(|request| RequestOp { request: Some(request) }).collect(),
        ..Default::default()
    }
}

fn apply(store: &mut Store, action: Action) -> Result<Outcome, KvError> {
    store.apply(&action, Freshness { term: 1, vn: 1 }, false, &mut |_, _| {}).unwrap()
}

fn everything(store: &Store, revision: i64) -> BTreeMap<Bytes, Bytes> {
    let request = RangeRequest { key: vec![0].into(), range_end: vec![0].into(), revision, ..Default::default() };
    store.range(&request).unwrap().unwrap().complete().unwrap().kvs.into_iter().map(|kv| (kv.key, kv.value)).collect()
}

fn saved(store: &Store) -> Vec<u8> {
    let mut writer = Writer::new(Vec::new(), &Base::default()).unwrap();
    store.image().write(&mut writer).unwrap();
    writer.finish().unwrap()
}

fn loaded(bytes: &[u8]) -> Result<Store, crate::disk::DiskError> {
    Store::load(&mut Sections::open("snapshot", bytes)?.1, MemoryBackends.fresh())
}

#[test]
fn every_kept_revision_reads_as_a_plain_map_did_through_compactions_and_snapshots() {
    let mut random = fastrand::Rng::with_seed(6);
    let (mut store, mut states) = (Store::new(MemoryBackends.fresh()), vec![BTreeMap::<Bytes, Bytes>::new(); 2]);
    for _ in 0..3000 {
        let (key, mut state) = (format!("k{}", random.u32(..300)), states.last().unwrap().clone());
        match random.u32(..100) {
            0 => store = loaded(&saved(&store)).unwrap(),
            1..4 => drop(apply(&mut store, Action::Compact(states.len() as i64 - random.i64(1..60)))),
            4..10 => drop(store.sweep(0).unwrap()),
            10..25 => {
                state.remove(key.as_bytes());
                apply(&mut store, Action::Delete(delete(&key, ""))).unwrap();
            }
            _ => {
                let value = "v".repeat(random.usize(..600));
                state.insert(key.clone().into(), value.clone().into());
                apply(&mut store, Action::Put(put(&key, &value))).unwrap();
            }
        }
        if store.revision() as usize == states.len() {
            states.push(state);
        }
        let revision = random.i64(store.compacted().max(1)..=store.revision());
        assert_eq!(everything(&store, revision), states[revision as usize]);
    }
    apply(&mut store, Action::Delete(delete("\0", "\0"))).unwrap();
    apply(&mut store, Action::Put(put("last", ""))).unwrap();
    let revision = store.revision();
    apply(&mut store, Action::Compact(revision)).unwrap();
    while store.sweep(0).unwrap() {}
    assert!(store.index.len() == 1 && store.size() < 30 && store.pages.infos().len() == 1);
}

#[test]
fn a_put_that_needs_a_key_deleted_in_the_same_transaction_is_refused() {
    let both = |put| Action::Txn(txn(vec![Request::RequestDeleteRange(delete("a", "\0")), Request::RequestPut(put)]));
    assert_eq!(check_command(&both(put("b", "1"))), Ok(()));
    assert_eq!(check_command(&both(PutRequest { ignore_lease: true, ..put("b", "1") })), Err(KvError::DuplicateKey));
}

#[test]
fn an_expiry_is_void_after_a_renewal_or_in_another_term() {
    let mut store = Store::new(MemoryBackends.fresh());
    apply(&mut store, Action::Grant(LeaseGrantRequest { id: 5, ttl: 9 })).unwrap();
    for (renewed, term, leases) in [(0, 1, 1), (1, 2, 1), (1, 1, 0)] {
        apply(&mut store, Action::Expire(Expiry { lease: 5, renewed, term })).unwrap();
        assert_eq!(store.leases().len(), leases);
    }
}

#[test]
fn the_tail_touches_a_read_through_ranges_branches_and_leases() {
    let read = txn(vec![Request::RequestRange(RangeRequest { key: "m".into(), ..Default::default() })]);
    let touches = |update| may_touch(&update, &read, &|lease, span| lease == 5 && span.contains(b"m"));
    let otherwise = TxnRequest { failure: txn(vec![Request::RequestPut(put("m", ""))]).success, ..Default::default() };
    assert!(touches(Action::Delete(delete("a", "z"))) && touches(Action::Txn(otherwise)) && touches(Action::Revoke(5)));
    assert!(
        !touches(Action::Delete(delete("a", "m")))
            && !touches(Action::Put(put("n", "")))
            && !touches(Action::Revoke(6))
    );
}

#[test]
fn a_watch_wakes_for_exactly_the_keys_in_its_range() {
    let mut random = fastrand::Rng::with_seed(7);
    let mut word = |least| (0..random.usize(least..4)).map(|_| [0, 1, 2, 255][random.usize(..4)]).collect::<Bytes>();
    for _ in 0..5000 {
        let (create, key) = (WatchCreateRequest { key: word(1), range_end: word(0), ..Default::default() }, word(1));
        let inside = Span::new(&create.key, &create.range_end).contains(&key);
        let mut watches = Watches::default();
        watches.request(1, WatchRequest { request_union: Some(RequestUnion::CreateRequest(create)) }, 1);
        watches.changed(&key, 2);
        assert_eq!(watches.take_woken().len(), usize::from(inside));
        watches.close(1);
        assert!(watches.count() == 0);
    }
}

#[test]
fn damaged_snapshots_give_an_error_or_the_same_store() {
    let mut random = fastrand::Rng::with_seed(8);
    let mut store = Store::new(MemoryBackends.fresh());
    (0..200).for_each(|key| drop(apply(&mut store, Action::Put(put(&key.to_string(), "some value")))));
    let (bytes, mut refused) = (saved(&store), 0);
    for _ in 0..2000 {
        match loaded(&crate::sim::damaged(&mut random, &bytes)) {
            Ok(found) => assert_eq!(everything(&found, 0), everything(&store, 0)),
            Err(_) => refused += 1,
        }
    }
    assert!(refused > 1800);
}

#[test]
fn half_dead_pages_are_rewritten_only_once_they_waste_a_quarter_of_the_store() {
    let mut store = Store::new(MemoryBackends.fresh());
    // Ten of these fill a page.
    let fill = |key: u32| Action::Put(put(&format!("{key:04}"), &"v".repeat(380)));
    (0..1001).for_each(|key| drop(apply(&mut store, fill(key))));
    let pages: Vec<u64> = store.pages.infos().keys().copied().take(100).collect();
    for (thinned, rewritten) in [(0..25, 0), (25..40, 40)] {
        for page in thinned {
            apply(&mut store, Action::Delete(delete(&format!("{page:03}0"), &format!("{page:03}6")))).unwrap();
        }
        let revision = store.revision() + 1;
        apply(&mut store, fill(1000)).unwrap();
        apply(&mut store, Action::Compact(revision)).unwrap();
        while store.sweep(0).unwrap() {}
        assert_eq!(pages.iter().filter(|&&page| store.pages.read(page).unwrap().len() < 2000).count(), rewritten);
    }
}

#[test]
fn sweeping_keeps_up_with_batches_of_any_size() {
    let (mut store, value) = (Store::new(MemoryBackends.fresh()), "v".repeat(64 << 10));
    for _ in 0..50 {
        (0..8).for_each(|key| drop(apply(&mut store, Action::Put(put(&key.to_string(), &value)))));
        let revision = store.revision();
        apply(&mut store, Action::Compact(revision)).unwrap();
        store.sweep(8 * value.len()).unwrap();
        assert!(store.pages.infos().len() <= 9);
    }
}
