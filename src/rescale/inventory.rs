//! The planner's snapshot, and what else was found while it was read.

use std::collections::BTreeSet;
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
