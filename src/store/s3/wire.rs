//! A client's socket, as `hyper` sees it for one request. It keeps the buffers on both sides of it small.
//!
//! `hyper` enlarges its buffers for as long as reads fill them, and the kernel queues megabytes of a reply that nobody
//! takes. Both count against the pod's memory. So a request starts out *narrow*, with short reads and one piece of its
//! reply at a time. It becomes *wide* if it moves many bytes and the budget has memory to spare.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Frame, SizeHint};
use parking_lot::Mutex;
use s3s::{Body, StdError};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;

use crate::store::net::{Budget, ClientSpeed, Grant, Use};

pub type Socket = Either<TcpStream, Box<TlsStream<TcpStream>>>;

/// Just less than `hyper`'s smallest buffer, which therefore never grows.
pub const NARROW_READ: usize = 8000;
/// A request that has moved less gains nothing from being wide.
const WIDEN_AFTER: usize = 32 << 10;
/// What a wide request may hold in `hyper`, TLS and the kernel.
const WIDE: usize = 512 << 10;

/// How much of a reply may wait to be sent.
#[derive(Clone, Copy)]
pub struct Backlog {
    in_kernel: u32,
    in_tls: usize,
}

impl Backlog {
    pub const NARROW: Self = Self { in_kernel: 16 << 10, in_tls: 16 << 10 };
    const WIDE: Self = Self { in_kernel: 256 << 10, in_tls: 64 << 10 };

    /// Bytes that are sent but not acknowledged do not count, so this does not limit a link with a long round trip.
    pub fn apply(self, socket: &mut Socket) {
        let stream = match socket {
            Either::Left(stream) => stream,
            Either::Right(tls) => {
                let (stream, session) = tls.get_mut();
                session.set_buffer_limit(Some(self.in_tls));
                stream
            }
        };
        #[cfg(target_os = "linux")]
        if let Err(error) = socket2::SockRef::from(&*stream).set_tcp_notsent_lowat(self.in_kernel) {
            tracing::debug!(%error, "could not limit a connection's unsent bytes");
        }
        #[cfg(not(target_os = "linux"))]
        let _ = (stream, self.in_kernel);
    }
}

/// How far a request has come. Its socket and its reply share this.
#[derive(Clone, Default)]
pub struct Progress(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    /// How many requests `hyper` has begun. It goes on to the next by itself if it has read that already.
    requests: u64,
    is_wide: bool,
    /// `hyper` has bytes of the reply that it has not flushed.
    has_unsent: bool,
    /// The same, and it has not been polled once more since.
    is_flush_due: bool,
    /// The reply waits for that flush.
    awaits_flush: bool,
    /// `hyper` has all of the reply, and the connection may have another request.
    is_answered: bool,
}

impl State {
    fn set_unsent(&mut self, has_unsent: bool) {
        self.has_unsent = has_unsent;
        self.is_flush_due = has_unsent;
    }
}

impl Progress {
    pub fn begin_request(&self) {
        let mut state = self.0.lock();
        state.requests += 1;
        state.is_answered = false;
    }

    /// If the end of a reply adds no bytes, `hyper` may go to sleep without a flush, and nothing would wake it.
    /// It flushes whenever it is polled.
    pub fn needs_another_poll(&self) -> bool {
        std::mem::take(&mut self.0.lock().is_flush_due)
    }

    /// Whether the reply has been sent, and the connection is to be kept.
    pub fn is_over(&self) -> bool {
        let state = self.0.lock();
        state.is_answered && !state.has_unsent
    }

    pub fn reply(&self, body: Body, is_last: bool, budget: &Budget) -> ReplyBody {
        // A listing counts until it is sent, which is long after `hyper` has dropped its body.
        let body = match body.bytes().filter(|xml| xml.len() > NARROW_READ) {
            Some(xml) => Arc::new(budget.charge(Use::Records, xml.len())).attach(xml).into(),
            None => body,
        };
        ReplyBody { body, is_last, request: self.0.lock().requests, progress: self.clone() }
    }
}

pub struct ReplyBody {
    body: Body,
    /// The connection closes after it.
    is_last: bool,
    /// The number of the request that it answers.
    request: u64,
    progress: Progress,
}

impl http_body::Body for ReplyBody {
    type Data = Bytes;
    type Error = StdError;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, StdError>>> {
        {
            let mut state = self.progress.0.lock();
            state.awaits_flush = state.has_unsent && !state.is_wide;
            if state.awaits_flush {
                return Poll::Pending;
            }
        }
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        self.progress.0.lock().set_unsent(true);
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for ReplyBody {
    fn drop(&mut self) {
        let mut state = self.progress.0.lock();
        // `hyper` may keep a body that it has sent until the next request has begun, which is then not answered yet.
        if state.requests == self.request {
            state.set_unsent(true);
            state.is_answered = !self.is_last;
        }
    }
}

pub struct Wire<'a> {
    socket: &'a mut Socket,
    /// What was read from the socket before `hyper` got it.
    unread: Bytes,
    progress: Progress,
    budget: &'a Budget,
    moved: usize,
    speed: ClientSpeed,
    wide: Option<Grant>,
}

impl<'a> Wire<'a> {
    pub fn new(socket: &'a mut Socket, unread: Bytes, progress: Progress, budget: &'a Budget) -> Self {
        Self { socket, unread, progress, budget, moved: 0, speed: ClientSpeed::default(), wide: None }
    }

    /// Makes the socket narrow again. Returns the bytes that `hyper` did not ask for.
    pub fn finish(self) -> Bytes {
        if self.wide.is_some() {
            Backlog::NARROW.apply(self.socket);
        }
        self.unread
    }

    fn widen_if_deserved(&mut self) {
        if self.wide.is_none() && self.moved >= WIDEN_AFTER {
            self.wide = self.budget.spare_for(&self.speed, WIDE);
            if self.wide.is_some() {
                Backlog::WIDE.apply(self.socket);
                self.progress.0.lock().is_wide = true;
            }
        }
    }

    fn note(&mut self, bytes: usize) {
        if self.wide.is_none() {
            self.moved += bytes;
            self.speed.note(bytes);
        }
    }
}

impl AsyncRead for Wire<'_> {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, out: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        // The next request needs a grant of its own. Whoever sees that this one is over goes on reading.
        if self.progress.0.lock().is_answered {
            return Poll::Pending;
        }
        let most = out.remaining().min(NARROW_READ);
        if !self.unread.is_empty() {
            let len = most.min(self.unread.len());
            out.put_slice(&self.unread.split_to(len));
            return Poll::Ready(Ok(()));
        }
        self.widen_if_deserved();
        if self.wide.is_some() {
            return Pin::new(&mut *self.socket).poll_read(context, out);
        }
        let mut narrow = ReadBuf::new(out.initialize_unfilled_to(most));
        ready!(Pin::new(&mut *self.socket).poll_read(context, &mut narrow))?;
        let len = narrow.filled().len();
        out.advance(len);
        self.note(len);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Wire<'_> {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.widen_if_deserved();
        let len = ready!(match &mut *self.socket {
            Either::Left(stream) => Pin::new(stream).poll_write_vectored(context, slices),
            Either::Right(tls) => Pin::new(tls).poll_write_vectored(context, slices),
        })?;
        self.note(len);
        Poll::Ready(Ok(len))
    }

    /// Otherwise `hyper` would copy a reply into a buffer of its own.
    fn is_write_vectored(&self) -> bool {
        true
    }

    /// `hyper` calls this only once it has written all that it has.
    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut *self.socket).poll_flush(context))?;
        let mut state = self.progress.0.lock();
        state.set_unsent(false);
        // The reply is polled by this same task.
        if std::mem::take(&mut state.awaits_flush) {
            context.waker().wake_by_ref();
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.socket).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn begin_reply(progress: &Progress) -> ReplyBody {
        progress.begin_request();
        progress.reply(Body::empty(), false, &Budget::default())
    }

    #[test]
    fn a_request_is_over_only_once_its_own_reply_is_flushed() {
        let progress = Progress::default();
        let [earlier, own] = [(); 2].map(|()| begin_reply(&progress));
        let flush = || progress.0.lock().set_unsent(false);
        drop(earlier);
        flush();
        assert!(!progress.is_over());
        drop(own);
        assert!(!progress.is_over());
        assert_eq!([(); 2].map(|()| progress.needs_another_poll()), [true, false]);
        flush();
        assert!(progress.is_over());
    }
}
