//! The watches of a load: idle ones, ones that follow its puts, and ones that resume from before them.

use crate::client::{Client, Target};
use crate::grpc::RECEIVE_WINDOW;
use crate::proto::etcd::{WatchCreateRequest, WatchRequest, watch_request::RequestUnion};
use anyhow::{Context, Result, ensure};
use bytes::Buf;
use hyper_util::rt::TokioIo;
use prost::DecodeError;
use prost::encoding::{DecodeContext, decode_key, skip_field};
use std::time::Duration;
use tokio::{io::BufReader, net::TcpStream};
use tonic::codec::{Codec, DecodeBuf, Decoder};
use tonic::{Status, transport::Channel};
use tonic_prost::ProstEncoder;

/// How many watches of different keys share a stream.
pub const PER_STREAM: usize = 100;

/// Fields of `WatchResponse`.
const CREATED: u32 = 3;
const CANCELED: u32 = 4;
const EVENTS: u32 = 11;
const READ_BYTES: usize = 256 << 10;

/// A `WatchResponse` whose events are only counted, since decoding them would cost more than sending them does.
#[derive(Default)]
struct Told {
    created: bool,
    canceled: bool,
    events: usize,
}

impl Told {
    /// A field that is false is left out of a message.
    fn of(mut response: &[u8]) -> Result<Told, DecodeError> {
        let mut told = Told::default();
        while !response.is_empty() {
            let (field, kind) = decode_key(&mut response)?;
            skip_field(kind, field, &mut response, DecodeContext::default())?;
            told.created |= field == CREATED;
            told.canceled |= field == CANCELED;
            told.events += usize::from(field == EVENTS);
        }
        Ok(told)
    }
}

struct Counting;

impl Codec for Counting {
    type Encode = WatchRequest;
    type Decode = Told;
    type Encoder = ProstEncoder<WatchRequest>;
    type Decoder = Counting;

    fn encoder(&mut self) -> Self::Encoder {
        ProstEncoder::new(Default::default())
    }

    fn decoder(&mut self) -> Counting {
        Counting
    }
}

impl Decoder for Counting {
    type Item = Told;
    type Error = Status;

    fn decode(&mut self, response: &mut DecodeBuf<'_>) -> Result<Option<Told>, Status> {
        // tonic has the whole message in one piece.
        let told = Told::of(response.chunk()).map_err(|error| Status::internal(error.to_string()))?;
        response.advance(response.remaining());
        Ok(Some(told))
    }
}

/// A connection for watches, made when it is first used. It reads ahead, where the HTTP/2 library would read each frame.
pub fn channel(target: &Target) -> Result<Channel> {
    let address = target.address.clone();
    let dial = tower::service_fn(move |_| {
        let address = address.clone();
        async move {
            let stream = TcpStream::connect(address).await?;
            stream.set_nodelay(true)?;
            std::io::Result::Ok(TokioIo::new(BufReader::with_capacity(READ_BYTES, stream)))
        }
    });
    let endpoint = crate::tls::endpoint(&target.address, target.tls.clone())?;
    Ok(endpoint.initial_connection_window_size(RECEIVE_WINDOW).connect_with_connector_lazy(dial))
}

/// A stream whose watches have all been created.
pub struct Stream {
    responses: tonic::Streaming<Told>,
    events: usize,
}

impl Stream {
    pub async fn open(client: &Client, wishes: Vec<WatchCreateRequest>) -> Result<Stream> {
        let mut awaited = wishes.len();
        let create = |wish| WatchRequest { request_union: Some(RequestUnion::CreateRequest(wish)) };
        let requests = client.request(tokio_stream::iter(wishes.into_iter().map(create)));
        let mut grpc = tonic::client::Grpc::new(client.channel.clone()).max_decoding_message_size(usize::MAX);
        grpc.ready().await?;
        let path = http::uri::PathAndQuery::from_static("/etcdserverpb.Watch/Watch");
        let responses = grpc.streaming(requests, path, Counting).await?.into_inner();
        let mut stream = Stream { responses, events: 0 };
        while awaited > 0 {
            awaited -= usize::from(stream.next().await?.created);
        }
        Ok(stream)
    }

    async fn next(&mut self) -> Result<Told> {
        let told = self.responses.message().await?.context("a watch stream ended")?;
        ensure!(!told.canceled, "a watch was refused, or overtaken by a compaction");
        self.events += told.events;
        Ok(told)
    }

    /// Reads until exactly `count` events have come, with no pause longer than `timeout`.
    pub async fn expect(mut self, count: usize, timeout: Duration) -> Result<usize> {
        while self.events < count {
            let had = self.events;
            let late = || format!("a watch stream had {had} of its {count} events when its time ran out");
            tokio::time::timeout(timeout, self.next()).await.with_context(late)??;
        }
        ensure!(self.events == count, "a watch stream had {} events, where there were {count}", self.events);
        Ok(count)
    }
}

/// A watch of a key or a prefix that nothing writes.
pub fn idle(prefix: &str, number: usize) -> WatchCreateRequest {
    let range_end = if number.is_multiple_of(2) { String::new() } else { format!("{prefix}idle/{number}0") };
    WatchCreateRequest {
        key: format!("{prefix}idle/{number}/").into(),
        range_end: range_end.into(),
        ..Default::default()
    }
}
