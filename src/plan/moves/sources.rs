//! Spreads the reads of a plan over all holders, by the time that each one's link and device have
//! to spare. On disks that makes leaving pods read while staying pods write.
//!
//! Copies made in earlier stages count as holders. Otherwise the last pods to go would alone have to
//! send all that they share with those that went before.

use crate::model::time;
use crate::plan::snapshot::{Plan, PodIndex, Snapshot, SnapshotPod};

#[derive(Clone, Copy)]
struct Busy {
    /// Seconds so far, and seconds a byte.
    link: (f64, f64),
    device: (f64, f64),
    write_cost: f64,
    /// The last stage in which the pod is there to be read from.
    until: u16,
}

impl Busy {
    /// The sum breaks ties in favour of the resource that is not the limit.
    fn after_sending(&self, bytes: f64) -> f64 {
        let link = self.link.0 + self.link.1 * bytes;
        let device = self.device.0 + self.device.1 * bytes;
        link.max(device) + (link + device) * 1e-3
    }
}

pub fn assign(snapshot: &Snapshot, plan: &mut Plan) {
    // What a leaving pod reads last has yet to be written, so it must end that much sooner.
    let largest = plan.moves.first().map_or(0.0, |step| f64::from(step.size));
    let idle = |pod: &SnapshotPod| Busy {
        link: (0.0, time(1.0, pod.rates.network).max(1e-12)),
        device: (if pod.leaving { time(largest, pod.rates.write) } else { 0.0 }, time(1.0, pod.rates.read)),
        write_cost: time(1.0, pod.rates.write),
        until: u16::MAX,
    };
    let mut pods: Vec<_> = snapshot.pods.iter().map(idle).collect();
    for (pod, &stage) in snapshot.leaving().into_iter().zip(&plan.empty_after) {
        pods[usize::from(pod)].until = stage;
    }
    let mut holders: Vec<_> = snapshot.blocks.iter().map(|block| block.holders.clone()).collect();
    let within_zone = plan.constraints.within_zone;
    let is_far = |source, to| within_zone && snapshot.pod(source).zone != snapshot.pod(to).zone;
    for stage in plan.moves.chunk_by_mut(|a, b| a.stage == b.stage) {
        for step in stage.iter_mut() {
            // A fallback. Reading it here also fetches the block's entry into the cache for the loop below.
            step.source = holders[step.block as usize][0];
        }
        for moves in stage.chunk_by_mut(|a, b| a.block == b.block) {
            let mut relay = None;
            for step in moves.iter_mut() {
                // Counted all at once, the writes would put off the staying pods' reads until the end.
                let receiver = &mut pods[usize::from(step.to)];
                receiver.device.0 += receiver.write_cost * f64::from(step.size);
                let bytes = f64::from(step.size);
                let holders = &holders[step.block as usize];
                let present = holders.iter().copied().filter(|&pod| pods[usize::from(pod)].until >= step.stage);
                let cost = |pod: PodIndex| pods[usize::from(pod)].after_sending(bytes);
                let ranked = present.map(|pod| (is_far(pod, step.to), cost(pod), pod));
                let cheapest = || ranked.min_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1))).map(|(.., pod)| pod);
                relay = relay.filter(|&relay| !is_far(relay, step.to));
                step.source = relay.or_else(cheapest).unwrap_or(step.source);
                step.relayed = relay.is_some();
                let source = &mut pods[usize::from(step.source)];
                source.link.0 += source.link.1 * bytes;
                if !step.relayed {
                    source.device.0 += source.device.1 * bytes;
                }
                relay = Some(step.to).filter(|_| snapshot.medium.is_buffered());
            }
            for step in moves {
                let holders = &mut holders[step.block as usize];
                holders.retain(|pod| Some(*pod) != step.from);
                holders.push(step.to);
            }
        }
    }
}
