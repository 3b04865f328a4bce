//! Keeps the news of deleted blocks for volumes that are parked, or whose agents are being restarted.
//!
//! Only space depends on it: no reader finds a copy that the catalog does not list.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use crate::host::{BlockId, VolumeId};
use crate::store::catalog::Roster;

/// Eight bytes each. What does not fit is left to the volume's next full review.
const MAX_HINTS: usize = 500_000;

#[derive(Default)]
pub struct MissedHints(Mutex<BTreeMap<VolumeId, Vec<BlockId>>>);

impl MissedHints {
    pub fn keep(&self, volume: VolumeId, blocks: Vec<BlockId>) {
        let mut all = self.0.lock();
        let room = MAX_HINTS.saturating_sub(all.values().map(Vec::len).sum());
        all.entry(volume).or_default().extend(blocks.into_iter().take(room));
    }

    /// Those for the volumes that are back. Those for volumes that the store has forgotten are dropped.
    pub fn take_due(&self, roster: &Roster) -> Vec<(VolumeId, BlockId)> {
        let mut due = Vec::new();
        self.0.lock().retain(|&volume, blocks| {
            if !roster.is_parked(volume) && roster.live.contains(&volume) {
                due.extend(blocks.drain(..).map(|block| (volume, block)));
            }
            !blocks.is_empty() && roster.volumes.contains_key(&volume)
        });
        due
    }
}
