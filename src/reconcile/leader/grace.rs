//! How long each pod has been away, by the leader's own clock.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use crate::host::VolumeId;
use crate::reconcile::decide::Overdue;
use crate::reconcile::platform::Observed;
use crate::store::catalog::Roster;

/// A woken pod more likely waits for room on its node than has lost its volume, so it gets this many grace periods.
const WAKING_GRACES: u32 = 6;

#[derive(Default)]
pub struct GraceTimers {
    silent: BTreeMap<VolumeId, Instant>,
    /// Parked volumes whose pods have been asked for.
    waking: BTreeMap<VolumeId, Instant>,
    /// By their UIDs, the pods that cannot start where they are.
    stranded: BTreeMap<String, Instant>,
}

impl GraceTimers {
    pub fn overdue(&mut self, observed: &Observed, roster: &Roster) -> Overdue {
        let awake = roster.members().filter(|(_, volume)| !volume.is_parked() || volume.ordinal < observed.size);
        let (live, silent): (Vec<_>, Vec<_>) = awake.partition(|(id, _)| roster.live.contains(id));
        let (waking, silent): (Vec<_>, Vec<_>) = silent.into_iter().partition(|(_, volume)| volume.is_parked());
        // With a broken image no woken pod starts, and that says nothing about their volumes. But a repair waits for them.
        let is_untried = !roster.needs_repair()
            && observed.pods.values().any(|pod| pod.outdated)
            && !observed.pods.values().any(|pod| pod.ready && !pod.outdated);
        let is_excused =
            |ordinal| is_untried && observed.pods.get(ordinal).is_some_and(|pod| pod.scheduled && !pod.node.is_down);
        let waking = waking.into_iter().filter(|(_, volume)| !is_excused(&volume.ordinal)).map(|(id, _)| id);
        // If all are silent, it is more likely the catalog that was away, and each gets its time afresh.
        if live.is_empty() {
            *self = Self::default();
        }
        let stranded = observed.stranded().map(|pod| pod.uid.clone());
        let grace = observed.wanted.grace;
        let mut silent = lasting(&mut self.silent, silent.into_iter().map(|(id, _)| id), grace);
        silent.extend(lasting(&mut self.waking, waking, grace.saturating_mul(WAKING_GRACES)));
        Overdue { silent, stranded: lasting(&mut self.stranded, stranded, grace) }
    }
}

/// Keeps in `since` only what is there `now`, and returns what has been for the grace period.
fn lasting<K: Ord + Clone>(
    since: &mut BTreeMap<K, Instant>,
    now: impl IntoIterator<Item = K>,
    grace: Duration,
) -> Vec<K> {
    let first_seen = |key| {
        let when = since.get(&key).copied().unwrap_or_else(Instant::now);
        (key, when)
    };
    *since = now.into_iter().map(first_seen).collect();
    since.iter().filter(|(_, when)| when.elapsed() >= grace).map(|(key, _)| key.clone()).collect()
}
