//! A store with a geared layout, as a sample of its blocks that the layout's own code places, reads and moves.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::store::{COPIES, Need, ReplayedStore};
use super::trace::MINUTE;
use crate::autoscale::{AutoscalePolicy, History, Verdict};
use crate::host::Id;
use crate::model::{Bottleneck, Fit};
use crate::plan::{self, Layout, Load, Now, Ordinals, Plan, PodIndex, Snapshot, SnapshotBlock};

const BLOCKS_PER_POD: u32 = 100;
const FEWEST_BLOCKS: u32 = 4000;
/// A sample is never quite even, and the default layout is taken to be. So this share of proportional counts as all.
const EVEN_ENOUGH: f64 = 0.9;

pub struct GearedStore<'a> {
    layout: &'a Layout,
    /// Each block's id and holders, and whether those are not its home.
    blocks: Vec<(u64, Ordinals, bool)>,
    /// The pods, and no blocks.
    pods: Snapshot,
    running: u32,
    wanted: u32,
    /// The bytes that one copy of a sampled block stands for, and the seconds that a pod needs for them.
    block_bytes: f64,
    block_seconds: f64,
    /// The part of a block that has been written but not placed.
    unplaced: f64,
    /// By ordinal, the seconds of sending and of receiving that are left over from earlier minutes.
    busy: Vec<[f64; 2]>,
    writes: Load,
    random: StdRng,
}

impl<'a> GearedStore<'a> {
    pub fn new(layout: &'a Layout, running: u32, rate: f64, data: f64) -> Self {
        let full = layout.full();
        let mut random = StdRng::seed_from_u64(0);
        let count = FEWEST_BLOCKS.max(BLOCKS_PER_POD * full);
        let blocks = (0..count).map(|_| random.random()).map(|id| (id, layout.home(Id(id)), false)).collect();
        let block_bytes = data / f64::from(COPIES * count);
        Self {
            layout,
            blocks,
            pods: plan::SyntheticStore { blocks: 0, ..plan::SyntheticStore::new(full, full).on_disks() }.snapshot(),
            running,
            wanted: running,
            block_bytes,
            block_seconds: block_bytes / rate,
            unplaced: 0.0,
            busy: vec![[0.0; 2]; full as usize],
            writes: Load::default(),
            random,
        }
    }

    /// What the pods' logs would list, and where each of those blocks is in the sample.
    fn displaced(&self) -> (Snapshot, Vec<usize>) {
        let mut snapshot = self.pods.clone();
        let places: Vec<_> = (0..self.blocks.len()).filter(|&at| self.blocks[at].2).collect();
        snapshot.blocks.extend(places.iter().map(|&at| &self.blocks[at]).map(|(id, holders, _)| SnapshotBlock {
            id: Id(*id),
            size: 1,
            holders: holders.iter().map(|&pod| pod as PodIndex).collect(),
        }));
        (snapshot, places)
    }

    /// A write is shared among its copies, so that a byte of load weighs the same under every layout.
    fn place(&self, id: u64, need: Need, running: u32, load: &Load) -> Ordinals {
        let offload = self.layout.offload_set(need.pods * need.written_share, COPIES.into(), running);
        let now = Now { running, offload, usable: &|_| true, load };
        self.layout.place(Id(id), &now).unwrap_or_else(|| self.layout.home(Id(id)))
    }

    /// Reads so many blocks and writes as many, and sees how much of that falls to the busiest pod.
    fn probe(&self, need: Need, running: u32, blocks: usize) -> f64 {
        const WHOLE: f64 = 1e6;
        let [read, copy] =
            [1.0 - need.written_share, need.written_share / f64::from(COPIES)].map(|share| (share * WHOLE) as u64);
        let mut load = Load::default();
        let mut work = vec![0; running as usize];
        for (id, holders, _) in &self.blocks[..blocks] {
            let mut online: Ordinals = holders.iter().copied().filter(|&pod| pod < running).collect();
            load.read_order(&mut online, |&pod| pod);
            let written = if copy > 0 { self.place(*id, need, running, &load) } else { Ordinals::new() };
            for (&pod, bytes) in
                online.first().map(|pod| (pod, read)).into_iter().chain(written.iter().map(|pod| (pod, copy)))
            {
                load.add(pod, bytes);
                work[pod as usize] += bytes;
            }
        }
        blocks as f64 * WHOLE / work.into_iter().fold(1, u64::max) as f64
    }

    fn capacity_with(&self, need: Need, running: u32) -> f64 {
        // A few blocks settle it when there is plenty to spare.
        let rough = self.probe(need, running, self.blocks.len() / 10);
        let pods =
            if rough > 1.2 * need.pods { rough } else { self.probe(need, running, self.blocks.len()) / EVEN_ENOUGH };
        pods.min(running.into())
    }

    /// The amount of data is constant, so each new block takes the place of one picked at random.
    fn write(&mut self, need: Need) {
        let blocks = need.pods.max(0.0) * need.written_share * MINUTE / self.block_seconds.max(f64::MIN_POSITIVE);
        self.unplaced = (self.unplaced + blocks).min(4.0 * self.blocks.len() as f64);
        while self.unplaced >= 1.0 {
            let id = self.random.random();
            let at = self.random.random_range(0..self.blocks.len());
            // Pods that are to be parked take no writes.
            let holders = self.place(id, need, self.running.min(self.wanted), &self.writes);
            holders.iter().for_each(|&pod| self.writes.add(pod, 1 << 20));
            self.keep(at, id, holders);
            self.unplaced -= 1.0;
        }
    }

    fn keep(&mut self, at: usize, id: u64, holders: Ordinals) {
        let is_displaced = self.layout.is_displaced(Id(id), &holders);
        self.blocks[at] = (id, holders, is_displaced);
    }

    /// Makes the moves that the pods have time for in a minute, and returns how many.
    fn carry_out(&mut self, plan: &Plan, places: &[usize]) -> u32 {
        self.busy.iter_mut().flatten().for_each(|seconds| *seconds = (*seconds - MINUTE).max(0.0));
        let mut made = 0;
        let mut put_off = None;
        for step in &plan.moves {
            let source = usize::from(step.source);
            let to = usize::from(step.to);
            let at = places[step.block as usize];
            // A block's later moves rely on its earlier ones.
            if put_off == Some(at) || self.busy[source][0].max(self.busy[to][1]) >= MINUTE {
                put_off = Some(at);
                continue;
            }
            self.busy[source][0] += self.block_seconds;
            self.busy[to][1] += self.block_seconds;
            let (id, holders, _) = &self.blocks[at];
            let kept = holders.iter().copied().filter(|&pod| Some(pod) != step.from.map(u32::from));
            self.keep(at, *id, kept.chain([step.to.into()]).collect());
            made += 1;
        }
        made
    }

    /// Wakes what is wanted, or parks as much of the rest as needs no more cleanup.
    fn shift(&mut self) {
        let needed = if self.wanted < self.running { self.layout.cover(&self.displaced().0, &[]) } else { 0 };
        if self.wanted > self.running {
            self.writes = Load::default();
        }
        self.running = self.wanted.max(needed);
    }
}

impl ReplayedStore for GearedStore<'_> {
    fn pods(&self) -> u32 {
        self.running
    }

    fn wanted(&self) -> u32 {
        self.wanted
    }

    fn capacity(&self, need: Need) -> f64 {
        self.capacity_with(need, self.running)
    }

    fn decide(&self, policy: &AutoscalePolicy, history: &History) -> Verdict {
        let lowest = self.blocks.iter().filter_map(|(_, holders, _)| holders.iter().copied().min());
        let offloaded: Vec<_> = lowest.filter(|&pod| pod >= self.layout.min()).collect();
        let fit = Fit::learn(&[], Bottleneck::ReceiverNetwork);
        let each = self.block_seconds / f64::from(self.layout.min());
        policy.choose_gear(self.wanted, history, &|to| {
            fit.step(offloaded.iter().filter(|&&pod| pod >= to).count() as f64 * each)
        })
    }

    fn resize(&mut self, to: u32) {
        self.wanted = to;
    }

    /// Pods that lack their share of the data are made up for by more pods, as far as more help.
    fn foresee(&mut self, need: Need, least: u32) {
        let mut pods = least.max(need.pods.ceil() as u32);
        let full = self.layout.full();
        if self.capacity_with(need, pods) < need.pods {
            let most = self.capacity_with(need, full);
            let goal = if most >= need.pods { need.pods } else { most * EVEN_ENOUGH };
            pods += Vec::from_iter(pods..full).partition_point(|&pods| self.capacity_with(need, pods) < goal) as u32;
        }
        self.wanted = pods;
        self.shift();
    }

    /// Woken pods take this minute to start.
    fn pass(&mut self, need: Need) -> f64 {
        self.write(need);
        let (snapshot, places) = self.displaced();
        let parking =
            (self.wanted < self.running).then(|| self.layout.before_parking(&snapshot, self.running, self.wanted));
        let at_home = (self.blocks.len() - places.len()) as u64;
        let plan =
            parking.and_then(Result::ok).unwrap_or_else(|| self.layout.reintegrate(&snapshot, self.running, at_home));
        let moves = self.carry_out(&plan, &places);
        self.shift();
        f64::from(moves) * self.block_bytes
    }
}
