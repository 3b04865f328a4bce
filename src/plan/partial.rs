//! A repair that makes the copies that it can, while some pods are silent or there is too little room for all.
//!
//! One plan gives a block at most one new copy. So every block that is down to its last copy gets a second before any
//! block gets a third.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use super::moves::drain::Assigner;
use super::moves::{Distance, sources};
use super::snapshot::{Move, Plan, PodIndex, Snapshot};
use super::steps::{Choice, RescaleOptions, Strategy, estimate};
use crate::host::VolumeId;
use crate::model::{Rate, Sample};

/// Changes the snapshot to the one that the plan is for: no pod is emptied, and only those that stay and answer have
/// room. The copies on `silent` volumes still count, since those have not been given up.
pub fn repair_partly(
    snapshot: &mut Snapshot,
    silent: &BTreeSet<VolumeId>,
    history: &[Sample],
    options: RescaleOptions,
) -> Choice {
    for pod in &mut snapshot.pods {
        let is_silent = silent.contains(&pod.volume);
        if is_silent || pod.leaving {
            pod.capacity = 0;
        }
        if is_silent {
            // So slow that any other holder is the better source.
            pod.rates.network = Rate::new(1.0);
        }
        pod.leaving = false;
    }
    let mut plan = Plan { moves: moves(snapshot, silent), is_partial: true, ..Plan::default() };
    sources::assign(snapshot, &mut plan);
    estimate(snapshot, plan, Strategy::AllAtOnce, history, options)
}

/// The most endangered blocks come first, and have the first call on the room.
fn moves(snapshot: &Snapshot, silent: &BTreeSet<VolumeId>) -> Vec<Move> {
    let answers = |pod: &&PodIndex| !silent.contains(&snapshot.pod(**pod).volume);
    let mut wanted = Vec::new();
    for (index, block) in (0..).zip(&snapshot.blocks) {
        let reachable = block.holders.iter().filter(answers).count();
        if reachable > 0 && block.holders.len() < snapshot.copies {
            wanted.push((block.holders.len(), reachable, Reverse(block.size), index));
        }
    }
    wanted.sort_unstable();

    let largest = wanted.iter().map(|&(_, _, Reverse(size), _)| size).max().unwrap_or(0);
    let mut assigner = Assigner::new(snapshot, largest, None);
    // Finding that no pod can take a block looks at every pod, so it is not tried for blocks that fit nowhere.
    let mut most_room = u64::MAX;
    let away: Vec<_> = (0..snapshot.pods.len() as PodIndex).filter(|pod| !answers(&pod)).collect();
    let mut moves = Vec::new();
    for (_, reachable, Reverse(size), block) in wanted {
        if u64::from(size) > most_room {
            continue;
        }
        let step = Move { block, size, to: 0, from: None, source: 0, relayed: false, stage: 0 };
        let holders = &snapshot.blocks[block as usize].holders;
        let distance = |pod| Distance::between(snapshot, pod, holders);
        match assigner.assign(&step, holders) {
            // Nothing would spread the copies again, so a block that is not down to one waits for the better place.
            Some(to) if reachable > 1 && away.iter().any(|&pod| distance(pod) > distance(to)) => {}
            Some(to) => moves.push(Move { to, ..step }),
            None => most_room = assigner.most_room(),
        }
    }
    moves
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::check::check;
    use crate::plan::policy::Release;
    use crate::plan::synthetic::{BLOCK, SyntheticStore};

    /// Ten pods, of which the last `lost` have lost their copies and have no room.
    fn damaged(lost: PodIndex) -> Snapshot {
        let mut snapshot = SyntheticStore::new(10, 10).snapshot();
        snapshot.blocks.iter_mut().for_each(|block| block.holders.retain(|pod| *pod < 10 - lost));
        snapshot.pods.truncate(usize::from(10 - lost));
        snapshot
    }

    fn planned(snapshot: &mut Snapshot, silent: &BTreeSet<VolumeId>) -> Plan {
        let plan = repair_partly(snapshot, silent, &[], RescaleOptions::default()).plan;
        assert_eq!(check(snapshot, &plan), []);
        plan
    }

    #[test]
    fn silent_pods_neither_send_nor_receive_and_leaving_ones_are_not_emptied() {
        let mut snapshot = damaged(1);
        snapshot.pods[8].leaving = true;
        let silent = [snapshot.pods[0].volume, snapshot.pods[1].volume].into();
        let plan = planned(&mut snapshot, &silent);
        assert!(plan.moves.iter().all(|step| (2..8).contains(&step.to) && step.source > 1 && step.from.is_none()));
        let after = snapshot.after(&plan);
        let mut short = after.blocks.iter().filter(|block| block.holders.len() < 3).peekable();
        assert!(short.peek().is_some());
        assert!(short.all(|block| block.holders.iter().all(|&pod| pod < 2)));
    }

    #[test]
    fn a_third_copy_waits_for_the_silent_pod_that_alone_is_in_the_third_zone() {
        let mut snapshot = SyntheticStore { zones: 3, ..SyntheticStore::new(6, 6) }.snapshot();
        let lost = snapshot.pods.pop().unwrap();
        snapshot.blocks.iter_mut().for_each(|block| block.holders.retain(|pod| *pod < 5));
        let silent = snapshot.pods.iter().filter(|pod| pod.zone == lost.zone).map(|pod| pod.volume).collect();
        assert!(!planned(&mut snapshot.clone(), &BTreeSet::new()).moves.is_empty());
        assert_eq!(planned(&mut snapshot, &silent).moves, []);
    }

    #[test]
    fn scarce_room_goes_to_the_blocks_with_one_copy() {
        let mut snapshot = damaged(2);
        for (used, pod) in snapshot.used().into_iter().zip(&mut snapshot.pods) {
            pod.capacity = used + u64::from(BLOCK);
        }
        assert!(Plan::drain(&snapshot, Release::Together).is_err());
        let plan = planned(&mut snapshot, &BTreeSet::new());
        assert_eq!(plan.moves.len(), 8);
        assert!(plan.moves.iter().all(|step| snapshot.blocks[step.block as usize].holders.len() == 1));
    }
}
