//! Stories for `decide` about evictions, spare pods and rolls.

use std::time::Duration;

use super::action::{Cause, PodAction};
use super::fixture::{Fixture, ids};
use super::step::{Reason, Step};
use super::successors::empty_pod;
use crate::api::OnDrain;
use crate::host::Id;
use crate::model::Medium;
use crate::reconcile::platform::{ObservedPod, Tie};
use crate::rescale::{Roll, Turn};
use crate::store::catalog::VolumeState::Retired;

fn eviction(ordinal: u32) -> PodAction {
    PodAction { ordinal, cause: Cause::NodeDrained, keeps_volume: true, is_down: false }
}

impl Fixture {
    /// What `kubectl drain` does.
    fn drain(&mut self, ordinal: u32) {
        self.platform.hears_evictions = true;
        self.pod(ordinal).node.is_leaving = true;
        self.pod(ordinal).eviction_asked = Some(Duration::ZERO);
    }

    /// The ordinal that is being emptied.
    fn emptying(&mut self) -> Option<u32> {
        if let Step::Migrate(goal, _) = self.next() { goal.vacate } else { None }
    }
}

fn restarting(pods: u32) -> Fixture {
    let mut world = Fixture::at_rest(pods);
    world.platform.wanted.maintenance.on_drain = Some(OnDrain::Restart);
    world.platform.hears_evictions = true;
    world
}

#[test]
fn a_drain_restarts_a_pod_only_where_its_volume_is_expected_back() {
    type Change = fn(&mut Fixture);
    let restart: Change = |world| world.platform.wanted.maintenance.on_drain = Some(OnDrain::Restart);
    let moving: Change = |world| world.platform.wanted.maintenance.on_drain = Some(OnDrain::Move);
    let free: Change = |world| world.platform.claims.get_mut(&1).unwrap().tie = Tie::Free;
    let rebooting: Change = |world| world.pod(1).node.is_rebooting = true;
    let removed: Change = |world| world.pod(1).node.is_being_removed = true;
    let memory: Change = |world| world.platform.wanted.medium = Medium::Memory;
    let one_copy: Change = |world| {
        world.platform.wanted.copies = 1;
        world.roster.settings.as_mut().unwrap().value.copies = 1;
    };
    let cases: [(&[Change], bool); 10] = [
        (&[], false),
        (&[restart], true),
        (&[free], true),
        (&[rebooting], true),
        (&[free, removed], true),
        (&[restart, removed], false),
        (&[moving, free], false),
        (&[moving, rebooting], false),
        (&[restart, memory], false),
        (&[restart, one_copy], false),
    ];
    for (case, (changes, restarts)) in cases.into_iter().enumerate() {
        let mut world = Fixture::at_rest(5);
        changes.iter().for_each(|change| change(&mut world));
        world.drain(1);
        let expected = if restarts { Step::AllowEviction(eviction(1)) } else { Step::Grow { pods: 6 } };
        assert_eq!(world.next(), expected, "case {case}");
    }
}

#[test]
fn a_cordon_alone_restarts_nothing_unless_evictions_go_unheard() {
    let mut world = restarting(5);
    world.upgrade();
    (0..5).for_each(|ordinal| world.pod(ordinal).node.is_leaving = true);
    assert_eq!(world.next(), Step::Rest, "a pod could not come back to a cordoned node");
    world.platform.hears_evictions = false;
    assert_eq!(world.next(), Step::AllowEviction(eviction(4)));
    world.pod(4).is_evictable = true;
    assert_eq!(world.next(), Step::Wait(Reason::Eviction { ordinal: 4 }));
    world.platform.claims.get_mut(&4).unwrap().tie = Tie::Free;
    assert_eq!(world.next(), Step::Restart(eviction(4)), "the drain may be waiting for another pod");
}

#[test]
fn one_pod_at_a_time_may_be_evicted_and_only_while_nothing_is_amiss() {
    let allowed = || {
        let mut world = restarting(5);
        world.drain(1);
        world.pod(1).is_evictable = true;
        world.drain(3);
        assert_eq!(world.next(), Step::Wait(Reason::Eviction { ordinal: 1 }));
        world
    };
    let troubles: [fn(&mut Fixture); 7] = [
        |world| _ = world.roster.failing.insert(Id(2)),
        |world| _ = world.roster.live.remove(&Id(2)),
        |world| world.pod(2).terminating = true,
        |world| world.roster.short = Some(1),
        |world| world.lacks_copies = true,
        |world| world.platform.wanted.paused = true,
        |world| world.pod(1).eviction_asked = Some(Duration::from_secs(600)),
    ];
    for trouble in troubles {
        let mut world = allowed();
        trouble(&mut world);
        assert_eq!(world.next(), Step::ForbidEviction { ordinal: 1 });
    }
}

#[test]
fn a_failing_disk_is_replaced_before_any_pod_is_evicted_with_its_data() {
    let mut world = restarting(6);
    world.drain(1);
    world.roster.failing.insert(Id(2));
    assert_eq!(world.emptying(), Some(2));
}

#[test]
fn an_eviction_empties_a_pod_on_an_unmarked_node_even_after_its_asker_has_given_up() {
    let mut world = Fixture::at_rest(5);
    world.pod(1).eviction_asked = Some(Duration::from_secs(600));
    world.add_spare();
    assert_eq!(world.emptying(), Some(1));
    world.pod(1).eviction_asked = Some(Duration::from_secs(3600));
    assert_eq!((world.next(), world.fenced()), (Step::CheckFit { pods: 5 }, vec![]));
}

#[test]
fn of_many_marked_nodes_the_one_that_is_drained_comes_first() {
    let mut world = Fixture::at_rest(5);
    (0..5).for_each(|ordinal| world.pod(ordinal).node.is_leaving = true);
    world.add_spare();
    assert_eq!(world.emptying(), Some(4));
    world.drain(2);
    assert_eq!((world.emptying(), world.fenced()), (Some(2), ids(2..3)));
}

#[test]
fn no_volume_is_given_up_until_a_spare_runs_on_a_node_that_stays() {
    let mut world = Fixture::at_rest(5);
    world.drain(1);
    assert_eq!(world.next(), Step::Grow { pods: 6 });
    world.platform.size = 6;
    world.platform.pods.insert(5, ObservedPod::default());
    world.roll = Some(Roll { lacks_spare: true, ..Roll::default() });
    assert_eq!((world.next(), world.fenced()), (Step::Wait(Reason::NotJoined { ordinal: 5, problem: None }), vec![]));
    // Each spare's node is drained in its turn, until there are 2r + 1 of them.
    let most = 5 + 2 * world.platform.wanted.copies + 1;
    for size in 6..=most {
        world.platform.size = size;
        world.join(size - 1);
        world.pod(size - 1).node.is_leaving = true;
        assert_eq!(
            (world.next() == Step::Grow { pods: size + 1 }, world.fenced()),
            (size < most, vec![]),
            "{size} pods"
        );
    }
}

#[test]
fn a_roll_does_without_a_spare_only_if_its_pods_ask_for_what_they_had() {
    for needs_other_place in [false, true] {
        let mut world = Fixture::at_rest(5);
        world.platform.wanted.medium = Medium::Memory;
        world.upgrade();
        world.platform.pods.values_mut().for_each(|pod| pod.needs_other_place = needs_other_place);
        world.roll = Some(Roll { lacks_spare: true, ..Roll::default() });
        assert_eq!(world.emptying(), (!needs_other_place).then_some(4));
    }
}

#[test]
fn a_pod_that_could_not_come_back_to_its_volume_is_not_restarted() {
    let mut world = Fixture::at_rest(5);
    world.upgrade();
    world.platform.pods.values_mut().for_each(|pod| pod.is_misplaced = true);
    assert_eq!(world.next(), Step::Grow { pods: 6 });
}

#[test]
fn with_a_deadline_a_drain_waits_only_for_enough_pods_that_stay() {
    let notice = |pods| {
        let mut world = Fixture::at_rest(5);
        world.platform.wanted.options.deadline = Some(Duration::from_secs(30));
        (0..pods).for_each(|ordinal| world.drain(ordinal));
        world
    };
    assert_eq!(notice(2).emptying(), Some(1));
    assert_eq!(notice(4).next(), Step::Grow { pods: 7 });
}

#[test]
fn with_a_deadline_a_spare_whose_own_node_is_drained_is_followed_by_another() {
    let mut world = Fixture::at_rest(5);
    world.platform.wanted.options.deadline = Some(Duration::from_secs(30));
    (0..3).for_each(|ordinal| world.drain(ordinal));
    world.add_spare();
    world.drain(5);
    assert_eq!(world.next(), Step::Grow { pods: 7 });
}

#[test]
fn a_spare_makes_way_for_a_successor_that_finds_no_other_node() {
    let mut world = Fixture::at_rest(5);
    world.drain(1);
    world.add_spare();
    assert_eq!(world.emptying(), Some(1));
    world.set(1, Retired { claim: None, in_place: true });
    world.platform.claims.remove(&1);
    world.platform.pods.insert(1, ObservedPod::default());
    assert_eq!(world.next(), Step::Wait(Reason::NotJoined { ordinal: 1, problem: None }));
    world.overdue.unplaced = vec![1];
    assert_eq!(world.next(), Step::CheckFit { pods: 5 });
}

#[test]
fn a_roll_empties_each_pod_into_the_last_new_one_and_takes_one_of_its_zone() {
    let mut world = Fixture::at_rest(4);
    (0..4).for_each(|ordinal| world.pod(ordinal).node.is_leaving = true);
    world.roll = Some(Roll { turns: (0..4).map(|ordinal| (ordinal, Turn::default())).collect(), ..Roll::default() });
    world.add_spare();
    [1, 4].into_iter().for_each(|ordinal| world.pod(ordinal).node.zone = Some("b".into()));
    assert_eq!((world.emptying(), empty_pod(world.input())), (Some(1), Some(4)));
    world.roll.as_mut().unwrap().last_replaced = Some(1);
    assert_eq!(empty_pod(world.input()), Some(1));
}

#[test]
fn a_pod_is_restarted_for_a_larger_claim_only_once_that_has_grown() {
    let mut world = Fixture::at_rest(4);
    world.upgrade();
    world.platform.claims.get_mut(&3).unwrap().expanding = true;
    assert_eq!(world.next(), Step::Wait(Reason::Expansion { ordinal: 3 }));
}
