//! What one site knows of itself. [`super::status`] puts several reports together.

use super::keyspace::{Caller, Change, Keyspace};
use super::uptime::Uptime;
use super::{link, lock, site::Site};
use crate::config::{SiteAddress, Spec};
use crate::node::Node;
use crate::proto::own::{Json, replica_client::ReplicaClient};
use crate::quorum::Access;
use crate::replica::{Freshness, HistoryId, Identity, Ruling};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tonic::transport::Channel;

const PATIENCE: Duration = Duration::from_millis(700);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    pub name: String,
    pub address: SiteAddress,
    pub history: HistoryId,
    pub hears: Vec<String>,
    pub troubles: Vec<String>,
    pub uptimes: BTreeMap<String, Uptime>,
    pub copies: BTreeMap<String, CopyReport>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct CopyReport {
    pub identity: Identity,
    pub last: Freshness,
    pub commit: u64,
    pub revision: i64,
    pub bytes: u64,
    pub full: bool,
    pub watches: usize,
    pub ruling: Option<Ruling>,
    /// The settings that it would create, while it has no rule.
    pub seed: Option<Arc<Spec>>,
    pub coordinator: Option<String>,
    pub forwards: bool,
    /// Why it cannot take a write.
    pub obstacle: Option<String>,
    pub changes: Vec<Change>,
}

fn copy_report(node: &Node<Caller>) -> CopyReport {
    let replica = node.replica();
    let obstacle = match replica.coordinator() {
        None => Some(replica.diagnose(Access::Coordinate)),
        Some(site) if site == replica.me() && !replica.is_established() => {
            Some("the coordinator is taking over".to_owned())
        }
        Some(_) => replica.refusal().map(|failure| failure.to_string()),
    };
    CopyReport {
        identity: replica.standing().identity,
        last: replica.last(),
        commit: replica.commit(),
        revision: node.header().revision,
        bytes: node.store().map_or(0, |store| store.size()),
        full: node.is_full(),
        watches: node.watch_count(),
        ruling: replica.ruling().cloned(),
        seed: replica.known_spec().cloned().filter(|_| replica.ruling().is_none()),
        coordinator: replica.coordinator().map(|site| replica.name_of(site)),
        forwards: replica.forward_to().is_some(),
        obstacle,
        changes: Vec::new(),
    }
}

pub async fn of_copy(keyspace: &Keyspace) -> Option<CopyReport> {
    let report = timeout(PATIENCE / 2, keyspace.visit(|node| Ok(copy_report(node)))).await.ok().flatten()?;
    Some(CopyReport { changes: lock(&keyspace.changes).iter().cloned().collect(), ..report })
}

pub async fn own(site: &Site) -> Report {
    let mut troubles: Vec<String> =
        site.peers.all().iter().filter_map(|peer| lock(&peer.state).trouble.clone()).collect();
    let mut asking = JoinSet::new();
    for keyspace in site.keyspaces() {
        troubles.extend(lock(&keyspace.view).broken.clone());
        asking.spawn(async move { Some((keyspace.name.clone(), of_copy(&keyspace).await?)) });
    }
    let copies = asking.join_all().await.into_iter().flatten().collect();
    Report {
        name: site.name().to_owned(),
        address: site.address.clone(),
        history: site.history(),
        hears: site.peers.presence().into_iter().filter_map(|(name, heard)| heard.then_some(name)).collect(),
        troubles,
        uptimes: lock(&site.uptimes).sites.clone(),
        copies,
    }
}

/// The reports of those sites that answer in time.
pub async fn gather(site: &Site, channels: Vec<(String, Channel)>) -> Vec<Report> {
    let (mut asking, hello) = (JoinSet::new(), serde_json::to_string(&site.hello()).unwrap_or_default());
    for (name, channel) in channels {
        let request = link::signed(site, tonic::Request::new(Json { text: hello.clone() }));
        asking.spawn(timeout(PATIENCE, async move {
            let answer = ReplicaClient::new(channel).max_decoding_message_size(64 << 20).report(request).await.ok()?;
            serde_json::from_str::<Report>(&answer.get_ref().text).ok().filter(|report| report.name == name)
        }));
    }
    asking.join_all().await.into_iter().filter_map(|answer| answer.ok().flatten()).collect()
}

/// This site's report, then those of the sites of its cluster that it has links to.
pub async fn all(site: &Site) -> Vec<Report> {
    let linked = |peer: &Arc<super::peers::Peer>| {
        Some((peer.name.clone(), lock(&peer.state).outgoing.as_ref()?.channel.clone()))
    };
    let (own, mut others) = tokio::join!(own(site), gather(site, site.peers.all().iter().filter_map(linked).collect()));
    others.retain(|other| other.history.fits(own.history));
    others.insert(0, own);
    others
}
