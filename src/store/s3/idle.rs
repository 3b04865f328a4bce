//! Knows which connections are between requests, so that the one unused for longest can make way for a new one.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Frame, SizeHint};
use parking_lot::Mutex;
use s3s::{Body, StdError};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

/// A connection that was opened or used more recently probably has a request on the way.
const LEAST_IDLE: Duration = Duration::from_secs(1);

/// When a connection became idle, and its number, since two may become so at once.
type Place = (Instant, u64);

#[derive(Default)]
pub struct IdleConnections(Mutex<State>);

#[derive(Default)]
struct State {
    opened: u64,
    idle: BTreeMap<Place, CancellationToken>,
}

impl IdleConnections {
    /// `close` is cancelled if the connection must make way.
    pub fn add(self: &Arc<Self>, close: CancellationToken) -> Arc<Connection> {
        let mut state = self.0.lock();
        state.opened += 1;
        let place = (Instant::now(), state.opened);
        state.idle.insert(place, close.clone());
        Arc::new(Connection { all: self.clone(), close, place: place.into() })
    }

    /// False if none has been idle for long enough.
    pub fn close_oldest(&self) -> bool {
        let mut state = self.0.lock();
        let oldest = state.idle.first_entry().filter(|oldest| oldest.key().0.elapsed() >= LEAST_IDLE);
        oldest.map(|oldest| oldest.remove().cancel()).is_some()
    }
}

pub struct Connection {
    all: Arc<IdleConnections>,
    close: CancellationToken,
    place: Mutex<Place>,
}

impl Connection {
    /// The connection is in use until the result is dropped.
    pub fn begin_request(self: &Arc<Self>) -> InUse {
        self.unlist();
        InUse(self.clone())
    }

    fn unlist(&self) {
        let place = *self.place.lock();
        self.all.0.lock().idle.remove(&place);
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.unlist();
    }
}

pub struct InUse(Arc<Connection>);

impl InUse {
    pub fn until_sent(self, body: Body) -> ReplyBody {
        ReplyBody { body, _in_use: self }
    }
}

impl Drop for InUse {
    fn drop(&mut self) {
        let connection = &self.0;
        connection.unlist();
        if !connection.close.is_cancelled() {
            let mut place = connection.place.lock();
            place.0 = Instant::now();
            connection.all.0.lock().idle.insert(*place, connection.close.clone());
        }
    }
}

/// Keeps its connection in use, since a download is no idle connection.
pub struct ReplyBody {
    body: Body,
    _in_use: InUse,
}

impl http_body::Body for ReplyBody {
    type Data = Bytes;
    type Error = StdError;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, StdError>>> {
        Pin::new(&mut self.body).poll_frame(context)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_longest_idle_goes_first_and_none_that_is_new_busy_or_gone() {
        let all = Arc::new(IdleConnections::default());
        let tokens = [(); 4].map(|()| CancellationToken::new());
        let [gone, busy, used, _unused] = tokens.clone().map(|token| all.add(token));
        let closed = || tokens.each_ref().map(CancellationToken::is_cancelled);
        assert!(!all.close_oldest());

        drop(gone);
        let _request = busy.begin_request();
        tokio::time::sleep(LEAST_IDLE).await;
        drop(used.begin_request());
        tokio::time::sleep(LEAST_IDLE).await;
        assert!(all.close_oldest() && closed() == [false, false, false, true]);
        assert!(all.close_oldest() && closed() == [false, false, true, true]);
        assert!(!all.close_oldest());
    }
}
