//! Keeps the news of deleted blocks for volumes that are parked, and tells them when they wake.
//!
//! Only space depends on it: no reader finds a copy that the catalog does not list.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::peers::Peers;
use crate::plan::{BlockId, VolumeId};

/// Eight bytes each. What does not fit is left to the volume's next full review.
const MAX_HINTS: usize = 500_000;

#[derive(Default)]
pub struct Missed(Mutex<BTreeMap<VolumeId, Vec<BlockId>>>);

impl Missed {
    pub fn keep(&self, volume: VolumeId, blocks: Vec<BlockId>) {
        let mut all = self.0.lock();
        let room = MAX_HINTS.saturating_sub(all.values().map(Vec::len).sum());
        all.entry(volume).or_default().extend(blocks.into_iter().take(room));
    }
}

pub async fn deliver(peers: &Peers) {
    let mut membership = peers.membership.clone();
    loop {
        membership.changed().await;
        let roster = membership.now();
        let mut due = Vec::new();
        peers.missed.0.lock().retain(|&volume, blocks| {
            if !roster.is_parked(volume) && roster.live.contains(&volume) {
                due.extend(blocks.drain(..).map(|block| (volume, block)));
            }
            !blocks.is_empty() && roster.volumes.contains_key(&volume)
        });
        peers.review(due).await;
    }
}
