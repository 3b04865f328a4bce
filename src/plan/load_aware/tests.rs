use proptest::prelude::*;

use super::planner::receivers;
use crate::model::Rate;
use crate::plan::check::check;
use crate::plan::moves::{drain, even, sources};
use crate::plan::policy::{Release, Weights};
use crate::plan::snapshot::{Plan, Snapshot};
use crate::plan::synthetic::{LINK, SyntheticStore};

const EQUAL: Weights = Weights { load: 1.0, data: 1.0, duration: 1.0 };

/// Blocks are placed at random, so it does not matter that the first are the hottest.
fn skewed(store: SyntheticStore) -> Snapshot {
    let loads = (0..store.blocks).map(|rank| 1e6 / (rank + 2) as f32).collect();
    Snapshot { loads, ..store.snapshot() }
}

fn checked(snapshot: &Snapshot, weights: Weights, release: Release) -> Option<Plan> {
    let mut plan = receivers(snapshot, weights, release)?;
    sources::assign(snapshot, &mut plan);
    assert_eq!(check(snapshot, &plan), []);
    Some(plan)
}

struct Outcome {
    load: Vec<f64>,
    data: Vec<f64>,
    received: Vec<f64>,
}

/// Of the staying pods.
fn outcome(snapshot: &Snapshot, plan: &Plan) -> Outcome {
    let mut blocks = snapshot.blocks.clone();
    let staying = vec![0.0; snapshot.pods.len() - snapshot.leaving().len()];
    let mut load = staying.clone();
    let mut data = staying.clone();
    let mut received = staying;
    for step in &plan.moves {
        let holders = &mut blocks[step.block as usize].holders;
        holders.retain(|pod| Some(*pod) != step.from);
        holders.push(step.to);
        received[usize::from(step.to)] += f64::from(step.size);
    }
    for (block, &heat) in blocks.iter().zip(&snapshot.loads) {
        for &pod in &block.holders {
            load[usize::from(pod)] += f64::from(heat) / block.holders.len() as f64;
            data[usize::from(pod)] += f64::from(block.size);
        }
    }
    Outcome { load, data, received }
}

fn weighted(snapshot: &Snapshot, weights: Weights) -> Outcome {
    outcome(snapshot, &checked(snapshot, weights, Release::Together).unwrap())
}

fn most(amounts: &[f64]) -> f64 {
    amounts.iter().copied().fold(0.0, f64::max)
}

fn peak(amounts: &[f64]) -> f64 {
    most(amounts) * amounts.len() as f64 / amounts.iter().sum::<f64>()
}

#[test]
fn load_ends_more_even_than_without_weights_at_little_cost_in_data_and_time() {
    for (from, to, copies, zones) in [(10, 7, 3, 1), (7, 10, 3, 1), (12, 9, 3, 3), (9, 12, 2, 3), (8, 6, 1, 1)] {
        let snapshot = skewed(SyntheticStore { copies, zones, mixed_sizes: true, ..SyntheticStore::new(from, to) });
        let plain = if to < from {
            drain::receivers(&snapshot, Release::Together).unwrap()
        } else {
            even::receivers(&snapshot)
        };
        let plain = outcome(&snapshot, &plain);
        let ours = weighted(&snapshot, EQUAL);
        let found = [peak(&plain.load), peak(&ours.load), peak(&ours.data)];
        assert!(found[0] > 1.08 && found[1] < 1.02 && found[2] < 1.02, "{from} to {to}: {found:?}");
        assert!(copies == 1 || most(&ours.received) < 1.05 * most(&plain.received), "{from} to {to}");
    }
}

#[test]
fn load_follows_speed_and_data_follows_capacity() {
    let mut snapshot = skewed(SyntheticStore { copies: 2, ..SyntheticStore::new(10, 8) });
    snapshot.pods[0].rates.network = Rate::new(LINK / 2.0);
    snapshot.pods[1].capacity *= 2;
    let Outcome { mut load, mut data, .. } = weighted(&snapshot, Weights { duration: 0.0, ..EQUAL });
    load[0] *= 2.0;
    data[1] /= 2.0;
    assert!(peak(&load) < 1.02 && peak(&data) < 1.02, "{load:?} {data:?}");
}

#[test]
fn a_slow_pod_receives_less_the_more_the_duration_weighs() {
    let mut snapshot = skewed(SyntheticStore::new(10, 7));
    snapshot.pods[2].rates.network = Rate::new(LINK / 4.0);
    let received = [0.0, 0.02, 10.0].map(|duration| weighted(&snapshot, Weights { duration, ..EQUAL }).received);
    assert!(received[0][2] > received[1][2] && received[1][2] > received[2][2], "{received:?}");
    assert!(received[2][2] < 0.3 * received[2][0], "{received:?}");
}

#[test]
fn with_only_the_duration_nothing_moves_that_need_not() {
    let weights = Weights { load: 0.0, data: 0.0, duration: 1.0 };
    let moved = |snapshot: &Snapshot| checked(snapshot, weights, Release::Together).unwrap().bytes();
    assert_eq!(moved(&skewed(SyntheticStore::new(7, 10))), 0);
    let shrink = skewed(SyntheticStore::new(10, 7));
    assert_eq!(moved(&shrink), shrink.used()[7..].iter().sum::<u64>());
}

#[test]
fn two_hot_blocks_on_a_staying_pod_are_parted() {
    let mut snapshot = SyntheticStore { copies: 1, ..SyntheticStore::new(3, 2) }.snapshot();
    let hot: Vec<_> = (0..snapshot.blocks.len()).filter(|&n| snapshot.blocks[n].holders[0] == 0).take(2).collect();
    snapshot.loads = (0..snapshot.blocks.len()).map(|block| if hot.contains(&block) { 1e6 } else { 0.0 }).collect();
    let plan = checked(&snapshot, EQUAL, Release::Rolling).unwrap();
    assert_eq!(outcome(&snapshot, &plan).load, [1e6, 1e6]);
    assert_eq!(plan.moves.iter().filter(|step| step.from != Some(2)).count(), 1);
}

#[test]
fn an_empty_store_needs_no_moves() {
    for to in [3, 8] {
        assert_eq!(
            checked(&skewed(SyntheticStore { blocks: 0, ..SyntheticStore::new(5, to) }), EQUAL, Release::Rolling)
                .unwrap()
                .moves,
            []
        );
    }
}

proptest! {
    #![proptest_config(crate::fuzz::seeded(48))]

    #[test]
    fn every_plan_passes_the_checker_and_is_repeatable(
        copies in 1..=3usize, from in 0..7u32, to in 0..7u32, zones in 1..5u32, pods_per_node in 1..3u32,
        disk: bool, rolling: bool, seed: u64, damaged in 0..4usize, weights in [0..3u8, 0..3u8, 0..3u8],
        pods in prop::collection::vec((1.0..4.0f64, 0.0..2.0f64), 9),
    ) {
        prop_assume!(weights != [0; 3]);
        let from = from + copies as u32;
let to = to + copies as u32;
        let store = SyntheticStore { copies, zones, pods_per_node, seed, blocks: 60, mixed_sizes: true, ..SyntheticStore::new(from, to) };
        let mut snapshot = skewed(if disk { store.on_disks() } else { store });
        let fullest = *snapshot.used().iter().max().unwrap() as f64;
        for (pod, (slack, speed)) in snapshot.pods.iter_mut().zip(pods) {
            pod.capacity = (fullest * slack) as u64;
pod.rates.network = Rate::new(LINK * speed).filter(|_| speed > 0.2);
        }
        snapshot.blocks.iter_mut().take(damaged).zip([1, 0, 2]).for_each(|(block, left)| block.holders.truncate(left));
        let [load, data, duration] = weights.map(f64::from);
        let weights = Weights { load, data, duration };
let release = if rolling { Release::Rolling } else { Release::Together };

        let plan = checked(&snapshot, weights, release);
        prop_assert_eq!(&plan, &checked(&snapshot, weights, release));
        prop_assert_eq!(plan.is_some(), drain::receivers(&snapshot, release).is_some());
        let moves = plan.unwrap_or_default().moves;
        prop_assert!(moves.is_sorted_by_key(|step| step.stage));
        prop_assert!(moves.iter().all(|step| step.from.is_none() == (step.stage == 0)));
        let runs: Vec<_> = moves.chunk_by(|a, b| (a.stage, a.block) == (b.stage, b.block)).map(|run| (run[0].stage, run[0].block)).collect();
        prop_assert_eq!(runs.len(), runs.iter().collect::<std::collections::BTreeSet<_>>().len());
    }
}
