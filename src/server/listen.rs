//! Binding ports and accepting connections.

use super::authority::Mender;
use crate::api::{CONNECTION_WINDOW, Connection, Front, Phase, Port, STREAM_WINDOW, route};
use crate::config::split_address;
use crate::cork::Corked;
use crate::tls::SiteTls;
use anyhow::{Context, bail};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use std::collections::{BTreeMap, VecDeque};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, oneshot};

/// Clients share one limit on all their ports. Other sites and probes do not compete with them.
const PEER_CONNECTIONS: usize = 10_000;
const PROBE_CONNECTIONS: usize = 32;
/// On those ports, only this many connections that have said nothing are kept. A further one displaces the oldest.
const SILENT_CONNECTIONS: usize = 16;
/// As much as the protocol has on its way to a site, so that a long round trip is not waited for twice.
const LINK_WINDOW: u32 = 8 << 20;
const HANDSHAKE: Duration = Duration::from_secs(10);

/// Where a site may listen.
pub struct Binder {
    /// The host to bind, if not the one in the site's addresses.
    pub host: Option<String>,
    pub beyond_loopback: bool,
    /// Addresses at which a fault test's proxy listens, and what the site binds in their place.
    pub moved: BTreeMap<String, String>,
}

impl Binder {
    pub async fn bind(&self, address: &str) -> anyhow::Result<TcpListener> {
        let address = self.moved.get(address).map_or(address, String::as_str);
        let (host, port) = split_address(address).with_context(|| format!("{address:?} is not host:port"))?;
        let host = self.host.as_deref().unwrap_or(host);
        let cure = "stop what uses it, or change the address in the cluster file; --listen HOST binds another host";
        let found: Vec<_> = tokio::net::lookup_host((host, port))
            .await
            .with_context(|| format!("cannot resolve {host}; {cure}"))?
            .collect();
        if !self.beyond_loopback && found.iter().any(|address| !address.ip().is_loopback()) {
            bail!(
                "{host}:{port} is beyond loopback and the cluster file has no [tls], so anyone who reaches it could read and \
             change everything; set up TLS with `quorate certs`, or pass --allow-plaintext"
            );
        }
        TcpListener::bind(&found[..])
            .await
            .map_err(|error| anyhow::anyhow!("cannot listen on {host}:{port}: {error}; {cure}"))
    }
}

/// What an accepted connection is handed to.
pub struct Door {
    pub front: Arc<Front>,
    pub tls: Option<Arc<SiteTls>>,
}

/// When a port closes. Probes are answered to the end, so that they see the site stop.
fn closes_at(port: &Port) -> Phase {
    if matches!(port, Port::Client(_)) { Phase::Draining } else { Phase::Closed }
}

/// The connections of one port that have yet to send a byte, oldest first.
#[derive(Default)]
struct Silent(VecDeque<oneshot::Sender<()>>);

impl Silent {
    /// The result ends when the connection is displaced. It is to be dropped once the connection speaks.
    fn add(&mut self) -> oneshot::Receiver<()> {
        self.0.retain(|waiting| !waiting.is_closed());
        if self.0.len() >= SILENT_CONNECTIONS {
            self.0.pop_front();
        }
        let (waiting, displaced) = oneshot::channel();
        self.0.push_back(waiting);
        displaced
    }
}

/// Accepts connections until the site stops.
pub async fn accept(door: Arc<Door>, listener: TcpListener, port: Port) {
    let slots = Arc::new(Semaphore::new(if port == Port::Probe { PROBE_CONNECTIONS } else { PEER_CONNECTIONS }));
    let mut closing = std::pin::pin!(door.front.reached(closes_at(&port)));
    let mut silent = Silent::default();
    loop {
        let accepted = tokio::select! {
            biased;
            () = &mut closing => return,
            accepted = listener.accept() => accepted,
        };
        let stream = match accepted {
            Ok((stream, _)) => stream,
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(200)).await;
                continue;
            }
        };
        let slot = match port {
            Port::Client(_) => door.front.client_socket(),
            Port::Peer | Port::Probe => slots.clone().try_acquire_owned().ok(),
        };
        let Some(slot) = slot else { continue };
        let displaced = match port {
            Port::Client(_) => None,
            Port::Peer | Port::Probe => Some(silent.add()),
        };
        let (door, port) = (door.clone(), port.clone());
        tokio::spawn(async move {
            let (_slot, mut first_byte) = (slot, [0]);
            if let Some(displaced) = displaced {
                tokio::select! {
                    biased;
                    _ = stream.peek(&mut first_byte) => {}
                    _ = displaced => return,
                }
            }
            if let Err(error) = open(&door, port, stream).await {
                tracing::debug!("a connection ended: {error}");
            }
        });
        // In a storm of reconnects the kernel keeps the queue, and handshakes take turns with heartbeats.
        tokio::task::yield_now().await;
    }
}

async fn open(door: &Door, port: Port, stream: TcpStream) -> Result<(), tower::BoxError> {
    stream.set_nodelay(true)?;
    let from = stream.peer_addr()?.ip();
    let Some(tls) = door.tls.as_ref().filter(|_| port != Port::Probe) else {
        return talk(&door.front, Connection::new(door.front.clone(), port, from, None), stream).await;
    };
    let (stream, holder) = tokio::time::timeout(HANDSHAKE, tls.accept(stream, port == Port::Peer)).await??;
    tokio::select! {
        ended = talk(&door.front, Connection::new(door.front.clone(), port, from, holder.clone()), stream) => ended,
        () = tls.until_revoked(holder.as_ref()) => Ok(()),
    }
}

async fn talk(
    front: &Front,
    connection: Connection,
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
) -> Result<(), tower::BoxError> {
    // A link sees its bytes only a whole frame at a time, and takes them for a sign of life. So its frames are small.
    let (frame_bytes, window) =
        if connection.port == Port::Peer { (16 << 10, LINK_WINDOW) } else { (1 << 20, STREAM_WINDOW) };
    let keepalive = Duration::from_secs(60);
    let mut builder = hyper_util::server::conn::auto::Builder::new(TokioExecutor::new());
    builder.http1().timer(TokioTimer::new());
    builder.http2().timer(TokioTimer::new()).keep_alive_interval(keepalive).keep_alive_timeout(keepalive);
    builder
        .http2()
        .max_concurrent_streams(8192)
        .initial_stream_window_size(window)
        .initial_connection_window_size(CONNECTION_WINDOW);
    builder.http2().max_frame_size(frame_bytes).max_pending_accept_reset_streams(8192).auto_date_header(false);
    let (connection, stream) = (Arc::new(connection), Corked::new(Mender::new(stream)));
    let service = hyper::service::service_fn(|request: http::Request<hyper::body::Incoming>| {
        if request.version() == http::Version::HTTP_2 {
            stream.gather();
        }
        let connection = connection.clone();
        Box::pin(async move { Ok::<_, Infallible>(route(connection, request).await) })
    });
    let mut serving = std::pin::pin!(builder.serve_connection(TokioIo::new(stream.clone()), service));
    let until_closed = async {
        tokio::select! {
            biased;
            served = &mut serving => return served,
            () = front.reached(closes_at(&connection.port)) => {}
            () = connection.hoarded() => return Err("it left answers unread while others waited for their memory".into()),
        }
        // GOAWAY: the client makes its next calls elsewhere, and those that it has made are answered.
        serving.as_mut().graceful_shutdown();
        serving.await
    };
    stream.clone().drive(until_closed, || connection.unsent_answers()).await?
}
