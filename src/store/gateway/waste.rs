//! Counts the dead bytes in blocks, and chooses the blocks that are worth repacking.
//!
//! All bytes here are those of one copy.

use std::collections::{BTreeMap, BTreeSet};

use super::packer::SMALL;
use crate::host::BlockId;
use crate::store::catalog::Extent;
use crate::store::repair::Space;
use crate::store::volume::{footprint, framed_len, least_file_len};

/// A pass reads the records of all blocks, so sparse blocks wait until they waste this part of the store.
const WORTHWHILE: u64 = 100;
/// A file takes whole pages, so fewer dead bytes may free nothing.
const LEAST_GAIN: u32 = 4096;
/// A block is never written again to win less than this part of it.
const LEAST_SHARE: u32 = 32;
const MAX_CANDIDATES: usize = 50_000;
/// Repacked bytes take room twice for a while. This part of the room, less the margin, is left to clients meanwhile.
const CLIENTS_PART: u64 = 4;

/// How much the volumes that take writes can still take.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Room {
    /// With the margin.
    pub for_repacking: u64,
    /// The part that only repacked bytes may take.
    pub margin: u64,
    /// False while repacking would cost room rather than bring it. Only sparse blocks are then repacked.
    pub can_be_won: bool,
}

impl Room {
    /// For old blocks that stay long. Using the margin would take all of the clients' room, so it waits until they have none.
    pub fn sparing_clients(self) -> Self {
        match self.for_repacking.checked_sub(self.margin) {
            Some(for_repacking @ 1..) => Self { for_repacking, margin: 0, ..self },
            _ => self,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Candidate {
    pub id: BlockId,
    /// Without its holes.
    pub len: u32,
    /// The bytes of objects that are in it, without those that are in the trash or retained.
    pub kept: u32,
    pub sealed: bool,
}

impl Candidate {
    fn needed(&self) -> u64 {
        least_file_len(self.kept)
    }

    fn dead(&self) -> u64 {
        u64::from(self.len).saturating_sub(self.needed())
    }

    fn is_sparse(&self) -> bool {
        self.sealed && self.kept < self.len / 2
    }

    /// Whether objects with these extents are all that it holds, and none is a clone of another.
    pub fn holds_only(&self, extents: &[Extent]) -> bool {
        let offsets = BTreeSet::from_iter(extents.iter().map(|extent| extent.offset));
        offsets.len() == extents.len() && extents.iter().map(Extent::payload).sum::<usize>() == self.kept as usize
    }

    /// Whether objects with these extents are all that it holds, are small, and would take less room elsewhere.
    ///
    /// Clones take room here once, but each gets bytes of its own when it is moved.
    pub fn is_freed_by_moving(&self, extents: &[Extent]) -> bool {
        let framed = extents.iter().map(|extent| framed_len(extent.len as usize) as u64).sum::<u64>();
        let distinct = BTreeSet::from_iter(extents.iter().map(|extent| (extent.offset, extent.payload())));
        extents.iter().all(|extent| extent.len as usize <= SMALL)
            && distinct.iter().map(|(_, payload)| payload).sum::<usize>() == self.kept as usize
            && framed + u64::from(LEAST_GAIN) <= u64::from(self.len)
    }
}

/// False only if [`Waste::choose`] would choose nothing, wherever the dead bytes lie.
pub fn may_be_worth_repacking(space: Space, room: Room) -> bool {
    let dead = space.dead_bytes.saturating_sub(space.retained_bytes);
    dead > space.live_bytes / WORTHWHILE || dead > room.for_repacking.saturating_sub(room.margin)
}

#[derive(Default)]
pub struct Waste {
    total: u64,
    /// In blocks that repacking may free.
    dead: u64,
    dead_in_sparse: u64,
    /// In blocks that no object refers to, or about to become holes. This room is on its way back.
    ending: u64,
    /// By the share that is kept.
    candidates: BTreeMap<(u64, BlockId), Candidate>,
}

impl Waste {
    /// Counts a block that repacking cannot free.
    pub fn add_fixed(&mut self, len: u32) {
        self.total += u64::from(len);
    }

    /// Counts bytes that will be freed without repacking.
    pub fn add_leaving(&mut self, bytes: u32) {
        self.ending += u64::from(bytes);
    }

    pub fn add(&mut self, block: Candidate) {
        self.total += u64::from(block.len);
        if block.kept == 0 {
            self.ending += footprint(block.len);
        } else if block.dead() >= LEAST_GAIN.max(block.len / LEAST_SHARE).into() {
            self.dead += block.dead();
            self.dead_in_sparse += if block.is_sparse() { block.dead() } else { 0 };
            self.candidates.insert(((u64::from(block.kept) << 32) / u64::from(block.len), block.id), block);
            if self.candidates.len() > MAX_CANDIDATES {
                self.candidates.pop_last();
            }
        }
    }

    /// The emptiest first.
    pub fn candidates(&self) -> impl Iterator<Item = &Candidate> {
        self.candidates.values()
    }

    /// The blocks to repack now, among those that `is_ready` allows, the emptiest first.
    ///
    /// A sparse block frees more than it costs to write. The others cost more, so they are repacked only for as long as
    /// there are more dead bytes than free ones. A block is chosen only if all of it fits, since half would free nothing.
    pub fn choose(&self, room: Room, is_ready: impl Fn(BlockId) -> bool) -> Vec<Candidate> {
        let wants_sparse = self.dead_in_sparse > self.total / WORTHWHILE;
        let mut dead = self.dead;
        let mut free_later = (room.for_repacking + self.ending).saturating_sub(room.margin);
        let mut budget = room.for_repacking.saturating_sub(free_later / CLIENTS_PART);
        let mut chosen = Vec::new();
        for block in self.candidates().filter(|block| is_ready(block.id)) {
            let is_wanted = (wants_sparse && block.is_sparse()) || (room.can_be_won && dead > free_later);
            if is_wanted && block.needed() <= budget {
                budget -= block.needed();
                dead -= block.dead();
                free_later += block.dead();
                chosen.push(*block);
            }
        }
        chosen
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::Id;

    const MIB: u32 = 1 << 20;

    /// Sealed blocks of 1 MiB, numbered from zero, of which so many percent are kept.
    fn waste(percents: impl IntoIterator<Item = u32>) -> Waste {
        let mut waste = Waste::default();
        for (id, percent) in (0..).zip(percents) {
            waste.add(Candidate { id: Id(id), len: MIB, kept: MIB / 100 * percent, sealed: true });
        }
        waste
    }

    fn room(free_mib: u64) -> Room {
        Room { for_repacking: (free_mib + 1) << 20, margin: MIB.into(), can_be_won: true }
    }

    fn chosen(waste: &Waste, room: Room) -> Vec<u64> {
        waste.choose(room, |_| true).iter().map(|block| block.id.0).collect()
    }

    #[test]
    fn with_room_to_spare_only_sparse_blocks_are_repacked_once_they_waste_enough() {
        assert_eq!(chosen(&waste([70, 40, 10, 100]), room(100)), [2, 1]);
        assert!(chosen(&waste([100; 99].into_iter().chain([10])), room(100)).is_empty());
    }

    #[test]
    fn sparse_blocks_are_repacked_in_a_store_that_has_more_of_them_than_one_pass_takes() {
        let mut waste = waste(std::iter::repeat_n(10, 4 * MAX_CANDIDATES));
        (0..4000).for_each(|_| waste.add_fixed(u32::MAX));
        assert_eq!(chosen(&waste, room(1 << 20)).len(), MAX_CANDIDATES);
    }

    #[test]
    fn fuller_blocks_are_repacked_until_as_many_bytes_are_free_as_dead() {
        let waste = waste([70; 100]);
        assert_eq!(chosen(&waste, room(28)).len(), 4);
        assert!(chosen(&waste, room(31)).is_empty());
        assert!(chosen(&waste, Room { can_be_won: false, ..room(28) }).is_empty());
    }

    #[test]
    fn room_that_is_on_its_way_back_counts_as_free() {
        assert!(chosen(&waste([70; 100].into_iter().chain([0; 3])), room(28)).is_empty());
    }

    #[test]
    fn only_whole_blocks_are_begun_and_clients_keep_some_room() {
        assert_eq!(chosen(&waste([70, 60, 70]), room(0)), [1]);
        assert_eq!(chosen(&waste([70; 100]), room(8)).len(), 9);
        assert_eq!(chosen(&waste([70; 100]), room(8).sparing_clients()).len(), 8);
        assert_eq!(chosen(&waste([70, 60, 70]), room(0).sparing_clients()), [1]);
    }
}
