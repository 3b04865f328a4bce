//! Sierra, Rabbit and SpringFS: the ordinals are cut into a band for each copy, and the first is the primaries.
//!
//! A band is made of gear groups. The second copy lies as far into its group as the first does into the primaries,
//! so the pods that stand in for one primary, its recovery group, are a slice of each gear group.

use std::ops::Range;

use super::hash::BlockHash;
use super::settings::{LayoutKind, LayoutSettings, Ordinals};
use crate::host::BlockId;

/// A gear group that partly runs adds nothing to reads, so by default each has a pod and one more for so many below it.
const PODS_PER_EXTRA: u32 = 12;

#[derive(Clone, Debug, PartialEq)]
struct Group {
    pods: Range<u32>,
    /// The share of all blocks that this group and the earlier ones of its band hold.
    up_to: f64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Bands {
    primaries: Range<u32>,
    others: Vec<Vec<Group>>,
}

impl Bands {
    pub fn even(settings: &LayoutSettings) -> Self {
        let weights = vec![1.0; settings.full as usize];
        let ends = settings.gears.clone().unwrap_or_else(|| cut(&weights, primaries(settings), settings.copies));
        Self::new(&ends, &weights, |pod| pod + 1)
    }

    /// A pod that runs when n do holds an nth of the blocks, so that it can serve an nth of the reads.
    pub fn equal_work(settings: &LayoutSettings) -> Self {
        let first = primaries(settings);
        let full = settings.full;
        let size = |start| if settings.kind == LayoutKind::Springfs { 1 + start / PODS_PER_EXTRA } else { 1 };
        let next = |&start: &u32| (start < full).then(|| full.min(start + size(start)));
        let gears = settings.gears.clone().unwrap_or_else(|| std::iter::successors(Some(first), next).collect());
        let gear_of = |pod| gears[gears.partition_point(|&gear| gear <= pod)];
        let mut weights: Vec<_> = (0..full).map(|pod| 1.0 / f64::from(gear_of(pod))).collect();
        top_up(&mut weights[first as usize..], f64::from(settings.copies - 1));
        Self::new(&cut(&weights, first, settings.copies), &weights, gear_of)
    }

    fn new(ends: &[u32], weights: &[f64], gear_of: impl Fn(u32) -> u32) -> Self {
        let weight = |from: u32, to: u32| weights[from as usize..to as usize].iter().sum::<f64>();
        let band = |&[first, end]: &[u32; 2]| {
            let mut groups = Vec::new();
            let mut start = first;
            let mut up_to = 0.0;
            let total = weight(first, end);
            while start < end {
                let pods = start..gear_of(start).min(end);
                (start, up_to) = (pods.end, up_to + weight(pods.start, pods.end) / total);
                groups.push(Group { pods, up_to });
            }
            groups
        };
        Self { primaries: 0..ends[0], others: ends.array_windows().map(band).collect() }
    }

    pub fn primaries(&self) -> u32 {
        self.primaries.end
    }

    pub fn home(&self, block: BlockId) -> Ordinals {
        let mut hash = BlockHash::for_home(block);
        let mut position = hash.roll();
        let mut home = Ordinals::from_iter([position.among(&self.primaries)]);
        for band in &self.others {
            let share = hash.roll().fraction();
            let group = band.partition_point(|group| group.up_to <= share).min(band.len() - 1);
            home.push(position.among(&band[group].pods));
            position = hash.roll();
        }
        home
    }

    /// For each copy of a block on this primary, the pods that it may be on.
    pub fn choices(&self, primary: u32) -> Vec<Vec<u32>> {
        let slice = |Group { pods, .. }: &Group| {
            let size = pods.len() as u32;
            pods.start + primary * size / self.primaries()
                ..pods.start + ((primary + 1) * size).div_ceil(self.primaries())
        };
        let recovery_group = self.others[0].iter().flat_map(slice).collect();
        let rest = self.others[1..].iter().map(|band| band.iter().flat_map(|group| group.pods.clone()).collect());
        [vec![primary], recovery_group].into_iter().chain(rest).collect()
    }

    /// The share of all blocks with no home on these pods, none of which is a primary.
    pub fn share_outside(&self, pods: Range<u32>) -> f64 {
        let below = |band: &[Group], end: u32| {
            let at = band.partition_point(|group| group.pods.end <= end);
            let before = at.checked_sub(1).map_or(0.0, |earlier| band[earlier].up_to);
            let part = |Group { pods, up_to }: &Group| {
                (up_to - before) * f64::from(end.saturating_sub(pods.start)) / pods.len() as f64
            };
            before + band.get(at).map_or(0.0, part)
        };
        self.others.iter().map(|band| 1.0 - below(band, pods.end) + below(band, pods.start)).product()
    }
}

/// More than an even share of the pods would only crowd the other copies.
fn primaries(settings: &LayoutSettings) -> u32 {
    settings.min.min(settings.full.div_ceil(settings.copies))
}

/// Raises the smallest of these descending weights until they add up to `total`, so spare copies even out the fill.
fn top_up(weights: &mut [f64], total: f64) {
    let mut rest: f64 = weights.iter().sum();
    for raised in (0..weights.len()).rev() {
        rest -= weights[raised];
        let level = (total - rest) / (weights.len() - raised) as f64;
        if raised == 0 || level <= weights[raised - 1] {
            return weights.iter_mut().for_each(|weight| *weight = weight.max(level));
        }
    }
}

/// The end of each band, such that those after the primaries weigh about the same and none is empty.
fn cut(weights: &[f64], primaries: u32, copies: u32) -> Vec<u32> {
    let mut ends = vec![primaries];
    let mut end = primaries as usize;
    let full = weights.len();
    for bands in (2..copies as usize).rev() {
        let mut wanted = weights[end..].iter().sum::<f64>() / bands as f64 - weights[end];
        end += 1;
        while end + bands <= full && wanted >= weights[end] / 2.0 {
            wanted -= weights[end];
            end += 1;
        }
        ends.push(end as u32);
    }
    ends.push(full as u32);
    ends
}
