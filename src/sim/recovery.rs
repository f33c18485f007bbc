//! The end of a run: all faults are healed, and the cluster must mend itself with no operator.

use super::clients::Clients;
use super::decay::is_sound;
use super::faults::heal;
use super::world::{Climate, World};
use crate::judge::Workload;
use crate::node::{Answer, Node, Request};
use crate::proto::etcd::PutRequest;
use crate::proto::own::command::Action;
use crate::quorum::{Access, Group};
use crate::replica::{Millis, Replica, SiteId};
use crate::store::Outcome;

/// How long a healed cluster may take to serve again, bring every copy level and mend every file.
const RECOVERY: Millis = 40_000;

fn put() -> Request {
    Request::Update(Action::Put(PutRequest { key: "z".into(), ..Default::default() }))
}

/// Heals everything, and expects writes, the acknowledged values, equal copies, level watchers and sound files.
pub fn recover(world: &mut World, clients: &mut Clients) {
    world.climate = Climate::CALM;
    let (deadline, mut written) = (world.now + RECOVERY, false);
    let mut what = "take a write";
    while world.now < deadline && world.audit.violation.is_none() {
        heal(world);
        let site = world.random.usize(..world.sites.len());
        written = written || matches!(world.ask(site, put(), 1000), Some(Ok(_)));
        let limit = world.now + 300;
        while world.step(limit) {
            clients.collect(world);
        }
        if written {
            what = "bring its copies level";
        }
        if written && is_level(world, clients) {
            what = "mend its files";
            let called = world.now;
            if (!world.audit.expects_damage || holders(world).into_iter().all(|site| is_sound(world, site)))
                && let Some(Ok(reply)) = world.ask(site, Request::Range(Workload::last_look()), 1000)
                && let Answer::Outcome(outcome) = reply.answer
                && let Ok(Ok(Outcome::Range(found))) = outcome.complete()
            {
                clients.workload.saw_last(called * 1000, world.now * 1000, &found);
                return check_witnesses_bar_nobody(world);
            }
        }
        if !written && world.now + RECOVERY * 3 / 4 > deadline && is_lost_for_good(world) {
            break;
        }
    }
    if is_lost_for_good(world) {
        return world.audit.count("quorum wiped out for good");
    }
    let state = |site: usize| {
        let (node, replica) = (world.node(site)?, world.replica(site)?);
        let (name, why) = (&world.sites[site].name, replica.diagnose(Access::Coordinate));
        Some(format!(
            "\n  {name} is at {:?} and has applied {}: {why} {:?}",
            replica.last(),
            replica.applied(),
            node.troubles()
        ))
    };
    let states: String = world.all().sites().filter_map(state).collect();
    world.audit.broken(format!("the healed cluster did not {what} in {RECOVERY} ms{states}"));
}

fn holders(world: &World) -> Vec<usize> {
    let ruling = world.coordinator().and_then(|site| world.replica(site)?.ruling());
    ruling.into_iter().flat_map(|ruling| ruling.charter.holders()).filter_map(|id| world.index(id)).collect()
}

/// Whether every data site, and its watcher, has all that the coordinator has, and every witness has the position and
/// nothing more. Unequal copies at that point are a violation.
fn is_level(world: &mut World, clients: &mut Clients) -> bool {
    let Some(last) = world.coordinator().and_then(|site| world.replica(site)).map(Replica::last) else { return false };
    let mut digests = Vec::new();
    for site in holders(world) {
        if let Some(witness) = world.replica(site).filter(|replica| replica.is_witness()) {
            if witness.last() != last || witness.commit() > 0 {
                return false;
            }
            continue;
        }
        let watched = clients.watch(world, site);
        let store =
            world.node(site).filter(|node| node.replica().applied() == last.vn).and_then(|node| node.settled_store());
        let Some(store) = store.filter(|store| store.revision() == watched) else { return false };
        // A page that has rotted is found by this very read, and then rebuilt.
        let Some(digest) = store.hashable(0).ok().and_then(|keys| keys.digest().ok()) else { return false };
        digests.push((store.revision(), digest));
    }
    if digests.iter().any(|digest| *digest != digests[0]) {
        world.audit.broken(format!("the copies differ at position {}", last.vn));
    }
    true
}

/// The data sites miss a moment of the coordinator's letters, and then it dies. Those that are left must go on.
fn check_witnesses_bar_nobody(world: &mut World) {
    // A site whose disk is still stalled is rightly given up on, and is not one of the healthy.
    let holds = world.sites.iter().flat_map(|site| [site.stalled_until, site.archive_stalled_until, site.paused_until]);
    let held_until = holds.max().unwrap_or(0);
    world.run_for((held_until + 2000).saturating_sub(world.now));
    let Some((coordinator, ruling)) = world.coordinator().and_then(|site| Some((site, world.replica(site)?.ruling()?)))
    else {
        return;
    };
    let (charter, id) = (ruling.charter.clone(), world.sites[coordinator].id);
    let survivor = |site: SiteId| Some(world.replica(world.index(site)?).filter(|_| site != id)?.standing().identity);
    if charter.new.placement.witnesses.is_empty()
        || !charter.allows(Access::Coordinate, survivor)
        || world.audit.expects_errors
    {
        return;
    }
    let data = Group::of(charter.data_sites().filter_map(|site| world.index(site)));
    world.sites[coordinator].cut = data;
    world.request(coordinator, u64::MAX, put());
    world.run_for(150);
    world.kill(coordinator);
    world.audit.count("coordinator lost beside a witness");
    let site = data.without(coordinator).first().unwrap_or(0);
    if !(0..10).any(|_| matches!(world.ask(site, put(), 1000), Some(Ok(_)))) {
        let why = world.replica(site).map(|replica| replica.diagnose(Access::Coordinate)).unwrap_or_default();
        world.audit.broken(format!("a witness barred the healthy sites: {why}"));
    }
}

/// Whether lost and damaged disks have left no quorum, or no good copy. Only forced recovery helps then.
fn is_lost_for_good(world: &World) -> bool {
    let replicas: Vec<&Replica> = world.all().sites().filter_map(|site| world.replica(site)).collect();
    if replicas.len() < world.sites.len() || !(world.audit.has_lost_disks || world.audit.expects_damage) {
        return false;
    }
    // A site fetches a whole store, so current copies that are each damaged somewhere cannot be mended.
    let furthest = replicas.iter().map(|replica| replica.applied()).max().unwrap_or(0);
    let is_current = |&site: &usize| !replicas[site].is_witness() && replicas[site].applied() == furthest;
    let copies: Vec<usize> = holders(world).into_iter().filter(is_current).collect();
    let has_own_values = |site: usize| world.node(site).and_then(Node::store).is_some_and(|store| !store.borrows());
    if !copies.is_empty() && copies.iter().all(|&site| !has_own_values(site) && !is_sound(world, site)) {
        return true;
    }
    let with_state = world.all().sites().filter_map(|site| world.node(site).filter(|node| node.store().is_some()));
    let best_state = with_state.map(|node| node.replica().applied()).max().unwrap_or(0);
    if replicas.iter().any(|replica| replica.applied() > best_state) {
        return true;
    }
    // Whoever has the freshest records gets the grant of every site that is no fresher.
    // A site that was only being filled, ahead of a change, has no place in the rule and does not stand.
    let has_place = |replica: &Replica| {
        replica.ruling().is_none_or(|ruling| ruling.charter.lists(replica.me()) || ruling.at.vn > replica.commit())
    };
    let Some(best) = replicas
        .iter()
        .filter(|replica| !replica.is_hollow() && has_place(replica))
        .max_by_key(|replica| replica.last())
    else {
        return true;
    };
    let grants = |site: SiteId| {
        let replica = replicas.iter().find(|replica| replica.me() == site && replica.last() <= best.last())?;
        Some(replica.standing().identity)
    };
    match best.ruling() {
        Some(ruling) => !ruling.charter.allows(Access::Coordinate, grants),
        None => replicas.iter().any(|replica| replica.standing().repairing || replica.standing().history.is_born()),
    }
}
