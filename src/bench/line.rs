//! Calls straight on an HTTP/2 connection. A full gRPC client costs as much as the server that it is to measure.

use crate::client::{Client, Error};
use crate::cork::Corked;
use crate::grpc::{PREFIX, framed};
use bytes::Bytes;
use http::{HeaderValue, Uri, header};
use prost::Message;
use tonic::Status;

#[derive(Clone, Copy)]
pub enum Method {
    Range,
    Put,
    Txn,
}

const PATHS: [&str; 3] = ["/etcdserverpb.KV/Range", "/etcdserverpb.KV/Put", "/etcdserverpb.KV/Txn"];

#[derive(Clone)]
pub struct Line {
    pub client: Client,
    /// The same client on a connection for watches.
    pub watcher: Client,
    /// The connection and each method's address. Under TLS there is none, and the ordinary client is used.
    direct: Option<(h2::client::SendRequest<Bytes>, Vec<Uri>)>,
    keyspace: Option<HeaderValue>,
}

fn broken(error: impl std::fmt::Display) -> Error {
    Error::Unknown(format!("the connection failed: {error}"))
}

impl Line {
    pub async fn open(target: &crate::client::Target, keyspace: &str) -> anyhow::Result<Line> {
        let client = target.connect(keyspace).await?;
        let mut watcher = client.clone();
        watcher.channel = super::watchers::channel(target)?;
        let mut line =
            Line { client, watcher, direct: None, keyspace: keyspace.parse().ok().filter(|_| !keyspace.is_empty()) };
        if target.tls.is_none() {
            let stream = tokio::net::TcpStream::connect(&target.address).await?;
            stream.set_nodelay(true)?;
            let stream = Corked::new(stream);
            stream.gather();
            let (sender, connection) = h2::client::Builder::new()
                .initial_window_size(4 << 20)
                .initial_connection_window_size(16 << 20)
                .handshake(stream.clone())
                .await?;
            tokio::spawn(stream.drive(connection, || ()));
            line.direct = Some((
                sender,
                PATHS
                    .iter()
                    .map(|path| format!("http://{}{path}", target.address).parse())
                    .collect::<Result<_, _>>()?,
            ));
        }
        Ok(line)
    }

    pub async fn call<A: Message + Default + 'static>(
        &self,
        method: Method,
        message: impl Message + 'static,
    ) -> Result<A, Error> {
        let Some((sender, uris)) = &self.direct else { return Box::pin(self.call_by_client(method, message)).await };
        let mut request = http::Request::new(());
        (*request.method_mut(), *request.uri_mut()) = (http::Method::POST, uris[method as usize].clone());
        request.headers_mut().insert(header::CONTENT_TYPE, tonic::metadata::GRPC_CONTENT_TYPE);
        request.headers_mut().insert(header::TE, HeaderValue::from_static("trailers"));
        self.keyspace.clone().map(|keyspace| request.headers_mut().insert(crate::grpc::KEYSPACE, keyspace));
        if let Some(token) = self.client.token.as_ref().and_then(|token| HeaderValue::from_bytes(token.as_bytes()).ok())
        {
            request.headers_mut().insert(crate::grpc::TOKEN, token);
        }
        let (response, mut upload) =
            sender.clone().ready().await.and_then(|mut sender| sender.send_request(request, false)).map_err(broken)?;
        upload.send_data(framed(&message), true).map_err(broken)?;
        let ((head, mut body), mut whole) = (response.await.map_err(broken)?.into_parts(), Vec::new());
        while let Some(data) = body.data().await.transpose().map_err(broken)? {
            body.flow_control().release_capacity(data.len()).map_err(broken)?;
            whole.extend_from_slice(&data);
        }
        let ending = body.trailers().await.map_err(broken)?.unwrap_or(head.headers);
        if ending.get(Status::GRPC_STATUS).is_none_or(|code| code != "0") {
            return Err(
                Status::from_header_map(&ending).map_or_else(|| broken("the answer has no status"), Error::from)
            );
        }
        if whole.len() < PREFIX {
            return Err(broken("the answer is empty"));
        }
        A::decode(Bytes::from(whole).slice(PREFIX..)).map_err(broken)
    }

    async fn call_by_client<A: Message + Default + 'static>(
        &self,
        method: Method,
        message: impl Message + 'static,
    ) -> Result<A, Error> {
        let (mut client, path) = (
            tonic::client::Grpc::new(self.client.channel.clone()).max_decoding_message_size(usize::MAX),
            http::uri::PathAndQuery::from_static(PATHS[method as usize]),
        );
        client.ready().await.map_err(broken)?;
        Ok(client.unary(self.client.request(message), path, tonic_prost::ProstCodec::default()).await?.into_inner())
    }
}
