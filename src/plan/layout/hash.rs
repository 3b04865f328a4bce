//! Pseudo-random choices that follow from a block's id alone. The homes of stored blocks depend on them, so they use no
//! library whose output might change.

use std::ops::Range;

use crate::host::BlockId;

/// SplitMix64.
pub struct BlockHash(u64);

#[derive(Clone, Copy)]
pub struct Draw(u64);

impl BlockHash {
    pub fn for_home(block: BlockId) -> Self {
        Self(block.0)
    }

    pub fn for_offloading(block: BlockId) -> Self {
        Self(!block.0)
    }

    pub fn roll(&mut self) -> Draw {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        Draw(mixed ^ (mixed >> 31))
    }
}

impl Draw {
    /// One draw falls equally far into any range.
    pub fn among(self, range: &Range<u32>) -> u32 {
        range.start + ((u128::from(self.0) * range.len() as u128) >> 64) as u32
    }

    pub fn fraction(self) -> f64 {
        (self.0 >> 11) as f64 / (1u64 << 53) as f64
    }
}
