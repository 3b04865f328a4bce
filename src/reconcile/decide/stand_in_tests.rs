//! Stories for `decide` about pods that never joined. Such a pod goes only once a stand-in record names it, since the
//! gate then retires that record, and the pod can no longer join.

use super::fixture::Fixture;
use super::step::{Reason, Step};
use crate::host::Id;
use crate::model::Medium;
use crate::store::catalog::VolumeRecord;
use crate::store::catalog::VolumeState::Retired;

/// Pod 4 has not joined.
fn with_unknown_pod() -> Fixture {
    let mut world = Fixture::at_rest(5);
    world.roster.volumes.remove(&Id(4));
    world.roster.live.remove(&Id(4));
    world
}

fn has_stand_in(world: &Fixture) -> bool {
    world.roster.volumes.values().any(|volume| volume.is_stand_in() && volume.pod == "pod-4")
}

#[test]
fn a_pod_that_never_joined_gets_a_stand_in_before_it_is_replaced() {
    let mut world = with_unknown_pod();
    world.platform.wanted.medium = Medium::Memory;
    world.pod(4).outdated = true;
    assert!(matches!(world.next(), Step::Vacate(action) if action.ordinal == 4));
    assert!(has_stand_in(&world));
}

#[test]
fn a_pod_that_never_joined_gets_a_stand_in_before_it_is_released() {
    let mut world = with_unknown_pod();
    world.platform.wanted.pods = 4;
    world.pod(4).scheduled = false;
    assert_eq!(world.next(), Step::Release { pods: 4 });
    assert!(has_stand_in(&world));
}

#[test]
fn a_claim_that_no_record_names_goes_only_with_a_released_stand_in_that_had_none() {
    let deletes_claim = |is_stand_in: bool, claim: Option<&str>, in_place| {
        let mut world = Fixture::at_rest(5);
        (world.platform.size, world.platform.wanted.pods) = (4, 4);
        if is_stand_in {
            world.roster.volumes.get_mut(&Id(4)).unwrap().value = VolumeRecord::stand_in(4, "pod-4".into(), None);
        }
        world.set(4, Retired { claim: claim.map(Into::into), in_place });
        world.next() == Step::DeleteClaim { ordinal: 4 }
    };
    assert!(deletes_claim(true, None, false));
    assert!(!deletes_claim(false, None, false));
    assert!(!deletes_claim(true, Some("an earlier claim"), false));
    assert!(!deletes_claim(true, None, true));
}

#[test]
fn a_replaced_pod_is_released_only_once_its_old_claim_has_gone_and_then_with_a_stand_in() {
    let mut world = Fixture::at_rest(5);
    world.platform.wanted.pods = 4;
    world.set(4, Retired { claim: Some("claim-4".into()), in_place: true });
    world.roster.live.remove(&Id(4));
    world.platform.pods.remove(&4);
    world.platform.claims.get_mut(&4).unwrap().terminating = true;
    assert_eq!(world.next(), Step::Wait(Reason::OldPodOrClaim { ordinal: 4 }));

    world.platform.claims.remove(&4);
    assert_eq!(world.next(), Step::Release { pods: 4 });
    assert!(world.roster.volumes.values().any(|volume| volume.is_stand_in()));
}
