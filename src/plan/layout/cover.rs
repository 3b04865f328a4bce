//! How many pods must run for every block to be readable.

use super::homes::{Layout, Shape};
use crate::plan::snapshot::{Snapshot, SnapshotBlock};

impl Layout {
    /// The smallest size at which, without the `failed` ordinals, every block can be read and new ones written.
    /// Blocks that the snapshot leaves out are taken to be at home. If no size will do, it is the full one.
    pub fn cover(&self, snapshot: &Snapshot, failed: &[u32]) -> u32 {
        let size = |block: &SnapshotBlock| {
            let working =
                block.holders.iter().map(|&pod| snapshot.pod(pod).ordinal).filter(|pod| !failed.contains(pod));
            working.min().map_or(self.full(), |pod| pod + 1)
        };
        let listed = snapshot.blocks.iter().filter(|block| !block.holders.is_empty());
        self.nearest(listed.map(size).fold(self.cover_at_home(failed), u32::max))
    }

    pub fn cover_at_home(&self, failed: &[u32]) -> u32 {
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
        let for_writes = size_with((0..self.full()).filter(works).nth(self.copies() as usize - 1));
        self.nearest(at_home.fold(for_writes, u32::max))
    }
}
