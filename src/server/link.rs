//! The long-lived streams between sites. Each site dials every other and only sends on that stream.

use super::peers::{Outgoing, Peer};
use super::wire::{Hello, MAX_FRAME_BYTES, Parcel, VERSION};
use super::{admin, lock, report, site::Site, tls};
use crate::config::{DEFAULT_KEYSPACE, SiteAddress, check_name, split_address};
use crate::node::Event;
use crate::proto::own::{Frame, Json, replica_client::ReplicaClient, replica_server};
use crate::replica::{HistoryId, SiteId};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};
use tokio::sync::mpsc;
use tokio_stream::StreamExt;
use tokio_stream::wrappers::{ReceiverStream, UnboundedReceiverStream};
use tonic::transport::Channel;
use tonic::{Code, Request, Response, Status, Streaming};

/// Names the caller on the peer port, and is checked against its certificate.
pub const FROM: &str = "quorate-from";
/// Names the site that the caller means to reach.
const TO: &str = "quorate-to";
const REDIAL: Duration = Duration::from_millis(200);
/// A connection that answers no ping for this long is closed and dialled anew.
pub const KEEPALIVE: Duration = Duration::from_secs(2);

/// Learns of a site or of a new address for it, and keeps a link to it.
pub fn meet(site: &Arc<Site>, address: &SiteAddress) {
    if SiteId::of(&address.name) == site.id
        || check_name(&address.name).is_err()
        || split_address(&address.peer).is_none()
    {
        return;
    }
    let Some((peer, new)) = site.peers.entry(&address.name) else { return };
    let addresses = &mut lock(&peer.state).addresses;
    if !addresses.contains(&address.peer) {
        addresses.insert(0, address.peer.clone());
        addresses.truncate(3);
    }
    if new {
        tokio::spawn(keep_linked(site.clone(), peer.clone()));
    }
}

pub fn channel(site: &Site, name: &str, address: &str) -> anyhow::Result<Channel> {
    let tls = site.tls.as_ref().map(|tls| tls.dialling.clone().domain_name(tls::site_name(name)));
    let endpoint = tls::endpoint(address, tls)?.http2_keep_alive_interval(KEEPALIVE).keep_alive_timeout(KEEPALIVE);
    Ok(endpoint.connect_lazy())
}

/// A request to another site's peer port.
pub fn signed<T>(site: &Site, mut request: Request<T>) -> Request<T> {
    site.name().parse().map(|name| request.metadata_mut().insert(FROM, name)).ok();
    request
}

async fn keep_linked(site: Arc<Site>, peer: Arc<Peer>) {
    for attempt in 0.. {
        let address = match &*lock(&peer.state) {
            state if state.forgotten => return,
            state => state.addresses.get(attempt % state.addresses.len().max(1)).cloned().unwrap_or_default(),
        };
        if let Err(error) = link(&site, &peer, &address).await {
            let cause = error.root_cause().to_string();
            let refusal = error
                .downcast_ref::<Status>()
                .filter(|status| matches!(status.code(), Code::FailedPrecondition | Code::PermissionDenied));
            match refusal {
                Some(status) => peer.complain(format!("{address} refuses site {}: {}", site.name(), status.message())),
                None if cause.contains("certificate") || cause.contains("alert") => {
                    peer.complain(format!(
                        "TLS with site {} fails: {cause}; give both certificates from one `quorate certs`",
                        peer.name
                    ));
                }
                None => tracing::debug!(site = peer.name, address, "no link: {cause}"),
            }
        }
        lock(&peer.state).outgoing = None;
        drop(tokio::time::timeout(REDIAL, peer.redial.notified()).await);
    }
}

async fn link(site: &Site, peer: &Peer, address: &str) -> anyhow::Result<()> {
    let (channel, queued) = (channel(site, &peer.name, address)?, Arc::new(AtomicUsize::new(0)));
    let ((frames, waiting), counter) = (mpsc::unbounded_channel::<Frame>(), queued.clone());
    let counted = UnboundedReceiverStream::new(waiting).map(move |frame| {
        counter.fetch_sub(frame.body.len(), Relaxed);
        frame
    });
    let hello = Frame { body: serde_json::to_vec(&site.hello())?.into() };
    let mut request = signed(site, Request::new(tokio_stream::once(hello).chain(counted)));
    request.metadata_mut().insert(TO, peer.name.parse()?);
    let mut client = ReplicaClient::new(channel.clone());
    let mut silence = tokio::time::timeout(2 * KEEPALIVE, client.link(request)).await??.into_inner();
    lock(&peer.state).outgoing = Some(Outgoing { address: address.to_owned(), channel, frames, queued });
    site.peers.send(SiteId::of(&peer.name), &Parcel::Ping(site.history()));
    silence.message().await?;
    Ok(())
}

/// The Replica service.
pub struct Links(pub Arc<Site>);

impl Links {
    fn greet<T>(&self, request: &Request<T>, hello: &[u8]) -> Result<Hello, Status> {
        let (site, refuse) = (&self.0, Status::failed_precondition);
        let hello: Hello = serde_json::from_slice(hello)
            .map_err(|_| refuse("its greeting cannot be read; run one release on both".to_owned()))?;
        let named = |key: &str| request.metadata().get(key).and_then(|name| name.to_str().ok());
        let ours = &site.options.cluster.name;
        if hello.version != VERSION {
            Err(refuse(format!(
                "it speaks protocol {} and this site {VERSION}; run one release on both",
                hello.version
            )))
        } else if named(FROM) != Some(&hello.from.name) {
            Err(Status::permission_denied("it gives two names"))
        } else if named(TO).is_some_and(|to| SiteId::of(to) != site.id) || SiteId::of(&hello.from.name) == site.id {
            Err(refuse(format!("this is site {}; check the addresses in the cluster file", site.name())))
        } else if let Some((ours, _)) =
            ours.as_ref().zip(hello.cluster.as_ref()).filter(|(ours, theirs)| ours != theirs)
        {
            Err(refuse(format!("this is the cluster named {ours}; check the addresses in the cluster file")))
        } else {
            Ok(hello)
        }
    }
}

/// Whether a site is of this cluster, as far as either knows yet.
fn belongs(site: &Site, peer: &Peer, history: HistoryId) -> bool {
    let fits = site.history().fits(history);
    match fits {
        true => lock(&peer.state).trouble = None,
        false => peer.complain(format!(
            "site {} belongs to another cluster ({}) than site {} ({}); wipe the side that should give way",
            peer.name,
            history.describe(),
            site.name(),
            site.history().describe(),
        )),
    }
    fits
}

async fn receive(site: &Arc<Site>, peer: &Peer, history: HistoryId, frames: &mut Streaming<Frame>) {
    let (from, mut welcome) = (SiteId::of(&peer.name), belongs(site, peer, history));
    while let Ok(Some(frame)) = frames.message().await {
        match Parcel::decode(&frame.body) {
            None => return tracing::warn!(site = peer.name, "a message cannot be read, so the link is closed"),
            Some(Parcel::Ping(history)) => welcome = belongs(site, peer, history),
            Some(_) if !welcome => {}
            Some(Parcel::Want(keyspace, spec)) => site.want(keyspace, spec),
            Some(Parcel::Letter(keyspace, letter)) => {
                // Until this site knows its cluster, a keyspace could be fed by the wrong one.
                if keyspace == DEFAULT_KEYSPACE || !letter.history.is_born() || site.history().is_born() {
                    site.open(keyspace).inspect(|keyspace| keyspace.tell(Event::Letter(from, letter)));
                }
            }
        }
        lock(&peer.state).heard_at = welcome.then(Instant::now);
    }
}

#[tonic::async_trait]
impl replica_server::Replica for Links {
    type LinkStream = ReceiverStream<Result<Frame, Status>>;

    async fn link(&self, mut request: Request<Streaming<Frame>>) -> Result<Response<Self::LinkStream>, Status> {
        let first = request.get_mut().message().await?.unwrap_or_default();
        let (hello, site) = (self.greet(&request, &first.body)?, self.0.clone());
        meet(&site, &hello.from);
        let from = SiteId::of(&hello.from.name);
        let peer =
            site.peers.get(from).ok_or_else(|| Status::failed_precondition("its name or address cannot be used"))?;
        let number = {
            let mut state = lock(&peer.state);
            state.links += 1;
            state.links
        };
        peer.redial.notify_waiters();
        let (open, silence) = mpsc::channel(1);
        tokio::spawn(async move {
            receive(&site, &peer, hello.history, request.get_mut()).await;
            drop(open);
            let newest =
                Some(lock(&peer.state)).filter(|state| state.links == number).map(|mut state| state.heard_at = None);
            if newest.is_some() {
                site.keyspaces().iter().for_each(|keyspace| keyspace.tell(Event::Closed(from)));
            }
        });
        Ok(Response::new(ReceiverStream::new(silence)))
    }

    async fn report(&self, request: Request<Json>) -> Result<Response<Json>, Status> {
        let hello = self.greet(&request, request.get_ref().text.as_bytes())?;
        if let Some(peer) =
            self.0.peers.get(SiteId::of(&hello.from.name)).filter(|_| !self.0.history().fits(hello.history))
        {
            belongs(&self.0, &peer, hello.history);
        }
        admin::reply(&report::own(&self.0).await)
    }
}

pub fn service(site: Arc<Site>) -> replica_server::ReplicaServer<Links> {
    replica_server::ReplicaServer::new(Links(site)).max_decoding_message_size(MAX_FRAME_BYTES)
}
