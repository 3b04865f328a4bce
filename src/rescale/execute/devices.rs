//! What each pod's device has left to do, as the scheduler sees it.
//!
//! Where devices are the limit, the plan gives leaving pods long queues of reads on purpose. How long a
//! move takes then says little about its pods, so they are judged by the work that they get through.

use std::sync::Arc;

use crate::model::{Rate, Rates, time};
use crate::plan::{Move, PodIndex, Snapshot};

/// A device is believed to be as fast as it was probed, with the weight of so many moves.
const PRIOR: f64 = 8.0;
/// A device is spared work only by one that would end in this share of its time.
const AHEAD: f64 = 0.5;

#[derive(Clone, Copy, Default)]
struct Device {
    /// Seconds of work at the probed rates: what has not ended, and what has.
    left: f64,
    done: f64,
    /// The seconds in which it had some move under way.
    busy: f64,
}

pub struct Devices {
    snapshot: Arc<Snapshot>,
    each: Vec<Device>,
    ticked: f64,
}

impl Devices {
    pub fn new(snapshot: Arc<Snapshot>, moves: &[Move]) -> Self {
        let mut devices = Self { each: vec![Device::default(); snapshot.pods.len()], snapshot, ticked: 0.0 };
        moves.iter().for_each(|step| devices.add(step));
        devices
    }

    pub fn add(&mut self, step: &Move) {
        self.work(step).into_iter().for_each(|(pod, work)| self.each[pod].left += work);
    }

    pub fn remove(&mut self, step: &Move, is_done: bool) {
        for (pod, work) in self.work(step) {
            self.each[pod].left -= work;
            self.each[pod].done += if is_done { work } else { 0.0 };
        }
    }

    pub fn tick(&mut self, now: f64, are_busy: impl Iterator<Item = bool>) {
        let since = now - std::mem::replace(&mut self.ticked, now);
        self.each.iter_mut().zip(are_busy).filter(|(_, is_busy)| *is_busy).for_each(|(device, _)| device.busy += since);
    }

    /// Whether the pod's device is slower than its link.
    pub fn is_limit(&self, pod: PodIndex) -> bool {
        let rates = self.snapshot.pod(pod).rates;
        time(1.0, rates.read).max(time(1.0, rates.write)) > time(1.0, rates.network)
    }

    /// Whether `other` may read or write `size` bytes, whichever `rate` is for, in place of `planned`.
    pub fn may_relieve(&self, planned: PodIndex, other: PodIndex, size: u32, rate: fn(Rates) -> Option<Rate>) -> bool {
        let needs = |pod: PodIndex| {
            let Device { left, done, busy } = self.each[usize::from(pod)];
            let rates = self.snapshot.pod(pod).rates;
            let more = time(size.into(), rate(rates)).max(1e-9);
            (left + more) * (busy + PRIOR * more) / (done + PRIOR * more)
        };
        !self.is_limit(planned) || needs(other) < AHEAD * needs(planned)
    }

    /// The devices that a move uses, each with its seconds.
    fn work(&self, step: &Move) -> [(usize, f64); 2] {
        let read = if step.relayed { 0 } else { step.size };
        let rates = |pod| self.snapshot.pod(pod).rates;
        [
            (step.source.into(), time(read.into(), rates(step.source).read)),
            (step.to.into(), time(step.size.into(), rates(step.to).write)),
        ]
    }
}
