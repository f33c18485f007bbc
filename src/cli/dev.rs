//! `quorate dev`

use super::console::{self, HELP};
use super::options::Layout;
use crate::config::{ClusterFile, split_address, write};
use crate::sync::lock;
use crate::testkit::Cluster;
use anyhow::{Result, bail};
use std::io::IsTerminal;
use std::net::TcpListener;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use tokio::signal::unix::{SignalKind, signal};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    layout: Layout,
    /// The first site's client port; the other ports follow it [default: 2379, or a cluster file's own loopback ports]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..60_000))]
    port: Option<u16>,
    /// Keep data and logs in this folder, in place of a temporary one
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
}

/// The file as it is, if it can run on this machine, and else moved onto consecutive ports.
fn localized(file: ClusterFile, port: Option<u16>) -> Result<ClusterFile> {
    let own = file.keyspaces.values().flat_map(|keyspace| keyspace.clients.values()).map(Some);
    let addresses = file.sites.iter().flat_map(|site| [site.client.as_ref(), site.peer.as_ref()]).chain(own);
    let hosts: Vec<Option<&str>> = addresses.map(|address| Some(split_address(address?)?.0)).collect();
    let is_local =
        |host: &str| host == "localhost" || host.parse::<std::net::IpAddr>().is_ok_and(|ip| ip.is_loopback());
    if port.is_none() && file.tls.is_none() && hosts.iter().all(|host| host.is_some_and(is_local)) {
        return Ok(file);
    }
    let mut ports = u32::from(port.unwrap_or(2379))..;
    Ok(write::relocated(&file, || format!("127.0.0.1:{}", ports.next().unwrap_or_default()))?)
}

pub fn run(args: Args) -> Result<()> {
    let file = localized(args.layout.file()?, args.port)?;
    for address in file.addresses()?.iter().flat_map(|site| [&site.client, &site.peer]) {
        if let Err(error) = TcpListener::bind(address) {
            bail!(
                "cannot listen on {address}: {error}; stop what uses it (etcd, or another `quorate dev`), or pass another --port"
            );
        }
    }
    super::block_on(async {
        let [mut interrupt, mut terminate, mut hang_up] =
            [signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?, signal(SignalKind::hangup())?];
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
        let mut builder = Cluster::builder().file(file).binary(std::env::current_exe()?);
        (builder.in_place, builder.folder, builder.console) =
            (true, args.data, Some(listener.local_addr()?.to_string()));
        let cluster = builder.start()?;
        greet(&cluster)?;
        let (targets, cluster) = (cluster.targets(), Arc::new(Mutex::new(Some(cluster))));
        let (quit, quitting) = tokio::sync::oneshot::channel();
        let typing = cluster.clone();
        std::thread::spawn(move || prompt(&typing).then(|| quit.send(())));
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            _ = hang_up.recv() => {}
            // When the input just ends, as it does in the background, the cluster runs on.
            Ok(()) = quitting => {}
            () = console::serve(listener, cluster.clone(), targets) => {}
        }
        drop(lock(&cluster).take());
        say!("The cluster has stopped.");
        Ok(())
    })
}

fn greet(cluster: &Cluster) -> Result<()> {
    let (first, config) = (cluster.endpoint(&cluster.file().sites[0].name)?, cluster.config_path());
    let all: Vec<String> = cluster.targets().into_iter().map(|target| target.address).collect();
    let last = cluster.file().site_names().pop().unwrap_or_default();
    let quoted = config.display().to_string().replace('\'', "'\\''");
    say!("{}", cluster.status()?);
    say!("The cluster is ready. See it at http://{first}/\n");
    say!("In another terminal, try:");
    say!("  export QUORATE_CONFIG='{quoted}'");
    say!("  quorate put colour red --explain");
    say!("  etcdctl --endpoints {} get colour\n", all.join(","));
    say!("Here, try `kill {last}`, `put colour blue` and `status`:\n{HELP}\n{}", crate::chaos::script::HELP);
    Ok(())
}

/// Carries out typed commands. True if the user asked to quit.
fn prompt(cluster: &Mutex<Option<Cluster>>) -> bool {
    let ask = || std::io::stdin().is_terminal().then(|| super::write_out(b"quorate> "));
    ask();
    for line in std::io::BufRead::split(std::io::stdin().lock(), b'\n').map_while(Result::ok) {
        match String::from_utf8_lossy(&line).trim() {
            "quit" | "exit" => return true,
            "" => {}
            line => say!("{}", console::perform(cluster, line)),
        }
        ask();
    }
    false
}
