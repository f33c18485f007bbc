//! Gathers what a connection writes while its task runs, and sends it with one system call when the task pauses.
//!
//! The HTTP/2 library makes a call for every frame of 256 bytes or more, and flushes after each. Such a call costs more
//! than a get does. Nothing waits here for a timer or for later bytes, so a lone answer leaves as early as it would have.

use crate::sync::lock;
use bytes::{Buf, BytesMut};
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// The most that is kept back. A write that would pass it goes straight to the stream, and waits if that is full.
const GATHERED_BYTES: usize = 128 << 10;
/// A write of more than this is worth a call of its own, and is not copied.
const COPIED_BYTES: usize = 32 << 10;

/// A stream whose flushes do nothing once it gathers. Whatever uses it must run within [`Corked::drive`].
pub struct Corked<S>(Arc<Mutex<Gathering<S>>>);

struct Gathering<S> {
    stream: S,
    is_on: bool,
    unsent: BytesMut,
}

impl<S> Clone for Corked<S> {
    fn clone(&self) -> Corked<S> {
        Corked(self.0.clone())
    }
}

impl<S: AsyncWrite + Unpin> Corked<S> {
    pub fn new(stream: S) -> Corked<S> {
        Corked(Arc::new(Mutex::new(Gathering { stream, is_on: false, unsent: BytesMut::new() })))
    }

    /// Only for HTTP/2. An HTTP/1 server takes a flush for the end of its answer, and begins to time the client.
    pub fn gather(&self) {
        lock(&self.0).is_on = true;
    }

    /// Runs `connection`, which uses a clone of this stream, and sends what it has written whenever it pauses or ends.
    ///
    /// The connection takes gathered bytes for sent. So while the stream will not take them, what `backlog` makes is kept.
    pub async fn drive<T, B>(self, connection: impl Future<Output = T>, backlog: impl Fn() -> B) -> io::Result<T> {
        let (mut connection, mut kept) = (pin!(connection), None);
        let outcome = poll_fn(|context| {
            if let Poll::Ready(outcome) = connection.as_mut().poll(context) {
                return Poll::Ready(Ok(outcome));
            }
            match lock(&self.0).poll_send(context)? {
                Poll::Ready(()) => kept = None,
                Poll::Pending => _ = kept.get_or_insert_with(&backlog),
            }
            Poll::<io::Result<T>>::Pending
        });
        let outcome = outcome.await?;
        // A connection that ends in good order has shut the stream down, which sent all. One that has failed may have
        // left its last words, but its other end may not be reading, so they get one try.
        poll_fn(|context| Poll::Ready(lock(&self.0).poll_send(context).is_ready())).await;
        Ok(outcome)
    }
}

impl<S: AsyncWrite + Unpin> Gathering<S> {
    fn poll_send(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.unsent.is_empty() {
            ready!(self.poll_send_before(context, &[]))?;
        }
        // An idle connection keeps no memory.
        self.unsent = BytesMut::new();
        Pin::new(&mut self.stream).poll_flush(context)
    }

    /// Writes what is unsent and then `parts`, as far as one call goes. Returns how much of `parts` it took.
    fn poll_send_before(&mut self, context: &mut Context<'_>, parts: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        let all: Vec<IoSlice> = std::iter::once(IoSlice::new(&self.unsent)).chain(parts.iter().copied()).collect();
        let written = ready!(Pin::new(&mut self.stream).poll_write_vectored(context, &all))?;
        if written == 0 {
            return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
        }
        let gathered = written.min(self.unsent.len());
        self.unsent.advance(gathered);
        Poll::Ready(Ok(written - gathered))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Corked<S> {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, out: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut lock(&self.0).stream).poll_read(context, out)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Corked<S> {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let (gathering, length) = (&mut *lock(&self.0), parts.iter().map(|part| part.len()).sum::<usize>());
        if !gathering.is_on {
            return Pin::new(&mut gathering.stream).poll_write_vectored(context, parts);
        }
        while length > COPIED_BYTES || gathering.unsent.len() + length > GATHERED_BYTES {
            let taken = ready!(gathering.poll_send_before(context, parts))?;
            if taken > 0 {
                return Poll::Ready(Ok(taken));
            }
        }
        // Memory that is never written costs nothing, and growing by steps would copy all again.
        if !gathering.unsent.is_empty() && gathering.unsent.capacity() < gathering.unsent.len() + length {
            gathering.unsent.reserve(GATHERED_BYTES - gathering.unsent.len());
        }
        gathering.unsent.reserve(length);
        parts.iter().for_each(|part| gathering.unsent.extend_from_slice(part));
        Poll::Ready(Ok(length))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let gathering = &mut *lock(&self.0);
        if gathering.is_on { Poll::Ready(Ok(())) } else { Pin::new(&mut gathering.stream).poll_flush(context) }
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let gathering = &mut *lock(&self.0);
        ready!(gathering.poll_send(context))?;
        Pin::new(&mut gathering.stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use super::{COPIED_BYTES, Corked, GATHERED_BYTES};
    use std::sync::Arc;
    use std::time::Duration;
    use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};

    fn gathering(stream: DuplexStream) -> Corked<DuplexStream> {
        let corked = Corked::new(stream);
        corked.gather();
        corked
    }

    #[tokio::test]
    async fn bytes_arrive_whole_and_in_order_whatever_the_writes_and_however_little_the_stream_takes() {
        for (seed, room) in [(1, 100), (2, 5000), (3, 1 << 20)] {
            let (mut random, mut sent, (near, mut far)) =
                (fastrand::Rng::with_seed(seed), vec![0; 1 << 20], duplex(room));
            random.fill(&mut sent);
            let (corked, mut rest, mut received) = (gathering(near), &sent[..], Vec::new());
            let mut stream = corked.clone();
            let writing = corked.drive(
                async {
                    while !rest.is_empty() {
                        let most = [10, 3000, 2 * COPIED_BYTES][random.usize(..3)].min(rest.len());
                        stream.write_all(rest.split_off(..random.usize(..=most)).unwrap()).await.unwrap();
                        if random.u8(..8) == 0 {
                            tokio::task::yield_now().await;
                        }
                    }
                    stream.shutdown().await.unwrap();
                },
                || (),
            );
            let (written, read) = tokio::join!(writing, far.read_to_end(&mut received));
            assert!(written.is_ok() && read.is_ok() && received == sent, "seed {seed}");
        }
    }

    #[tokio::test]
    async fn small_writes_leave_together_once_their_writer_waits() {
        let (near, mut far) = duplex(1000);
        let (corked, mut received) = (gathering(near), [0; 100]);
        let mut stream = corked.clone();
        let asking = corked.drive(
            async {
                for word in ["one ", "two ", "three"] {
                    stream.write_all(word.as_bytes()).await.unwrap();
                    stream.flush().await.unwrap();
                }
                assert!(futures_util::FutureExt::now_or_never(far.read_u8()).is_none());
                far.read(&mut received).await.unwrap()
            },
            || (),
        );
        let length = asking.await.unwrap();
        assert_eq!(&received[..length], b"one two three");
    }

    #[tokio::test]
    async fn a_reader_that_has_stopped_holds_up_the_writer_and_one_that_has_gone_ends_it() {
        let (near, far) = duplex(1000);
        let (corked, mut written) = (gathering(near), 0);
        let mut stream = corked.clone();
        let writing = corked.clone().drive(
            async {
                loop {
                    written += stream.write(&[0; 500]).await.unwrap();
                }
            },
            || (),
        );
        assert!(tokio::time::timeout(Duration::from_millis(20), writing).await.is_err());
        assert!((GATHERED_BYTES..=GATHERED_BYTES + 1000).contains(&written), "{written}");
        drop(far);
        assert!(corked.drive(std::future::pending::<()>(), || ()).await.is_err());
    }

    #[tokio::test]
    async fn a_backlog_shows_until_its_last_byte_has_left_and_no_flush_is_false_before_gathering() {
        let ((near, mut far), backlogs) = (duplex(1000), Arc::new(()));
        let corked = Corked::new(near);
        let mut stream = corked.clone();
        assert_eq!(stream.write(&[0; 3000]).await.unwrap(), 1000);
        corked.gather();
        assert_eq!(stream.write(&[0; 3000]).await.unwrap(), 3000);
        let mut driving = std::pin::pin!(corked.drive(std::future::pending::<()>(), || backlogs.clone()));
        for backlog in [1, 1, 1, 0] {
            assert!(futures_util::FutureExt::now_or_never(&mut driving).is_none());
            assert_eq!(Arc::strong_count(&backlogs) - 1, backlog);
            far.read_exact(&mut [0; 1000]).await.unwrap();
        }
    }
}
