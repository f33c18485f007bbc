//! What a call is served with: its own connection, and what all of a site's connections share.

use super::budget::{Budget, SiteBudget};
use super::meters::RequestMeters;
use super::passwords::Passwords;
use crate::auth::Credentials;
use crate::grpc::{AUTHORIZATION, CLIENT_ADDRESS, TOKEN, USER};
use crate::keyspace::Keyspaces;
use crate::peers::Peers;
use crate::tls::Holder;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::time::Instant;
use tonic::{Status, metadata::MetadataMap};
use tonic_health::{ServingStatus, server::HealthReporter};

/// How long calls get to finish when the site stops.
const DRAIN: Duration = Duration::from_secs(5);
/// An idle client may not look at its connection. After this long with no call, it is not waited for.
const LULL: Duration = Duration::from_millis(250);

pub fn seconds_now() -> i64 {
    std::time::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs() as i64)
}

pub struct Settings {
    /// The ports speak TLS, so certificates say who callers are.
    pub tls: bool,
    pub allow_faults: bool,
    /// The address at which `quorate dev` takes commands from the status page.
    pub console: Option<String>,
    /// How often a watch that asked for it is told how far it is.
    pub progress_every: Duration,
    /// The sockets that clients may take, on all ports together.
    pub client_sockets: usize,
}

/// How far a site is on its way to a planned stop.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Phase {
    Open,
    /// Clients are sent elsewhere. The calls that they have made are still served.
    Draining,
    /// The copies have closed, and other sites are sent away too.
    Closed,
}

/// A site as its callers meet it.
pub struct Front {
    pub(super) health: HealthReporter,
    pub(super) settings: Settings,
    pub(super) keyspaces: Arc<Keyspaces>,
    pub(super) peers: Arc<Peers>,
    pub(super) budget: Arc<SiteBudget>,
    pub(super) meters: RequestMeters,
    pub(super) passwords: Passwords,
    /// Reads run aside, a few at a time. Those that are known to be short have their own turns.
    pub(super) long_reads: Arc<Semaphore>,
    pub(super) short_reads: Arc<Semaphore>,
    client_sockets: Arc<Semaphore>,
    phase: watch::Sender<Phase>,
}

impl Front {
    pub fn new(settings: Settings, keyspaces: Arc<Keyspaces>, peers: Arc<Peers>) -> Front {
        Front {
            health: HealthReporter::new(),
            client_sockets: Arc::new(Semaphore::new(settings.client_sockets)),
            settings,
            keyspaces,
            peers,
            budget: SiteBudget::new(),
            meters: RequestMeters::default(),
            passwords: Passwords::default(),
            long_reads: Arc::new(Semaphore::new(2)),
            short_reads: Arc::new(Semaphore::new(2)),
            phase: watch::Sender::new(Phase::Open),
        }
    }

    pub(super) fn name(&self) -> &str {
        self.peers.own.name()
    }

    /// Leave to use a socket for a client. None if they have all that they may have.
    pub fn client_socket(&self) -> Option<OwnedSemaphorePermit> {
        let socket = self.client_sockets.clone().try_acquire_owned().ok();
        // A flood of clients must not flood the log.
        if socket.is_none() && (self.meters.refused_connections.inc() + 1).is_power_of_two() {
            tracing::warn!(
                refused = self.meters.refused_connections.get(),
                "clients are refused, since they have their limit of {} connections; close idle ones, or raise the \
                 hard limit on open files (ulimit -Hn, LimitNOFILE)",
                self.settings.client_sockets
            );
        }
        socket
    }

    pub(super) fn client_sockets_in_use(&self) -> usize {
        self.settings.client_sockets - self.client_sockets.available_permits()
    }

    /// Sets what gRPC's health service says.
    pub async fn set_ready(&self, ready: bool) {
        let status = if ready && self.is_open() { ServingStatus::Serving } else { ServingStatus::NotServing };
        self.health.set_service_status("", status).await;
    }

    pub(super) fn is_open(&self) -> bool {
        *self.phase.borrow() == Phase::Open
    }

    /// Ends when the site has come to `phase`.
    pub async fn reached(&self, phase: Phase) {
        // The sender is in `self`, so this cannot fail.
        let _ = self.phase.subscribe().wait_for(|now| *now >= phase).await;
    }

    /// Sends clients elsewhere, and waits for the calls that they have made.
    pub async fn drain(&self) {
        self.phase.send_replace(Phase::Draining);
        self.set_ready(false).await;
        let (began, mut busy_at) = (Instant::now(), Instant::now());
        while self.client_sockets_in_use() > 0 && busy_at.elapsed() < LULL && began.elapsed() < DRAIN {
            tokio::time::sleep(Duration::from_millis(2)).await;
            if self.budget.in_flight() > 0 {
                busy_at = Instant::now();
            }
        }
    }

    /// Tells other sites to pass on no more calls.
    pub fn close(&self) {
        self.phase.send_replace(Phase::Closed);
    }
}

#[derive(Clone, PartialEq)]
pub enum Port {
    Peer,
    /// With the one keyspace that it serves, if it is that keyspace's own.
    Client(Option<String>),
    /// Health and metrics alone, with no TLS.
    Probe,
}

pub struct Connection {
    pub port: Port,
    pub(super) front: Arc<Front>,
    pub(super) budget: Arc<Budget>,
    pub(super) carries_link: AtomicBool,
    from: IpAddr,
    certificate: Option<Holder>,
}

impl Connection {
    pub fn new(front: Arc<Front>, port: Port, from: IpAddr, certificate: Option<Holder>) -> Connection {
        let budget = Budget::within(&front.budget);
        Connection { budget, front, port, carries_link: AtomicBool::new(false), from, certificate }
    }

    /// The same caller, as if it had come to the site's client port.
    pub(super) fn for_all_keyspaces(&self) -> Arc<Connection> {
        Arc::new(Connection::new(self.front.clone(), Port::Client(None), self.from, self.certificate.clone()))
    }

    /// A token comes before a certificate.
    pub(super) fn credentials(&self, metadata: &MetadataMap) -> Credentials {
        match metadata.get(TOKEN).or_else(|| metadata.get(AUTHORIZATION)).map(|token| token.as_bytes()) {
            Some(token) if !token.is_empty() => {
                Credentials::of_token(token.strip_prefix(b"Bearer ").unwrap_or(token), seconds_now())
            }
            _ => self.user(metadata).map_or(Credentials::Nothing, Credentials::Name),
        }
    }

    /// The name in the client's certificate. Only a site that has shown its own is believed about another's.
    pub(super) fn user(&self, metadata: &MetadataMap) -> Option<String> {
        let own = self.certificate.as_ref()?;
        match self.port {
            Port::Peer => String::from_utf8(metadata.get_bin(USER)?.to_bytes().ok()?.into()).ok(),
            Port::Client(_) | Port::Probe => own.common_name().map(str::to_owned),
        }
    }

    /// Where a call first came from. Sites can name any address only where they have proved who they are.
    pub(super) fn client_address(&self, metadata: &MetadataMap) -> IpAddr {
        let named = metadata.get(CLIENT_ADDRESS).filter(|_| self.port == Port::Peer && self.certificate.is_some());
        named.and_then(|address| address.to_str().ok()?.parse().ok()).unwrap_or(self.from)
    }

    /// Counts as a call under way until it is dropped, so that a site which is stopping waits for the client to read.
    pub fn unsent_answers(&self) -> impl Send + use<> {
        self.budget.empty_call()
    }

    /// Ends when the connection must be closed, since it leaves answers unread in memory that others wait for.
    pub async fn hoarded(&self) {
        self.budget.hoarded().await;
        if self.carries_link.load(Ordering::Relaxed) {
            std::future::pending::<()>().await;
        }
        self.front.meters.dropped_connections.inc();
    }

    /// Without TLS, a caller is whoever it claims to be.
    pub(super) fn is_site(&self, name: &str) -> bool {
        let Some(tls) = &self.front.peers.own.tls else { return true };
        let hosts = self.front.peers.hosts(name);
        let fits = |holder: &Holder| holder.is_site(&tls.settings, name, hosts.iter().map(String::as_str));
        self.certificate.as_ref().is_some_and(fits)
    }

    fn is_admin(&self) -> bool {
        let Some(tls) = &self.front.peers.own.tls else { return true };
        self.certificate.as_ref().is_some_and(|holder| holder.is_admin(&tls.settings))
    }

    /// Sites count as admins, since they pass on what an admin asked them.
    pub(super) fn require_admin(&self) -> Result<(), Status> {
        if self.port == Port::Peer || self.is_admin() {
            return Ok(());
        }
        Err(Status::permission_denied(
            "this call needs the admin certificate; pass admin.pem and admin.key from `quorate certs`, or list this \
             certificate's name under admins in [tls]",
        ))
    }
}
