//! What the scripted runs have in common.

use super::disk::{BLOCK, Harm};
use super::faults::heal;
use super::random::spec_of;
use super::world::World;
use crate::config::Spec;
use crate::disk::snapshot;
use crate::node::{Answer, Request};
use crate::proto::etcd::{PutRequest, RangeRequest};
use crate::proto::own::command::Action;
use crate::quorum::{Policy, Scheme};
use crate::replica::planted::{Bug, PLANTED};
use crate::store::Outcome;

/// Runs a story that tells whether the promise held, as it is and with a bug planted.
pub fn holds_only_without(bug: Bug, story: impl Fn() -> bool) {
    assert!(story());
    PLANTED.set(Some(bug));
    let held = story();
    PLANTED.set(None);
    assert!(!held, "{bug:?} went unnoticed");
}

pub fn majority(size: usize) -> Policy {
    Policy::uniform(Scheme::Majority, size, None).unwrap()
}

pub fn pure(size: usize) -> Policy {
    Policy::uniform(Scheme::DynamicLinear, size, Some(1)).unwrap()
}

pub fn started(seed: u64, policy: Policy) -> World {
    started_with(seed, spec_of(policy.size(), policy))
}

pub fn started_with(seed: u64, spec: Spec) -> World {
    let mut world = World::new(seed, spec);
    world.audit.lines = Some(Vec::new());
    heal(&mut world);
    world.run_for(2000);
    assert_eq!(world.coordinator(), Some(0));
    world
}

pub fn put_request(key: &str, value: &str, lease: i64) -> Request {
    Request::Update(Action::Put(PutRequest {
        key: key.to_owned().into(),
        value: value.to_owned().into(),
        lease,
        ..Default::default()
    }))
}

pub fn get_request(key: &str) -> Request {
    Request::Range(RangeRequest { key: key.to_owned().into(), ..Default::default() })
}

pub fn value(answer: Answer) -> Option<(String, i64)> {
    let Answer::Outcome(outcome) = answer else { panic!("not an outcome") };
    let Outcome::Range(mut range) = outcome.complete().unwrap().unwrap() else { panic!("not a range") };
    range.kvs.pop().map(|found| (String::from_utf8(found.value.to_vec()).unwrap(), found.version))
}

impl World {
    pub fn put(&mut self, site: usize, key: &str, value: &str) -> bool {
        matches!(self.ask(site, put_request(key, value, 0), 5000), Some(Ok(_)))
    }

    pub fn get(&mut self, site: usize, key: &str) -> Option<(String, i64)> {
        value(self.ask(site, get_request(key), 5000).unwrap().unwrap().answer)
    }

    /// Why a put is refused.
    pub fn refusal(&mut self, site: usize) -> String {
        format!("{:?}", self.ask(site, put_request("refused", "", 0), 5000).unwrap().err().expect("the put was taken"))
    }

    pub fn counted(&self, path: &str) -> u64 {
        self.audit.counts.get(path).copied().unwrap_or(0)
    }

    pub fn said(&self, words: &str) -> bool {
        self.audit.lines.iter().flatten().any(|line| line.contains(words))
    }

    /// Every site is an update site again, and all copies are alike.
    pub fn assert_whole(&mut self) {
        self.run_for(8000);
        let copy = |site: usize| {
            let (store, ruling) =
                (self.node(site).unwrap().store().unwrap(), self.replica(site).unwrap().ruling().unwrap());
            assert!(ruling.charter.new.counts(self.sites[site].id, self.replica(site).unwrap().standing().identity));
            (store.revision(), store.hashable(0).unwrap().digest().unwrap())
        };
        self.all().sites().for_each(|site| assert_eq!(copy(site), copy(0)));
        assert_eq!(self.audit.violation, None);
    }
}

/// The file and block that hold these bytes.
pub fn find(world: &World, site: usize, prefix: &str, bytes: &str) -> (String, usize) {
    let folder = &world.sites[site].folder;
    let place = |name: String| {
        let at = folder.contents(&name).windows(bytes.len()).position(|found| found == bytes.as_bytes())?;
        Some((name, at / BLOCK))
    };
    folder.names().into_iter().filter(|name| name.starts_with(prefix)).find_map(place).unwrap()
}

pub fn harm(world: &mut World, site: usize, (name, block): (String, usize), harm: Harm) {
    world.audit.expects_damage = true;
    world.sites[site].folder.harm(&name, block, harm, None, &mut world.random);
}

/// Every site has a snapshot with x in it, and keeps no records in memory.
pub fn with_snapshots(policy: Policy) -> World {
    let mut world = World::new(6, spec_of(policy.size(), policy));
    (world.snapshot_bytes, world.tuning.held_bytes, world.audit.lines) = (20_000, 0, Some(Vec::new()));
    heal(&mut world);
    world.run_for(2000);
    assert!(world.put(0, "x", &format!("{:500}precious", "")));
    while world.all().sites().any(|site| snapshot::newest(&world.sites[site].folder).unwrap().is_none()) {
        assert!(world.put(0, "y", &"v".repeat(500)));
    }
    world.run_for(500);
    world
}
