//! Buffers a connection's reads, but holds memory only while it has unread bytes.
//!
//! In a store of a thousand pods an agent has thousands of connections to the others, and most of them are idle.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::buffer::Buffer;

/// Room for a frame and the headers around it. It is large enough to come from the pool of buffers.
const CAPACITY: usize = 65 << 10;

pub struct Buffered<S> {
    stream: S,
    /// A buffer, and the part of it that is yet to be read.
    unread: Option<(Buffer, std::ops::Range<usize>)>,
}

impl<S> Buffered<S> {
    pub fn new(stream: S) -> Self {
        Self { stream, unread: None }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Buffered<S> {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, out: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let (buffer, mut unread) = match self.unread.take() {
            Some(unread) => unread,
            None => {
                let mut buffer = Buffer::with_capacity(CAPACITY);
                let mut space = ReadBuf::new(buffer.append(CAPACITY));
                ready!(Pin::new(&mut self.stream).poll_read(context, &mut space))?;
                let len = space.filled().len();
                (buffer, 0..len)
            }
        };
        let len = unread.len().min(out.remaining());
        out.put_slice(&buffer[unread.start..][..len]);
        unread.start += len;
        self.unread = (!unread.is_empty()).then_some((buffer, unread));
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Buffered<S> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    #[tokio::test]
    async fn a_connection_with_nothing_to_read_holds_no_buffer() {
        let (mut theirs, ours) = tokio::io::duplex(64);
        let mut ours = Buffered::new(ours);
        theirs.write_all(&[1, 2]).await.unwrap();
        assert_eq!((ours.read_u8().await.unwrap(), ours.unread.is_some()), (1, true));
        assert_eq!((ours.read_u8().await.unwrap(), ours.unread.is_some()), (2, false));
        assert!(ours.read_u8().now_or_never().is_none() && ours.unread.is_none());
    }
}
