use proptest::prelude::*;

use super::homes::Layout;
use super::load::Load;
use super::offload::Now;
use super::settings::{LayoutKind, Ordinals};
use crate::host::Id;
use crate::model::Size;
use crate::plan::check::check;
use crate::plan::refusal::DoesNotFit;
use crate::plan::snapshot::{Plan, PodIndex, Snapshot, SnapshotBlock};
use crate::plan::synthetic::{BLOCK, SyntheticStore};

const KINDS: [LayoutKind; 4] = [LayoutKind::Sierra, LayoutKind::Rabbit, LayoutKind::Springfs, LayoutKind::Accordion];

fn usual(kind: LayoutKind, full: u32) -> Layout {
    Layout::new(kind, full, None, None, 3).unwrap()
}

fn geared(kind: LayoutKind, gears: &[u32], copies: u32) -> Layout {
    Layout::new(kind, gears[gears.len() - 1], None, Some(gears.into()), copies).unwrap()
}

fn any_layout() -> impl Strategy<Value = Layout> {
    let gears = prop::option::of(prop::collection::btree_set(0..30u32, 0..5));
    (0..4usize, 2..=7u32, 0..30u32, prop::option::of(0..30u32), gears).prop_map(|(kind, copies, more, min, gears)| {
        let kind = KINDS[kind];
        let full = copies + more;
        let size = |pods| copies + pods % (more + 1);
        let gears =
            gears.map(|gears| gears.into_iter().map(size).chain([full]).collect::<std::collections::BTreeSet<_>>());
        let with_gears =
            gears.and_then(|gears| Layout::new(kind, full, None, Some(Vec::from_iter(gears)), copies).ok());
        with_gears.unwrap_or_else(|| Layout::new(kind, full, min.map(size), None, copies).unwrap())
    })
}

fn empty(layout: &Layout) -> Snapshot {
    SyntheticStore {
        blocks: 0,
        copies: layout.copies() as usize,
        ..SyntheticStore::new(layout.full(), layout.full()).on_disks()
    }
    .snapshot()
}

fn write(layout: &Layout, snapshot: &mut Snapshot, blocks: usize, running: u32, offload: u32) {
    let mut load = Load::default();
    for _ in 0..blocks {
        let id = Id(snapshot.blocks.len() as u64);
        let pods = layout.place(id, &Now { running, offload, usable: &|_| true, load: &load }).unwrap();
        pods.iter().for_each(|&pod| load.add(pod, BLOCK.into()));
        snapshot.blocks.push(SnapshotBlock {
            id,
            size: BLOCK,
            holders: pods.iter().map(|&pod| pod as PodIndex).collect(),
        });
    }
}

fn written(layout: &Layout, blocks: usize, running: u32, offload: u32) -> Snapshot {
    let mut snapshot = empty(layout);
    write(layout, &mut snapshot, blocks, running, offload);
    snapshot
}

fn ordinals(block: &SnapshotBlock) -> Ordinals {
    block.holders.iter().map(|&pod| pod.into()).collect()
}

/// Checks the plan and carries it out. Returns the number of moves.
fn apply(snapshot: &mut Snapshot, plan: &Plan, running: u32) -> usize {
    assert_eq!(check(snapshot, plan), []);
    for step in &plan.moves {
        assert!([step.to, step.source].into_iter().chain(step.from).all(|pod| u32::from(pod) < running), "{step:?}");
        let holders = &mut snapshot.blocks[step.block as usize].holders;
        holders.retain(|pod| Some(*pod) != step.from);
        holders.push(step.to);
    }
    plan.moves.len()
}

fn shift_up(layout: &Layout, snapshot: &mut Snapshot, running: u32) -> usize {
    let plan = layout.reintegrate(snapshot, running, 0);
    apply(snapshot, &plan, running)
}

/// The throughput of reading every block, as a share of what the running pods could give.
fn proportionality(snapshot: &Snapshot, running: u32) -> f64 {
    let mut load = Load::default();
    let mut reads = vec![0.0; running as usize];
    // In an order that mixes old blocks and new.
    for at in 0..snapshot.blocks.len() {
        let mut holders = ordinals(&snapshot.blocks[at * 7919 % snapshot.blocks.len()]);
        holders.retain(|pod| *pod < running);
        load.read_order(&mut holders, |&pod| pod);
        load.add(holders[0], BLOCK.into());
        reads[holders[0] as usize] += 1.0;
    }
    snapshot.blocks.len() as f64 / f64::from(running) / reads.into_iter().fold(0.0, f64::max)
}

fn shares(snapshot: &Snapshot) -> Vec<f64> {
    snapshot.used().iter().map(|&used| (used / u64::from(BLOCK)) as f64 / snapshot.blocks.len() as f64).collect()
}

proptest! {
    #![proptest_config(crate::fuzz::seeded(128))]

    #[test]
    fn a_home_is_distinct_pods_of_which_one_always_runs(layout in any_layout(), ids: [u64; 32]) {
        prop_assert!(layout.min() >= layout.copies());
        for id in ids.map(Id) {
            let home = layout.home(id);
            prop_assert!(home.len() == layout.copies() as usize && home.is_sorted_by(|a, b| a < b), "{home:?}");
            prop_assert!(home[0] < layout.min() && home[home.len() - 1] < layout.full(), "{home:?}");
            prop_assert!(!layout.is_displaced(id, &home) && layout.is_displaced(id, &home[1..]));
        }
        prop_assert_eq!(&serde_json::from_value::<Layout>(serde_json::to_value(&layout).unwrap()).unwrap(), &layout);
    }

    #[test]
    fn a_write_goes_to_distinct_usable_pods_and_home_if_it_can(
        layout in any_layout(), id: u64, running in 0..40u32, offload in 0..9u32, masks: [u64; 2],
    ) {
        let usable = |pod: u32| (masks[0] | masks[1]) >> pod & 1 == 1;
        let can: Vec<_> = (0..running.min(layout.full())).filter(|&pod| usable(pod)).collect();
        let place = |offload| layout.place(Id(id), &Now { running, offload, usable: &usable, load: &Load::default() });
        prop_assert_eq!(place(offload).is_some(), can.len() >= layout.copies() as usize);
        if let Some((pods, calm)) = place(offload).zip(place(0)) {
            prop_assert_eq!(can.iter().filter(|pod| pods.contains(pod)).count(), layout.copies() as usize);
            prop_assert!(layout.home(Id(id)).iter().all(|pod| calm.contains(pod) || !can.contains(pod)));
            prop_assert!(can[0] >= layout.primaries() || calm.iter().any(|&pod| pod < layout.primaries()));
        }
    }

    #[test]
    fn any_series_of_shifts_is_legal_minimal_and_keeps_every_block_online(
        layout in any_layout(), shifts in prop::collection::vec((0..40u32, 0..12u32), 1..6),
    ) {
        let mut snapshot = empty(&layout);
let mut running = layout.full();
        for (size, offload) in shifts {
            write(&layout, &mut snapshot, 30, running, offload);
            let to = layout.min() + size % (layout.full() - layout.min() + 1);
            let stranded = |snapshot: &Snapshot| snapshot.blocks.iter().filter(|block| ordinals(block).iter().all(|&pod| pod >= to)).count();
            let needed = stranded(&snapshot);
let plan = layout.before_parking(&snapshot, running, to).unwrap();
            prop_assert_eq!(needed == 0, layout.cover(&snapshot, &[]) <= to);
            prop_assert_eq!(apply(&mut snapshot, &plan, running), needed);
            running = to;
            shift_up(&layout, &mut snapshot, running);
            prop_assert_eq!(stranded(&snapshot), 0);
        }
        let away = |block: &SnapshotBlock| layout.home(block.id).iter().filter(|pod| !ordinals(block).contains(pod)).count();
        let needed = snapshot.blocks.iter().map(away).sum::<usize>();
let plan = layout.settle(&snapshot, layout.full());
        prop_assert_eq!(apply(&mut snapshot, &plan, layout.full()), needed);
        prop_assert!(snapshot.blocks.iter().all(|block| !layout.is_displaced(block.id, &ordinals(block))));
    }

    #[test]
    fn the_cover_is_enough_for_every_block(layout in any_layout(), failed in prop::collection::vec(0..8u32, 0..4)) {
        let listed = layout.cover(&written(&layout, 300, layout.full(), 0), &failed);
        prop_assert_eq!(listed, layout.cover(&empty(&layout), &failed));
    }
}

#[test]
fn homes_never_change_since_stored_blocks_rely_on_them() {
    let digest = |kind| {
        let layout = usual(kind, 100);
        (0..1000).flat_map(|id| layout.home(Id(id))).fold(0u32, |sum, pod| sum.wrapping_mul(31).wrapping_add(pod))
    };
    assert_eq!(KINDS.map(digest), [432222616, 857806260, 1506883054, 2832319056]);
}

#[test]
fn defaults_follow_the_papers_and_mistakes_name_their_field() {
    assert_eq!(KINDS.map(|kind| usual(kind, 20).min()), [7, 3, 3, 3]);
    assert_eq!(KINDS.map(|kind| usual(kind, 100).min()), [34, 14, 14, 10]);
    assert_eq!(
        Layout::new(LayoutKind::Accordion, 20, None, None, 2).unwrap().shape,
        geared(LayoutKind::Accordion, &[2, 8, 20], 2).shape
    );
    for (full, min, gears, copies, start) in [
        (20, None, None, 1, "copies must be from 2"),
        (2, None, None, 3, "full must be at least 3"),
        (20, Some(2), None, 3, "min must be at least 3"),
        (20, Some(21), None, 3, "min must be at most"),
        (20, None, Some(vec![]), 3, "gears must end with"),
        (20, None, Some(vec![8, 8, 20]), 3, "gears must each be larger"),
        (20, None, Some(vec![2, 8, 20]), 3, "gears must start with at least 3"),
        (20, Some(3), Some(vec![4, 8, 20]), 3, "gears must start with the minimum"),
        (20, None, Some(vec![4, 20]), 3, "gears must be 3 sizes"),
    ] {
        let error = Layout::new(LayoutKind::Sierra, full, min, gears, copies).unwrap_err().to_string();
        assert!(error.starts_with(start), "{error}");
    }
    assert!(serde_json::from_str::<Layout>(r#"{"kind": "rabbit", "full": 0, "min": 0, "copies": 3}"#).is_err());
}

#[test]
fn the_nth_pod_holds_an_nth_of_the_blocks_and_sierra_is_even() {
    // Gear groups leave copies over, and those raise the last pods to the share of an earlier one.
    for (kind, last) in [(LayoutKind::Rabbit, 40), (LayoutKind::Springfs, 32)] {
        for (nth, share) in (1..).zip(shares(&written(&usual(kind, 40), 20_000, 40, 0))) {
            assert!((0.85..1.25).contains(&(share * f64::from(nth.clamp(5, last)))), "{kind:?} {nth} {share}");
        }
    }
    let even = shares(&written(&usual(LayoutKind::Sierra, 21), 10_000, 21, 0));
    assert!(even.iter().all(|share| (0.9..1.1).contains(&(share * 7.0))), "{even:?}");
}

#[test]
fn reads_are_proportional_to_the_running_pods_in_every_gear() {
    let every_size = |layout: Layout| ((layout.min()..=layout.full()).collect(), layout);
    let at_gears = |kind, gears: &[u32], copies| (gears.to_vec(), geared(kind, gears, copies));
    for (sizes, layout) in [
        every_size(usual(LayoutKind::Sierra, 20)),
        every_size(usual(LayoutKind::Rabbit, 20)),
        every_size(usual(LayoutKind::Springfs, 20)),
        every_size(usual(LayoutKind::Springfs, 40)),
        every_size(Layout::new(LayoutKind::Springfs, 20, Some(4), None, 3).unwrap()),
        every_size(Layout::new(LayoutKind::Springfs, 20, None, None, 2).unwrap()),
        at_gears(LayoutKind::Springfs, &[4, 8, 12, 16, 20], 3),
        at_gears(LayoutKind::Accordion, &[3, 8, 20], 3),
        at_gears(LayoutKind::Accordion, &[2, 20], 2),
    ] {
        let snapshot = written(&layout, 12_000, layout.full(), 0);
        for running in sizes {
            let share = proportionality(&snapshot, running);
            assert!(share >= 0.9, "{:?} at {running}: {share}", layout.settings);
        }
    }
}

#[test]
fn two_copies_are_too_few_for_proportional_reads_in_three_gears() {
    // Seven blocks in ten have no copy on the six pods of the middle group, which leaves them to two.
    let share = proportionality(&written(&geared(LayoutKind::Accordion, &[2, 8, 20], 2), 6000, 20, 0), 8);
    assert!((share - 2.0 / 0.7 / 8.0).abs() < 0.02, "{share}");
}

#[test]
fn accordion_moves_the_least_after_writes_in_low_gear() {
    for (min, expected) in [(2, 0.9), (3, 1.45)] {
        let moved = |kind| {
            let layout = Layout::new(kind, 20, Some(min), None, min).unwrap();
            let mut snapshot = written(&layout, 4000, min, 0);
            (shift_up(&layout, &mut snapshot, 8) + shift_up(&layout, &mut snapshot, 20)) as f64 / 4000.0
        };
        assert_eq!([LayoutKind::Rabbit, LayoutKind::Sierra].map(moved), [f64::from(min - 1); 2]);
        assert!((moved(LayoutKind::Accordion) - expected).abs() < 0.03);
    }
}

#[test]
fn springfs_bounds_its_offloading_and_rabbit_does_not() {
    let [rabbit, springfs] = [LayoutKind::Rabbit, LayoutKind::Springfs].map(|kind| usual(kind, 30));
    let sets = [0.0, 4.0, 7.5, 99.0, f64::NAN].map(|rate| springfs.offload_set(rate, 1.0, 30));
    assert_eq!((sets, usual(LayoutKind::Accordion, 30).offload_set(99.0, 1.0, 30)), ([4, 4, 8, 10, 4], 3));
    let cleanup = |layout: &Layout| {
        let snapshot = written(layout, 4000, 30, 8);
        let busiest = shares(&snapshot).into_iter().fold(0.0, f64::max);
        assert!(busiest < 1.0 / 8.0 * 1.15, "{busiest}");
        [8, 4].map(|to| layout.before_parking(&snapshot, 30, to).unwrap().moves.len().div_ceil(500))
    };
    assert!(matches!(cleanup(&springfs), [0, 4..=5]));
    assert!(matches!(cleanup(&rabbit), [1..=5, 4..=5]));
}

#[test]
fn passive_migration_moves_only_what_reads_need() {
    let layout = usual(LayoutKind::Springfs, 20);
    for (old, new, most) in [(5700, 300, 0.0), (3000, 3000, 0.45), (0, 6000, 0.55)] {
        let mut snapshot = written(&layout, old, 20, 0);
        write(&layout, &mut snapshot, new, 3, 0);
        let mut log = snapshot.clone();
        log.blocks = snapshot.blocks.split_off(old);
        let eager = layout.settle(&log, 20);
        let plan = layout.reintegrate(&log, 20, old as u64 * u64::from(BLOCK));
        let moved = apply(&mut log, &plan, 20) as f64 / eager.moves.len() as f64;
        snapshot.blocks.extend(log.blocks);
        let share = proportionality(&snapshot, 20);
        assert!(moved <= most && share >= 0.9, "{new} new blocks: moved {moved}, reads {share}");
    }
    let mut offloaded = written(&layout, 500, 20, 6);
    assert!(layout.cover(&offloaded, &[]) > 3);
    shift_up(&layout, &mut offloaded, 20);
    assert_eq!(layout.cover(&offloaded, &[]), 3);
}

#[test]
fn a_failed_primary_is_covered_by_its_recovery_group() {
    let layout = geared(LayoutKind::Springfs, &[4, 8, 12, 16, 20], 3);
    let snapshot = written(&layout, 1000, 20, 0);
    let on_primary = snapshot.blocks.iter().map(ordinals).filter(|pods| pods[0] == 1);
    assert_eq!(on_primary.map(|pods| pods[1]).collect::<std::collections::BTreeSet<_>>(), [5, 9].into());
    let cover = |failed: &[u32]| layout.cover(&empty(&layout), failed);
    assert_eq!([&[][..], &[7], &[0], &[1], &[1, 4], &[1, 5]].map(cover), [4, 4, 9, 10, 10, 20]);
}

#[test]
fn plans_repair_and_go_by_ordinal_and_by_room() {
    let layout = usual(LayoutKind::Rabbit, 20);
    // Pod 1 has lost its volume, so positions and ordinals differ.
    let mut snapshot = written(&layout, 200, 20, 0);
    snapshot.pods.remove(1);
    for block in &mut snapshot.blocks {
        block.holders = block.holders.iter().filter(|&&pod| pod != 1).map(|&pod| pod.saturating_sub(1)).collect();
    }
    let plan = layout.settle(&snapshot, 20);
    assert!(!plan.moves.is_empty() && plan.moves.iter().all(|step| step.from.is_none()));
    assert_eq!(check(&snapshot, &plan), []);
    let parking = layout.before_parking(&snapshot, 20, 3).unwrap();
    assert_eq!(parking.moves.len(), plan.moves.len());
    assert!(parking.moves.iter().all(|step| [0, 2].contains(&snapshot.pod(step.to).ordinal)));
    snapshot.pods.iter_mut().for_each(|pod| pod.capacity = 0);
    let refusal = DoesNotFit::NoRoomBelow { pods: 3, bytes: Size(plan.bytes()) };
    assert_eq!(layout.before_parking(&snapshot, 20, 3), Err(refusal));
}
