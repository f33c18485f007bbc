//! One site as a process: the tokio and tonic shell that carries out what its copies decide.

pub mod admin;
mod authority;
mod budget;
pub mod certs;
mod copy;
mod engine;
pub mod etcd;
pub mod folder;
mod keyspace;
mod link;
mod listen;
mod peers;
pub mod report;
pub mod restore;
mod site;
pub mod status;
pub mod tls;
pub mod uptime;
pub mod web;
mod wire;

pub use peers::Faults;

use crate::config::{ClusterFile, split_address};
use crate::replica::Tuning;
use crate::sync::lock;
use anyhow::{Context, Result, bail};
use listen::Port;
use site::Site;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use tokio::signal::unix::{SignalKind, signal};

pub struct Options {
    pub cluster: ClusterFile,
    pub site: String,
    pub data: PathBuf,
    /// The host to bind, if not the one in the site's addresses.
    pub listen: Option<String>,
    pub allow_plaintext: bool,
    pub allow_faults: bool,
    /// The faults to start with.
    pub faults: Faults,
    pub tuning: Tuning,
    /// The address at which `quorate dev` takes commands from the status page.
    pub console: Option<String>,
}

/// Runs the site until SIGTERM or SIGINT, and then hands over.
pub async fn serve(options: Options) -> Result<()> {
    let index = options.cluster.site_index(&options.site).map_err(|why| options.cluster.error(None, why))?;
    let address = options.cluster.addresses()?.swap_remove(index);
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let tls = options.cluster.tls.as_ref().map(|settings| tls::SiteTls::load(settings, &address.name)).transpose()?;
    folder::DataFolder::check(&options.data, &options.cluster, &address.name)?;
    let (clients, peers) = (bind(&options, &address.client).await?, bind(&options, &address.peer).await?);
    let folder = folder::DataFolder::claim(&options.data, &options.cluster, &address.name)?;
    let site = Arc::new(Site::new(options, address, folder, tls)?);
    site.check_cluster().await?;

    site.start()?;
    tokio::spawn(listen::accept(site.clone(), peers, Port::Peer));
    tokio::spawn(listen::accept(site.clone(), clients, Port::Client(None)));
    tracing::info!(
        site = site.name(),
        client = site.address.client,
        peer = site.address.peer,
        tls = site.tls.is_some(),
        "serving"
    );
    tokio::select! {
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
        error = site.keep_house() => return Err(error),
    }
    tracing::info!("handing over and stopping");
    site.stop().await;
    Ok(())
}

async fn bind(options: &Options, address: &str) -> Result<tokio::net::TcpListener> {
    let (host, port) = split_address(address).with_context(|| format!("{address:?} is not host:port"))?;
    let host = options.listen.as_deref().unwrap_or(host);
    let cure = "stop what uses it, or change the address in the cluster file; --listen HOST binds another host";
    let found: Vec<_> = tokio::net::lookup_host((host, port))
        .await
        .with_context(|| format!("cannot resolve {host}; {cure}"))?
        .collect();
    if options.cluster.tls.is_none()
        && !options.allow_plaintext
        && found.iter().any(|address| !address.ip().is_loopback())
    {
        bail!(
            "{host}:{port} is beyond loopback and the cluster file has no [tls], so anyone who reaches it could read and \
             change everything; set up TLS with `quorate certs`, or pass --allow-plaintext"
        );
    }
    tokio::net::TcpListener::bind(&found[..])
        .await
        .map_err(|error| anyhow::anyhow!("cannot listen on {host}:{port}: {error}; {cure}"))
}
