//! Finds the least loaded pod that may take a copy, without looking at every pod.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use crate::plan::snapshot::{PodIndex, Snapshot};

/// The largest thing that a new copy does not share with any of its block's other copies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Distance {
    Pod,
    Node,
    Zone,
}

impl Distance {
    pub fn between(snapshot: &Snapshot, pod: PodIndex, others: &[PodIndex]) -> Self {
        let pod = snapshot.pod(pod);
        let mut others = others.iter().map(|&other| snapshot.pod(other));
        if others.clone().any(|other| other.node == pod.node) {
            Self::Pod
        } else if others.any(|other| other.zone == pod.zone) {
            Self::Node
        } else {
            Self::Zone
        }
    }
}

/// A load and a pod in one integer that sorts by load, then pod.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Ranked(u64);

impl Ranked {
    fn new(load: f64, pod: PodIndex) -> Self {
        Self(load.max(0.0).to_bits() & !u64::from(PodIndex::MAX) | u64::from(pod))
    }

    fn pod(self) -> PodIndex {
        self.0 as PodIndex
    }
}

/// Staying pods by zone, least loaded first.
pub struct Receivers {
    zones: Vec<(u32, BinaryHeap<Reverse<Ranked>>)>,
    passed_over: Vec<(usize, Reverse<Ranked>)>,
}

impl Receivers {
    pub fn new(snapshot: &Snapshot, load: impl Fn(PodIndex) -> Option<f64>) -> Self {
        let mut zones = BTreeMap::<_, BinaryHeap<_>>::new();
        for (index, pod) in (0..).zip(&snapshot.pods).filter(|(_, pod)| !pod.leaving) {
            zones.entry(pod.zone).or_default().extend(load(index).map(|load| Reverse(Ranked::new(load, index))));
        }
        Self { zones: zones.into_iter().collect(), passed_over: Vec::new() }
    }

    /// Offers `take` the least loaded pod that `allows` accepts, of those in the zones that `within`
    /// accepts. If it takes the pod, it returns the pod's new load.
    pub fn offer(
        &mut self,
        within: impl Fn(u32) -> bool,
        allows: impl Fn(PodIndex) -> bool,
        take: impl FnOnce(PodIndex) -> Option<f64>,
    ) -> Option<PodIndex> {
        let mut best = None::<(Ranked, usize)>;
        for (index, (_, heap)) in self.zones.iter_mut().enumerate().filter(|(_, zone)| within(zone.0)) {
            while let Some(&Reverse(top)) = heap.peek().filter(|top| best.is_none_or(|best| top.0 < best.0)) {
                if allows(top.pod()) {
                    best = Some((top, index));
                } else {
                    self.passed_over.extend(heap.pop().map(|top| (index, top)));
                }
            }
        }
        let taken = best.and_then(|(top, zone)| {
            *self.zones[zone].1.peek_mut()? = Reverse(Ranked::new(take(top.pod())?, top.pod()));
            Some(top.pod())
        });
        for (zone, pod) in self.passed_over.drain(..) {
            self.zones[zone].1.push(pod);
        }
        taken
    }
}
