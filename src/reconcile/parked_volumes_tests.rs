//! When parked pods are called for.

use std::time::Duration;

use super::decide::WakeReason;
use super::decide::fixture::Fixture;
use super::parked_volumes::ParkedVolumes;
use crate::host::Id;
use crate::plan::{Layout, LayoutKind};
use crate::rescale::{Journal, StoreHandle};
use crate::store::catalog::{Catalog, VolumeState};
use crate::store::fault::Fault;
use crate::store::kv::memory::Memory;
use crate::store::rpc::fake_transport::transport_from;

const ASKED: u32 = 4;

/// Nine volumes, of which four run. No agent answers.
struct Geared {
    world: Fixture,
    store: StoreHandle,
    journal: Journal,
    parked: ParkedVolumes,
}

impl Geared {
    async fn new() -> Self {
        let mut world = Fixture::at_rest(9);
        world.platform.wanted.layout = Layout::new(LayoutKind::Springfs, 9, Some(3), None, 3).ok();
        world.platform.wanted.scrub_interval = Duration::from_secs(3600);
        world.platform.size = ASKED;
        for ordinal in ASKED..9 {
            world.set(ordinal, VolumeState::Parked);
            world.roster.live.remove(&Id(ordinal.into()));
            world.platform.pods.remove(&ordinal);
        }
        let transport = transport_from(|_, _, _| async { Err(Fault::Unreachable("injected".into())) });
        let store = StoreHandle::lead(&Catalog::new(Memory::start()), transport).await.unwrap();
        let mut geared = Self { world, store, journal: Journal::default(), parked: ParkedVolumes::default() };
        assert_eq!(geared.call().await, None);
        geared
    }

    async fn call(&mut self) -> Option<(u32, WakeReason)> {
        let Self { world, store, journal, parked } = self;
        parked.call(store, journal, &world.platform, ASKED, &world.roster).await.unwrap()
    }
}

#[tokio::test(start_paused = true)]
async fn a_parked_pod_whose_claim_is_gone_or_replaced_is_woken() {
    let mut geared = Geared::new().await;
    geared.world.platform.claims.get_mut(&5).unwrap().uid = "another".into();
    assert_eq!(geared.call().await, Some((6, WakeReason::ClaimGone(5))));
    geared.world.platform.claims.remove(&6);
    assert_eq!(geared.call().await, Some((7, WakeReason::ClaimGone(6))));
}

#[tokio::test(start_paused = true)]
async fn parked_pods_cover_for_one_that_fails_and_stay_for_a_while() {
    let mut geared = Geared::new().await;
    geared.world.roster.live.remove(&Id(0));
    assert!(matches!(geared.call().await, Some((5.., WakeReason::Cover(0)))));
    geared.world.roster.live.insert(Id(0));
    assert!(geared.call().await.is_some());
    tokio::time::sleep(Duration::from_secs(60)).await;
    assert_eq!(geared.call().await, None);
}

#[tokio::test(start_paused = true)]
async fn no_pod_is_parked_before_it_is_known_which_must_cover() {
    let mut geared = Geared::new().await;
    // One more than the layout has, so that no cover can need it.
    geared.world.platform.size = 10;
    (ASKED..10).for_each(|ordinal| geared.world.join(ordinal));
    geared.world.roster.live.remove(&Id(0));
    assert_eq!(geared.call().await, Some((10, WakeReason::Cover(0))));
}

#[tokio::test(start_paused = true)]
async fn a_parked_volume_is_woken_for_its_scrub_until_one_has_succeeded() {
    let mut geared = Geared::new().await;
    geared.journal.unscrubbed.insert(Id(4), 0);
    assert_eq!(geared.call().await, Some((5, WakeReason::Scrub(4))));
    geared.world.platform.size = 5;
    geared.world.join(4);
    for _failed_scrub in 0..3 {
        assert_eq!(geared.call().await, Some((5, WakeReason::Scrub(4))));
        tokio::time::sleep(Duration::from_secs(60)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn all_are_woken_for_a_bad_copy_that_only_a_parked_one_can_replace() {
    let mut geared = Geared::new().await;
    geared.world.roster.unsound.insert(Id(1), 1);
    assert_eq!(geared.call().await, Some((u32::MAX, WakeReason::BadCopy(1))));
}
