//! How many pods must run for every block to be readable.

use super::{Layout, Shape};
use crate::plan::Snapshot;

impl Layout {
    /// The smallest size at which, without the `failed` ordinals, every block can be read and new ones written.
    /// Blocks that the snapshot leaves out are taken to be at home. If no size will do, it is the full one.
    pub fn cover(&self, snapshot: &Snapshot, failed: &[u32]) -> u32 {
        let works = |pod: &u32| !failed.contains(pod);
        let size_with = |pod: Option<u32>| pod.map_or(self.full(), |pod| pod + 1);
        // The unluckiest block has each copy on a failed pod if it can, and else on the highest.
        let worst = |copies: Vec<Vec<u32>>| {
            size_with(copies.iter().filter(|pods| pods.iter().all(works)).filter_map(|pods| pods.last().copied()).min())
        };
        let at_home = (0..self.primaries()).filter(|primary| !works(primary)).map(|primary| match &self.shape {
            Shape::Bands(bands) => worst(bands.choices(primary)),
            Shape::Accordion(accordion) => accordion.choices(primary).map(worst).max().unwrap_or(0),
        });
        let listed = snapshot.blocks.iter().filter(|block| !block.holders.is_empty());
        let listed = listed
            .map(|block| size_with(block.holders.iter().map(|&pod| snapshot.pod(pod).ordinal).filter(works).min()));
        let for_writes = size_with((0..self.full()).filter(works).nth(self.copies() as usize - 1));
        at_home.chain(listed).fold(for_writes, u32::max).clamp(self.min(), self.full())
    }
}
