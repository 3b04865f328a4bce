//! Copies on their way in. One whose source fails is kept for a while, so that the next pull goes on where it stopped.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::storage::Incoming;
use crate::host::BlockId;
use crate::store::catalog::Holes;

/// With less, starting again costs little.
const LEAST_KEPT: u32 = 8 << 20;
/// Each has a file open.
const MAX_KEPT: usize = 64;
/// Each holds the room for its whole block. The leader normally names another source at once.
const KEPT_FOR: Duration = Duration::from_secs(30);

pub struct Download {
    pub incoming: Box<dyn Incoming>,
    pub len: u32,
    pub holes: Holes,
    /// All before it has been written, or is a hole.
    pub offset: u32,
}

#[derive(Default)]
pub struct Interrupted(Arc<Mutex<BTreeMap<BlockId, (Instant, Download)>>>);

impl Interrupted {
    pub fn keep(&self, block: BlockId, download: Download) {
        let mut kept = self.0.lock();
        if download.offset < LEAST_KEPT || kept.len() >= MAX_KEPT {
            return;
        }
        let until = Instant::now() + KEPT_FOR;
        kept.insert(block, (until, download));
        let table = Arc::downgrade(&self.0);
        tokio::spawn(async move {
            tokio::time::sleep_until(until).await;
            if let Some(table) = table.upgrade() {
                table.lock().retain(|_, (theirs, _)| *theirs > until);
            }
        });
    }

    pub fn take(&self, block: BlockId, len: u32) -> Option<Download> {
        self.0.lock().remove(&block).map(|(_, download)| download).filter(|download| download.len == len)
    }
}
