use clap::{Args as _, FromArgMatches};

use super::replay::Args;
use crate::replay::{Demand, Outcome};

/// Each phase is so many minutes of so many pods' worth of reads and of writes.
fn replay(flags: &str, phases: &[(usize, f64, f64)]) -> Outcome {
    let words = format!("replay - --pod-throughput 1M --max-replicas 20 {flags}");
    let matches = Args::augment_args(clap::Command::new("replay")).get_matches_from(words.split_whitespace());
    let phase = |&(minutes, read, written): &(usize, f64, f64)| {
        vec![Demand { total: (read + written) * 1e6, written: written * 1e6 }; minutes]
    };
    Args::from_arg_matches(&matches).unwrap().setup().unwrap().simulate(&Vec::from_iter(phases.iter().flat_map(phase)))
}

fn step_up(flags: &str) -> Outcome {
    replay(&format!("--data 12G --min-replicas 4 {flags}"), &[(60, 2.0, 0.0), (120, 10.0, 0.0)])
}

#[test]
fn a_fixed_store_moves_nothing_and_the_ideal_keeps_its_copies() {
    let fixed = step_up("--autoscaler fixed");
    assert_eq!((fixed.bytes_migrated, fixed.seconds_under_capacity), (0, 0.0));
    assert!((fixed.pod_hours - 60.0).abs() < 1e-6 && (fixed.ideal_pod_hours - 23.0).abs() < 1e-6, "{fixed:?}");
}

#[test]
fn an_autoscaler_pays_for_a_step_with_the_time_that_its_grow_takes() {
    for autoscaler in ["hpa", "model"] {
        let outcome = step_up(&format!("--autoscaler {autoscaler}"));
        assert!((300.0..1800.0).contains(&outcome.seconds_under_capacity), "{outcome:?}");
        assert!((40.0..50.0).contains(&outcome.pod_hours) && outcome.bytes_migrated > 12e9 as u64, "{outcome:?}");
    }
}

#[test]
fn a_geared_store_follows_reads_within_minutes_and_moves_nothing() {
    let outcome = step_up("--layout springfs");
    assert!(outcome.bytes_migrated == 0 && (60.0..=180.0).contains(&outcome.seconds_under_capacity), "{outcome:?}");
    let sizes = |layout| {
        let outcome =
            replay(&format!("--layout {layout} --autoscaler oracle"), &[(1, 1.0, 0.0), (1, 8.0, 0.0), (1, 20.0, 0.0)]);
        assert_eq!((outcome.bytes_migrated, outcome.seconds_under_capacity), (0, 0.0));
        outcome.minutes.iter().map(|minute| minute.pods).collect::<Vec<_>>()
    };
    assert_eq!(
        ["sierra", "rabbit", "springfs", "accordion"].map(sizes),
        [[7, 8, 20], [3, 8, 20], [3, 8, 20], [3, 8, 20]]
    );
}

#[test]
fn writes_in_low_gear_are_moved_later_unless_reads_can_do_without() {
    // 1.2 GB is written, a twentieth of the data.
    let moved = |layout| {
        let flags = format!("--layout {layout} --autoscaler oracle --data 72G");
        replay(&flags, &[(10, 0.0, 2.0), (15, 20.0, 0.0)]).bytes_migrated as f64 / 1.2e9
    };
    let [rabbit, accordion, springfs] = ["rabbit", "accordion", "springfs"].map(moved);
    assert!((1.85..=2.0).contains(&rabbit) && (1.25..1.6).contains(&accordion), "{rabbit} {accordion}");
    assert!(springfs < 0.1, "{springfs}");
}

#[test]
fn offloading_carries_heavy_writes_and_then_holds_up_parking() {
    let run = |layout| {
        replay(&format!("--layout {layout} --autoscaler oracle --data 72G"), &[(10, 0.0, 17.0), (2, 1.0, 0.0)])
    };
    let [rabbit, springfs, accordion] = ["rabbit", "springfs", "accordion"].map(run);
    assert_eq!([&rabbit, &springfs, &accordion].map(|outcome| outcome.seconds_under_capacity), [0.0, 0.0, 600.0]);
    let [rabbit, springfs] = [rabbit, springfs].map(|outcome| outcome.minutes[10].pods);
    assert!(springfs == 6 && rabbit > 6, "{springfs} {rabbit}");
}
