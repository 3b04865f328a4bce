//! Accordion: first copies lie evenly on all pods, each group is copied into the next lower one, and the lowest
//! is chained.
//!
//! The paper lets the number of copies vary. Here a block with too few for every group below its first
//! skips to the lowest, and one with copies to spare goes further along the chain.

use std::ops::Range;

use super::hash::BlockHash;
use super::settings::{LayoutSettings, Ordinals};
use crate::host::BlockId;

#[derive(Clone, Debug, PartialEq)]
pub struct Accordion {
    groups: Vec<Range<u32>>,
    pods: Range<u32>,
    copies: usize,
}

impl Accordion {
    pub fn new(&LayoutSettings { full, min, copies, ref gears, .. }: &LayoutSettings) -> Self {
        let mut ends = gears.clone().unwrap_or_else(|| vec![min, min.max(full * 2 / 5), full]);
        ends.insert(0, 0);
        ends.dedup();
        let groups = ends.array_windows().map(|&[start, end]| start..end).collect();
        Self { groups, pods: 0..full, copies: copies as usize }
    }

    /// The groups above the lowest with a copy of a block whose first is in group `top`.
    fn upper(&self, top: usize) -> &[Range<u32>] {
        &self.groups[(top + 2).saturating_sub(self.copies).max(1)..top + 1]
    }

    fn chain(&self, start: u32, top: usize) -> impl Iterator<Item = u32> {
        (start..).take(self.copies - self.upper(top).len()).map(|pod| pod % self.groups[0].end)
    }

    pub fn home(&self, block: BlockId) -> Ordinals {
        let mut hash = BlockHash::for_home(block);
        let first = hash.roll().among(&self.pods);
        let top = self.groups.partition_point(|group| group.end <= first);
        let mut within = |group: &Range<u32>| if group.contains(&first) { first } else { hash.roll().among(group) };
        let mut home: Ordinals = self.chain(within(&self.groups[0]), top).collect();
        home.sort_unstable();
        home.extend(self.upper(top).iter().map(within));
        home
    }

    /// For each kind of block whose chain starts at this pod, and each of its copies, the pods that it may be on.
    pub fn choices(&self, start: u32) -> impl Iterator<Item = Vec<Vec<u32>>> {
        (0..self.groups.len()).map(move |top| {
            let upper = self.upper(top).iter().map(|group| group.clone().collect());
            self.chain(start, top).map(|pod| vec![pod]).chain(upper).collect()
        })
    }
}
