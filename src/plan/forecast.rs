//! The work that a plan gives each pod, and how long the busiest one needs for it.

use super::{Plan, PodIndex, Snapshot};
use crate::model::{Bottleneck, Rates, longest, time};

#[derive(Clone, Copy, Default)]
struct Work {
    received: u64,
    sent: u64,
    read: u64,
}

impl Work {
    /// No write starts before a `block` has been read, and the last read is followed by a write.
    fn seconds(&self, rates: &Rates, block: f64) -> (f64, Bottleneck) {
        let (reading, writing) = (time(self.read as f64, rates.read), time(self.received as f64, rates.write));
        let device = match reading / (reading + writing) {
            ..0.1 => Bottleneck::ReceiverDevice,
            0.9.. => Bottleneck::SenderDevice,
            _ => Bottleneck::SharedDevices,
        };
        longest([
            (time(self.received as f64, rates.network), Bottleneck::ReceiverNetwork),
            (time(self.sent as f64, rates.network), Bottleneck::SenderNetwork),
            (if reading + writing > 0.0 { reading + writing + time(block, rates.write) } else { 0.0 }, device),
        ])
    }
}

/// When a stage ends, in seconds from the start of its step, and what it waits for.
#[derive(Clone, Copy, Debug, Default)]
pub struct End {
    pub seconds: f64,
    pub bottleneck: Bottleneck,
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
            let (pods, size) = (&mut stages[usize::from(step.stage.max(1)) - 1], u64::from(step.size));
            pods[usize::from(step.to)].received += size;
            pods[usize::from(step.source)].sent += size;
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
                for (total, work) in total.iter_mut().zip(stage) {
                    *total = Work {
                        received: total.received + work.received,
                        sent: total.sent + work.sent,
                        read: total.read + work.read,
                    };
                }
                let times =
                    (0..).zip(&total).map(|(pod, work)| (work.seconds(&self.snapshot.pod(pod).rates, self.block), pod));
                let (seconds, (bottleneck, pod)) =
                    longest(times.map(|((seconds, bottleneck), pod)| (seconds, (bottleneck, pod))));
                End { seconds, bottleneck, pod }
            };
            stages.iter().map(end).collect()
        };
        self.stages.chunks(stages_per_step).map(step).collect()
    }
}
