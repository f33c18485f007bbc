//! What the tasks of one site share, and the site's own life from start to stop.

use super::budget::Budget;
use super::folder::DataFolder;
use super::keyspace::Keyspace;
use super::listen::{self, Port};
use super::peers::Peers;
use super::uptime::Uptimes;
use super::web::Metrics;
use super::wire::{Hello, Parcel};
use super::*;
use crate::config::{DEFAULT_KEYSPACE, MAX_KEYSPACES, SiteAddress, Spec, check_name};
use crate::node::Event;
use crate::replica::{HistoryId, SiteId};
use crate::store::Allowance;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use tokio::task::{JoinHandle, JoinSet};
use tonic_health::{ServingStatus, server::HealthReporter};

/// How often a site pings the others and looks after itself.
pub const TICK: Duration = Duration::from_millis(200);

/// Bytes of recent changes that all keyspaces together keep in memory.
pub const PAGE_MEMORY: usize = 48 << 20;

pub struct Site {
    pub options: Options,
    pub address: SiteAddress,
    pub id: SiteId,
    pub folder: DataFolder,
    pub tls: Option<tls::SiteTls>,
    pub peers: Peers,
    pub budget: Arc<Budget>,
    pub page_memory: Arc<Allowance>,
    pub metrics: Metrics,
    pub health: HealthReporter,
    pub uptimes: Mutex<Uptimes>,
    /// Reads of many values run aside, a few at a time.
    pub long_reads: tokio::sync::Semaphore,
    /// An error after which the site must exit.
    pub fatal: Mutex<Option<anyhow::Error>>,
    seeds: BTreeMap<String, Spec>,
    keyspaces: Mutex<BTreeMap<String, Arc<Keyspace>>>,
    engines: Mutex<JoinSet<()>>,
    stopping: AtomicBool,
}

impl Site {
    pub fn new(options: Options, address: SiteAddress, folder: DataFolder, tls: Option<tls::SiteTls>) -> Result<Site> {
        Ok(Site {
            id: SiteId::of(&address.name),
            peers: Peers::new(options.faults.clone()),
            budget: Budget::for_site(),
            page_memory: Allowance::new(PAGE_MEMORY),
            metrics: Metrics::default(),
            health: HealthReporter::new(),
            uptimes: Mutex::new(Uptimes::load(&folder.path)),
            long_reads: tokio::sync::Semaphore::new(2),
            fatal: Mutex::default(),
            seeds: options.cluster.specs()?,
            keyspaces: Mutex::default(),
            engines: Mutex::default(),
            stopping: AtomicBool::new(false),
            options,
            address,
            folder,
            tls,
        })
    }

    pub fn name(&self) -> &str {
        &self.address.name
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::Relaxed)
    }

    pub fn keyspace(&self, name: &str) -> Option<Arc<Keyspace>> {
        lock(&self.keyspaces).get(name).cloned()
    }

    pub fn keyspaces(&self) -> Vec<Arc<Keyspace>> {
        lock(&self.keyspaces).values().cloned().collect()
    }

    /// The keyspace of this name, started blank if the site does not have it yet.
    pub fn open(self: &Arc<Site>, name: &str) -> Option<Arc<Keyspace>> {
        let mut keyspaces = lock(&self.keyspaces);
        let admissible = || check_name(name).is_ok() && name == name.to_ascii_lowercase() && !self.is_stopping();
        if !keyspaces.contains_key(name) && keyspaces.len() < MAX_KEYSPACES && admissible() {
            let (keyspace, inbox) = Keyspace::new(name, self.seeds.get(name).cloned().map(Arc::new));
            lock(&self.engines).spawn(copy::keep_open(self.clone(), keyspace.clone(), inbox));
            keyspaces.insert(name.to_owned(), keyspace);
        }
        keyspaces.get(name).cloned()
    }

    /// The default keyspace's history, which stands for the cluster.
    pub fn history(&self) -> HistoryId {
        let known = self.keyspace(DEFAULT_KEYSPACE).map(|keyspace| lock(&keyspace.view).history);
        known.filter(|history| *history != HistoryId::default()).unwrap_or(self.folder.label.history)
    }

    pub fn hello(&self) -> Hello {
        let (cluster, history) = (self.options.cluster.name.clone(), self.history());
        Hello { version: wire::VERSION, cluster, history, from: self.address.clone() }
    }

    /// Refuses a folder that has one cluster's data while most other sites run another cluster.
    pub async fn check_cluster(self: &Arc<Site>) -> Result<()> {
        let (ours, others) = (self.folder.label.history, self.options.cluster.addresses()?);
        if ours == HistoryId::default() {
            return Ok(());
        }
        let dial =
            |other: &SiteAddress| Some((other.name.clone(), link::channel(self, &other.name, &other.peer).ok()?));
        let reports =
            report::gather(self, others.iter().filter(|other| other.name != self.name()).filter_map(dial).collect())
                .await;
        let foreign: Vec<String> =
            reports.into_iter().filter(|report| !report.history.fits(ours)).map(|report| report.name).collect();
        if 2 * foreign.len() >= others.len() {
            bail!(
                "{} belongs to another cluster than the one running at {}. To join that one, start with an empty --data; \
                 to replace it, as after a restore or a recovery, stop all of its sites first",
                self.folder.path.display(),
                foreign.join(", ")
            );
        }
        Ok(())
    }

    pub fn start(self: &Arc<Site>) -> Result<()> {
        self.options.cluster.addresses()?.iter().for_each(|address| link::meet(self, address));
        for name in self.folder.keyspaces()?.iter().chain(self.seeds.keys()) {
            self.open(name);
        }
        Ok(())
    }

    /// Has the keyspace's coordinator, wherever it is, move to `spec`; or has all sites create the keyspace.
    pub fn want(self: &Arc<Site>, keyspace: &str, spec: Arc<Spec>) {
        spec.sites.iter().for_each(|address| link::meet(self, address));
        self.open(keyspace).inspect(|keyspace| keyspace.tell(Event::Want(spec)));
    }

    /// Runs until something goes fatally wrong.
    pub async fn keep_house(self: &Arc<Site>) -> anyhow::Error {
        let (mut ports, mut labelled) = (BTreeMap::new(), None);
        loop {
            if let Some(error) = lock(&self.fatal).take() {
                return error;
            }
            let history = self.history();
            self.peers.broadcast(&Parcel::Ping(history));
            if labelled != Some(history) {
                let site = self.clone();
                if let Ok(Ok(())) = tokio::task::spawn_blocking(move || site.folder.relabel(history)).await {
                    labelled = Some(history);
                }
            }
            let mut listed: Vec<SiteId> = Vec::new();
            for keyspace in self.keyspaces() {
                let view = lock(&keyspace.view).clone();
                listed.extend(view.spec.iter().flat_map(|spec| &spec.sites).map(|site| SiteId::of(&site.name)));
                let own = view.spec.as_ref().and_then(|spec| spec.clients.get(self.name()));
                self.keep_port(&keyspace.name, own, &mut ports).await;
                if keyspace.name == DEFAULT_KEYSPACE {
                    let status = if view.serving { ServingStatus::Serving } else { ServingStatus::NotServing };
                    self.health.set_service_status("", status).await;
                }
            }
            self.peers.forget_unlisted(&listed);
            let due = lock(&self.uptimes).observe(self.peers.presence());
            if let Some(uptimes) = due {
                let path = self.folder.path.clone();
                tokio::task::spawn_blocking(move || uptimes.save(&path));
            }
            tokio::time::sleep(TICK).await;
        }
    }

    /// Opens, moves or closes a keyspace's own client port.
    async fn keep_port(
        self: &Arc<Site>,
        keyspace: &str,
        wanted: Option<&String>,
        ports: &mut BTreeMap<String, (String, Option<JoinHandle<()>>)>,
    ) {
        let unchanged = ports.get(keyspace).map(|port| &port.0) == wanted;
        if unchanged && ports.get(keyspace).is_none_or(|port| port.1.is_some()) {
            return;
        }
        ports.remove(keyspace).and_then(|port| port.1).inspect(|task| task.abort());
        let Some(address) = wanted else { return };
        let listener = bind(&self.options, address).await;
        if let (Err(error), false) = (&listener, unchanged) {
            tracing::error!(keyspace, "{error:#}");
        }
        let accept =
            |listener| tokio::spawn(listen::accept(self.clone(), listener, Port::Client(Some(keyspace.to_owned()))));
        ports.insert(keyspace.to_owned(), (address.clone(), listener.ok().map(accept)));
    }

    pub async fn stop(&self) {
        self.stopping.store(true, Ordering::Relaxed);
        self.health.set_service_status("", ServingStatus::NotServing).await;
        self.keyspaces().iter().for_each(|keyspace| keyspace.stop());
        let engines = std::mem::take(&mut *lock(&self.engines));
        if tokio::time::timeout(Duration::from_secs(20), engines.join_all()).await.is_err() {
            tracing::warn!("the disk is too slow for a clean stop; the next start replays the log");
        }
        let uptimes = lock(&self.uptimes).clone();
        uptimes.save(&self.folder.path);
        // The last letters, such as the one that names a successor, are still on their way out.
        self.peers.drain().await;
    }
}
