use std::time::Duration;

use proptest::prelude::*;

use super::check::{Violation, check};
use super::policy::Release;
use super::refusal::DoesNotFit;
use super::snapshot::{Move, Plan, PodIndex, Snapshot, SnapshotBlock};
use super::steps::{Choice, FillGoal, RescaleOptions, Strategy, StrategyEstimate, choose};
use super::synthetic::{BLOCK, LINK, SyntheticStore};
use crate::host::Id;
use crate::model::{Bottleneck, Rate};

fn chosen(snapshot: &Snapshot, max_step: Option<u64>) -> Choice {
    let choice = choose(
        snapshot,
        FillGoal::Even,
        &[],
        RescaleOptions { max_step: max_step.map(Duration::from_secs), ..RescaleOptions::default() },
    )
    .unwrap();
    assert_eq!(check(snapshot, &choice.plan), []);
    choice
}

pub fn per_pod(snapshot: &Snapshot, plan: &Plan, pod: fn(&Move) -> Option<PodIndex>) -> Vec<u64> {
    let mut bytes = vec![0; snapshot.pods.len()];
    plan.moves
        .iter()
        .for_each(|step| pod(step).into_iter().for_each(|pod| bytes[usize::from(pod)] += u64::from(step.size)));
    bytes
}

pub fn used_after(snapshot: &Snapshot, plan: &Plan) -> Vec<u64> {
    let gained = per_pod(snapshot, plan, |step| Some(step.to));
    let lost = per_pod(snapshot, plan, |step| step.from);
    snapshot.used().iter().enumerate().map(|(pod, used)| used + gained[pod] - lost[pod]).collect()
}

fn gap(bytes: &[u64]) -> u64 {
    bytes.iter().max().unwrap() - bytes.iter().min().unwrap()
}

#[test]
fn new_blocks_keep_fill_even_and_copy_sets_varied() {
    let snapshot = SyntheticStore::new(10, 10).snapshot();
    assert!(gap(&snapshot.used()) <= 6 * u64::from(BLOCK));
    let sets = snapshot.blocks.iter().map(|block| block.holders.iter().map(|pod| 1u32 << pod).sum::<u32>());
    assert!(sets.collect::<std::collections::BTreeSet<_>>().len() > 110, "of the 120 possible");
}

#[test]
fn a_shrink_moves_only_the_leaving_bytes_and_loads_receivers_equally() {
    let snapshot = SyntheticStore::new(10, 7).snapshot();
    let plan = chosen(&snapshot, None).plan;
    assert_eq!(plan.bytes(), snapshot.used()[7..].iter().sum::<u64>());
    assert!(gap(&per_pod(&snapshot, &plan, |step| Some(step.to))[..7]) <= BLOCK.into());
    assert!(
        per_pod(&snapshot, &plan, |step| Some(step.source)).iter().all(|&sent| sent > 0 && sent <= plan.bytes() / 7)
    );
}

#[test]
fn a_slow_receiver_gets_a_share_that_fits_its_rate() {
    let mut snapshot = SyntheticStore::new(10, 7).snapshot();
    snapshot.pods[2].rates.network = Rate::new(LINK / 4.0);
    let choice = chosen(&snapshot, None);
    assert!(choice.chosen.work < 1.02 * choice.plan.bytes() as f64 / (6.25 * LINK), "{:?}", choice.chosen);
}

#[test]
fn a_grow_ends_even_and_fills_only_the_new_pods() {
    let snapshot = SyntheticStore::new(7, 10).snapshot();
    let plan = chosen(&snapshot, None).plan;
    assert!(gap(&used_after(&snapshot, &plan)) <= BLOCK.into());
    assert!(plan.moves.iter().all(|step| step.to >= 7));
}

#[test]
fn a_grow_evens_each_zone_when_zones_differ_in_size() {
    let snapshot = SyntheticStore { zones: 3, ..SyntheticStore::new(6, 8) }.snapshot();
    let used = used_after(&snapshot, &chosen(&snapshot, None).plan);
    for zone in 0..3 {
        assert!(gap(&used.iter().copied().skip(zone).step_by(3).collect::<Vec<_>>()) <= BLOCK.into(), "{used:?}");
    }
}

#[test]
fn when_the_network_limits_a_shrink_pods_go_one_after_another_at_no_cost_in_time() {
    let store = SyntheticStore::new(10, 7);
    let Choice { chosen, alternatives, .. } = chosen(&store.snapshot(), None);
    assert_eq!((chosen.strategy, chosen.limit.bottleneck), (Strategy::RollingRelease, Bottleneck::ReceiverNetwork));
    assert!(chosen.work < 1.02 * store.bound(&store.snapshot()));
    let leaving_cost = |way: &StrategyEstimate| way.pod_seconds - 7.0 * way.estimate.as_secs_f64();
    assert!((leaving_cost(&chosen) / leaving_cost(&alternatives[0]) - 4.0 / 6.0).abs() < 0.02);
}

#[test]
fn the_last_pods_of_a_deep_shrink_do_not_hold_up_its_end() {
    let store = SyntheticStore::new(100, 50);
    let snapshot = store.snapshot();
    let plan = Plan::drain(&snapshot, Release::Rolling).unwrap();
    assert_eq!(check(&snapshot, &plan), []);
    let last = Plan { moves: plan.moves.into_iter().filter(|step| step.stage == 50).collect(), ..plan };
    let busiest = per_pod(&snapshot, &last, |step| Some(step.source)).into_iter().max().unwrap();
    assert!(busiest < last.bytes() / 15, "{busiest} of {}", last.bytes());
}

#[test]
fn when_disks_limit_a_shrink_leaving_pods_stay_to_read_and_each_block_is_read_once() {
    let store = SyntheticStore::new(10, 7).on_disks();
    let Choice { chosen, plan, .. } = chosen(&store.snapshot(), None);
    assert_eq!(chosen.strategy, Strategy::AllAtOnce);
    assert!(
        chosen.work < 1.03 * store.bound(&store.snapshot()),
        "{chosen:?} against {}",
        store.bound(&store.snapshot())
    );
    let reads: Vec<_> = plan.moves.iter().filter(|step| !step.relayed).map(|step| step.block).collect();
    assert_eq!(reads.len(), reads.iter().collect::<std::collections::BTreeSet<_>>().len());
}

#[test]
fn a_limit_on_steps_takes_the_largest_that_keep_it_and_else_one_pod() {
    // Each of the four pods takes 8.4 s to empty.
    let snapshot = SyntheticStore::new(10, 6).snapshot();
    let strategy = |limit| chosen(&snapshot, Some(limit)).chosen;
    let found = [60, 20, 10, 5].map(strategy).map(|way| (way.strategy, way.within_limit));
    assert_eq!(
        found,
        [
            (Strategy::RollingRelease, true),
            (Strategy::Steps(2), true),
            (Strategy::Steps(1), true),
            (Strategy::Steps(1), false)
        ]
    );
}

#[test]
fn a_throttle_is_named_as_the_bottleneck() {
    let way = choose(
        &SyntheticStore::new(6, 4).snapshot(),
        FillGoal::AsItIs,
        &[],
        RescaleOptions { throttle: Rate::new(LINK), ..RescaleOptions::default() },
    )
    .unwrap()
    .chosen;
    assert_eq!(way.limit.bottleneck, Bottleneck::BandwidthLimit);
}

#[test]
fn a_shrink_that_does_not_fit_is_refused_with_the_numbers() {
    let mut snapshot = SyntheticStore::new(6, 3).snapshot();
    snapshot.pods.iter_mut().for_each(|pod| pod.capacity = 2 << 30);
    let refusal = Plan::drain(&snapshot, Release::Together).unwrap_err().to_string();
    assert_eq!(
        refusal,
        "the store holds 7.0 GiB, copies included, but 3 pods have room for 6.0 GiB; delete 352.0 MiB of objects, or keep 4 pods or more"
    );
    assert_eq!(
        Plan::drain(&SyntheticStore::new(6, 2).snapshot(), Release::Together),
        Err(DoesNotFit::TooFewPods { pods: 2, copies: 3 })
    );
}

#[test]
fn a_full_zone_refuses_a_shrink_rather_than_crowd_copies_together() {
    let mut snapshot = SyntheticStore { zones: 3, ..SyntheticStore::new(6, 5) }.snapshot();
    snapshot.pods[2].capacity = 2 << 30;
    assert!(matches!(Plan::drain(&snapshot, Release::Together), Err(DoesNotFit::NoRoomApart { .. })));
}

#[test]
fn blocks_with_the_fewest_copies_are_repaired_first_and_lost_ones_hold_up_nothing() {
    let mut snapshot = SyntheticStore::new(6, 5).snapshot();
    [(10, 2), (20, 1), (30, 0)].into_iter().for_each(|(block, left)| snapshot.blocks[block].holders.truncate(left));
    let plan = chosen(&snapshot, None).plan;
    assert_eq!(
        plan.moves.iter().take_while(|step| step.stage == 0).map(|step| step.block).collect::<Vec<_>>(),
        [20, 20, 10]
    );
}

#[test]
fn the_checker_finds_each_kind_of_fault() {
    let mut snapshot = SyntheticStore { blocks: 0, zones: 3, ..SyntheticStore::new(6, 5) }.snapshot();
    snapshot.blocks.push(SnapshotBlock { id: Id(0), size: BLOCK, holders: [0, 1, 5].into_iter().collect() });
    let good = Move { block: 0, size: BLOCK, to: 2, from: Some(5), source: 0, relayed: false, stage: 1 };
    let faults = |snapshot: &Snapshot, moves: &[Move]| {
        check(snapshot, &Plan { moves: moves.into(), empty_after: vec![1], ..Plan::default() })
    };
    assert_eq!(faults(&snapshot, &[good]), []);
    let id = Id(0);
    for (moves, violation) in [
        (vec![], Violation::LeftBehind(id, 5)),
        (vec![Move { stage: 2, ..good }], Violation::LeftBehind(id, 5)),
        (vec![Move { to: 9, ..good }], Violation::Unknown(0)),
        (vec![Move { to: 1, ..good }], Violation::SentToHolder(id)),
        (vec![Move { to: 5, from: Some(0), ..good }], Violation::SentToLeavingPod(id)),
        (vec![Move { to: 3, ..good }], Violation::LessSpread(id)),
        (vec![Move { source: 4, ..good }], Violation::SourceLacksIt(id)),
        (vec![Move { to: 3, ..good }, Move { from: Some(3), ..good }], Violation::DroppedTwiceOrMovedTwice(id)),
        (vec![good, Move { to: 3, from: None, ..good }], Violation::WrongCopies(id, 4)),
    ] {
        assert!(faults(&snapshot, &moves).contains(&violation), "{violation}");
    }
    snapshot.pods[2].capacity = 1;
    assert_eq!(faults(&snapshot, &[good]), [Violation::Overfilled(2)]);
}

proptest! {
    #![proptest_config(crate::fuzz::seeded(200))]

    #[test]
    fn every_plan_passes_the_checker_and_is_repeatable(
        copies in 1..=4usize, from in 0..9u32, to in 0..9u32, zones in 1..5u32, pods_per_node in 1..4u32,
        disk: bool, seed: u64, slack in 1.0..3.0f64, damaged in 0..4usize,
    ) {
        let from = from + copies as u32;
let to = to + copies as u32;
        let store = SyntheticStore { copies, zones, pods_per_node, seed, blocks: 120, mixed_sizes: true, ..SyntheticStore::new(from, to) };
        let mut snapshot = if disk { store.on_disks() } else { store }.snapshot();
        let capacity = (*snapshot.used().iter().max().unwrap() as f64 * slack) as u64;
        snapshot.pods.iter_mut().for_each(|pod| pod.capacity = capacity);
        snapshot.blocks.iter_mut().take(damaged / 2).for_each(|block| block.holders.truncate(1));
        for release in [Release::Together, Release::Rolling, Release::Keeping(1), Release::Keeping(copies as u16)] {
            match Plan::drain(&snapshot, release) {
                Ok(plan) => {
                    prop_assert_eq!(check(&snapshot, &plan), []);
                    prop_assert_eq!(Ok(plan), Plan::drain(&snapshot, release));
                }
                Err(_) => prop_assert!(capacity < snapshot.blocks.iter().map(|block| u64::from(block.size)).sum()),
            }
        }
        if to >= from && damaged < 2 {
            let plan = Plan::even_out(&snapshot);
            prop_assert_eq!(check(&snapshot, &plan), []);
            prop_assert!(zones > 1 || pods_per_node > 1 || gap(&used_after(&snapshot, &plan)) <= BLOCK.into());
        }
    }
}
