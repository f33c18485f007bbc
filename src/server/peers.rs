//! The other sites as this one knows them: where they are, when they were heard, and what waits to go to them.

use super::lock;
use super::site::TICK;
use super::wire::Parcel;
use crate::proto::own::Frame;
use crate::replica::SiteId;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use tokio::sync::{Notify, mpsc};
use tonic::transport::Channel;

/// Past this many bytes waiting for one site, more are dropped. The protocol sends again.
const QUEUE_BYTES: usize = 32 << 20;
const MAX_PEERS: usize = 256;
const QUIET: Duration = TICK.saturating_mul(4);
const UNLISTED_FOR: Duration = Duration::from_secs(30);

/// Injected faults in what one site sends.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Faults {
    /// Everything for these sites is dropped.
    pub cut: BTreeSet<String>,
    pub delay_ms: u64,
}

pub struct Peers {
    known: Mutex<BTreeMap<SiteId, Arc<Peer>>>,
    pub faults: Mutex<Faults>,
}

pub struct Peer {
    pub name: String,
    pub state: Mutex<State>,
    /// Cuts the dialler's pause short.
    pub redial: Notify,
}

#[derive(Default)]
pub struct State {
    /// The addresses that it has been given, newest first.
    pub addresses: Vec<String>,
    pub outgoing: Option<Outgoing>,
    /// Counts its links to this site, so that only the end of the newest is news.
    pub links: u64,
    pub heard_at: Option<Instant>,
    /// Why it and this site cannot work together.
    pub trouble: Option<String>,
    pub forgotten: bool,
    pub listed_at: Option<Instant>,
}

#[derive(Clone)]
pub struct Outgoing {
    pub address: String,
    pub channel: Channel,
    pub frames: mpsc::UnboundedSender<Frame>,
    pub queued: Arc<AtomicUsize>,
}

impl Peer {
    fn is_heard(&self) -> bool {
        lock(&self.state).heard_at.is_some_and(|time| time.elapsed() < QUIET)
    }

    /// Logs a trouble when it is new.
    pub fn complain(&self, trouble: String) {
        if lock(&self.state).trouble.replace(trouble.clone()).as_ref() != Some(&trouble) {
            tracing::warn!("{trouble}");
        }
    }
}

impl Peers {
    pub fn new(faults: Faults) -> Peers {
        Peers { known: Mutex::default(), faults: Mutex::new(faults) }
    }

    pub fn all(&self) -> Vec<Arc<Peer>> {
        lock(&self.known).values().cloned().collect()
    }

    pub fn get(&self, site: SiteId) -> Option<Arc<Peer>> {
        lock(&self.known).get(&site).cloned()
    }

    /// The peer of this name, and whether it is new.
    pub fn entry(&self, name: &str) -> Option<(Arc<Peer>, bool)> {
        let (mut known, id) = (lock(&self.known), SiteId::of(name));
        let new = !known.contains_key(&id) && known.len() < MAX_PEERS;
        if new {
            let state = Mutex::new(State { listed_at: Some(Instant::now()), ..State::default() });
            known.insert(id, Arc::new(Peer { name: name.to_owned(), state, redial: Notify::new() }));
        }
        Some((known.get(&id)?.clone(), new))
    }

    pub fn forget_unlisted(&self, listed: &[SiteId]) {
        lock(&self.known).retain(|id, peer| {
            let wanted = peer.is_heard() || listed.contains(id);
            let mut state = lock(&peer.state);
            state.listed_at = if wanted { Some(Instant::now()) } else { state.listed_at };
            state.forgotten = state.listed_at.is_some_and(|time| time.elapsed() > UNLISTED_FOR);
            !state.forgotten
        });
    }

    pub fn hears(&self, site: SiteId) -> bool {
        self.get(site).is_some_and(|peer| peer.is_heard())
    }

    /// Each peer's name, and whether it is heard.
    pub fn presence(&self) -> Vec<(String, bool)> {
        self.all().iter().map(|peer| (peer.name.clone(), peer.is_heard())).collect()
    }

    /// The name of a site that is heard and can be sent to, and the way to it.
    pub fn reach(&self, site: SiteId) -> Option<(String, Outgoing)> {
        let peer = self.get(site).filter(|peer| peer.is_heard() && !lock(&self.faults).cut.contains(&peer.name))?;
        Some((peer.name.clone(), lock(&peer.state).outgoing.clone()?))
    }

    pub fn broadcast(&self, parcel: &Parcel) {
        self.all().iter().for_each(|peer| self.send_to(peer, parcel));
    }

    pub fn send(&self, site: SiteId, parcel: &Parcel) {
        self.get(site).inspect(|peer| self.send_to(peer, parcel));
    }

    fn send_to(&self, peer: &Peer, parcel: &Parcel) {
        let (faults, state) = (lock(&self.faults), lock(&peer.state));
        let open =
            |outgoing: &&Outgoing| outgoing.queued.load(Relaxed) < QUEUE_BYTES && !faults.cut.contains(&peer.name);
        let Some(outgoing) = state.outgoing.as_ref().filter(open) else { return };
        let Ok(body) = postcard::to_io(parcel, Vec::with_capacity(256)) else { return };
        outgoing.queued.fetch_add(body.len(), Relaxed);
        let frame = Frame { body: body.into() };
        if faults.delay_ms == 0 {
            return drop(outgoing.frames.send(frame));
        }
        let (frames, delay) = (outgoing.frames.clone(), tokio::time::sleep(Duration::from_millis(faults.delay_ms)));
        tokio::spawn(async move {
            delay.await;
            frames.send(frame)
        });
    }

    /// Waits briefly for what is queued to leave.
    pub async fn drain(&self) {
        let waiting =
            |peer: &Arc<Peer>| lock(&peer.state).outgoing.as_ref().is_some_and(|out| out.queued.load(Relaxed) > 0);
        for _ in 0..20 {
            tokio::time::sleep(Duration::from_millis(5)).await;
            if !self.all().iter().any(waiting) {
                break;
            }
        }
    }
}
