//! Accepting connections, and sending each request to its service.

use super::authority::Mender;
use super::budget::Budget;
use super::etcd::{self, Api};
use super::link::{self, KEEPALIVE};
use super::{admin::Admin, site::Site, tls, web};
use crate::proto::etcd::{cluster_server::ClusterServer, lease_server::LeaseServer};
use crate::proto::etcd::{maintenance_server::MaintenanceServer, watch_server::WatchServer};
use crate::proto::own::admin_server::AdminServer;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::rustls::pki_types::CertificateDer;
use tonic::{Code, Status, body::Body};
use tonic_health::{pb::health_server::HealthServer, server::HealthService};
use tower::ServiceExt;

const MAX_CONNECTIONS: usize = 10_000;
pub const MAX_MESSAGE_BYTES: usize = 2 << 20;
const HANDSHAKE: Duration = Duration::from_secs(10);

#[derive(Clone, PartialEq)]
pub enum Port {
    Peer,
    /// With the one keyspace that it serves, if it is that keyspace's own.
    Client(Option<String>),
}

pub struct Connection {
    pub site: Arc<Site>,
    pub port: Port,
    pub certificate: Option<CertificateDer<'static>>,
    pub budget: Arc<Budget>,
}

impl Connection {
    fn has_name(&self, name: &str) -> bool {
        self.site.tls.is_none() || self.certificate.as_ref().is_some_and(|certificate| tls::is_for(certificate, name))
    }

    /// Sites count as admins, since they pass on what an admin asked them.
    pub fn require_admin(&self) -> Result<(), Status> {
        if self.port == Port::Peer || self.has_name(tls::ADMIN_NAME) {
            return Ok(());
        }
        Err(Status::permission_denied(
            "this call needs the admin certificate; pass admin.pem and admin.key from `quorate certs`",
        ))
    }
}

pub async fn accept(site: Arc<Site>, listener: TcpListener, port: Port) {
    let slots = Arc::new(tokio::sync::Semaphore::new(MAX_CONNECTIONS));
    loop {
        match listener.accept().await {
            Ok((stream, _)) => {
                let Ok(slot) = slots.clone().try_acquire_owned() else { continue };
                let (site, port) = (site.clone(), port.clone());
                tokio::spawn(async move {
                    if let Err(error) = open(site, port, stream).await {
                        tracing::debug!("a connection ended: {error}");
                    }
                    drop(slot);
                });
            }
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(200)).await;
            }
        }
    }
}

async fn open(site: Arc<Site>, port: Port, stream: TcpStream) -> Result<(), tower::BoxError> {
    stream.set_nodelay(true)?;
    let mut connection = Connection { budget: Budget::for_connection(&site.budget), site, port, certificate: None };
    let Some(tls) = &connection.site.tls else { return talk(connection, stream).await };
    let acceptor = if connection.port == Port::Peer { &tls.peers } else { &tls.clients };
    let stream = tokio::time::timeout(HANDSHAKE, acceptor.accept(stream)).await??;
    connection.certificate = stream.get_ref().1.peer_certificates().and_then(|chain| chain.first().cloned());
    talk(connection, stream).await
}

async fn talk(
    connection: Connection,
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
) -> Result<(), tower::BoxError> {
    let keepalive = if connection.port == Port::Peer { KEEPALIVE } else { Duration::from_secs(60) };
    let mut builder = hyper_util::server::conn::auto::Builder::new(TokioExecutor::new());
    builder.http1().timer(TokioTimer::new());
    builder.http2().timer(TokioTimer::new()).keep_alive_interval(keepalive).keep_alive_timeout(keepalive);
    builder
        .http2()
        .max_concurrent_streams(8192)
        .initial_stream_window_size(2 << 20)
        .initial_connection_window_size(8 << 20);
    builder.http2().max_frame_size(1 << 20).max_pending_accept_reset_streams(8192).auto_date_header(false);
    let connection = Arc::new(connection);
    let service = hyper::service::service_fn(move |request: http::Request<hyper::body::Incoming>| {
        let connection = connection.clone();
        Box::pin(async move { Ok::<_, Infallible>(route(connection, request).await) })
    });
    builder.serve_connection(TokioIo::new(Mender::new(stream)), service).await
}

async fn route(connection: Arc<Connection>, request: http::Request<hyper::body::Incoming>) -> http::Response<Body> {
    let header = |name: &str| request.headers().get(name).and_then(|value| value.to_str().ok()).unwrap_or("");
    if connection.port == Port::Peer && !connection.has_name(&tls::site_name(header(link::FROM))) {
        return Status::permission_denied("the certificate is not that of the site which it claims to be").into_http();
    }
    if !header("content-type").starts_with("application/grpc") {
        return Box::pin(web::serve(connection, request)).await;
    }
    match request.uri().path().starts_with("/etcdserverpb.KV/") {
        true => etcd::unary::serve_kv(Api(connection), request).await.unwrap_or_else(Status::into_http),
        false => Box::pin(other_service(connection, request.map(Body::new))).await,
    }
}

async fn other_service(connection: Arc<Connection>, request: http::Request<Body>) -> http::Response<Body> {
    let (api, site) = (Api(connection.clone()), connection.site.clone());
    let service = request.uri().path().split('/').nth(1).unwrap_or("").to_owned();
    let Ok(response) = match (service.as_str(), &connection.port) {
        ("etcdserverpb.Watch", _) => {
            WatchServer::new(api).max_decoding_message_size(MAX_MESSAGE_BYTES).oneshot(request).await
        }
        ("etcdserverpb.Lease", _) => LeaseServer::new(api).oneshot(request).await,
        ("etcdserverpb.Cluster", _) => ClusterServer::new(api).oneshot(request).await,
        ("etcdserverpb.Maintenance", _) => MaintenanceServer::new(api).oneshot(request).await,
        ("grpc.health.v1.Health", _) => {
            HealthServer::new(HealthService::from_health_reporter(site.health.clone())).oneshot(request).await
        }
        ("quorate.v1.Replica", Port::Peer) => link::service(site).oneshot(request).await,
        ("quorate.v1.Admin", Port::Client(_)) => AdminServer::new(Admin(connection)).oneshot(request).await,
        _ => Ok(Status::unimplemented("").into_http()),
    };
    match as_etcd_would(response) {
        response if status_of(&response).is_some_and(|status| status.code() == Code::Unimplemented) => {
            etcd::missing(&service).into_http()
        }
        response => response,
    }
}

fn status_of(response: &http::Response<Body>) -> Option<Status> {
    response.headers().contains_key(Status::GRPC_STATUS).then(|| Status::from_header_map(response.headers()))?
}

/// Rewords the refusals that tonic makes by itself.
fn as_etcd_would(response: http::Response<Body>) -> http::Response<Body> {
    let Some(status) = status_of(&response) else { return response };
    match status
        .message()
        .strip_prefix("Error, decoded message length too large: found ")
        .and_then(|rest| rest.split(' ').next())
    {
        Some(size) => etcd::unary::too_large(size).into_http(),
        None if status.code() == Code::Unimplemented && status.message().is_empty() => etcd::missing("").into_http(),
        None => response,
    }
}
