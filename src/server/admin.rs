//! The Admin service. Each call takes and returns JSON.

use super::listen::Connection;
use super::wire::Parcel;
use super::{Faults, etcd, lock, report};
use crate::config::{Spec, check_name};
use crate::proto::own::{Json, admin_server};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use std::sync::Arc;
use tonic::{Request, Response, Status};

/// Asks for a keyspace to have these settings. The request lapses within seconds unless it is repeated.
#[derive(Serialize, Deserialize)]
pub struct Apply {
    pub keyspace: String,
    pub spec: Arc<Spec>,
}

/// Asks for the SHA-256 of this site's copy at a revision.
#[derive(Serialize, Deserialize)]
pub struct Hash {
    pub keyspace: String,
    pub revision: i64,
}

pub(super) struct Admin(pub Arc<Connection>);

pub(super) fn reply(value: &impl Serialize) -> Result<Response<Json>, Status> {
    Ok(Response::new(Json { text: serde_json::to_string(value).map_err(|error| Status::internal(error.to_string()))? }))
}

impl Admin {
    fn read<T: DeserializeOwned>(&self, request: &Request<Json>) -> Result<T, Status> {
        self.0.require_admin()?;
        serde_json::from_str(&request.get_ref().text)
            .map_err(|error| Status::invalid_argument(format!("the request cannot be read: {error}")))
    }
}

#[tonic::async_trait]
impl admin_server::Admin for Admin {
    /// `"own"` asks for this site's report alone.
    async fn status(&self, request: Request<Json>) -> Result<Response<Json>, Status> {
        match request.get_ref().text.as_str() {
            "\"own\"" => reply(&[report::own(&self.0.site).await]),
            _ => reply(&report::all(&self.0.site).await),
        }
    }

    async fn apply(&self, request: Request<Json>) -> Result<Response<Json>, Status> {
        let Apply { keyspace, spec } = self.read(&request)?;
        check_name(&keyspace).map_err(Status::invalid_argument)?;
        if !spec.is_sound() {
            return Err(Status::invalid_argument("the policy does not fit its sites"));
        }
        self.0.site.want(&keyspace, spec.clone());
        self.0.site.peers.broadcast(&Parcel::Want(&keyspace, spec));
        reply(&())
    }

    async fn hash(&self, request: Request<Json>) -> Result<Response<Json>, Status> {
        let Hash { keyspace, revision } = self.read(&request)?;
        let keyspace = etcd::find(&self.0.site, &keyspace)?;
        let (_, digest, _) = etcd::hash(&self.0.site, &keyspace, revision).await?;
        reply(&digest.iter().map(|byte| format!("{byte:02x}")).collect::<String>())
    }

    async fn fault(&self, request: Request<Json>) -> Result<Response<Json>, Status> {
        let faults: Faults = self.read(&request)?;
        if !self.0.site.options.allow_faults {
            return Err(Status::permission_denied("fault controls are off; start the site with --allow-faults"));
        }
        *lock(&self.0.site.peers.faults) = Faults { delay_ms: faults.delay_ms.min(60_000), ..faults };
        reply(&())
    }
}
