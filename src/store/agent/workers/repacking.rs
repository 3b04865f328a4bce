//! Decides when the collector repacks blocks. The fuller the volumes are, the more of its time that may take.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::time::Instant;

use super::free_room::{Measured, measure};
use super::spare_room::{MOST_FILL, PAUSE_PER_POD};
use crate::store::gateway::{Compactor, Gateway};
use crate::store::repair::RetainedBytes;
use crate::store::rpc::Peers;

const URGENT_FILL: f64 = 0.9;
/// Between two looks at how full the volumes are.
const PAUSE: Duration = Duration::from_secs(10);
const URGENT_PAUSE: Duration = Duration::from_secs(2);
/// Between two passes, while there is room.
const LEAST_REST: Duration = Duration::from_secs(60);
/// A pass reads much of the catalog, so it is followed by a rest this many times as long, unless it wins urgent room.
const REST: u32 = 20;
const WARN_EVERY: Duration = Duration::from_secs(600);

/// What repacking and the emptying of the trash tell each other.
#[derive(Default)]
pub struct Repacking {
    is_collector: AtomicBool,
    is_short_of_room: AtomicBool,
}

struct Pass {
    ended: Instant,
    took: Duration,
    has_moved: bool,
}

impl Pass {
    /// How long to wait with the next, if the fullest volume is so full.
    fn rest(&self, fill: f64) -> Duration {
        let least = match fill {
            URGENT_FILL.. if self.has_moved => return Duration::ZERO,
            MOST_FILL.. => PAUSE,
            _ => LEAST_REST,
        };
        least.max(self.took * REST)
    }
}

impl Repacking {
    pub fn set_collector(&self, is_collector: bool) {
        self.is_collector.store(is_collector, Ordering::Relaxed);
    }

    pub fn is_collector(&self) -> bool {
        self.is_collector.load(Ordering::Relaxed)
    }

    pub fn is_short_of_room(&self) -> bool {
        self.is_short_of_room.load(Ordering::Relaxed)
    }

    pub async fn run(&self, peers: &Peers, gateway: &Gateway) {
        let mut compactor = Compactor::default();
        let started = Instant::now();
        let mut last: Option<Pass> = None;
        let mut warned: Option<Instant> = None;
        // The first look comes soon, since the agent may be restarted before a later one.
        let mut pause = URGENT_PAUSE;
        loop {
            tokio::time::sleep(pause.max(PAUSE_PER_POD * peers.membership.now().live.len() as u32)).await;
            if !self.is_collector() {
                pause = PAUSE;
                continue;
            }
            let Measured { room, fill, .. } = measure(peers).await;
            self.is_short_of_room.store(fill > MOST_FILL, Ordering::Relaxed);
            if fill >= URGENT_FILL && warned.is_none_or(|warned| warned.elapsed() >= WARN_EVERY) {
                warned = warn_of_retained_bytes(gateway).await.then(Instant::now);
            }
            pause = if fill >= URGENT_FILL { URGENT_PAUSE } else { PAUSE };
            let is_due = match &last {
                Some(last) => last.ended.elapsed() >= last.rest(fill),
                None => fill > MOST_FILL || started.elapsed() >= LEAST_REST,
            };
            if !is_due {
                continue;
            }
            let start = Instant::now();
            let is_retaining = gateway.catalog().is_ok_and(|catalog| catalog.is_backed_up_by_its_server());
            let moved = compactor.run(gateway, if is_retaining { room.sparing_clients() } else { room }).await;
            last = Some(Pass { ended: Instant::now(), took: start.elapsed(), has_moved: matches!(moved, Ok(1..)) });
            match moved {
                Ok(0) => {}
                Ok(objects) => tracing::info!(objects, "repacked blocks"),
                Err(error) => tracing::warn!(%error, "could not repack blocks"),
            }
        }
    }
}

/// Returns whether there are any.
async fn warn_of_retained_bytes(gateway: &Gateway) -> bool {
    let Ok(catalog) = gateway.catalog() else { return false };
    let Ok(bytes @ 1..) = catalog.retained_bytes().await else { return false };
    tracing::warn!("the store is short of room; {}", RetainedBytes(bytes));
    true
}
