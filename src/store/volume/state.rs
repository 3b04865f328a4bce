//! What a volume knows about its copies without asking the file system.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use tokio::time::Instant;

use crate::host::BlockId;
use crate::store::catalog::{Epoch, footprint};
use crate::store::kv::Revision;

/// How long a new copy is left alone before the sweep asks whether it was committed.
pub const COMMIT_GRACE: Duration = Duration::from_secs(45);

/// A copy that was checked so recently is vouched for without reading it again.
pub const STILL_GOOD: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub struct State {
    pub files: BTreeMap<BlockId, u32>,
    /// For each copy that has holes, the room that they have freed.
    pub freed: BTreeMap<BlockId, u32>,
    /// Whether the label says that the volume has holes, or is to say so from the next epoch on.
    pub has_holes: bool,
    pub used: u64,
    pub reserved: u64,
    pub epoch: Epoch,
    pub epoch_revision: Revision,
    /// When to ask the catalog about each copy that may be garbage.
    pub suspects: BTreeMap<BlockId, Instant>,
    /// What the running sweep may delete. Giving a receipt takes a block off the list.
    pub condemned: HashSet<BlockId>,
    /// When copies arrived whole, or were last read to be vouched for.
    pub checked: BTreeMap<BlockId, Instant>,
    pub has_device_errors: bool,
}

impl State {
    pub fn set(&mut self, block: BlockId, len: Option<u32>) {
        self.checked.remove(&block);
        if len.is_none() {
            self.set_freed(block, None);
        }
        let old = match len {
            Some(len) => self.files.insert(block, len),
            None => self.files.remove(&block),
        };
        self.used = self.used + footprint(len.unwrap_or(0)) - footprint(old.unwrap_or(0));
    }

    pub fn set_freed(&mut self, block: BlockId, freed: Option<u32>) {
        self.has_holes |= freed.is_some();
        let old = match freed {
            Some(freed) => self.freed.insert(block, freed),
            None => self.freed.remove(&block),
        };
        self.used = self.used + u64::from(old.unwrap_or(0)) - u64::from(freed.unwrap_or(0));
    }

    pub fn spare(&mut self, block: BlockId) {
        self.condemned.remove(&block);
        self.suspects.insert(block, Instant::now() + COMMIT_GRACE);
    }
}
