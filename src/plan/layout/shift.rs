//! Plans a change of gear, and weighs parking against migrating.

use super::homes::Layout;
use crate::model::Sample;
use crate::plan::refusal::DoesNotFit;
use crate::plan::snapshot::{Constraints, GearChange, Plan, Snapshot};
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

/// Only the first `running` pods of the snapshot are read from or written to.
pub fn shift(
    snapshot: &Snapshot,
    layout: &Layout,
    running: u32,
    shift: Shift,
    history: &[Sample],
    options: RescaleOptions,
) -> Result<Choice, DoesNotFit> {
    // The volumes of parked pods stay, so no copy has to leave one.
    let mut staying = snapshot.clone();
    staying.pods.iter_mut().for_each(|pod| pod.leaving = false);
    let (plan, strategy) = match shift {
        Shift::Park { to } => (layout.before_parking(&staying, running, to)?, Strategy::Park),
        Shift::Settle => (layout.settle(&staying, running), Strategy::Reintegrate),
        Shift::Reintegrate { unlisted } => (layout.reintegrate(&staying, running, unlisted), Strategy::Reintegrate),
    };
    let running_after = if let Shift::Park { to } = shift { to } else { running };
    let constraints =
        Constraints { pinned: true, gear: Some(GearChange { running, running_after }), ..Constraints::default() };
    let mut geared = estimate(&staying, Plan { constraints, ..plan }, strategy, history, options);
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Rate;
    use crate::plan::check::{Violation, check};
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
    fn a_layout_may_put_two_copies_in_one_zone_but_no_other_plan_may() {
        let snapshot = SyntheticStore { zones: 3, ..SyntheticStore::new(20, 20) }.snapshot();
        let layout = Layout::new(LayoutKind::Springfs, 20, Some(4), None, 3).unwrap();
        let mut plan = shift(&snapshot, &layout, 20, Shift::Settle, &[], RescaleOptions::default()).unwrap().plan;
        assert_eq!(check(&snapshot, &plan), []);
        plan.constraints.gear = None;
        assert!(matches!(check(&snapshot, &plan)[..], [Violation::LessSpread(_), ..]));
    }

    #[test]
    fn the_checker_finds_a_block_left_offline_and_a_parked_source() {
        let snapshot = SyntheticStore::new(20, 10).snapshot();
        let mut plan = parking(&snapshot, 19, 10).plan;
        assert_eq!(check(&snapshot, &plan), []);
        let left_out = snapshot.blocks[plan.moves.pop().unwrap().block as usize].id;
        assert_eq!(check(&snapshot, &plan), [Violation::Offline(left_out)]);
        plan.constraints.gear = Some(GearChange { running: 10, running_after: 10 });
        assert!(matches!(check(&snapshot, &plan)[0], Violation::SourceLacksIt(_)));
    }
}
