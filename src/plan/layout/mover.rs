//! Builds the plan of a gear shift move by move, keeping count of the room on each pod.

use super::homes::Layout;
use super::settings::Ordinals;
use crate::plan::moves::sources;
use crate::plan::snapshot::{Holders, Move, Plan, PodIndex, Snapshot};

/// A plan in the making. Blocks are positions in the snapshot, and pods are ordinals.
pub struct Mover<'a> {
    pub layout: &'a Layout,
    pub snapshot: &'a Snapshot,
    pub running: u32,
    pub homes: Vec<Ordinals>,
    /// After the moves so far.
    holders: Vec<Holders>,
    /// By ordinal, each running pod that can receive, and its room.
    receivers: Vec<Option<(PodIndex, u64)>>,
    moves: Vec<Move>,
}

impl<'a> Mover<'a> {
    pub fn new(layout: &'a Layout, snapshot: &'a Snapshot, running: u32) -> Self {
        let mut receivers = vec![None; running.min(layout.full()) as usize];
        for ((index, pod), used) in (0..).zip(&snapshot.pods).zip(snapshot.used()) {
            if let Some(receiver) = receivers.get_mut(pod.ordinal as usize).filter(|_| !pod.leaving) {
                *receiver = Some((index, pod.capacity.saturating_sub(used)));
            }
        }
        let (homes, holders) =
            snapshot.blocks.iter().map(|block| (layout.home(block.id), block.holders.clone())).unzip();
        Self { layout, snapshot, running, homes, holders, receivers, moves: Vec::new() }
    }

    fn ordinals(&self, holders: &Holders) -> impl Iterator<Item = u32> {
        holders.iter().map(|&pod| self.snapshot.pod(pod).ordinal)
    }

    pub fn online(&self, block: usize) -> Ordinals {
        self.ordinals(&self.holders[block]).filter(|&pod| pod < self.running).collect()
    }

    /// The highest running copy that is not at home, and that this plan did not make.
    pub fn stray(&self, block: usize) -> Option<u32> {
        let online = self.online(block);
        let old = self.ordinals(&self.snapshot.blocks[block].holders);
        old.filter(|pod| online.contains(pod) && !self.homes[block].contains(pod)).max()
    }

    /// What the pod would have left, if it can take the block.
    fn room_after(&self, block: usize, pod: u32) -> Option<u64> {
        let (_, room) = self.receivers.get(pod as usize).copied()??;
        let is_new = self.ordinals(&self.holders[block]).all(|holder| holder != pod);
        room.checked_sub(self.snapshot.blocks[block].size.into()).filter(|_| is_new)
    }

    /// The block's lowest home below `end` that can take it, or else the emptiest pod there.
    pub fn receiver(&self, block: usize, end: u32) -> Option<u32> {
        let home = self.homes[block].iter().copied().find(|&pod| pod < end && self.room_after(block, pod).is_some());
        home.or_else(|| (0..end).filter_map(|pod| Some((self.room_after(block, pod)?, pod))).max().map(|(_, pod)| pod))
    }

    pub fn send(&mut self, block: usize, from: Option<u32>, to: u32) {
        let Some((to, room)) = &mut self.receivers[to as usize] else { return };
        let size = self.snapshot.blocks[block].size;
        let holders = &mut self.holders[block];
        let from = holders.iter().copied().find(|&pod| Some(self.snapshot.pod(pod).ordinal) == from);
        holders.retain(|pod| Some(*pod) != from);
        holders.push(*to);
        *room -= u64::from(size);
        let stage = from.is_some().into();
        self.moves.push(Move { block: block as u32, size, to: *to, from, source: 0, relayed: false, stage });
    }

    /// Returns whether a copy moved. The last one on the pods that always run stays there.
    pub fn bring_home(&mut self, block: usize, home: u32) -> bool {
        let Some(stray) = self.room_after(block, home).and_then(|_| self.stray(block)) else { return false };
        let min = self.layout.min();
        let is_safe = home < min || stray >= min || self.online(block).iter().any(|&pod| pod < min && pod != stray);
        if is_safe {
            self.send(block, Some(stray), home);
        }
        is_safe
    }

    pub fn repair(&mut self) {
        for block in 0..self.holders.len() {
            while self.holders[block].len() < self.snapshot.copies
                && !self.online(block).is_empty()
                && let Some(receiver) = self.receiver(block, self.running)
            {
                self.send(block, None, receiver);
            }
        }
    }

    pub fn plan(mut self) -> Plan {
        self.moves.sort_by_key(|step| (step.stage, step.block));
        let mut plan = Plan { moves: self.moves, ..Plan::default() };
        if !plan.moves.is_empty() {
            let mut online = self.snapshot.clone();
            for block in &mut online.blocks {
                block.holders.retain(|pod| self.snapshot.pod(*pod).ordinal < self.running);
            }
            sources::assign(&online, &mut plan);
        }
        plan
    }
}
