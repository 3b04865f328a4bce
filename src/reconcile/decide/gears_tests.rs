//! Stories about `decide` in a geared store.

use super::fixture::{Fixture, ids, migrate};
use super::input::{FitCheck, WakeReason};
use super::step::{Reason, Step};
use crate::host::Id;
use crate::plan::{Layout, LayoutKind};
use crate::reconcile::platform::ObservedPod;
use crate::rescale::{Gear, Goal};
use crate::store::catalog::VolumeState::{Lost, Parked, Retired};

fn shifting(pods: u32, gear: Gear) -> Step {
    Step::Migrate(Goal { pods, even_out: gear != Gear::Park, gear: Some(gear), ..Goal::default() }, None)
}

fn lay_out(world: &mut Fixture, full: u32) {
    world.platform.wanted.layout = Layout::new(LayoutKind::Springfs, full, Some(3), None, 3).ok();
}

/// Nine volumes, of which four run.
fn parked() -> Fixture {
    let mut world = Fixture::at_rest(9);
    lay_out(&mut world, 9);
    world.platform.wanted.pods = 4;
    assert_eq!((world.next(), world.fenced()), (shifting(4, Gear::Park), ids(4..9)));
    world.empty_from = Some(4);
    world.parkable = true;
    assert_eq!(world.next(), Step::Park { pods: 4 });
    for ordinal in 4..9 {
        world.roster.volumes.get_mut(&Id(ordinal)).unwrap().value.state = Parked;
        world.roster.live.remove(&Id(ordinal));
        world.platform.pods.remove(&(ordinal as u32));
    }
    world.platform.size = 4;
    assert_eq!(world.next(), Step::Rest, "their claims and records stay");
    world
}

#[test]
fn a_shift_up_waits_for_its_pods_and_then_brings_their_blocks() {
    let mut world = parked();
    world.platform.wanted.pods = 6;
    assert_eq!(world.next(), Step::Grow { pods: 6 });
    world.platform.size = 6;
    assert_eq!(world.next(), Step::Wait(Reason::NotJoined { ordinal: 4, problem: None }));
    assert_eq!(world.fenced(), ids(4..9), "the fence stands until the agent is back");
    (4..6).for_each(|ordinal| world.join(ordinal));
    assert_eq!(world.next(), shifting(6, Gear::Reintegrate(6)));
}

#[test]
fn pods_that_never_woke_are_parked_again_without_them() {
    let mut world = parked();
    world.platform.wanted.pods = 9;
    world.platform.size = 9;
    assert!(matches!(world.next(), Step::Wait(_)));
    world.platform.wanted.pods = 3;
    assert_eq!(world.next(), shifting(3, Gear::Park));
}

#[test]
fn pods_that_are_called_for_get_no_blocks() {
    let mut world = parked();
    world.called = Some((6, WakeReason::Scrub(5)));
    assert_eq!(world.next(), Step::Grow { pods: 6 });
    world.platform.size = 6;
    (4..6).for_each(|ordinal| world.join(ordinal));
    assert_eq!(world.next(), shifting(6, Gear::Reintegrate(4)));
}

#[test]
fn all_wake_for_a_repair_a_restart_a_smaller_full_size_and_the_default_layout() {
    let changes: [fn(&mut Fixture); 4] = [
        |world| world.set(1, Lost),
        |world| world.pod(0).outdated = true,
        |world| lay_out(world, 7),
        |world| world.platform.wanted.layout = None,
    ];
    for change in changes {
        let mut world = parked();
        change(&mut world);
        assert_eq!(world.next(), Step::Grow { pods: 9 });
    }
}

#[test]
fn volumes_above_the_full_size_are_emptied() {
    let mut world = Fixture::at_rest(9);
    lay_out(&mut world, 7);
    world.platform.wanted.pods = 4;
    assert_eq!(world.next(), Step::CheckFit { pods: 7 });
    world.fit = FitCheck::Fits;
    assert_eq!(world.next(), migrate(7));
}

#[test]
fn pods_are_released_if_the_model_chose_to_migrate() {
    let mut world = Fixture::at_rest(9);
    lay_out(&mut world, 9);
    world.platform.wanted.pods = 8;
    assert_eq!(world.next(), shifting(8, Gear::Park));
    world.empty_from = Some(8);
    assert_eq!(world.next(), Step::Release { pods: 8 });
}

#[test]
fn a_claim_that_is_stuck_keeps_only_the_pods_from_there_up_asleep() {
    let mut world = parked();
    world.platform.claims.get_mut(&8).unwrap().terminating = true;
    world.set(1, Lost);
    assert_eq!(world.next(), Step::Grow { pods: 8 });
}

#[test]
fn a_replacement_that_cannot_start_keeps_nobody_awake() {
    let mut world = Fixture::at_rest(9);
    lay_out(&mut world, 9);
    world.platform.wanted.pods = 4;
    world.set(5, Retired { claim: Some("claim-5".into()), in_place: true });
    world.platform.claims.remove(&5);
    *world.pod(5) = ObservedPod { uid: "pending".into(), ..ObservedPod::default() };
    assert_eq!(world.next(), shifting(4, Gear::Park));
}

#[test]
fn a_pod_that_was_parked_before_it_joined_is_deleted_from_a_dead_node() {
    let mut world = parked();
    world.platform.pods.insert(8, ObservedPod { scheduled: true, terminating: true, ..ObservedPod::default() });
    world.pod(8).node.is_down = true;
    assert_eq!(world.next(), Step::Rest, "a pod with a volume is woken, and then given up");
    world.roster.volumes.remove(&Id(8));
    assert_eq!(world.next(), Step::DeletePod { ordinal: 8 });
}
