//! Connections to other agents that are kept between calls.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::tls::Outbound;

/// So many are kept for every peer. The leader has two calls open to each receiver.
const ALWAYS_KEPT: usize = 2;
/// More are kept while there are fewer than this in all. So a pod with three sources has
/// enough for a wide link, and one with a thousand does not hoard them.
const MAX_IDLE: usize = 512;
const MAX_IDLE_PER_PEER: usize = 64;
const MAX_IDLE_TIME: Duration = Duration::from_secs(60);

#[derive(Default)]
struct Idle {
    /// The longest idle first.
    by_peer: HashMap<SocketAddr, VecDeque<(Instant, Outbound)>>,
    count: usize,
}

#[derive(Clone)]
pub struct Pool(Arc<Mutex<Idle>>);

impl Pool {
    pub fn start() -> Self {
        let pool = Self(Arc::default());
        let weak = Arc::downgrade(&pool.0);
        tokio::spawn(async move {
            while weak.upgrade().map(|idle| Self(idle).close_old()).is_some() {
                tokio::time::sleep(MAX_IDLE_TIME / 4).await;
            }
        });
        pool
    }

    pub fn take(&self, address: SocketAddr) -> Option<Outbound> {
        let mut idle = self.0.lock();
        let (_, stream) = idle.by_peer.get_mut(&address)?.pop_back()?;
        idle.count -= 1;
        Some(stream)
    }

    pub fn keep(&self, address: SocketAddr, stream: Outbound) {
        let Idle { by_peer, count } = &mut *self.0.lock();
        let streams = by_peer.entry(address).or_default();
        if streams.len() < if *count < MAX_IDLE { MAX_IDLE_PER_PEER } else { ALWAYS_KEPT } {
            streams.push_back((Instant::now(), stream));
            *count += 1;
        }
    }

    pub fn close_all(&self, address: SocketAddr) {
        let mut idle = self.0.lock();
        idle.count -= idle.by_peer.remove(&address).map_or(0, |streams| streams.len());
    }

    fn close_old(&self) {
        let Idle { by_peer, count } = &mut *self.0.lock();
        by_peer.retain(|_, streams| {
            streams.retain(|(since, _)| since.elapsed() < MAX_IDLE_TIME);
            !streams.is_empty()
        });
        *count = by_peer.values().map(VecDeque::len).sum();
    }
}
