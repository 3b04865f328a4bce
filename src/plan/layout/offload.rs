//! Where a new block is written: at home, except where that is parked, out of use or overloaded.

use std::ops::Range;

use super::hash::BlockHash;
use super::homes::{Layout, Shape};
use super::load::Load;
use super::settings::{LayoutKind, Ordinals};
use crate::host::BlockId;

/// The least loaded of so many pods is taken. With the least of all, every writer would rush to the same one.
const CHOICES: usize = 3;

#[derive(Clone, Copy)]
pub struct Now<'a> {
    pub running: u32,
    /// From [`Layout::offload_set`]; 0 for no offloading.
    pub offload: u32,
    /// Whether the pod with this ordinal can take a write.
    pub usable: &'a dyn Fn(u32) -> bool,
    pub load: &'a Load,
}

impl Layout {
    /// The pods that it takes to write one copy of everything, if clients write `write_rate` and a pod `pod_rate`.
    pub fn offload_set(&self, write_rate: f64, pod_rate: f64, running: u32) -> u32 {
        self.bounded((write_rate / pod_rate).ceil() as u32, running)
    }

    /// Past an even share of the running pods, the other copies would be the bottleneck.
    fn bounded(&self, offload: u32, running: u32) -> u32 {
        match self.kind() {
            LayoutKind::Rabbit | LayoutKind::Springfs => {
                offload.min(running.div_ceil(self.copies())).max(self.primaries())
            }
            LayoutKind::Sierra | LayoutKind::Accordion => self.primaries(),
        }
    }

    /// `None` if fewer pods can take it than it needs copies.
    pub fn place(&self, block: BlockId, now: &Now<'_>) -> Option<Ordinals> {
        let primaries = self.primaries();
        let running = now.running.min(self.full());
        let offload = self.bounded(now.offload, running);
        let home = self.home(block);
        let mut hash = BlockHash::for_offloading(block);
        // The primaries keep as much as they can write.
        let is_offloaded = hash.roll().among(&(0..offload)) >= primaries;
        // SpringFS keeps the excess within the offload set, and other copies out of it. Rabbit spreads it over all.
        let is_bounded = self.kind() == LayoutKind::Springfs && offload > primaries;
        let (excess, others) =
            if is_bounded { (primaries..offload, offload..running) } else { (primaries..running, 0..running) };
        let first = if is_offloaded { excess } else { 0..primaries };
        let wanted = |copy| if copy == 0 { &first } else { &others };

        let is_usable = |pod: &u32| *pod < running && (now.usable)(*pod);
        let mut stays = |copy: usize, pod: u32| {
            // Under Rabbit, the fullest pods after the primaries may be overloaded as well.
            let is_shed = match &self.shape {
                Shape::Bands(bands) if copy > 0 && offload > primaries && !is_bounded => {
                    hash.roll().fraction() * (1.0 - bands.share_outside(pod..pod + 1)) * f64::from(offload) > 1.0
                }
                _ => false,
            };
            wanted(copy).contains(&pod) && is_usable(&pod) && !is_shed
        };
        let (staying, moving): (Vec<_>, Vec<_>) = (0..home.len()).partition(|&copy| stays(copy, home[copy]));
        let mut chosen: Ordinals = staying.into_iter().map(|copy| home[copy]).collect();
        for copy in moving {
            let mut pick = |pods: &Range<u32>| {
                let free: Vec<_> = pods.clone().filter(|pod| is_usable(pod) && !chosen.contains(pod)).collect();
                let some = (0..CHOICES).filter_map(|_| free.get(hash.roll().among(&(0..free.len() as u32)) as usize));
                some.copied().min_by_key(|&pod| now.load.rank(pod))
            };
            let pod = pick(wanted(copy)).or_else(|| pick(&(0..running)))?;
            chosen.push(pod);
        }
        Some(chosen)
    }
}
