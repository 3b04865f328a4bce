//! Knows which connections are between requests, so that the one unused for longest can make way for a new one.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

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

    pub fn count(&self) -> usize {
        self.0.lock().idle.len()
    }

    /// False if none has been idle for so long.
    pub fn close_oldest(&self, least_idle: Duration) -> bool {
        let mut state = self.0.lock();
        let oldest = state.idle.first_entry().filter(|oldest| oldest.key().0.elapsed() >= least_idle);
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

#[cfg(test)]
mod tests {
    use super::*;

    const LEAST_IDLE: Duration = Duration::from_secs(1);

    #[tokio::test(start_paused = true)]
    async fn the_longest_idle_goes_first_and_none_that_is_new_busy_or_gone() {
        let all = Arc::new(IdleConnections::default());
        let tokens = [(); 4].map(|()| CancellationToken::new());
        let [gone, busy, used, _unused] = tokens.clone().map(|token| all.add(token));
        let closed = || tokens.each_ref().map(CancellationToken::is_cancelled);
        assert!(!all.close_oldest(LEAST_IDLE));

        drop(gone);
        let _request = busy.begin_request();
        tokio::time::sleep(LEAST_IDLE).await;
        drop(used.begin_request());
        tokio::time::sleep(LEAST_IDLE).await;
        assert!(all.close_oldest(LEAST_IDLE) && closed() == [false, false, false, true]);
        assert!(all.close_oldest(LEAST_IDLE) && closed() == [false, false, true, true]);
        assert!(!all.close_oldest(LEAST_IDLE));
    }
}
