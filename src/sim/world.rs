//! Sites, a network and a clock, moved one happening at a time.

use super::audit::Audit;
use super::disk::FakeFolder;
use super::pages::FakePages;
use crate::config::Spec;
use crate::disk::{self, DiskError, Folder, Log, Opening};
use crate::node::jobs::{ArchiveJob, Done, LogJob, run_log};
use crate::node::{Archive, Error, Event, Node, Output, Reply, Request, Settings};
use crate::quorum::Group;
use crate::replica::*;
use fastrand::Rng;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

/// How the network and the disks behave between faults.
#[derive(Clone, Copy, Debug)]
pub struct Climate {
    pub delay: Millis,
    pub sync: Millis,
    /// The chances that a letter is lost, sent twice, or held for up to a second.
    pub loss: f64,
    pub repeat: f64,
    pub straggle: f64,
}

impl Climate {
    pub const CALM: Climate = Climate { delay: 2, sync: 2, loss: 0.0, repeat: 0.0, straggle: 0.0 };
}

enum Happening {
    Event(Box<Event>),
    Request(u64, Box<Request>),
    Wake,
    LogReady,
    ArchiveReady,
    Start,
}

pub struct Site {
    pub name: String,
    pub id: SiteId,
    pub folder: FakeFolder,
    pub pages: FakePages,
    pub past: Past,
    opening: Opening,
    pub seed: Arc<Spec>,
    pub running: Option<Running>,
    /// The sites that it cannot send to.
    pub cut: Group,
    pub paused_until: Millis,
    pub stalled_until: Millis,
    /// Only its snapshots wait, and its log goes on.
    pub archive_stalled_until: Millis,
    /// The newest version that its release can follow, from its next start on.
    pub speaks: Version,
    /// Its disk holds a history.
    pub born: bool,
    /// Rises at each stop, which voids what was scheduled for the site.
    pub life: u64,
}

/// What has happened to a site's disk, by which the faults keep within the promise and the judge checks it.
#[derive(Default)]
pub struct Past {
    /// The last position of each term that it has ever synced.
    pub synced: BTreeMap<Term, Vn>,
    /// What its durable end mark has of the other disks.
    pub sightings: Vec<Sighting>,
    /// The power failed before the end mark had caught up with the log.
    pub mark_lags: bool,
    /// Since the last start, an end mark has been harmed, or another file.
    pub mark_harmed: bool,
    pub harmed: bool,
    /// An earlier copy of the folder, and the replica as it was then.
    pub saved: Option<(FakeFolder, Replica)>,
    /// The disk with this identity has been rolled back, and has yet to give it up.
    pub rolled_back: Option<Identity>,
}

pub struct Running {
    pub node: Node<u64>,
    log: Log,
    archive: Archive,
    log_jobs: VecDeque<LogJob>,
    archive_jobs: VecDeque<ArchiveJob>,
    clock: Millis,
    wake_at: Millis,
    leaving: bool,
}

pub struct World {
    pub now: Millis,
    pub random: Rng,
    pub sites: Vec<Site>,
    pub climate: Climate,
    pub tuning: Tuning,
    pub snapshot_bytes: u64,
    pub slice_effort: usize,
    pub audit: Audit,
    /// Answers that the caller has yet to collect.
    pub replies: Vec<(u64, Result<Reply, Error>)>,
    /// The site that last began to write a rule, until the caller takes it.
    pub ruled: Option<usize>,
    /// Each happening's site, and that site's life unless it comes from outside.
    queue: BTreeMap<(Millis, u64), (usize, Option<u64>, Happening)>,
    scheduled: u64,
}

pub const SEGMENT_BYTES: usize = 8 << 10;

impl Past {
    fn note_synced(&mut self, last: Freshness) {
        let vn = self.synced.entry(last.term).or_default();
        *vn = last.vn.max(*vn);
    }
}

impl World {
    /// Every site of `spec`, blank and stopped.
    pub fn new(seed: u64, spec: Spec) -> World {
        let spec = Arc::new(spec);
        let site = |name: &String| Site {
            name: name.clone(),
            id: SiteId::of(name),
            folder: FakeFolder::default(),
            pages: FakePages::default(),
            past: Past::default(),
            opening: Opening::AsFound,
            seed: spec.clone(),
            running: None,
            cut: Group::EMPTY,
            paused_until: 0,
            stalled_until: 0,
            archive_stalled_until: 0,
            speaks: NEWEST_VERSION,
            born: false,
            life: 0,
        };
        World {
            now: 0,
            random: Rng::with_seed(seed),
            sites: spec.sites.iter().map(|address| site(&address.name)).collect(),
            climate: Climate::CALM,
            tuning: Tuning::default(),
            snapshot_bytes: 16 << 10,
            slice_effort: Settings::default().slice_effort,
            audit: Audit::default(),
            replies: Vec::new(),
            ruled: None,
            queue: BTreeMap::new(),
            scheduled: 0,
        }
    }

    pub fn all(&self) -> Group {
        Group::all(self.sites.len())
    }

    pub fn index(&self, id: SiteId) -> Option<usize> {
        self.sites.iter().position(|site| site.id == id)
    }

    pub fn node(&self, site: usize) -> Option<&Node<u64>> {
        self.sites[site].running.as_ref().map(|running| &running.node)
    }

    pub fn replica(&self, site: usize) -> Option<&Replica> {
        self.node(site).map(Node::replica)
    }

    /// The site that coordinates the highest term.
    pub fn coordinator(&self) -> Option<usize> {
        let term = |site: usize| {
            self.replica(site).filter(|replica| replica.coordinator() == Some(replica.me())).map(|r| r.standing().term)
        };
        self.all().sites().filter(|&site| term(site).is_some()).max_by_key(|&site| term(site))
    }

    pub fn tell(&mut self, site: usize, what: impl FnOnce() -> String) {
        self.audit.trace(self.now, &self.sites[site].name, what);
    }

    fn schedule(&mut self, time: Millis, site: usize, happening: Happening) {
        self.scheduled += 1;
        let life = (!matches!(happening, Happening::Event(_))).then_some(self.sites[site].life);
        self.queue.insert((time, self.scheduled), (site, life, happening));
    }

    pub fn request(&mut self, site: usize, caller: u64, request: Request) {
        self.schedule(self.now, site, Happening::Request(caller, Box::new(request)));
    }

    /// Leaves links only inside `side` and inside the rest.
    pub fn split(&mut self, side: Group) {
        let rest = self.all() - side;
        let names = |group: Group| Vec::from_iter(group.sites().map(|site| self.sites[site].name.as_str())).join(" ");
        let what = match side.is_empty() || rest.is_empty() {
            true => "the network is whole".to_owned(),
            false => format!("FAULT the network splits into {} | {}", names(side), names(rest)),
        };
        self.tell(0, || what);
        self.sites
            .iter_mut()
            .enumerate()
            .for_each(|(index, site)| site.cut = if side.contains(index) { rest } else { side });
    }

    pub fn start(&mut self, index: usize) {
        if self.sites[index].running.is_some() {
            return;
        }
        let folder: Arc<dyn Folder> = Arc::new(self.sites[index].folder.clone());
        let blank = Standing { identity: Identity(self.random.u64(1..)), ..Standing::default() };
        let (mut log, recovered, damage) =
            match disk::open_or_repair(&folder, SEGMENT_BYTES, blank, self.sites[index].opening) {
                Ok(opened) => opened,
                Err(error) => return self.fail(index, &error),
            };
        if let Some(damage) = damage {
            self.audit.damaged(self.now, &self.sites[index].name, &damage);
        }
        if recovered.is_unvouched {
            self.audit.damaged(self.now, &self.sites[index].name, &"both end marks are lost");
        }
        self.tell(index, || {
            format!(
                "starts with {:?} and {} records after {:?}",
                recovered.standing,
                recovered.records.len(),
                recovered.base.at
            )
        });
        let site = &mut self.sites[index];
        (site.born, site.opening) = (recovered.standing.history.is_born(), Opening::AsFound);
        let past = &mut site.past;
        (past.mark_lags, past.mark_harmed, past.harmed) = (false, false, false);
        past.sightings.clone_from(&recovered.sightings);
        past.rolled_back.take_if(|identity| *identity != recovered.standing.identity);
        past.note_synced(recovered.last());
        let seed = Some(site.seed.clone());
        let setup = Setup {
            name: site.name.clone(),
            boot: self.random.u64(..),
            tuning: Tuning { speaks: site.speaks, ..self.tuning },
            seed,
            sites: Vec::new(),
            founds_cluster: true,
        };
        let (snapshot_bytes, slice_effort) = (self.snapshot_bytes, self.slice_effort);
        let mut node =
            Node::new(setup, Settings { snapshot_bytes, slice_effort, held_revisions: 20, audit: true }, recovered);
        node.note_placed(log.take_placed());
        site.running = Some(Running {
            node,
            log,
            archive: Archive::new(folder, Arc::new(site.pages.clone()), 2 * self.tuning.message_bytes),
            log_jobs: VecDeque::new(),
            archive_jobs: VecDeque::new(),
            clock: self.now,
            wake_at: self.now,
            leaving: false,
        });
        self.schedule(self.now, index, Happening::Wake);
    }

    /// Ends the process. Its writes stay in the kernel's cache, and its connections close.
    pub fn kill(&mut self, index: usize) {
        self.tell(index, || "FAULT its process ends".to_owned());
        if self.sites[index].running.is_some() {
            for other in (self.all() - self.sites[index].cut).without(index).sites() {
                let closed = Box::new(Event::Closed(self.sites[index].id));
                self.schedule(self.now + self.climate.delay, other, Happening::Event(closed));
            }
        }
        self.halt(index);
    }

    /// Cuts the power. Nobody is told, and each unsynced piece survives with the given chance.
    pub fn crash(&mut self, index: usize, survival: f64) {
        self.tell(index, || "FAULT its power fails".to_owned());
        self.sites[index].past.mark_lags |= !self.replica(index).is_some_and(Replica::is_at_rest);
        self.halt(index);
        self.sites[index].folder.cut_power(&mut self.random, survival);
    }

    pub fn wipe(&mut self, index: usize) {
        self.kill(index);
        self.tell(index, || "FAULT its disk is wiped".to_owned());
        (self.sites[index].folder, self.sites[index].born) = (FakeFolder::default(), false);
        self.sites[index].past.saved = None;
        self.audit.has_lost_disks = true;
    }

    /// Stops a site as SIGTERM does.
    pub fn leave(&mut self, index: usize) {
        if let Some(running) = &mut self.sites[index].running {
            running.leaving = true;
            self.act(index, |node| node.handle(Event::Leave));
            self.tell(index, || "is asked to stop".to_owned());
        }
    }

    fn halt(&mut self, index: usize) {
        let site = &mut self.sites[index];
        (site.running, site.paused_until) = (None, 0);
        site.life += 1;
    }

    /// Does what the server does after a disk error: drops the copy and opens it again a little later.
    fn fail(&mut self, index: usize, error: &DiskError) {
        self.tell(index, || format!("stops: {error}"));
        self.audit.count("copy reopened after a disk error");
        if self.sites[index].folder.is_dead() {
            self.crash(index, 0.5);
        }
        let site = &mut self.sites[index];
        match error {
            DiskError::Damaged { .. } => {
                self.audit.damaged(self.now, &site.name, error);
                let _ = disk::set_aside(&site.folder);
            }
            DiskError::Forgot(why) => {
                site.opening = Opening::Renewed;
                self.audit.forgot(&site.name, why, site.past.rolled_back.is_some());
            }
            DiskError::Shed => {
                site.opening = Opening::Shed;
                self.audit.count("records shed");
            }
            DiskError::BadPage(_) => self.audit.count("pages rebuilt"),
            DiskError::Halted(why) => {
                self.audit.broken(format!("a committed record was contradicted at site {}: {why}", site.name));
                return self.halt(index);
            }
            _ => {}
        }
        self.halt(index);
        self.schedule(self.now + 300, index, Happening::Start);
    }

    /// Carries out the next happening, if it is due by `limit`.
    pub fn step(&mut self, limit: Millis) -> bool {
        let Some(next) = self.queue.first_entry().filter(|next| next.key().0 <= limit) else {
            self.now = self.now.max(limit);
            return false;
        };
        let ((time, _), (index, life, happening)) = next.remove_entry();
        self.now = self.now.max(time);
        let site = &mut self.sites[index];
        let held_until = site.paused_until.max(match happening {
            Happening::LogReady => site.stalled_until,
            Happening::ArchiveReady => site.stalled_until.max(site.archive_stalled_until),
            _ => 0,
        });
        match (happening, &mut site.running) {
            _ if life.is_some_and(|life| life != site.life) => {}
            (Happening::Start, _) => self.start(index),
            (_, None) => {}
            (happening, _) if held_until > self.now => self.schedule(held_until, index, happening),
            (Happening::Wake, Some(running)) if running.wake_at > self.now => {}
            (Happening::Wake, _) => self.act(index, |_| Ok(())),
            (Happening::Event(event), _) => self.act(index, |node| node.handle(*event)),
            (Happening::Request(caller, request), _) => self.act(index, |node| node.request(caller, *request, false)),
            (Happening::LogReady, Some(running)) => {
                let Some(job) = running.log_jobs.pop_front() else { return true };
                let born = matches!(&job, LogJob::Persist(batch, _) if batch.standing.history.is_born());
                let (last, sightings) = match &job {
                    LogJob::Persist(Batch { first, records, .. }, _) => {
                        let vn = first + records.len() as u64 - 1;
                        (records.last().map(|last| Freshness { term: last.term, vn }), Vec::new())
                    }
                    LogJob::Mark(sightings) => (None, sightings.clone()),
                    _ => (None, Vec::new()),
                };
                let done = run_log(&mut running.log, job);
                match done {
                    Done::Synced(..) => {
                        site.born |= born;
                        site.past.note_synced(last.unwrap_or_default());
                    }
                    Done::Marked => site.past.sightings = sightings,
                    _ => {}
                }
                self.act(index, |node| node.handle(Event::Done(done)));
            }
            (Happening::ArchiveReady, Some(running)) => {
                let Some(job) = running.archive_jobs.pop_front() else { return true };
                let done = running.archive.run(job);
                self.act(index, |node| node.handle(Event::Done(done)));
            }
        }
        true
    }

    /// The letter that is delivered next, with its sender and its receiver.
    #[cfg(test)]
    pub fn next_letter(&self) -> Option<(SiteId, usize, &Letter)> {
        match self.queue.first_key_value()?.1 {
            (to, _, Happening::Event(event)) => match &**event {
                Event::Letter(from, letter) => Some((*from, *to, letter)),
                _ => None,
            },
            _ => None,
        }
    }

    pub fn run_for(&mut self, time: Millis) {
        let limit = self.now + time;
        while self.step(limit) {}
    }

    /// Gives a node one input, and carries out what follows.
    pub fn act(&mut self, index: usize, input: impl FnOnce(&mut Node<u64>) -> Result<(), DiskError>) {
        let Some(running) = &mut self.sites[index].running else { return };
        running.node.advance(self.now - std::mem::replace(&mut running.clock, self.now));
        let outputs = match input(&mut running.node).and_then(|()| running.node.flush()) {
            Ok(outputs) => outputs,
            Err(error) => return self.fail(index, &error),
        };
        let (wake_at, exits) =
            (self.now + running.node.idle_for().max(1), running.leaving && running.node.replica().may_exit());
        if wake_at < running.wake_at || running.wake_at <= self.now {
            running.wake_at = wake_at;
            self.schedule(wake_at, index, Happening::Wake);
        }
        outputs.into_iter().for_each(|output| self.carry_out(index, output));
        if exits {
            self.kill(index);
        }
    }

    fn carry_out(&mut self, index: usize, output: Output<u64>) {
        let site = &mut self.sites[index];
        let Some(running) = &mut site.running else { return };
        match output {
            Output::Send(to, letter) => self.post(index, to, letter),
            Output::Log(job) => {
                if matches!(&job, LogJob::Persist(batch, _) if batch.records.iter().any(|record| matches!(record.body, Body::Rule(_))))
                {
                    self.ruled = Some(index);
                }
                running.log_jobs.push_back(job);
                let time = self.now + self.random.u64(..=self.climate.sync);
                self.schedule(time, index, Happening::LogReady);
            }
            Output::Archive(job) => {
                running.archive_jobs.push_back(job);
                let time = self.now + self.random.u64(..=4 * self.climate.sync);
                self.schedule(time, index, Happening::ArchiveReady);
            }
            Output::Reply(caller, reply) => self.replies.push((caller, reply)),
            Output::Wake(_) => {}
            Output::Note(note) => self.audit.noted(self.now, &site.name, note),
            Output::Applied(at, body) => {
                if let Body::Rule(charter) = &body
                    && let Some(old) = self.sites.iter().find(|site| site.speaks < charter.version)
                {
                    self.audit.broken(format!(
                        "the version rose to {} while site {} could not follow",
                        charter.version, old.name
                    ));
                }
                self.check_copies(index, at);
                self.audit.applied(self.now, &self.sites[index].name, at, body);
            }
        }
    }

    /// A record that its own coordinator applies must have been synced where the rule asks.
    fn check_copies(&mut self, index: usize, at: Freshness) {
        let is_its_own = |replica: &&Replica| replica.is_established() && replica.standing().term == at.term;
        let ruling = self.replica(index).filter(is_its_own).and_then(Replica::ruling).filter(|ruling| ruling.at <= at);
        let has_it =
            |id: SiteId| self.index(id).and_then(|site| self.sites[site].past.synced.get(&at.term)) >= Some(&at.vn);
        let is_short = |half: &Roster| !half.placement.allows(half.attending(&|id| has_it(id).then(Identity::default)));
        if ruling.is_some_and(|ruling| ruling.charter.halves().any(is_short)) {
            self.audit.broken(format!("record {} was committed on too few copies or in too few zones", at.vn));
        }
    }

    fn post(&mut self, from: usize, to: SiteId, mut letter: Letter) {
        let Climate { delay, loss, repeat, straggle, .. } = self.climate;
        let Some(to) = self.index(to).filter(|&to| !self.sites[from].cut.contains(to) && self.random.f64() >= loss)
        else {
            return;
        };
        if letter.message.version() > self.sites[to].speaks.min(letter.speaks) {
            return;
        }
        if self.sites[to].speaks.min(letter.speaks) == FIRST_VERSION {
            letter.stamp = None;
        }
        let again = (self.random.f64() < repeat).then(|| letter.clone());
        for letter in again.into_iter().chain([letter]) {
            let longest = if self.random.f64() < straggle { 1000 } else { delay };
            let time = self.now + self.random.u64(1..=longest);
            self.schedule(time, to, Happening::Event(Box::new(Event::Letter(self.sites[from].id, letter))));
        }
    }
}
