//! The pods that have stopped answering during a migration. In a large store some pod is always restarting, so
//! that must hold up only the moves that need it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tokio::time::Instant;

use crate::plan::PodIndex;

/// A pod is left alone for so long after each call that it did not answer.
const PAUSE: Duration = Duration::from_secs(1);
/// With nothing else to do, a migration waits so long for a receiver, since planning anew takes seconds in a large store.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Absences {
    /// When each pod last failed to answer as a source, and as a receiver.
    sources: BTreeMap<PodIndex, Instant>,
    receivers: BTreeMap<PodIndex, Instant>,
    /// When each receiver last answered.
    heard: BTreeMap<PodIndex, Instant>,
    silent: BTreeSet<PodIndex>,
}

impl Absences {
    pub fn source_failed(&mut self, pod: PodIndex) {
        self.sources.insert(pod, Instant::now());
    }

    pub fn receiver_failed(&mut self, pod: PodIndex) {
        self.receivers.insert(pod, Instant::now());
        self.silent.insert(pod);
    }

    pub fn receiver_answered(&mut self, pod: PodIndex) {
        self.heard.insert(pod, Instant::now());
        self.silent.remove(&pod);
    }

    pub fn may_send(&self, pod: PodIndex) -> bool {
        self.sources.get(&pod).is_none_or(|when| when.elapsed() >= PAUSE)
    }

    pub fn may_receive(&self, pod: PodIndex) -> bool {
        self.receivers.get(&pod).is_none_or(|when| when.elapsed() >= PAUSE)
    }

    /// Whether the receiver has not answered since it last failed to.
    pub fn is_silent(&self, pod: PodIndex) -> bool {
        self.silent.contains(&pod)
    }

    /// Whether the receiver is likely to be restarting. One that never answered is more likely out of reach.
    pub fn is_awaited(&self, pod: PodIndex) -> bool {
        self.is_silent(pod) && self.heard.get(&pod).is_some_and(|when| when.elapsed() < PATIENCE)
    }
}
