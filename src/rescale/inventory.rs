//! The planner's snapshot, and what else was found while it was read.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::host::VolumeId;
use crate::plan::Snapshot;

#[derive(Clone)]
pub struct Inventory {
    pub snapshot: Arc<Snapshot>,
    /// The length of each block of the snapshot.
    pub lens: Vec<u32>,
    /// The volumes that blocks name although they are no members.
    pub missed: BTreeSet<VolumeId>,
    /// The positions of the blocks that have their copies on members, and name more volumes than that.
    pub surplus: Vec<usize>,
    /// The pods from this ordinal up are parked.
    pub running: u32,
    /// The bytes of one copy of the blocks that the snapshot leaves out.
    pub unlisted: u64,
}

impl Inventory {
    /// With no more room on each of these volumes than is given for it.
    pub fn within(mut self, room: &BTreeMap<VolumeId, u64>) -> Self {
        if room.is_empty() {
            return self;
        }
        let snapshot = Arc::make_mut(&mut self.snapshot);
        for (used, pod) in snapshot.used().into_iter().zip(&mut snapshot.pods) {
            if let Some(room) = room.get(&pod.volume) {
                pod.capacity = pod.capacity.min(used.saturating_add(*room)).max(1);
            }
        }
        self
    }
}
