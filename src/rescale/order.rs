//! What a migration is told to do.

use std::collections::BTreeSet;

use super::{Balance, Measured};
use crate::model::{Bound, Medium, Rescale, Sample, Size};
use crate::plan::{Level, Plan, Release, Snapshot, Terms};

/// What a migration is to achieve, beside restoring any copies that are missing.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Goal {
    /// The pods from this ordinal up are emptied, and so is `vacate`. They must be fenced already.
    pub pods: u32,
    pub vacate: Option<u32>,
    pub even_out: bool,
    /// The replication factor has changed.
    pub recopy: bool,
    pub balance: Option<Balance>,
}

impl Goal {
    pub fn empties(&self, ordinal: u32) -> bool {
        ordinal >= self.pods || Some(ordinal) == self.vacate
    }

    pub(super) fn level(&self) -> Level {
        self.balance.map_or(if self.even_out { Level::Even } else { Level::AsItIs }, |all| Level::Within(all.band))
    }
}

/// A goal, and what is known beforehand.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Order {
    pub goal: Goal,
    /// The size that the rescale started from, for its bound.
    pub from: u32,
    pub copies: u32,
    pub medium: Medium,
    pub terms: Terms,
    /// Pods whose nodes will end with that of `vacate`, although it is not yet their turn.
    pub doomed: BTreeSet<u32>,
    pub rates: Measured,
    pub samples: Vec<Sample>,
}

impl Order {
    pub(super) fn bound(&self, snapshot: &Snapshot, keep: Option<u16>) -> Bound {
        let Self { from, goal: Goal { pods: to, .. }, copies, medium, .. } = *self;
        let data_per_pod = Size(snapshot.used().iter().sum::<u64>() / u64::from(from.max(1)));
        let (rates, keep) = (self.rates.typical().throttled(self.terms.throttle), keep.map_or(copies, Into::into));
        Rescale { from, to, copies, keep, data_per_pod, medium, rates }.bound().unwrap_or_default()
    }

    /// Has the doomed pods emptied too, if the others have room for that.
    pub(super) fn with_doomed(&self, mut snapshot: Snapshot) -> Snapshot {
        if !self.doomed.is_empty() {
            let before = snapshot.pods.clone();
            snapshot.pods.iter_mut().for_each(|pod| pod.leaving |= self.doomed.contains(&pod.ordinal));
            if Plan::drain(&snapshot, Release::Together).is_err() {
                snapshot.pods = before;
            }
        }
        snapshot
    }
}
