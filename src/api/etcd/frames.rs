//! gRPC's framing, read and written here so that room can be reserved once a message's length is known, and held
//! until an answer has been sent. tonic's general path shows neither moment.

use crate::grpc::{MAX_MESSAGE_BYTES, PREFIX};
use bytes::{Buf, Bytes};
use http::{HeaderMap, HeaderValue, header::CONTENT_TYPE};
use http_body_util::StreamBody;
use hyper::body::{Body as HttpBody, Frame};
use prost::Message;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use tokio_stream::{Stream, StreamExt};
use tonic::{Status, body::Body};

pub fn too_large(size: impl std::fmt::Display) -> Status {
    Status::resource_exhausted(format!("grpc: received message larger than max ({size} vs. {MAX_MESSAGE_BYTES})"))
}

pub fn not_one_message() -> Status {
    Status::internal("grpc: the request must hold exactly one whole message")
}

pub fn decode<M: Message + Default>(message: Bytes) -> Result<M, Status> {
    M::decode(message).map_err(|error| Status::internal(format!("grpc: error unmarshalling request: {error}")))
}

/// The messages in a body. As a stream it yields each one whole, perhaps as a slice of the body's own buffer.
pub struct Messages<B> {
    body: B,
    limit: usize,
    /// What has been read of the next message, and what is left of the last frame.
    begun: Vec<u8>,
    rest: Bytes,
    trailers: Option<HeaderMap>,
}

impl<B: HttpBody<Data = Bytes, Error: std::fmt::Display> + Unpin> Messages<B> {
    pub fn new(body: B, limit: usize) -> Messages<B> {
        Messages { body, limit, begun: Vec::new(), rest: Bytes::new(), trailers: None }
    }

    /// The length of the next message, with no more of it read. None at the end.
    pub async fn next_length(&mut self) -> Result<Option<usize>, Status> {
        poll_fn(|context| self.poll_length(context)).await
    }

    /// How the other side ended the call, once the messages have.
    pub fn status(&self) -> Option<Status> {
        Status::from_header_map(self.trailers.as_ref()?)
    }

    /// False if the body has ended. Otherwise some of it is at hand.
    fn poll_more(&mut self, context: &mut Context<'_>) -> Poll<Result<bool, Status>> {
        while self.rest.is_empty() {
            let Some(frame) = ready!(Pin::new(&mut self.body).poll_frame(context)) else {
                return Poll::Ready(Ok(false));
            };
            match frame.map_err(|error| Status::cancelled(error.to_string()))?.into_data() {
                Ok(data) => self.rest = data,
                Err(frame) => {
                    self.trailers = frame.into_trailers().ok();
                    return Poll::Ready(Ok(false));
                }
            }
        }
        Poll::Ready(Ok(true))
    }

    /// False if the body ends before `count` bytes of the message are there.
    fn poll_fill(&mut self, context: &mut Context<'_>, count: usize) -> Poll<Result<bool, Status>> {
        while self.begun.len() < count {
            if !ready!(self.poll_more(context))? {
                return Poll::Ready(Ok(false));
            }
            let taken = self.rest.len().min(count - self.begun.len());
            self.begun.extend_from_slice(&self.rest.split_to(taken));
        }
        Poll::Ready(Ok(true))
    }

    fn poll_length(&mut self, context: &mut Context<'_>) -> Poll<Result<Option<usize>, Status>> {
        if self.begun.is_empty() && !ready!(self.poll_more(context))? {
            return Poll::Ready(Ok(None));
        }
        let is_at_hand = self.begun.is_empty() && self.rest.len() >= PREFIX;
        if !is_at_hand && !ready!(self.poll_fill(context, PREFIX))? {
            return Poll::Ready(Err(not_one_message()));
        }
        let mut prefix = if is_at_hand { &self.rest[..PREFIX] } else { &self.begun[..PREFIX] };
        Poll::Ready(match (prefix.get_u8(), prefix.get_u32() as usize) {
            (1.., _) => Err(Status::unimplemented("quorate: compressed messages are not taken; turn compression off")),
            (_, length) if length > self.limit => Err(too_large(length)),
            (_, length) => Ok(Some(length)),
        })
    }
}

impl<B: HttpBody<Data = Bytes, Error: std::fmt::Display> + Unpin> Stream for Messages<B> {
    type Item = Result<Bytes, Status>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let messages = self.get_mut();
        let Some(length) = ready!(messages.poll_length(context))? else { return Poll::Ready(None) };
        // Most messages lie within one frame, and need no copy.
        if messages.begun.is_empty() && messages.rest.len() >= PREFIX + length {
            messages.rest.advance(PREFIX);
            return Poll::Ready(Some(Ok(messages.rest.split_to(length))));
        }
        messages.begun.reserve_exact(PREFIX + length - messages.begun.len());
        if !ready!(messages.poll_fill(context, PREFIX + length))? {
            return Poll::Ready(Some(Err(not_one_message())));
        }
        Poll::Ready(Some(Ok(Bytes::from(std::mem::take(&mut messages.begun)).slice(PREFIX..))))
    }
}

/// A response of framed messages. The stream's last item must be an error: the status to end with, which may be `ok`.
pub fn response(
    headers: HeaderMap,
    chunks: impl Stream<Item = Result<Bytes, Status>> + Send + 'static,
) -> http::Response<Body> {
    let frame = |chunk: Result<Bytes, Status>| Ok::<_, Status>(chunk.map_or_else(trailers, Frame::data));
    with_body(headers, Body::new(StreamBody::new(chunks.map(frame))))
}

/// A response of one framed message.
pub fn whole_response(
    headers: HeaderMap,
    chunks: impl Iterator<Item = Bytes> + Send + 'static,
) -> http::Response<Body> {
    let ok = HeaderMap::from_iter([(Status::GRPC_STATUS, HeaderValue::from_static("0"))]);
    let frames = chunks.map(Frame::data).chain([Frame::trailers(ok)]).map(Ok::<_, Status>);
    with_body(headers, Body::new(StreamBody::new(tokio_stream::iter(frames))))
}

fn with_body(headers: HeaderMap, body: Body) -> http::Response<Body> {
    let mut response = http::Response::new(body);
    *response.headers_mut() = headers;
    response.headers_mut().insert(CONTENT_TYPE, tonic::metadata::GRPC_CONTENT_TYPE);
    response
}

fn trailers(status: Status) -> Frame<Bytes> {
    let mut headers = status.into_http::<()>().into_parts().0.headers;
    headers.remove(CONTENT_TYPE);
    Frame::trailers(headers)
}

#[cfg(test)]
mod tests {
    use super::Messages;
    use bytes::Bytes;
    use tokio_stream::StreamExt;
    use tonic::{Code, Status};

    async fn read(bytes: &'static [u8], cut: usize) -> Result<Vec<Bytes>, Code> {
        let frames = bytes.chunks(cut).map(|chunk| Ok::<_, Status>(hyper::body::Frame::data(Bytes::from(chunk))));
        let messages = Messages::new(http_body_util::StreamBody::new(tokio_stream::iter(frames)), 3);
        messages.collect::<Result<Vec<Bytes>, Status>>().await.map_err(|status| status.code())
    }

    #[tokio::test]
    async fn messages_are_the_same_wherever_frames_end() {
        for cut in 1..20 {
            assert_eq!(read(b"\0\0\0\0\x03abc\0\0\0\0\0\0\0\0\0\x01d", cut).await.unwrap(), ["abc", "", "d"]);
            assert_eq!(read(b"\0\0\0\0\x03ab", cut).await, Err(Code::Internal));
            assert_eq!(read(b"\0\0\0", cut).await, Err(Code::Internal));
            assert_eq!(read(b"\0\0\0\0\x04abcd", cut).await, Err(Code::ResourceExhausted));
            assert_eq!(read(b"\x01\0\0\0\0", cut).await, Err(Code::Unimplemented));
        }
    }
}
