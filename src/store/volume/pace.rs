//! How quick a volume's disk is, and how much it has to do.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct DiskPace {
    /// How long the last sync of a small test file took.
    pub sync: Duration,
    /// The bytes a second that were read from the disk and written to it, since the sync before that one.
    pub rate: f64,
}

#[derive(Default)]
pub struct PaceMeter {
    bytes: AtomicU64,
    last: Mutex<Option<(Instant, DiskPace)>>,
}

impl PaceMeter {
    pub(super) fn count(&self, bytes: u32) {
        self.bytes.fetch_add(bytes.into(), Ordering::Relaxed);
    }

    pub fn note_sync(&self, sync: Duration) -> DiskPace {
        let mut last = self.last.lock();
        let bytes = self.bytes.swap(0, Ordering::Relaxed);
        let rate = last.map_or(0.0, |(then, _)| bytes as f64 / then.elapsed().as_secs_f64().max(1e-3));
        last.insert((Instant::now(), DiskPace { sync, rate })).1
    }

    pub fn last(&self) -> Option<DiskPace> {
        self.last.lock().map(|(_, pace)| pace)
    }
}
