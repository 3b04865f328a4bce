//! Whether every process of the store would follow a switch.

use std::collections::BTreeSet;

use super::progress::Obstacle;
use crate::store::catalog::roster::Roster;

/// A process with a lower format would not heed the pause.
const FOLLOWS_A_MOVE: Option<u32> = Some(4);

/// `noted` has the UIDs of the pods that have lately written to the copy. A pod that is down gets the address of
/// PostgreSQL when it starts, and a parked volume gets a new pod.
pub(super) fn obstacle(roster: &Roster, noted: &BTreeSet<String>) -> Option<Obstacle> {
    let Some(settings) = &roster.settings else { return Some(Obstacle::NoSettings) };
    if settings.format < FOLLOWS_A_MOVE {
        return Some(Obstacle::OldOperator);
    }
    let live = || roster.live.iter().filter_map(|id| roster.volumes.get(id));
    let unparked = roster.unparked().map(|(_, volume)| volume);
    let old = unparked.chain(live()).filter(|volume| volume.format < FOLLOWS_A_MOVE);
    let old = BTreeSet::from_iter(old.map(|volume| volume.ordinal));
    if !old.is_empty() {
        return Some(Obstacle::OldPods(old.into_iter().collect()));
    }
    let cut_off =
        BTreeSet::from_iter(live().filter(|volume| !noted.contains(&volume.pod)).map(|volume| volume.ordinal));
    (!cut_off.is_empty()).then(|| Obstacle::PodsCutOff(cut_off.into_iter().collect()))
}
