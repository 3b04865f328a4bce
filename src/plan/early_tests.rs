//! Early release, deadlines and random placement.

use std::time::Duration;

use super::check::{Violation, check};
use super::policy::{PlacementPolicy, Release};
use super::snapshot::{Move, Plan, Snapshot};
use super::steps::{Choice, FillGoal, RescaleOptions, Strategy, choose};
use super::synthetic::{BLOCK, SyntheticStore};
use super::tests::per_pod;
use crate::model::{Rescale, Size};

fn on_terms(snapshot: &Snapshot, keep: Option<u16>, deadline: Option<u64>) -> Choice {
    let options = RescaleOptions { keep, deadline: deadline.map(Duration::from_secs), ..RescaleOptions::default() };
    let choice = choose(snapshot, FillGoal::AsItIs, &[], options).unwrap();
    assert_eq!(check(snapshot, &choice.plan), []);
    choice
}

#[test]
fn an_early_release_is_foreseen_near_its_bounds_and_moves_no_more_bytes() {
    let store = SyntheticStore { blocks: 6000, ..SyntheticStore::new(10, 4) };
    let snapshot = store.snapshot();
    let SyntheticStore { medium, rates, .. } = store;
    for keep in [1, 2] {
        let data_per_pod = Size(1800 * u64::from(BLOCK));
        let bound =
            Rescale { from: 10, to: 4, copies: 3, keep: keep.into(), data_per_pod, medium, rates }.bound().unwrap();
        let Choice { chosen, plan, .. } = on_terms(&snapshot, Some(keep), None);
        assert_eq!((chosen.strategy, plan.bytes()), (Strategy::EarlyRelease(keep), snapshot.used()[4..].iter().sum()));
        for (foreseen, bound) in [(chosen.release, bound.release), (chosen.estimate, bound.stable)] {
            assert!((0.9..1.1).contains(&foreseen.div_duration_f64(bound)), "{foreseen:?} against {bound:?}");
        }
    }
}

#[test]
fn where_disks_need_the_leaving_pods_to_read_the_safe_way_is_taken() {
    let Choice { chosen, alternatives, plan } =
        on_terms(&SyntheticStore::new(10, 8).on_disks().snapshot(), Some(1), None);
    assert_eq!((chosen.strategy.early(), plan.keep), (None, None));
    assert!(alternatives.iter().any(|way| way.strategy == Strategy::EarlyRelease(1)));
}

#[test]
fn with_a_deadline_no_block_gets_a_second_copy_before_all_have_one() {
    let snapshot = SyntheticStore::new(10, 4).snapshot();
    let Choice { chosen, plan, .. } = on_terms(&snapshot, None, Some(1));
    assert_eq!((chosen.strategy, chosen.release), (Strategy::Protective, chosen.estimate));
    let mut kept: Vec<_> =
        snapshot.blocks.iter().map(|block| block.holders.iter().filter(|&&pod| pod < 4).count()).collect();
    for step in plan.moves {
        assert_eq!(Some(&kept[step.block as usize]), kept.iter().min());
        kept[step.block as usize] += 1;
    }
}

#[test]
fn redundancy_is_not_reduced_for_a_deadline_that_is_met_without() {
    let snapshot = SyntheticStore::new(10, 4).snapshot();
    let strategies = [3600, 30].map(|deadline| on_terms(&snapshot, Some(1), Some(deadline)).chosen.strategy);
    assert_eq!(strategies, [Strategy::Protective, Strategy::EarlyRelease(1)]);
}

#[test]
fn the_checker_finds_a_release_with_too_few_copies_and_a_read_from_a_pod_that_has_gone() {
    let snapshot = SyntheticStore::new(6, 3).snapshot();
    let plan = Plan::drain(&snapshot, Release::Keeping(1)).unwrap();
    let faults = check(&snapshot, &Plan { keep: Some(2), ..plan.clone() });
    assert!(faults.iter().any(|fault| matches!(fault, Violation::TooFewKept(_, 1))));
    let moves = plan.moves.iter().map(|step| Move { source: step.from.unwrap(), ..*step }).collect();
    assert!(matches!(check(&snapshot, &Plan { moves, ..plan })[0], Violation::SourceLacksIt(_)));
}

#[test]
fn random_placement_is_legal_and_loads_receivers_unequally() {
    let snapshot = SyntheticStore::new(20, 17).snapshot();
    let plan = choose(
        &snapshot,
        FillGoal::AsItIs,
        &[],
        RescaleOptions { policy: PlacementPolicy::Random, ..RescaleOptions::default() },
    )
    .unwrap()
    .plan;
    assert_eq!(check(&snapshot, &plan), []);
    let received = per_pod(&snapshot, &plan, |step| Some(step.to));
    assert!(plan.constraints.pinned && received[..17].iter().all(|&bytes| bytes > 0));
    assert!(received.into_iter().max().unwrap() > plan.bytes() / 17 * 11 / 10);
}
