use serde_json::json;

use super::decide::ScaleDownFloor;
use crate::api::AutoscalingSpec;
use crate::autoscale::{AutoscalePolicy, History, Reading, RescaleCosts, Verdict};
use crate::host::Id;
use crate::model::{Medium, Rate, Rates};
use crate::store::repair::PodUsage;

const GIB: f64 = (1u64 << 30) as f64;
/// Monday 5 January 2026, 00:00 UTC.
const MONDAY: f64 = 1_767_571_200.0;
const HOUR: f64 = 3600.0;

fn costs() -> RescaleCosts<'static> {
    let rates = Rates { network: Rate::new(GIB / 10.0), ..Rates::default() };
    RescaleCosts { copies: 3, medium: Medium::Memory, capacity: 200.0 * GIB, rates, samples: &[] }
}

fn policy(more: serde_json::Value) -> AutoscalePolicy {
    let mut spec = json!({"minReplicas": 4, "maxReplicas": 40});
    spec.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    serde_json::from_value::<AutoscalingSpec>(spec).unwrap().policy(3).unwrap()
}

/// Follows the policy, given the GiB stored and the GiB a second of load at each time.
/// Returns each change as its start, its end and its size, and the last verdict.
fn follow(
    policy: &AutoscalePolicy,
    mut pods: u32,
    hours: f64,
    at: impl Fn(f64) -> (f64, f64),
) -> (Vec<(f64, f64, u32)>, Verdict) {
    let mut history = History::default();
    let mut changes = Vec::new();
    let mut verdict = Verdict::Stay;
    for time in (0..(hours * HOUR) as u32).step_by(10).map(f64::from) {
        let (stored, load) = at(time);
        history.push(Reading { at: MONDAY + time, stored: stored * GIB, load: load * GIB, in_doubt: false });
        verdict = policy.decide(pods, &history, costs());
        if let Verdict::Resize(to, _) = verdict {
            changes.push((time, time + costs().seconds(pods, to, stored * GIB), to));
            pods = to;
        }
    }
    (changes, verdict)
}

#[test]
fn every_grow_ends_just_before_the_pods_that_it_started_from_would_be_full() {
    let stored = |time| 100.0 + time / 10.0;
    let (changes, _) = follow(&policy(json!({})), 4, 4.0, |time| (stored(time), 0.0));
    assert!(changes.len() > 3, "{changes:?}");
    let mut pods = 4;
    let mut free_at = 0.0;
    for (start, end, to) in changes {
        let fill = stored(end) / (f64::from(pods) * 200.0);
        assert!(
            (0.66..=0.7).contains(&fill) && start >= free_at - 60.0 && to > pods,
            "{pods} to {to} at {start}: {fill}"
        );
        pods = to;
        free_at = end;
    }
}

#[test]
fn load_that_keeps_returning_before_a_shrink_would_pay_is_not_followed_down() {
    let policy = policy(json!({"targetThroughputPerPod": "1Gi"}));
    let waves = |length: f64| move |time: f64| (500.0, if time % (2.0 * length) < length { 20.0 } else { 1.0 });
    let sizes = |changes: Vec<(f64, f64, u32)>| changes.into_iter().map(|change| change.2).collect::<Vec<_>>();

    let (changes, verdict) = follow(&policy, 20, 0.99, waves(200.0));
    assert_eq!(sizes(changes), [0; 0]);
    assert!(matches!(&verdict, Verdict::SkipShrink(why) if why.contains("not shrinking to 4 pods")), "{verdict:?}");

    let (changes, _) = follow(&policy, 20, 4.0, waves(HOUR));
    let reaching_four: Vec<_> = changes.iter().filter(|change| change.2 == 4).map(|change| change.0 % HOUR).collect();
    assert!(reaching_four[0] > 600.0, "the first lull must prove itself: {changes:?}");
    assert!(reaching_four[1] <= 60.0, "the second is like the first: {changes:?}");
}

#[test]
fn a_geared_store_parks_in_a_short_lull_unless_cleanup_is_pending_and_ignores_fill() {
    let policy = policy(json!({"targetThroughputPerPod": "1Gi"}));
    let mut history = History::default();
    for time in (0..=120).step_by(10).map(f64::from) {
        history.push(Reading { at: MONDAY + time, stored: 1e6 * GIB, load: GIB, in_doubt: false });
    }
    let size = |parking: &dyn Fn(u32) -> f64| match policy.choose_gear(20, &history, parking) {
        Verdict::Resize(to, _) => to,
        _ => 20,
    };
    assert_eq!([size(&|_| 5.0), size(&|to| if to < 8 { HOUR } else { 5.0 }), size(&|_| HOUR)], [4, 8, 20]);
}

#[test]
fn scheduled_changes_end_at_their_times_in_their_zone() {
    let schedule = json!([
        {"at": "03:00", "days": ["Mon"], "minReplicas": 12},
        {"at": "06:00", "minReplicas": 0},
        {"at": "08:00", "days": ["Tue"], "minReplicas": 30},
    ]);
    let policy = policy(json!({"schedule": schedule, "timeZone": "Europe/Paris"}));
    let (changes, _) = follow(&policy, 4, 9.0, |_| (500.0, 0.0));
    assert_eq!(changes.len(), 2, "{changes:?}");
    for ((start, end, to), (hour, pods)) in changes.into_iter().zip([(2.0, 12), (5.0, 4)]) {
        assert!(to == pods && end - start > 400.0 && (0.0..=20.0).contains(&(hour * HOUR - end)), "{start} {end} {to}");
    }
}

#[test]
fn a_shrink_is_skipped_if_the_schedule_would_soon_undo_it() {
    let schedule = json!([{"at": "00:00", "minReplicas": 4}, {"at": "00:08", "minReplicas": 12}]);
    assert_eq!(follow(&policy(json!({"schedule": schedule})), 12, 1.0, |_| (500.0, 0.0)).0, []);
}

#[test]
fn the_bounds_hold_and_say_so() {
    let policy = policy(json!({"maxReplicas": 6}));
    assert_eq!(follow(&policy, 3, 0.01, |_| (0.0, 0.0)).0[0].2, 4);
    assert_eq!(follow(&policy, 9, 0.01, |_| (0.0, 0.0)).0[0].2, 6);
    let (changes, verdict) = follow(&policy, 4, 0.1, |_| (1100.0, 0.0));
    assert_eq!(changes.len(), 1);
    assert_eq!(
        verdict,
        Verdict::AtMaximum("the store holds 1.1 TiB, and is over 70% full, but maxReplicas is 6".into())
    );
}

#[test]
fn a_time_that_the_clocks_skip_still_comes_once() {
    let spec = json!({"schedule": [{"at": "02:30", "minReplicas": 9}], "timeZone": "Europe/Paris"});
    // Midnight UTC on the last Sunday of March.
    let (_, coming) = policy(spec).schedule.around(MONDAY + 83.0 * 24.0 * HOUR);
    assert_eq!(coming[..2], [(1.5 * HOUR, 9), (24.5 * HOUR, 9)]);
}

#[test]
fn neither_an_outage_nor_a_time_without_readings_is_a_lull() {
    let age = |readings: &[(f64, bool)]| {
        let mut history = History::default();
        readings.iter().for_each(|&(at, in_doubt)| history.push(Reading { at, in_doubt, ..Reading::default() }));
        history.lull(|_| true).0
    };
    assert_eq!(age(&[(0.0, false), (100.0, false), (200.0, false)]), 200.0);
    assert_eq!(age(&[(0.0, false), (100.0, true), (200.0, false), (210.0, false)]), 10.0);
    assert_eq!(age(&[(0.0, false), (HOUR, false)]), 0.0);
    assert_eq!(age(&[(0.0, false), (200.0, false), (50.0, false)]), 50.0, "the clock was set back");
}

#[test]
fn the_floor_counts_on_volumes_that_are_yet_to_come() {
    let floor = |ordinals: &[u32], stored, asked, size| {
        let state = String::new();
        let volume = Id(0);
        let like =
            PodUsage { ordinal: 0, used_bytes: 0, capacity_bytes: 100, state, live: true, volume, scrubbed_at: None };
        let pods = ordinals.iter().map(|&ordinal| PodUsage { ordinal, ..like.clone() }).collect();
        ScaleDownFloor::new(asked, size, &crate::store::repair::Usage { pods, stored, ..Default::default() }).floor
    };
    assert_eq!(floor(&[0, 1, 2, 3, 4, 5], 361, 3, 6), 5);
    assert_eq!(floor(&[0, 2, 3], 240, 3, 4), 3, "a spare stands in for pod 1");
    assert_eq!(floor(&[0, 1, 2, 3], 380, 8, 20), 8, "a grow is cut short before its pods have joined");
}
