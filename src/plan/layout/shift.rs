//! Plans a change of gear, and weighs parking against migrating.

use super::homes::Layout;
use crate::model::Sample;
use crate::plan::check::{Violation, check};
use crate::plan::refusal::DoesNotFit;
use crate::plan::snapshot::{Constraints, Plan, Snapshot};
use crate::plan::steps::{Choice, FillGoal, RescaleOptions, Strategy, TIE, choose, estimate};

#[derive(Clone, Copy, Debug)]
pub enum Shift {
    /// Down to so many pods.
    Park { to: u32 },
    /// Brings every copy home that can be.
    Settle,
    /// Brings home what the layout finds worth it. The snapshot may leave out so many bytes of blocks that are there.
    Reintegrate { unlisted: u64 },
}

/// A layout says where copies go by ordinal alone, and the volumes of parked pods stay.
fn as_the_layout_sees(snapshot: &Snapshot) -> Snapshot {
    let mut flat = snapshot.clone();
    flat.pods.iter_mut().for_each(|pod| (pod.leaving, pod.zone, pod.node) = (false, pod.ordinal, pod.ordinal));
    flat
}

/// Only the first `running` pods of the snapshot are read from or written to.
pub fn shift(
    snapshot: &Snapshot,
    layout: &Layout,
    running: u32,
    shift: Shift,
    history: &[Sample],
    options: RescaleOptions,
) -> Result<Choice, DoesNotFit> {
    let flat = as_the_layout_sees(snapshot);
    let (plan, strategy) = match shift {
        Shift::Park { to } => (layout.before_parking(&flat, running, to)?, Strategy::Park),
        Shift::Settle => (layout.settle(&flat, running), Strategy::Reintegrate),
        Shift::Reintegrate { unlisted } => (layout.reintegrate(&flat, running, unlisted), Strategy::Reintegrate),
    };
    let constraints = Constraints { pinned: true, parked_from: Some(running), ..Constraints::default() };
    let mut geared = estimate(&flat, Plan { constraints, ..plan }, strategy, history, options);
    geared.chosen.pod_seconds = f64::from(running) * geared.chosen.estimate.as_secs_f64();
    let safely = RescaleOptions { keep: None, deadline: None, ..options };
    let migrating = matches!(shift, Shift::Park { .. }).then(|| choose(snapshot, FillGoal::AsItIs, history, safely));
    let Some(Ok(migrating)) = migrating else { return Ok(geared) };
    // A migration would first have to wake the pods that are parked already, for a time that nobody knows.
    let is_faster = snapshot.pods.iter().all(|pod| pod.ordinal < running)
        && migrating.chosen.estimate.mul_f64(TIE) < geared.chosen.estimate;
    let (mut better, other) = if is_faster { (migrating, geared) } else { (geared, migrating) };
    better.alternatives.insert(0, other.chosen);
    Ok(better)
}

/// [`check`] for a plan that keeps its volumes. The pods from `to` up are parked, or will be.
pub fn check_shift(snapshot: &Snapshot, plan: &Plan, to: u32) -> Vec<Violation> {
    let flat = as_the_layout_sees(snapshot);
    let mut violations = check(&flat, plan);
    if !violations.is_empty() {
        return violations;
    }
    let stays = |pod| flat.pod(pod).ordinal < to;
    let runs = |pod| plan.constraints.can_reach(flat.pod(pod));
    for step in &plan.moves {
        let id = flat.blocks[step.block as usize].id;
        violations.extend((!stays(step.to)).then_some(Violation::SentToLeavingPod(id)));
        violations.extend((!runs(step.source)).then_some(Violation::SourceLacksIt(id)));
    }
    for (before, after) in flat.blocks.iter().zip(flat.after(plan).blocks) {
        let is_lost = before.holders.iter().copied().any(runs) && !after.holders.into_iter().any(stays);
        violations.extend(is_lost.then_some(Violation::Offline(before.id)));
    }
    violations
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Rate;
    use crate::plan::layout::homes::Layout;
    use crate::plan::layout::settings::LayoutKind;
    use crate::plan::snapshot::PodIndex;
    use crate::plan::synthetic::{LINK, SyntheticStore};

    fn parking(snapshot: &Snapshot, running: u32, to: u32) -> Choice {
        let layout = Layout::new(LayoutKind::Springfs, 20, Some(4), None, 3).unwrap();
        shift(snapshot, &layout, running, Shift::Park { to }, &[], RescaleOptions::default()).unwrap()
    }

    #[test]
    fn a_store_that_is_at_home_parks_with_no_moves_and_says_what_migrating_would_take() {
        let mut snapshot = SyntheticStore::new(20, 4).snapshot();
        let layout = Layout::new(LayoutKind::Springfs, 20, Some(4), None, 3);
        for block in &mut snapshot.blocks {
            block.holders = layout.as_ref().unwrap().home(block.id).iter().map(|&pod| pod as PodIndex).collect();
        }
        snapshot.pods.iter_mut().for_each(|pod| pod.capacity *= 10);
        let Choice { plan, chosen, alternatives } = parking(&snapshot, 20, 4);
        assert_eq!((plan.moves.len(), chosen.strategy), (0, Strategy::Park));
        assert!(alternatives[0].estimate > 10 * chosen.estimate, "{alternatives:?}");
    }

    #[test]
    fn it_migrates_if_that_is_faster_unless_pods_are_parked_already() {
        let mut snapshot = SyntheticStore::new(20, 10).snapshot();
        snapshot.pods[0].rates.network = Rate::new(LINK / 100.0);
        let Choice { chosen, alternatives, .. } = parking(&snapshot, 20, 10);
        assert!(chosen.strategy != Strategy::Park && alternatives[0].strategy == Strategy::Park);
        assert_eq!(parking(&snapshot, 19, 10).chosen.strategy, Strategy::Park);
    }

    #[test]
    fn the_checker_finds_a_block_left_offline_and_a_parked_source() {
        let snapshot = SyntheticStore::new(20, 10).snapshot();
        let mut plan = parking(&snapshot, 19, 10).plan;
        assert_eq!(check_shift(&snapshot, &plan, 10), []);
        let left_out = snapshot.blocks[plan.moves.pop().unwrap().block as usize].id;
        assert_eq!(check_shift(&snapshot, &plan, 10), [Violation::Offline(left_out)]);
        plan.constraints.parked_from = Some(10);
        assert!(matches!(check_shift(&snapshot, &plan, 10)[0], Violation::SourceLacksIt(_)));
    }
}
