//! The gate for parking, and changes of gear, on real agents.

use super::gate::{self, RemovalBlocked, Slot};
use super::migration::Migration;
use super::progress::{Emptied, HowEmptied, Progress};
use super::request::{Gear, Goal, MigrationRequest};
use super::survey;
use super::tests::{finish, lead};
use crate::plan::{Layout, LayoutKind};
use crate::store::agent::testing::{LARGE, Rig, content, eventually, set_state};
use crate::store::catalog::VolumeState;

/// Pods 0 and 1 have one copy of everything, and 2 and 3 the other.
fn layout() -> Layout {
    Layout::new(LayoutKind::Sierra, 4, None, None, 2).unwrap()
}

async fn geared(objects: usize) -> Rig {
    let rig = Rig::new(4, 2).await;
    rig.configure(|settings| settings.layout = Some(layout())).await;
    rig.fill(objects).await;
    rig
}

/// With one block, on pods 2 and 3.
async fn offloaded() -> Rig {
    let rig = geared(0).await;
    set_state(&rig.catalog, ..2, VolumeState::Draining).await;
    rig.settle().await;
    rig.fill(1).await;
    set_state(&rig.catalog, ..2, VolumeState::Active).await;
    rig
}

async fn ask_gate(rig: &Rig, first: u32, claim: Option<&str>) -> Result<u32, RemovalBlocked> {
    let slot = |ordinal: u32| Slot { pod: Some(ordinal.to_string()), claim: claim.map(Into::into) };
    gate::park(&lead(rig).await, first, slot).await.map(|pass| pass.pods())
}

async fn begin(rig: &Rig, layout: Layout, pods: u32, gear: Gear) -> Migration {
    let goal = Goal { pods, gear: Some(gear), ..Goal::default() };
    Migration::start(
        lead(rig).await,
        MigrationRequest { goal, copies: 2, layout: Some(layout), ..MigrationRequest::default() },
    )
}

async fn shift(rig: &Rig, pods: u32, gear: Gear) -> Progress {
    finish(begin(rig, layout(), pods, gear).await).await
}

async fn park(rig: &mut Rig) {
    rig.fence(2).await;
    assert_eq!(ask_gate(rig, 2, Some("claim")).await.unwrap(), 2);
    rig.stop(2).await;
    rig.stop(3).await;
}

async fn wake(rig: &mut Rig) {
    rig.configure(|settings| settings.ceiling = 4).await;
    rig.start(2).await.unwrap();
    rig.start(3).await.unwrap();
    set_state(&rig.catalog, 2.., VolumeState::Active).await;
    rig.settle().await;
}

#[tokio::test]
async fn the_gate_parks_only_fenced_pods_that_keep_their_claims_and_their_copies() {
    let mut rig = geared(1).await;
    assert!(matches!(ask_gate(&rig, 2, Some("claim")).await, Err(RemovalBlocked::NotFenced(2))));
    rig.configure(|settings| settings.ceiling = 2).await;
    assert!(matches!(ask_gate(&rig, 2, Some("claim")).await, Err(RemovalBlocked::NotFenced(2 | 3))));
    rig.fence(2).await;
    assert!(matches!(ask_gate(&rig, 2, None).await, Err(RemovalBlocked::NoClaim(_))));
    let (block, holders) = rig.locate("0").await;
    for holder in holders {
        std::fs::remove_file(rig.file(holder, block)).unwrap();
        assert!(matches!(ask_gate(&rig, 2, Some("claim")).await, Err(RemovalBlocked::TooFewCopies { good: 1, .. })));
    }
    rig.stop(3).await;
    assert!(matches!(ask_gate(&rig, 2, Some("claim")).await, Err(RemovalBlocked::Silent(3, _))));
    assert_eq!(rig.catalog.roster().await.unwrap().unparked().count(), 4);

    rig.start(3).await.unwrap();
    park(&mut rig).await;
    assert_eq!(ask_gate(&rig, 2, Some("claim")).await.unwrap(), 2, "a parking that was cut short can end");
    assert!(matches!(ask_gate(&rig, 2, Some("another")).await, Err(RemovalBlocked::NoClaim(_))));
    let findings = rig.fsck().await;
    assert_eq!((findings.is_healthy(), findings.good_copies, findings.parked_copies), (true, 1, 1));
}

#[tokio::test]
async fn a_block_with_no_copy_below_shuts_the_gate_until_one_copy_has_moved() {
    let rig = offloaded().await;
    rig.fence(2).await;
    assert!(matches!(ask_gate(&rig, 2, Some("claim")).await, Err(RemovalBlocked::Offline(_))));
    let progress = shift(&rig, 2, Gear::Park).await;
    assert_eq!(
        (progress.bytes_moved >> 10, progress.emptied),
        (260, Some(Emptied { first: 2, how: HowEmptied::ForParking }))
    );
    assert_eq!(ask_gate(&rig, 2, Some("claim")).await.unwrap(), 2);
}

#[tokio::test]
async fn woken_pods_get_what_was_written_for_them_and_drop_what_was_deleted() {
    let mut rig = geared(6).await;
    park(&mut rig).await;
    rig.delete("0").await;
    rig.put("1", LARGE + 1).await.unwrap();
    assert_eq!(rig.locate("1").await.1, [0, 1]);
    eventually("the old blocks have ended", async || rig.blocks().await.len() == 5).await;

    wake(&mut rig).await;
    assert!(rig.get(3, "0").await.is_err());
    assert_eq!(rig.get(3, "1").await.unwrap(), content("1", LARGE + 1));
    let roster = rig.catalog.roster().await.unwrap();
    let request = MigrationRequest { copies: 2, ..MigrationRequest::default() };
    let log = survey::displaced_inventory(&lead(&rig).await, &roster, &request, &layout(), 4).await.unwrap().unwrap();
    assert_eq!(log.snapshot.blocks.len(), 1, "the other blocks are not looked up");

    assert_eq!(shift(&rig, 4, Gear::Reintegrate(4)).await.bytes_moved >> 10, 260);
    let (block, holders) = rig.locate("1").await;
    assert_eq!(holders, layout().home(block)[..]);
    eventually("only listed copies are left", async || rig.files() == 10).await;
}

#[tokio::test]
async fn a_bad_copy_that_is_alone_online_asks_for_the_parked_ones() {
    let mut rig = geared(1).await;
    park(&mut rig).await;
    let (block, holders) = rig.locate("0").await;
    rig.damage(holders[0], block);
    assert!(rig.get(0, "0").await.is_err() && !rig.fsck().await.is_healthy());
    let bad = rig.volume(holders[0]);
    eventually("the volume is noted", async || rig.catalog.roster().await.unwrap().unsound.contains_key(&bad)).await;

    wake(&mut rig).await;
    crate::store::repair::scrub_volume(&rig.catalog, &rig.peers, &lead(&rig).await.blocks, bad).await.unwrap();
    assert_eq!(rig.fsck().await.good_copies, 2);
}

#[tokio::test]
async fn a_bad_copy_that_parking_has_to_move_asks_for_the_parked_ones() {
    let mut rig = offloaded().await;
    rig.fence(3).await;
    ask_gate(&rig, 3, Some("claim")).await.unwrap();
    rig.stop(3).await;
    rig.damage(2, rig.locate("0").await.0);
    rig.fence(2).await;
    let _parking = begin(&rig, layout(), 2, Gear::Park).await;
    let bad = rig.volume(2);
    eventually("the volume is noted", async || rig.catalog.roster().await.unwrap().unsound.contains_key(&bad)).await;
}

#[tokio::test]
async fn writes_pass_over_full_primaries_and_leave_no_stray_copies_to_take_up_room() {
    // Three blocks fill a volume, so the primaries are full before the last write.
    let rig = Rig::with_size(9, 2, 1 << 20).await;
    rig.configure(|settings| settings.layout = Some(Layout::new(LayoutKind::Rabbit, 9, Some(3), None, 2).unwrap()))
        .await;
    for objects in 1..=12 {
        rig.put(&objects.to_string(), LARGE).await.unwrap();
        assert_eq!(rig.files(), 2 * objects);
    }
}

#[tokio::test]
async fn first_copies_stay_within_the_offload_set_and_come_back_before_parking() {
    let rig = Rig::new(8, 2).await;
    let layout = Layout::new(LayoutKind::Springfs, 8, Some(2), None, 2).unwrap();
    rig.configure(|settings| settings.layout = Some(layout.clone())).await;
    rig.catalog.set_offload(layout.offload_set(3.5, 1.0, 8)).await.unwrap();
    rig.settle().await;
    rig.fill(24).await;
    let mut offloaded = 0;
    for key in 0..24 {
        let holders = rig.locate(&key.to_string()).await.1;
        assert!(holders[0] < 4 && holders[1] >= 4, "{holders:?}");
        offloaded += u64::from(holders[0] >= 2);
    }
    assert!(offloaded > 0);

    rig.fence(2).await;
    assert!(matches!(ask_gate(&rig, 2, Some("claim")).await, Err(RemovalBlocked::Offline(_))));
    assert_eq!(finish(begin(&rig, layout, 2, Gear::Park).await).await.bytes_moved >> 10, offloaded * 260);
    assert_eq!(ask_gate(&rig, 2, Some("claim")).await.unwrap(), 2);
}
