//! The parts of a listed copy that nothing needs: its block's holes, and what lies beyond the end of a sealed block.
//!
//! The sweep removes them, after the same checks of the catalog as for a whole copy.

use std::collections::BTreeMap;

use crate::host::BlockId;
use crate::store::catalog::{Block, Holes};
use crate::store::volume::Volume;

/// An append that is never committed leaves a tail, and so does a restore. A shorter one is not worth a new epoch.
const LEAST_TAIL: u32 = 256 << 10;

pub struct DeadParts {
    /// The block's holes, if the copy lacks some of them.
    holes: Option<Holes>,
    /// The block's length, if the copy has a tail.
    end: Option<u32>,
}

impl DeadParts {
    /// `None` if the volume's copy has none.
    pub fn of(volume: &Volume, id: BlockId, block: Block) -> Option<Self> {
        let has_tail = block.sealed && volume.len_of(id)?.saturating_sub(block.len) >= LEAST_TAIL;
        let lacks_holes = !block.holes.is_empty() && volume.freed_of(id) != Some(block.holes.freed());
        (has_tail || lacks_holes)
            .then(|| Self { holes: lacks_holes.then_some(block.holes), end: has_tail.then_some(block.len) })
    }

    pub fn has_holes(&self) -> bool {
        self.holes.is_some()
    }
}

/// It blocks. A copy that fails is left to a later sweep, and holds up no other.
pub fn remove(volume: &Volume, copies: BTreeMap<BlockId, DeadParts>) {
    for (block, DeadParts { holes, end }) in copies {
        let cut = end.map_or(Ok(()), |end| volume.cut_off(block, end));
        if let Err(error) = cut.and_then(|()| holes.map_or(Ok(()), |holes| volume.punch(block, &holes))) {
            tracing::warn!(%block, %error, "could not free the deleted parts of a copy");
            volume.spare(block);
        }
    }
}
