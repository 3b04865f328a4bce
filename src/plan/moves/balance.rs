//! Receivers that bring every pod's fill near the mean, with as few bytes as that takes.
//!
//! A byte from an over-full pod to an under-full one helps both, so those moves come first. Only
//! what is left is traded with pods inside the band. Each kind of move is tried within zones first.

use std::cmp::Reverse;

use super::receivers::{Distance, Receivers};
use crate::plan::snapshot::{Constraints, Holders, Move, Plan, PodIndex, Snapshot};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Band {
    /// How far a pod's fill may be from the store's, in points of a hundred.
    pub threshold: f64,
    /// The most moves that a pod takes part in at a time.
    pub at_once: u32,
}

/// A pod's bytes: what it holds, what it would at the mean fill, and how far from that it may be.
#[derive(Clone, Copy)]
pub struct Standing {
    used: f64,
    mean: f64,
    slack: f64,
    capacity: f64,
}

impl Standing {
    /// The bytes by which it is outside the band.
    pub fn beyond(&self) -> f64 {
        ((self.used - self.mean).abs() - self.slack).max(0.0)
    }

    /// Its fill less the mean, in points.
    pub fn points(&self) -> f64 {
        100.0 * (self.used - self.mean) / self.capacity
    }

    fn has_room_for(&self, bytes: f64) -> bool {
        self.used + bytes <= (self.mean + self.slack).min(self.capacity)
    }
}

impl Band {
    /// `pods` are bytes used and capacities. Blocks cannot be split, so the band is at least `block` wide each way.
    pub fn standings(&self, pods: impl Iterator<Item = (u64, u64)> + Clone, block: u64) -> Vec<Standing> {
        let (used, capacity) = pods.clone().fold((0.0, 0.0), |sum, pod| (sum.0 + pod.0 as f64, sum.1 + pod.1 as f64));
        let standing = |(own, room): (u64, u64)| {
            let room = room.max(1) as f64;
            let slack = (room * self.threshold / 100.0).max(block as f64);
            Standing { used: own as f64, mean: room * used / f64::max(capacity, 1.0), slack, capacity: room }
        };
        pods.map(standing).collect()
    }

    pub fn of(&self, snapshot: &Snapshot) -> Vec<Standing> {
        let largest = snapshot.blocks.iter().map(|block| block.size).max().unwrap_or(0);
        self.standings(snapshot.used().into_iter().zip(snapshot.pods.iter().map(|pod| pod.capacity)), largest.into())
    }
}

/// Which pods a pass trades between.
#[derive(Clone, Copy)]
struct Pairing {
    only_from_over: bool,
    only_to_under: bool,
    within_zone: bool,
    /// No block may be larger than what is left to do, so that the last one can be a small one.
    exact: bool,
}

struct Balancer<'a> {
    snapshot: &'a Snapshot,
    pods: Vec<Standing>,
    /// As it was at the start, so that no byte moves twice.
    is_above: Vec<bool>,
    holders: Vec<Holders>,
    moves: Vec<Move>,
}

/// Sources are left to be filled in.
pub fn receivers(snapshot: &Snapshot, band: Band) -> Plan {
    let mut order: Vec<_> = (0..snapshot.blocks.len() as u32).collect();
    order.sort_by_key(|&block| Reverse(snapshot.blocks[block as usize].size));
    let pods = band.of(snapshot);
    let holders = snapshot.blocks.iter().map(|block| block.holders.clone()).collect();
    let is_above = pods.iter().map(|pod| pod.used > pod.mean).collect();
    let mut balancer = Balancer { snapshot, pods, is_above, holders, moves: Vec::new() };
    for (only_from_over, only_to_under) in [(true, true), (true, false), (false, true)] {
        for within_zone in [true, false] {
            let pairing = Pairing { only_from_over, only_to_under, within_zone, exact: true };
            while balancer.pass(order.iter().copied(), pairing) {}
            while balancer.pass(order.iter().copied().rev(), Pairing { exact: false, ..pairing }) {}
        }
    }
    let mut moves = balancer.moves;
    moves.sort_by_key(|step| (Reverse(step.size), step.block));
    Plan {
        moves,
        constraints: Constraints { pinned: true, within_zone: true, at_once: Some(band.at_once), gear: None },
        ..Plan::default()
    }
}

impl Balancer<'_> {
    /// The bytes that a pod should still give, or take.
    fn wants(&self, pod: PodIndex, to_give: bool, only_beyond: bool) -> f64 {
        let Standing { used, mean, slack, .. } = self.pods[usize::from(pod)];
        let off = if to_give { used - mean } else { mean - used };
        if self.is_above[usize::from(pod)] == to_give { off - if only_beyond { slack } else { 0.0 } } else { 0.0 }
    }

    /// Moves at most one copy of each block. Returns whether it moved any.
    fn pass(&mut self, order: impl Iterator<Item = u32>, pairing: Pairing) -> bool {
        let Pairing { only_from_over, only_to_under, within_zone, exact } = pairing;
        let snapshot = self.snapshot;
        let before = self.moves.len();
        let any = |to_give, beyond| (0..self.pods.len()).any(|pod| self.wants(pod as PodIndex, to_give, beyond) > 0.0);
        if !any(true, only_from_over) || !any(false, only_to_under) {
            return false;
        }
        let fill = |pod: &Standing, more: f64| (pod.used + more) / pod.capacity;
        let is_taker = |pod| self.wants(pod, false, only_to_under) > 0.0;
        let mut receivers =
            Receivers::new(snapshot, |pod| is_taker(pod).then(|| fill(&self.pods[usize::from(pod)], 0.0)));
        for block in order {
            let size = snapshot.blocks[block as usize].size;
            let holders = &self.holders[block as usize];
            let bytes = f64::from(size);
            let standing = |pod: PodIndex| &self.pods[usize::from(pod)];
            let wants = |pod, to_give, beyond| self.wants(pod, to_give, beyond) > if exact { bytes } else { 0.0 };
            let mut givers: Holders = holders.iter().copied().filter(|&pod| wants(pod, true, only_from_over)).collect();
            givers.sort_by(|&a, &b| standing(b).points().total_cmp(&standing(a).points()));
            let found = givers.into_iter().find_map(|from| {
                let others: Holders = holders.iter().copied().filter(|&pod| pod != from).collect();
                let distance = Distance::between(snapshot, from, &others);
                let within = |zone| {
                    let is_free = distance < Distance::Zone || others.iter().all(|&pod| snapshot.pod(pod).zone != zone);
                    is_free && (!within_zone || zone == snapshot.pod(from).zone)
                };
                // The block's earlier moves may commit later, or never.
                let first: Holders =
                    snapshot.blocks[block as usize].holders.iter().copied().filter(|&pod| pod != from).collect();
                let keeps_apart = |pod, others: &Holders| {
                    Distance::between(snapshot, pod, others) >= Distance::between(snapshot, from, others)
                };
                let allows = |pod| !holders.contains(&pod) && keeps_apart(pod, &others) && keeps_apart(pod, &first);
                let take = |to| {
                    (wants(to, false, only_to_under) && standing(to).has_room_for(bytes))
                        .then(|| fill(standing(to), bytes))
                };
                Some((from, receivers.offer(within, allows, take)?))
            });
            if let Some((from, to)) = found {
                self.holders[block as usize].iter_mut().filter(|pod| **pod == from).for_each(|pod| *pod = to);
                self.pods[usize::from(from)].used -= bytes;
                self.pods[usize::from(to)].used += bytes;
                self.moves.push(Move { block, size, to, from: Some(from), source: from, relayed: false, stage: 1 });
            }
        }
        self.moves.len() > before
    }
}
