//! The work that a plan gives each pod, and how long the busiest one needs for it.

use std::collections::BTreeMap;
use std::ops::AddAssign;

use super::snapshot::{Plan, PodIndex, Snapshot, SnapshotPod};
use crate::model::{Bottleneck, Costs, Limit, Overhead, longest, on_cores, time};

#[derive(Clone, Copy, Default)]
struct Work {
    received: u64,
    sent: u64,
    read: u64,
    blocks_received: u32,
    blocks_sent: u32,
}

impl AddAssign<&Self> for Work {
    fn add_assign(&mut self, more: &Self) {
        self.received += more.received;
        self.sent += more.sent;
        self.read += more.read;
        self.blocks_received += more.blocks_received;
        self.blocks_sent += more.blocks_sent;
    }
}

impl Work {
    /// No write starts before a `block` has been read, and the last read is followed by a write.
    /// `waiting` is the time that its pieces wait for a core. The pacer takes that for a queue, and leaves the link idle.
    fn seconds(&self, SnapshotPod { rates, costs, .. }: &SnapshotPod, block: f64, waiting: f64) -> (f64, Bottleneck) {
        let on_link = |bytes: u64| if bytes > 0 { time(bytes as f64, rates.network) + waiting } else { 0.0 };
        let reading = time(self.read as f64, rates.read);
        let writing = time(self.received as f64, rates.write) + f64::from(self.blocks_received) * costs.block_synced;
        let device = match reading / (reading + writing) {
            ..0.1 => Bottleneck::ReceiverDevice,
            0.9.. => Bottleneck::SenderDevice,
            _ => Bottleneck::SharedDevices,
        };
        longest([
            (on_link(self.received), Bottleneck::ReceiverNetwork),
            (on_link(self.sent), Bottleneck::SenderNetwork),
            (if reading + writing > 0.0 { reading + writing + time(block, rates.write) } else { 0.0 }, device),
        ])
    }

    fn processor_seconds(&self, costs: &Costs) -> f64 {
        self.received as f64 * costs.byte_received
            + self.sent as f64 * costs.byte_sent
            + f64::from(self.blocks_received) * costs.block_received
            + f64::from(self.blocks_sent) * costs.block_sent
    }
}

/// When a stage ends, in seconds from the start of its step, and what it waits for.
#[derive(Clone, Copy, Debug, Default)]
pub struct End {
    pub seconds: f64,
    pub limit: Limit,
    pub pod: PodIndex,
}

pub struct Forecast<'a> {
    snapshot: &'a Snapshot,
    /// By stage, from stage 1, then by pod. Repairs count towards the first.
    stages: Vec<Vec<Work>>,
    /// The size of a typical move.
    block: f64,
}

impl<'a> Forecast<'a> {
    pub fn new(snapshot: &'a Snapshot, plan: &Plan) -> Self {
        let count = plan.empty_after.last().map_or(1, |&stage| usize::from(stage));
        let count = if plan.keep.is_some() { snapshot.copies.max(count) } else { count };
        let mut stages = vec![vec![Work::default(); snapshot.pods.len()]; count];
        for step in &plan.moves {
            let pods = &mut stages[usize::from(step.stage.max(1)) - 1];
            let size = u64::from(step.size);
            pods[usize::from(step.to)].received += size;
            pods[usize::from(step.to)].blocks_received += 1;
            pods[usize::from(step.source)].sent += size;
            pods[usize::from(step.source)].blocks_sent += 1;
            pods[usize::from(step.source)].read += if step.relayed { 0 } else { size };
        }
        // The gate has a copy read before it is left as the only one.
        for block in snapshot.blocks.iter().filter(|_| plan.keep == Some(1) && snapshot.copies > 1) {
            if let Some(pod) = snapshot.sole_staying(block) {
                stages[0][usize::from(pod)].read += u64::from(block.size);
            }
        }
        Self { snapshot, stages, block: plan.bytes() as f64 / plan.moves.len().max(1) as f64 }
    }

    /// The ends of the stages of each step, if a step has so many stages. Within a step nobody
    /// waits for anyone else to finish a stage.
    pub fn steps(&self, stages_per_step: usize) -> Vec<Vec<End>> {
        let step = |stages: &[Vec<Work>]| {
            let mut total = vec![Work::default(); self.snapshot.pods.len()];
            let end = |stage: &Vec<Work>| {
                total.iter_mut().zip(stage).for_each(|(total, work)| *total += work);
                self.end(&total)
            };
            stages.iter().map(end).collect()
        };
        self.stages.chunks(stages_per_step).map(step).collect()
    }

    /// The longest of the times that each pod's link and device, the processors and the catalog need for the work.
    fn end(&self, all: &[Work]) -> End {
        let Snapshot { pods, commit_cost, .. } = self.snapshot;
        let committing = all.iter().map(|work| f64::from(work.blocks_received)).sum::<f64>() * commit_cost.seconds;
        let processors = self.processor_times(all, committing);
        let of_pods = (0..).zip(pods.iter().zip(all).zip(&processors)).map(|(index, ((pod, work), processor))| {
            let (seconds, bottleneck) = work.seconds(pod, self.block, pod.costs.chance_of_waiting * processor.0);
            (seconds, (bottleneck, index))
        });
        let (seconds, (bottleneck, pod)) = longest(of_pods);
        let busiest = (0..).zip(all).max_by_key(|(_, work)| work.received).map_or(0, |(pod, _)| pod);
        let of_hardware = (seconds, (None, pod));
        let of_catalog = (committing, (Some(Overhead::Catalog), busiest));
        let of_processors = (0..).zip(&processors).map(|(index, &(seconds, kind))| (seconds, (Some(kind), index)));
        let (seconds, (overhead, pod)) = longest([of_hardware, of_catalog].into_iter().chain(of_processors));
        End { seconds, limit: Limit { bottleneck, overhead }, pod }
    }

    /// For each pod, the time that its own cores or its machine's need, whichever is longer, and what it is spent on.
    fn processor_times(&self, all: &[Work], committing: f64) -> Vec<(f64, Overhead)> {
        let Snapshot { pods, commit_cost, .. } = self.snapshot;
        let spent = || pods.iter().zip(all).map(|(pod, work)| (&pod.costs, work.processor_seconds(&pod.costs)));
        let mut by_machine = BTreeMap::from([(commit_cost.machine, committing)]);
        for (costs, seconds) in spent() {
            *by_machine.entry(costs.machine).or_default() += on_cores(seconds, costs.machine_cores);
        }
        let of_pod = |(costs, seconds): (&Costs, f64)| {
            let own = on_cores(seconds, costs.cores);
            let shared = by_machine[&costs.machine];
            let is_mostly_commits = shared > own && costs.machine == commit_cost.machine && committing > shared / 2.0;
            (own.max(shared), if is_mostly_commits { Overhead::Catalog } else { Overhead::Processor })
        };
        spent().map(of_pod).collect()
    }
}
