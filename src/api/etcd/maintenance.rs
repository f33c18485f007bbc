//! The Maintenance service, and the list of members.

use super::aside::aside;
use super::calls::Api;
use super::errors::{self, not_open, overloaded};
use super::forward::{self, onward};
use super::patience::Patience;
use crate::api::connection::{Front, Port};
use crate::auth::Need;
use crate::config::SiteAddress;
use crate::grpc::framed;
use crate::keyspace::{Keyspace, Refusal};
use crate::node::{self, Answer, Reply, offline};
use crate::proto::etcd::*;
use crate::replica::{Failure, SiteId};
use std::io::{self, Write};
use std::time::Duration;
use tokio::sync::mpsc;
use tonic::codegen::BoxStream;
use tonic::{Request, Response, Status};

/// The release of etcd whose behaviour is matched. Clients choose features by it.
pub const VERSION: &str = "3.5.30";
const BLOB_BYTES: usize = 256 << 10;

/// The header, the SHA-256 of this site's keys at `revision`, and the compacted revision.
pub async fn hash(front: &Front, keyspace: &Keyspace, revision: i64) -> Result<(ResponseHeader, Vec<u8>, i64), Status> {
    match keyspace.request(node::Request::Hash(revision), false).await {
        Ok(Reply { header, answer: Answer::Hash { keys, compacted }, .. }) => {
            Ok((header, aside(front, move || keys.digest()).await?, compacted))
        }
        Err(Refusal::Here(error)) => Err(errors::status(error)),
        _ => Err(not_open()),
    }
}

impl Api {
    /// Passes a read on if this site has no copy, as a witness has none.
    async fn at_a_copy<A: prost::Message + Default + 'static>(
        &self,
        keyspace: &Keyspace,
        path: &'static str,
        request: &Request<impl prost::Message>,
    ) -> Result<Option<Response<A>>, Status> {
        let Some(sites) = keyspace.visit(|node| Ok(node.forward_to())).await.flatten() else { return Ok(None) };
        let onward = onward(&self.0, keyspace, &sites, request.metadata(), false)
            .map_err(|why| errors::failed(Failure::NotRead(why)))?;
        let patience = Patience::of(&self.0, request.metadata());
        let passed = forward::unary(&self.0, onward, path, framed(request.get_ref()), false, &patience).await?;
        passed.decode(&self.0).await.map(Some)
    }
}

struct Blobs(mpsc::Sender<Result<SnapshotResponse, Status>>, ResponseHeader);

impl Write for Blobs {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        const PATIENCE: Duration = Duration::from_secs(60);
        let blob = bytes::Bytes::copy_from_slice(&bytes[..bytes.len().min(BLOB_BYTES)]);
        let (count, response) = (blob.len(), SnapshotResponse { header: Some(self.1), remaining_bytes: 0, blob });
        // While a backup is being read, compaction gives no space back. So a reader that stalls is dropped.
        let sent = tokio::runtime::Handle::current().block_on(self.0.send_timeout(Ok(response), PATIENCE));
        sent.map(|()| count).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[tonic::async_trait]
impl maintenance_server::Maintenance for Api {
    async fn alarm(&self, request: Request<AlarmRequest>) -> Result<Response<AlarmResponse>, Status> {
        match request.get_ref().action() {
            alarm_request::AlarmAction::Get => self.list_alarms(request).await,
            _ => self.set_alarm(request).await,
        }
    }

    async fn defragment(&self, request: Request<DefragmentRequest>) -> Result<Response<DefragmentResponse>, Status> {
        Ok(Response::new(DefragmentResponse { header: Some(self.give_space_back(request.metadata()).await?) }))
    }

    async fn move_leader(&self, request: Request<MoveLeaderRequest>) -> Result<Response<MoveLeaderResponse>, Status> {
        let header = self.hand_over(request.metadata(), SiteId(request.get_ref().target_id)).await?;
        Ok(Response::new(MoveLeaderResponse { header: Some(header) }))
    }

    /// Of the newest keys, the users and the roles.
    async fn hash(&self, request: Request<HashRequest>) -> Result<Response<HashResponse>, Status> {
        self.require(request.metadata(), Need::Root).await?;
        let keyspace = self.keyspace(request.metadata())?;
        if let Some(response) = self.at_a_copy(&keyspace, "/etcdserverpb.Maintenance/Hash", &request).await? {
            return Ok(response);
        }
        let (header, digest, _) = hash(&self.0.front, &keyspace, 0).await?;
        let controls = keyspace.visit(|node| Ok(node.store().map(|store| store.controls().for_backup())));
        let controls = crate::proto::pb::Controls::from(&controls.await.flatten().ok_or_else(not_open)?);
        let hash = crc32c::crc32c_append(crc32c::crc32c(&digest), &prost::Message::encode_to_vec(&controls));
        Ok(Response::new(HashResponse { header: Some(header), hash }))
    }

    async fn status(&self, request: Request<StatusRequest>) -> Result<Response<StatusResponse>, Status> {
        self.require_if_known(request.metadata(), Need::User).await?;
        let keyspace = self.keyspace(request.metadata())?;
        let status = keyspace.visit(|node| {
            let (replica, size) = (node.replica(), node.store().map_or(0, |store| store.size() as i64));
            let leader = replica.coordinator().or_else(|| replica.forward_to()?.first().copied());
            let alarm =
                |each: AlarmMember| format!("memberID:{} alarm:{} ", each.member_id, each.alarm().as_str_name());
            let errors = leader.is_none().then(|| "etcdserver: no leader".to_owned());
            Ok(StatusResponse {
                header: Some(node.header()),
                version: VERSION.to_owned(),
                db_size: size,
                db_size_in_use: size,
                leader: leader.map_or(0, |site| site.0),
                raft_index: replica.commit(),
                raft_term: node.header().raft_term,
                raft_applied_index: replica.applied(),
                errors: errors.into_iter().chain(node.alarms().into_iter().map(alarm)).collect(),
                is_learner: false,
            })
        });
        status.await.map(Response::new).ok_or_else(not_open)
    }

    async fn hash_kv(&self, request: Request<HashKvRequest>) -> Result<Response<HashKvResponse>, Status> {
        self.require(request.metadata(), Need::Root).await?;
        let keyspace = self.keyspace(request.metadata())?;
        if let Some(response) = self.at_a_copy(&keyspace, "/etcdserverpb.Maintenance/HashKV", &request).await? {
            return Ok(response);
        }
        let (header, digest, compact_revision) = hash(&self.0.front, &keyspace, request.get_ref().revision).await?;
        Ok(Response::new(HashKvResponse { header: Some(header), hash: crc32c::crc32c(&digest), compact_revision }))
    }

    type SnapshotStream = BoxStream<SnapshotResponse>;

    async fn snapshot(&self, request: Request<SnapshotRequest>) -> Result<Response<Self::SnapshotStream>, Status> {
        static BACKUPS: tokio::sync::Semaphore = tokio::sync::Semaphore::const_new(4);
        self.require_keeper(request.metadata()).await?;
        let (keyspace, turn) = (self.keyspace(request.metadata())?, BACKUPS.try_acquire().map_err(|_| overloaded())?);
        let asked = node::Request::As(Box::new((self.0.credentials(request.metadata()), node::Request::Backup)));
        match keyspace.request(asked, false).await {
            Ok(Reply { header, answer: Answer::Backup(backup), .. }) => {
                let (out, blobs) = mpsc::channel(2);
                tokio::task::spawn_blocking(move || {
                    let written = offline::write_backup(Blobs(out.clone(), header), &backup.0, &backup.1);
                    drop((backup, turn));
                    if let Err(error) = written {
                        let cut_short = Status::unavailable(format!("quorate: the backup was cut short: {error}"));
                        tokio::spawn(async move { out.send(Err(cut_short)).await });
                    }
                });
                Ok(Response::new(Box::pin(tokio_stream::wrappers::ReceiverStream::new(blobs))))
            }
            Err(Refusal::Forward(sites)) => {
                let (channel, onward) = onward(&self.0, &keyspace, &sites, request.metadata(), true)
                    .map_err(|why| errors::failed(Failure::NotRead(why)))?;
                let request = onward.map(|()| request.into_inner());
                Ok(Response::new(Box::pin(
                    maintenance_client::MaintenanceClient::new(channel).snapshot(request).await?.into_inner(),
                )))
            }
            Err(Refusal::Here(error)) => Err(errors::status(error)),
            Ok(_) => Err(not_open()),
        }
    }
}

#[tonic::async_trait]
impl cluster_server::Cluster for Api {
    /// On a keyspace's own port the members are its own ports, since clients dial what this lists.
    async fn member_list(&self, request: Request<MemberListRequest>) -> Result<Response<MemberListResponse>, Status> {
        self.require_if_known(request.metadata(), Need::User).await?;
        let keyspace = self.keyspace(request.metadata())?;
        let (header, spec) = keyspace
            .visit(|node| Ok((node.header(), node.replica().known_spec().cloned())))
            .await
            .ok_or_else(not_open)?;
        let (spec, scheme) = (spec.ok_or_else(not_open)?, if self.0.front.settings.tls { "https" } else { "http" });
        let member = |site: &SiteAddress| {
            let client =
                if matches!(self.0.port, Port::Client(Some(_))) { spec.clients.get(&site.name)? } else { &site.client };
            let (client_ur_ls, peer_ur_ls) =
                (vec![format!("{scheme}://{client}")], vec![format!("{scheme}://{}", site.peer)]);
            Some(Member {
                id: SiteId::of(&site.name).0,
                name: site.name.clone(),
                peer_ur_ls,
                client_ur_ls,
                is_learner: false,
            })
        };
        let header = Some(ResponseHeader { revision: 0, ..header });
        Ok(Response::new(MemberListResponse { header, members: spec.sites.iter().filter_map(member).collect() }))
    }
}
