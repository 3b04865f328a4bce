//! The balancer's plans. Numbers in names are those of the cases in the test plan of HDFS's balancer.

use proptest::prelude::*;

use super::check::check;
use super::moves::Band;
use super::snapshot::{Plan, PodIndex, Snapshot, SnapshotBlock};
use super::steps::{FillGoal, RescaleOptions, choose};
use super::synthetic::{BLOCK, SyntheticStore};
use super::tests::used_after;
use crate::host::Id;

const BAND: Band = Band { threshold: 10.0, at_once: 5 };
/// The blocks that make one percent of a pod.
const PERCENT: usize = 30;

/// `data` is who holds how many percent of a pod's capacity.
fn store(zones: &[u32], data: &[(&[PodIndex], usize)]) -> Snapshot {
    let pods = zones.len() as u32;
    let mut snapshot =
        SyntheticStore { blocks: 0, copies: data[0].0.len(), ..SyntheticStore::new(pods, pods) }.snapshot();
    for (pod, &zone) in snapshot.pods.iter_mut().zip(zones) {
        pod.zone = zone;
        pod.capacity = 100 * PERCENT as u64 * u64::from(BLOCK);
    }
    // Evenly mixed, as blocks with random ids are.
    let mixed = (0..PERCENT * 100).flat_map(|at| data.iter().filter(move |(_, share)| at * share % 100 + share >= 100));
    let sets = mixed.map(|(holders, _)| *holders);
    let block = |(id, holders): (u64, &[_])| SnapshotBlock {
        id: Id(id),
        size: BLOCK,
        holders: holders.iter().copied().collect(),
    };
    snapshot.blocks = (0..).zip(sets).map(block).collect();
    snapshot
}

/// The checker stands for the plan's standing rules: no block lost, as many copies, as many zones.
fn planned(snapshot: &Snapshot, band: Band) -> Plan {
    let plan = choose(snapshot, FillGoal::Within(band), &[], RescaleOptions::default()).unwrap().plan;
    assert_eq!(check(snapshot, &plan), []);
    plan
}

#[track_caller]
fn assert_ends(snapshot: &Snapshot, percents: &[f64]) {
    let used = used_after(snapshot, &planned(snapshot, BAND));
    let fills: Vec<_> =
        used.iter().zip(&snapshot.pods).map(|(&used, pod)| 100.0 * used as f64 / pod.capacity as f64).collect();
    assert!(fills.iter().zip(percents).all(|(fill, wanted)| (fill - wanted).abs() < 0.1), "{fills:?}");
}

/// What the over-full pods must lose or the under-full ones must gain, whichever is more.
fn fewest_bytes(snapshot: &Snapshot, band: Band) -> f64 {
    let used = snapshot.used();
    let mean = used.iter().sum::<u64>() as f64 / snapshot.pods.iter().map(|pod| pod.capacity as f64).sum::<f64>();
    let beyond = |sign: f64| {
        let pods = used.iter().zip(&snapshot.pods).map(|(&used, pod)| (used as f64, pod.capacity as f64));
        pods.map(|(used, room)| (sign * (used - mean * room) - room * band.threshold / 100.0).max(0.0)).sum::<f64>()
    };
    beyond(1.0).max(beyond(-1.0))
}

fn is_balanced(snapshot: &Snapshot, plan: &Plan, band: Band) -> bool {
    band.of(&snapshot.after(plan)).iter().all(|pod| pod.beyond() == 0.0)
}

#[test]
fn cases_1_to_3_a_new_pod_gets_just_enough_in_any_zone_and_of_any_size() {
    assert_ends(&store(&[0, 0], &[(&[0], 30)]), &[25.0, 5.0]);
    assert_ends(&store(&[0, 1], &[(&[0], 30)]), &[25.0, 5.0]);
    let mut unequal = store(&[0, 0], &[(&[0], 30)]);
    unequal.pods[1].capacity /= 2;
    assert_ends(&unequal, &[25.0, 10.0]);
}

/// HDFS moves a whole threshold at a time, and so goes on to 40 and 30.
#[test]
fn case_4_it_stops_at_the_threshold() {
    assert_ends(&store(&[0, 1], &[(&[0], 60), (&[1], 10)]), &[45.0, 25.0]);
}

#[test]
fn cases_5_and_6_pods_inside_the_band_share_what_an_empty_one_needs() {
    for zones in [[0, 0, 0], [0, 1, 2]] {
        assert_ends(&store(&zones, &[(&[0, 1], 30)]), &[25.0, 25.0, 10.0]);
    }
}

/// The fills that the test plan gives for case 13 do not add up to the data.
#[test]
fn cases_12_and_13_an_over_full_pod_gives_to_the_emptiest() {
    assert_ends(&store(&[0, 1, 2], &[(&[0, 2], 30), (&[1, 2], 30)]), &[35.0, 35.0, 50.0]);
    assert_ends(&store(&[0, 1, 2], &[(&[0, 2], 30), (&[1, 2], 50)]), &[43.33, 53.33, 63.33]);
}

#[test]
fn cases_14_and_15_a_zone_with_one_copy_of_everything_is_relieved_only_from_within() {
    let data: &[(&[PodIndex], usize)] = &[(&[0, 2], 15), (&[1, 2], 15)];
    assert_eq!(planned(&store(&[0, 0, 1, 0], data), BAND).moves, []);
    assert_ends(&store(&[0, 0, 1, 1], data), &[15.0, 15.0, 25.0, 5.0]);
}

/// Its first pod has 50% here, since the 60% of the test plan is more than there is distinct data.
#[test]
fn case_16_three_copies_in_two_zones() {
    let snapshot = store(&[0, 0, 1, 1], &[(&[0, 1, 2], 30), (&[0, 2, 3], 20)]);
    assert_ends(&snapshot, &[47.5, 30.0, 45.0, 27.5]);
}

#[test]
fn case_17_three_or_sixty_pods_join_750() {
    for pods in [753, 810] {
        let mut snapshot =
            SyntheticStore { zones: 25, mixed_sizes: true, blocks: 30_000, ..SyntheticStore::new(750, pods) }
                .snapshot();
        snapshot.pods.iter_mut().for_each(|pod| pod.capacity = 120 * u64::from(BLOCK));
        let plan = planned(&snapshot, BAND);
        assert!(is_balanced(&snapshot, &plan, BAND));
        assert!(plan.bytes() as f64 <= 1.05 * fewest_bytes(&snapshot, BAND));
    }
}

#[test]
fn moves_and_their_sources_stay_in_a_zone_where_they_can() {
    let snapshot = store(&[0, 1, 0, 1], &[(&[0, 1], 60)]);
    let plan = planned(&snapshot, BAND);
    let zone = |pod| snapshot.pod(pod).zone;
    assert!(is_balanced(&snapshot, &plan, BAND));
    assert!(
        plan.moves.iter().all(|step| zone(step.source) == zone(step.to) && step.from.map(zone) == Some(zone(step.to)))
    );

    let snapshot = store(&[0, 1, 1, 0], &[(&[0], 60), (&[1], 60)]);
    assert!(planned(&snapshot, BAND).moves.iter().all(|step| step.from == Some(3 - step.to)));
}

proptest! {
    #![proptest_config(crate::fuzz::seeded(60))]

    #[test]
    fn the_threshold_is_reached_with_a_twentieth_more_than_the_fewest_bytes_at_most(
        copies in 1..=3usize, pods in 5..12u32, new in 0..3u32, threshold in 0.0..15.0f64, mixed_sizes: bool, seed: u64,
    ) {
        let store = SyntheticStore { copies, seed, mixed_sizes, blocks: 400 * pods as usize / copies, ..SyntheticStore::new(pods, pods + new) };
        let mut snapshot = store.snapshot();
let band = Band { threshold, at_once: 5 };
        let most = snapshot.used().into_iter().max().unwrap();
        (0..).zip(&mut snapshot.pods).for_each(|(index, pod)| pod.capacity = most * (4 + (seed >> index & 3)) / 4);
        snapshot.blocks.retain(|block| !block.holders.contains(&0) || block.id.0 % 4 == 0);
        let plan = planned(&snapshot, band);
        prop_assert!(is_balanced(&snapshot, &plan, band));
        prop_assert!(plan.bytes() as f64 <= 1.05 * fewest_bytes(&snapshot, band));
    }

    #[test]
    fn no_zones_or_nodes_make_it_break_a_rule_or_leave_a_pod_worse_off(
        copies in 1..=4usize, pods in 4..10u32, zones in 1..5u32, pods_per_node in 1..3u32, disk: bool, seed: u64,
    ) {
        let store = SyntheticStore { copies, zones, pods_per_node, seed, mixed_sizes: true, blocks: 200, ..SyntheticStore::new(pods, pods + 2) };
        let mut snapshot = if disk { store.on_disks() } else { store }.snapshot();
        let most = snapshot.used().into_iter().max().unwrap();
        snapshot.pods.iter_mut().for_each(|pod| pod.capacity = most);
        let after = BAND.of(&snapshot.after(&planned(&snapshot, BAND)));
        prop_assert!(BAND.of(&snapshot).iter().zip(after).all(|(before, after)| after.beyond() <= before.beyond()));
    }
}
