//! Stories for `decide` about rescales. Names refer to the rows of `docs/failure-modes.md`.

use super::fixture::{Fixture, even_out, ids, migrate, retired};
use super::input::FitCheck;
use super::step::{Reason, Step};
use crate::api::BalanceGoal;
use crate::host::Id;
use crate::plan::{Band, DoesNotFit};
use crate::reconcile::platform::ObservedPod;
use crate::rescale::Goal;
use crate::store::catalog::VolumeState::{Absent, Lost, Retired};

#[test]
fn a_shrink_fences_all_leaving_pods_and_releases_each_when_it_is_empty() {
    let mut world = Fixture::draining(6, 4);
    assert_eq!(world.fenced(), ids(4..6));
    world.empty_from = Some(5);
    assert_eq!(world.next(), Step::Release { pods: 5 });
    world.set(5, retired(5));
    world.platform.size = 5;
    assert_eq!(world.next(), Step::DeleteClaim { ordinal: 5 });
    world.platform.claims.get_mut(&5).unwrap().terminating = true;
    assert_eq!(world.next(), migrate(4));
}

#[test]
fn o2_a_silent_pod_is_waited_for() {
    let mut world = Fixture::draining(6, 4);
    world.roster.live.remove(&Id(5));
    assert_eq!(world.next(), Step::Wait(Reason::Silent { ordinal: 5, problem: None }));
}

#[test]
fn o5_a_new_size_lifts_the_fences_at_once_and_ends_with_an_even_fill() {
    let mut world = Fixture::draining(6, 4);
    world.platform.wanted.pods = 8;
    assert_eq!((world.next(), world.fenced()), (Step::Grow { pods: 8 }, vec![]));

    let mut world = Fixture::draining(6, 4);
    world.platform.wanted.pods = 6;
    assert_eq!((world.next(), world.fenced()), (even_out(6), vec![]));
    assert!(world.rescale.unwrap().even_out);
}

#[test]
fn o6_a_shrink_that_does_not_fit_fences_nothing_and_is_looked_at_again() {
    let mut world = Fixture::at_rest(6);
    world.platform.wanted.pods = 3;
    assert_eq!((world.next(), world.fenced()), (Step::CheckFit { pods: 3 }, vec![]));
    let why = DoesNotFit::TooFewPods { pods: 3, copies: 3 };
    world.fit = FitCheck::Refused { why: why.clone(), is_stale: false };
    assert_eq!((world.next(), world.fenced()), (Step::Rest, vec![]));
    world.fit = FitCheck::Refused { why, is_stale: true };
    assert!(matches!(world.next(), Step::CheckFit { .. }));
    world.platform.wanted.pods = 6;
    assert_eq!((world.next(), world.rescale), (Step::Rest, None));
}

#[test]
fn o7_a_grow_waits_for_its_pods_to_join_and_then_goes_on() {
    let mut world = Fixture::at_rest(4);
    world.platform.wanted.pods = 5;
    assert_eq!(world.next(), Step::Grow { pods: 5 });
    world.platform.size = 5;
    world.platform.pods.insert(4, ObservedPod { scheduled: true, ready: true, ..ObservedPod::default() });
    assert_eq!(world.next(), Step::Wait(Reason::NotJoined { ordinal: 4, problem: None }));
    world.join(4);
    assert_eq!(world.next(), even_out(5));
}

#[test]
fn a_grow_that_is_called_off_gives_up_a_pod_with_no_node_but_not_one_that_may_have_run() {
    let mut world = Fixture::at_rest(4);
    world.platform.size = 5;
    world.platform.pods.insert(4, ObservedPod { scheduled: true, ..ObservedPod::default() });
    assert!(matches!(world.next(), Step::Wait(Reason::NotJoined { ordinal: 4, .. })));
    world.platform.pods.insert(4, ObservedPod::default());
    assert_eq!(world.next(), Step::Release { pods: 4 });
}

#[test]
fn o8_o10_a_release_that_has_begun_is_finished_before_its_ordinal_is_used_again() {
    let mut world = Fixture::draining(6, 5);
    world.set(5, retired(5));
    world.platform.wanted.pods = 8;
    assert_eq!(world.next(), Step::Release { pods: 5 });
    world.platform.size = 5;
    assert_eq!(world.next(), Step::DeleteClaim { ordinal: 5 });
    world.platform.claims.get_mut(&5).unwrap().terminating = true;
    assert_eq!(world.next(), Step::Wait(Reason::OldPodOrClaim { ordinal: 5 }));
    world.platform.claims.remove(&5);
    assert_eq!(world.next(), Step::Wait(Reason::OldPodOrClaim { ordinal: 5 }));
    world.platform.pods.remove(&5);
    assert_eq!(world.next(), Step::Grow { pods: 8 });
}

#[test]
fn o9_only_the_very_claim_that_passed_the_gate_is_deleted() {
    let mut world = Fixture::at_rest(6);
    world.platform.size = 5;
    world.platform.wanted.pods = 5;
    world.set(5, Retired { claim: Some("an earlier claim".into()), in_place: false });
    assert_eq!(world.next(), Step::Rest);
    world.platform.claims.get_mut(&5).unwrap().bound = false;
    assert_eq!(world.next(), Step::DeleteClaim { ordinal: 5 }, "it never had a volume");
}

#[test]
fn pods_that_were_removed_by_hand_are_brought_back() {
    let mut world = Fixture::at_rest(6);
    world.platform.size = 4;
    world.platform.wanted.pods = 4;
    assert_eq!(world.next(), Step::Grow { pods: 6 });
}

#[test]
fn a_lost_volume_is_repaired_for_before_any_pod_goes() {
    let mut world = Fixture::draining(5, 4);
    world.empty_from = Some(4);
    let mut lost = world.roster.volumes[&Id(1)].clone();
    lost.value.state = Lost;
    world.roster.volumes.insert(Id(99), lost);
    assert_eq!(world.next(), migrate(4));
    world.set(4, retired(4));
    assert_eq!(world.next(), Step::Release { pods: 4 }, "it has passed the gate, and a spare may need its ordinal");
}

/// Pod 4 joined as the gate opened for the pods from 3 up.
fn half_released() -> Fixture {
    let mut world = Fixture::draining(5, 3);
    world.set(3, retired(3));
    assert_eq!(world.next(), migrate(3));
    world
}

#[test]
fn a_pod_that_is_half_released_is_not_replaced_for_its_old_template() {
    let mut world = half_released();
    world.platform.pods.get_mut(&3).unwrap().outdated = true;
    assert_eq!(world.next(), migrate(3));
}

#[test]
fn a_release_that_cannot_end_during_a_repair_gives_its_ordinal_a_new_pod() {
    let mut world = half_released();
    world.set(0, Lost);
    world.roster.live.remove(&Id(0));
    assert_eq!(world.next(), Step::KeepOrdinal(Id(3)));
    world.set(3, Retired { claim: Some("claim-3".into()), in_place: true });
    assert_eq!(world.next(), Step::DeleteClaim { ordinal: 3 });
    assert!(world.roster.settings.unwrap().ceiling > 3, "the repair may use the new pod");

    let mut world = half_released();
    world.roster.failing.insert(Id(0));
    assert_eq!(world.next(), Step::KeepOrdinal(Id(3)));
}

#[test]
fn a_retired_claim_stays_while_a_later_volume_on_it_may_have_a_last_copy() {
    let mut world = Fixture::at_rest(5);
    let mut successor = world.roster.volumes[&Id(3)].clone();
    successor.value.state = Lost;
    world.roster.volumes.insert(Id(30), successor);
    world.set(3, Retired { claim: Some("claim-3".into()), in_place: true });
    assert_eq!(world.next(), migrate(5));
    world.roster.volumes.get_mut(&Id(30)).unwrap().value.state = Absent;
    assert_eq!(world.next(), Step::DeleteClaim { ordinal: 3 });
}

#[test]
fn a_grow_that_got_only_some_of_its_pods_can_be_called_off() {
    let mut world = Fixture::at_rest(4);
    world.platform.size = 6;
    world.platform.pods.insert(4, ObservedPod::default());
    world.join(5);
    assert!(matches!(world.next(), Step::CheckFit { .. }));
    world.fit = FitCheck::Fits;
    assert_eq!(world.next(), migrate(4));
    world.empty_from = Some(5);
    assert_eq!(world.next(), Step::Release { pods: 4 });
}

#[test]
fn a_drain_is_evened_out_even_if_a_refused_goal_came_between() {
    let mut world = Fixture::draining(6, 4);
    world.platform.wanted.pods = 3;
    assert!(matches!(world.next(), Step::CheckFit { .. }));
    world.platform.wanted.pods = 6;
    assert_eq!(world.next(), even_out(6));
}

#[test]
fn a_balance_runs_only_when_there_is_nothing_else_to_do() {
    let balance = Some(BalanceGoal { band: Band { threshold: 10.0, at_once: 5 }, request: None });
    let mut world = Fixture { balance, ..Fixture::at_rest(6) };
    assert_eq!(world.next(), Step::Migrate(Goal { pods: 6, balance, ..Goal::default() }, None));
    world.roster.live.remove(&Id(1));
    assert!(matches!(world.next(), Step::Wait(Reason::Silent { .. })));
    assert_eq!(Fixture { balance, ..Fixture::draining(6, 4) }.next(), migrate(4));
}

#[test]
fn after_an_early_release_no_more_pods_go_until_the_copies_are_back() {
    let mut world = Fixture::draining(6, 4);
    world.roster.short = Some(1);
    world.set(5, retired(5));
    world.empty_from = Some(4);
    assert_eq!(world.next(), Step::Release { pods: 5 });
    world.platform.size = 5;
    world.platform.claims.remove(&5);
    world.platform.pods.remove(&5);
    assert_eq!(world.next(), migrate(4));
    world.roster.short = None;
    assert_eq!(world.next(), Step::Release { pods: 4 });
}
