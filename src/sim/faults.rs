//! Random faults, and their end.

use super::decay::{harm_file, may_lose, roll_back};
use super::disk::Call;
use super::random::{random_siting, random_spec};
use super::world::{Climate, World};
use crate::judge::Workload;
use crate::node::Event;
use crate::quorum::Group;
use crate::replica::NEWEST_VERSION;
use std::sync::Arc;

/// Declares the faults and the list of them together, so that none can be left out of the runs.
macro_rules! faults {
    ($($fault:ident),*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        enum Fault { $($fault),* }
        use Fault::{$($fault),*};
        const FAULTS: &[Fault] = &[$($fault),*];
    };
}

faults! {
    Split, CutLinks, Kill, Crash, CrashAll, CrashMidWrite, Leave, Pause, ClockJump, FullDisk, StalledDisk, FailingDisk, Decay,
    RotPages, RollBack, Wipe, Weather, ChangePolicy
}

/// The faults of one run. Each run uses only some kinds, so that the mild ones are not always drowned out.
pub struct Nemesis {
    menu: Vec<Fault>,
    /// The chance of a fault in the midst of each rule change.
    ambush: f64,
    changes_policy: bool,
}

impl Nemesis {
    pub fn new(world: &mut World, changes_policy: bool) -> Nemesis {
        let mut menu = vec![Split];
        menu.extend(FAULTS.iter().filter(|_| world.random.u8(..5) < 2));
        // A rollback takes two strikes at one site, and a decay's kinds are many.
        menu.extend(
            menu.clone().into_iter().filter(|fault| matches!(fault, RollBack | Decay)).flat_map(|fault| [fault; 2]),
        );
        Nemesis { menu, ambush: [0.0, 0.05, 0.3][world.random.usize(..3)], changes_policy }
    }

    /// Perhaps strikes just as a site writes a rule, which is when the protocol has least room.
    pub fn ambush(&self, world: &mut World, site: usize) {
        if world.random.f64() >= self.ambush {
            return;
        }
        let others = Group::from_bits(world.random.u64(..) & world.random.u64(..)) & world.all();
        match world.random.u8(..6) {
            0 => world.crash(site, 0.5),
            _ => world.split(others.with(site)),
        }
    }

    pub fn strike(&self, world: &mut World, workload: &mut Workload) {
        let any = world.random.usize(..world.sites.len());
        let site = world.coordinator().filter(|_| world.random.u8(..3) == 0).unwrap_or(any);
        if world.sites[site].speaks < NEWEST_VERSION && world.random.bool() {
            world.tell(site, || "is upgraded".to_owned());
            world.kill(site);
            world.sites[site].speaks = NEWEST_VERSION;
            return world.start(site);
        }
        if world.random.u8(..5) < 2 {
            return mend(world, site);
        }
        let (group, until) =
            (Group::from_bits(world.random.u64(..)) & world.all(), world.now + world.random.u64(..3500));
        let (fault, survival) = (self.menu[world.random.usize(..self.menu.len())], world.random.f64().round() * 0.7);
        world.tell(site, || format!("FAULT {fault:?}"));
        match fault {
            Split => world.split(group),
            CutLinks => world.sites[site].cut = group,
            Kill => world.kill(site),
            Crash => world.crash(site, survival),
            CrashAll => {
                world.all().sites().for_each(|site| world.crash(site, survival));
                world.all().without(site).sites().for_each(|site| world.start(site));
            }
            CrashMidWrite => world.sites[site].folder.light_fuse(world.random.u32(..24)),
            Leave => world.leave(site),
            Pause => world.sites[site].paused_until = until,
            ClockJump => {
                workload.clock_jumped();
                let leaps = world.random.u8(1..30);
                world.act(site, |node| {
                    (0..leaps).for_each(|_| node.advance(u64::MAX));
                    Ok(())
                });
            }
            FullDisk => world.sites[site].folder.set_full(true),
            StalledDisk if until.is_multiple_of(3) => world.sites[site].archive_stalled_until = until,
            StalledDisk => world.sites[site].stalled_until = until,
            Decay => harm_file(world, site),
            RollBack => roll_back(world, site),
            RotPages => {
                world.audit.expects_errors = true;
                world.sites[site].pages.rot();
            }
            FailingDisk => {
                world.audit.expects_errors = true;
                let calls =
                    [Call::Read, Call::Write, Call::Sync, Call::Name].into_iter().filter(|_| world.random.bool());
                match calls.collect::<Vec<Call>>() {
                    calls if calls.is_empty() || world.random.bool() => {
                        world.sites[site].folder.glitch(world.random.u32(..40))
                    }
                    calls => world.sites[site].folder.set_failing(&calls),
                }
            }
            Wipe if may_lose(world, site) => world.wipe(site),
            Weather => world.climate = random_climate(&mut world.random),
            ChangePolicy if self.changes_policy => {
                let spec = random_spec(&mut world.random, &world.sites[0].seed);
                let spec = Arc::new(random_siting(&mut world.random, spec));
                world.tell(site, || format!("an operator wants {}", spec.describe()));
                if let Some(site) = world.coordinator() {
                    world.act(site, |node| node.handle(Event::Want(spec)));
                }
            }
            Wipe | ChangePolicy => {}
        }
    }
}

pub fn random_climate(random: &mut fastrand::Rng) -> Climate {
    let mut rarely = |most: f64| if random.bool() { 0.0 } else { most * random.f64() };
    let (loss, repeat, straggle) = (rarely(0.15), rarely(0.2), rarely(0.1));
    Climate {
        delay: [1, 3, 10, 60][random.usize(..4)],
        sync: [0, 2, 10, 50][random.usize(..4)],
        loss,
        repeat,
        straggle,
    }
}

fn mend(world: &mut World, site: usize) {
    match world.random.u8(..4) {
        0 => world.split(Group::EMPTY),
        1 => heal(world),
        _ => {
            let stopped = world.all().sites().find(|&site| world.node(site).is_none()).unwrap_or(site);
            world.sites[stopped].folder.mend();
            world.start(stopped);
        }
    }
}

/// Ends the faults of the network and the disks, and starts every site.
pub fn heal(world: &mut World) {
    world.split(Group::EMPTY);
    for site in world.all().sites() {
        world.sites[site].folder.mend();
        world.start(site);
    }
}
