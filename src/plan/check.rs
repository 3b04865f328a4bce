//! Replays a plan and lists all that is wrong with it. It shares no logic with the planner, so a
//! fault in one is not a fault in both, and it runs before every plan does.

use std::collections::BTreeSet;

use super::snapshot::{Move, Plan, PodIndex, Snapshot, SnapshotPod};
use crate::host::BlockId;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Violation {
    #[error("move {0} names a block, size or pod that the snapshot does not have")]
    Unknown(usize),
    #[error("block {0} is sent to a pod that is leaving")]
    SentToLeavingPod(BlockId),
    #[error("block {0} is sent to a pod that has or had it")]
    SentToHolder(BlockId),
    #[error("block {0} is read from a pod that does not have it then, or has gone")]
    SourceLacksIt(BlockId),
    #[error("block {0} is dropped from a pod that did not start with it")]
    DroppedTwiceOrMovedTwice(BlockId),
    #[error("block {0} ends with {1} copies")]
    WrongCopies(BlockId, usize),
    #[error("block {0} is still on pod {1} when that pod goes")]
    LeftBehind(BlockId, u32),
    #[error("block {0} has {1} copies on staying pods when the others go")]
    TooFewKept(BlockId, usize),
    #[error("block {0} ends in fewer zones or on fewer nodes than it had and could have")]
    LessSpread(BlockId),
    #[error("block {0} ends with no copy on the pods that go on running")]
    Offline(BlockId),
    #[error("pod {0} is sent more than it has room for")]
    Overfilled(u32),
}

fn distinct(snapshot: &Snapshot, pods: &[PodIndex], place: fn(&SnapshotPod) -> u32) -> usize {
    let place = |pod: &PodIndex| place(snapshot.pod(*pod));
    (0..pods.len()).filter(|&index| pods[..index].iter().all(|earlier| place(earlier) != place(&pods[index]))).count()
}

const PLACES: [fn(&SnapshotPod) -> u32; 2] = [|pod| pod.zone, |pod| pod.node];

/// Whether copies on `after` are on distinct pods, and in as many zones and nodes as on `before`.
pub fn keeps_spread(snapshot: &Snapshot, before: &[PodIndex], after: &[PodIndex]) -> bool {
    distinct(snapshot, after, |pod| pod.ordinal) == after.len()
        && PLACES.into_iter().all(|place| distinct(snapshot, after, place) >= distinct(snapshot, before, place))
}

pub fn check(snapshot: &Snapshot, plan: &Plan) -> Vec<Violation> {
    let is_known = |step: &Move| {
        snapshot.blocks.get(step.block as usize).is_some_and(|block| block.size == step.size)
            && [step.to, step.source].into_iter().chain(step.from).all(|pod| usize::from(pod) < snapshot.pods.len())
    };
    if let Some(index) = plan.moves.iter().position(|step| !is_known(step)) {
        return vec![Violation::Unknown(index)];
    }
    let gear = plan.constraints.gear;
    // In a change of gear the pods that leave keep their volumes.
    let is_leaving = |pod: &SnapshotPod| pod.leaving && gear.is_none();
    let runs_after = |pod: PodIndex| gear.is_none_or(|gear| snapshot.pod(pod).ordinal < gear.running_after);
    let runs = |pod: PodIndex| plan.constraints.can_reach(snapshot.pod(pod));
    let mut goes_after: Vec<_> = snapshot.pods.iter().map(|pod| if is_leaving(pod) { 0 } else { u16::MAX }).collect();
    let leaving = (0..snapshot.pods.len()).rev().filter(|&pod| is_leaving(&snapshot.pods[pod]));
    for (pod, stage) in leaving.zip(&plan.empty_after) {
        goes_after[pod] = *stage;
    }
    let first_to_go = goes_after.iter().copied().min().unwrap_or(0);
    let staying = || snapshot.pods.iter().filter(|pod| !is_leaving(pod));
    let available = PLACES.map(|place| staying().map(place).collect::<BTreeSet<_>>().len());

    let mut moves: Vec<_> = plan.moves.iter().collect();
    moves.sort_by_key(|step| step.block);
    let mut moves = moves.into_iter().peekable();
    let mut violations = Vec::new();
    let mut now = Vec::new();
    let mut held = vec![0u64; snapshot.pods.len()];
    let mut arriving = vec![0u64; snapshot.pods.len()];
    for (index, block) in (0..).zip(&snapshot.blocks) {
        let mut expect = |holds: bool, violation| violations.extend((!holds).then_some(violation));
        let id = block.id;
        let before = &block.holders[..];
        before.iter().for_each(|&pod| held[usize::from(pod)] += u64::from(block.size));
        before.clone_into(&mut now);
        let staying_of = |pods: &[PodIndex]| pods.iter().filter(|&&pod| !is_leaving(snapshot.pod(pod))).count();
        let mut kept = staying_of(before);
        while let Some(step) = moves.next_if(|step| step.block == index) {
            let is_there = |pod: PodIndex| goes_after[usize::from(pod)] >= step.stage;
            expect(!is_leaving(snapshot.pod(step.to)) && runs_after(step.to), Violation::SentToLeavingPod(id));
            expect(!now.contains(&step.to) && !before.contains(&step.to), Violation::SentToHolder(id));
            let has_it = now.contains(&step.source) || (!step.relayed && before.contains(&step.source));
            expect(has_it && is_there(step.source) && runs(step.source), Violation::SourceLacksIt(id));
            if let Some(from) = step.from {
                expect(now.contains(&from) && before.contains(&from), Violation::DroppedTwiceOrMovedTwice(id));
                expect(is_there(from) || plan.keep.is_some(), Violation::LeftBehind(id, snapshot.pod(from).ordinal));
                now.retain(|&pod| pod != from);
            }
            now.push(step.to);
            kept = if step.stage <= first_to_go { staying_of(&now) } else { kept };
            arriving[usize::from(step.to)] += u64::from(block.size);
        }
        expect(before.is_empty() || kept >= plan.keep.map_or(0, usize::from), Violation::TooFewKept(id, kept));
        for pod in now.iter().map(|&pod| snapshot.pod(pod)) {
            expect(!is_leaving(pod), Violation::LeftBehind(id, pod.ordinal));
        }
        let most = snapshot.copies.max(before.len());
        let least = if plan.is_partial { before.len() } else { most };
        expect(before.is_empty() || (least..=most).contains(&now.len()), Violation::WrongCopies(id, now.len()));
        let is_spread =
            |(place, available)| distinct(snapshot, &now, place) >= distinct(snapshot, before, place).min(available);
        let is_placed_by_ordinal = gear.is_some();
        expect(is_placed_by_ordinal || PLACES.into_iter().zip(available).all(is_spread), Violation::LessSpread(id));
        let was_online = before.iter().copied().any(runs);
        expect(!was_online || now.iter().copied().any(runs_after), Violation::Offline(id));
    }
    // Dropped copies free their room only later, so they count.
    let overfilled = (0..snapshot.pods.len())
        .filter(|&pod| arriving[pod] > 0 && held[pod] + arriving[pod] > snapshot.pods[pod].capacity);
    violations.extend(overfilled.map(|pod| Violation::Overfilled(snapshot.pods[pod].ordinal)));
    violations
}
