//! The parts of a block that held deleted objects. A copy need not have their bytes, so volumes give the room back.
//!
//! A hole begins and ends between two frames, and holes only ever grow.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::extent::FILE_PAGE;

/// The records of 128 blocks with so many holes each still fit in one commit.
pub const MAX_HOLES: usize = 512;

/// In order, and no two touch.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Vec<u32>", into = "Vec<u32>")]
pub struct Holes(Vec<Range<u32>>);

/// The whole pages within a range. It is empty if there are none.
fn pages_in(range: &Range<u32>) -> Range<u32> {
    range.start.checked_next_multiple_of(FILE_PAGE).unwrap_or(u32::MAX)..range.end / FILE_PAGE * FILE_PAGE
}

impl Holes {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Adds the range of a deleted extent, unless that would cost more than it frees. Returns whether it did.
    pub fn offer(&mut self, range: Range<u32>) -> bool {
        // The first hole must also pay for the page in which each volume lists them.
        let least = if self.is_empty() { 2 * FILE_PAGE } else { FILE_PAGE };
        let stands_alone = pages_in(&range).len() >= least as usize && self.0.len() < MAX_HOLES;
        let is_taken = stands_alone || !self.touching(&range).is_empty();
        if is_taken {
            self.insert(range);
        }
        is_taken
    }

    /// Adds all of the others that lies in a file of this length.
    pub fn merge(&mut self, others: &Self, len: u32) {
        others.0.iter().for_each(|hole| self.insert(hole.start..hole.end.min(len)));
    }

    /// Those that lie in a file of this length.
    pub fn within(&self, len: u32) -> Self {
        let mut holes = Self::default();
        holes.merge(self, len);
        holes
    }

    fn insert(&mut self, range: Range<u32>) {
        if range.is_empty() {
            return;
        }
        let touching = self.touching(&range);
        let join = |all: Range<u32>, hole: &Range<u32>| all.start.min(hole.start)..all.end.max(hole.end);
        let joined = self.0[touching.clone()].iter().fold(range, join);
        self.0.splice(touching, [joined]);
    }

    /// The positions of the holes that overlap the range or border on it.
    fn touching(&self, range: &Range<u32>) -> Range<usize> {
        self.0.partition_point(|hole| hole.end < range.start)..self.0.partition_point(|hole| hole.start <= range.end)
    }

    pub fn overlaps(&self, range: &Range<u32>) -> bool {
        let next = self.0.get(self.0.partition_point(|hole| hole.end <= range.start));
        next.is_some_and(|hole| hole.start < range.end)
    }

    /// Whether every byte of the others is in one of these.
    pub fn covers(&self, others: &Self) -> bool {
        others.0.iter().all(|hole| self.next_run(hole.start, hole.end).is_none())
    }

    /// The next stretch of bytes outside the holes, from `from` up to `len`.
    pub fn next_run(&self, from: u32, len: u32) -> Option<Range<u32>> {
        let mut later = self.0[self.0.partition_point(|hole| hole.end <= from)..].iter().peekable();
        let start = later.next_if(|hole| hole.start <= from).map_or(from, |hole| hole.end);
        let end = later.next().map_or(len, |hole| hole.start.min(len));
        (start < end).then_some(start..end)
    }

    pub fn bytes(&self) -> u32 {
        self.0.iter().map(|hole| hole.end - hole.start).sum()
    }

    /// What a volume can give back. A page that a hole shares with an object stays.
    pub fn pages(&self) -> impl Iterator<Item = Range<u32>> {
        self.0.iter().map(pages_in).filter(|pages| !pages.is_empty())
    }

    /// The room that they free on each volume, less the page in which it lists them.
    pub fn freed(&self) -> u32 {
        self.pages().map(|pages| pages.end - pages.start).sum::<u32>().saturating_sub(FILE_PAGE)
    }
}

/// They are stored as lengths, which are shorter than offsets: bytes that count, a hole, bytes that count, and so on.
impl From<Holes> for Vec<u32> {
    fn from(holes: Holes) -> Self {
        let mut end = 0;
        let lengths = |hole: Range<u32>| [hole.start - std::mem::replace(&mut end, hole.end), hole.end - hole.start];
        holes.0.into_iter().flat_map(lengths).collect()
    }
}

impl TryFrom<Vec<u32>> for Holes {
    type Error = &'static str;

    fn try_from(lengths: Vec<u32>) -> Result<Self, Self::Error> {
        const MALFORMED: &str = "its list of holes is malformed";
        let mut holes = Vec::new();
        let mut end = 0u32;
        for pair in lengths.chunks(2) {
            let &[kept @ 1..=u32::MAX, dead @ 1..=u32::MAX] = pair else { return Err(MALFORMED) };
            let start = end.checked_add(kept).ok_or(MALFORMED)?;
            end = start.checked_add(dead).ok_or(MALFORMED)?;
            holes.push(start..end);
        }
        Ok(Self(holes))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn holes(ranges: &[(u32, u32)]) -> Holes {
        let mut holes = Holes::default();
        ranges.iter().for_each(|&(start, end)| holes.insert(start..end));
        holes
    }

    #[test]
    fn a_range_is_taken_only_if_it_frees_room_or_joins_a_hole() {
        let mut holes = Holes::default();
        assert!(!holes.offer(8..9000) && holes.is_empty());
        assert!(holes.offer(8..13_000));
        assert_eq!(holes.freed(), 4096);
        assert!(!holes.offer(13_100..17_000) && holes.offer(13_000..13_100) && holes.offer(20_000..25_000));
        assert_eq!(holes, self::holes(&[(8, 13_100), (20_000, 25_000)]));
    }

    #[test]
    fn at_the_limit_holes_still_grow_and_128_such_records_fit_in_a_commit() {
        let mut holes = Holes::default();
        let nth = |n: u32| (2 * n + 1) << 20..(2 * n + 2) << 20;
        assert!((0..MAX_HOLES as u32).all(|n| holes.offer(nth(n))));
        assert!(128 * (serde_json::to_string(&holes).unwrap().len() + 400) < crate::store::kv::MAX_BATCH_BYTES);
        assert!(!holes.offer(nth(MAX_HOLES as u32)) && holes.offer(nth(0).end..nth(1).start));
    }

    #[test]
    fn a_malformed_list_is_refused() {
        for list in ["[8]", "[0,5]", "[8,0]", "[8,4294967295]", "[8,5,0,5]"] {
            assert!(serde_json::from_str::<Holes>(list).is_err(), "{list}");
        }
    }

    proptest! {
        #![proptest_config(crate::fuzz::seeded(256))]

        #[test]
        fn the_runs_are_exactly_the_bytes_outside_the_holes(
            ranges in prop::collection::vec((1..90u32, 1..12u32), 0..12), from in 0..100u32, len in 0..110u32
        ) {
            let ranges: Vec<_> = ranges.into_iter().map(|(start, len)| (start, start + len)).collect();
            let holes = holes(&ranges);
            let is_dead = |byte: u32| ranges.iter().any(|&(start, end)| (start..end).contains(&byte));
            let runs = std::iter::successors(holes.next_run(from, len), |run| holes.next_run(run.end, len));
            prop_assert_eq!(Vec::from_iter(runs.flatten()), Vec::from_iter((from..len).filter(|&byte| !is_dead(byte))));
            prop_assert_eq!(holes.overlaps(&(from..from + 5)), (from..from + 5).any(is_dead));
            prop_assert_eq!(holes.bytes() as usize, (0..110).filter(|&byte| is_dead(byte)).count());
            prop_assert_eq!(Holes::try_from(Vec::from(holes.clone())), Ok(holes));
        }
    }
}
