//! The sweep removes files, so these are about what it must leave.

use std::sync::Arc;

use super::testing::{LARGE, Rig, content, eventually, set_state};
use super::workers::block_garbage;
use crate::host::{BlockId, Id};
use crate::store::catalog::{Relocation, Settings, Versioned, VolumeState};
use crate::store::kv::Batch;
use crate::store::kv::Operation::DeletePrefix;
use crate::store::volume::{self, Volume, frame};

/// Sweeps run one after another, so all that had begun have ended when a later one deletes something.
pub async fn await_sweeps(volume: &Arc<Volume>) {
    for garbage in [Id::random(), Id::random()] {
        let frames = frame::framed_for_tests(garbage, volume::FIRST_OFFSET, b"x");
        volume.append(garbage, volume::FIRST_OFFSET, &frames, false).unwrap();
        volume.suspect(&[garbage]);
        eventually("a later sweep has ended", async || volume.len_of(garbage).is_none()).await;
    }
}

/// As a stray `etcdctl del` would.
pub async fn lose_records(rig: &Rig, prefix: &str) {
    rig.catalog.kv().commit(Batch::default().apply(DeletePrefix(prefix.into()))).await.unwrap();
}

/// The block of `key` is listed on pod 0 alone, which has stopped. Pod 1 has a copy too.
async fn with_a_stray_copy() -> (Rig, BlockId, Arc<Volume>) {
    let mut rig = Rig::new(1, 1).await;
    rig.put("key", LARGE).await.unwrap();
    rig.start(1).await.unwrap();
    let (id, block) = rig.blocks().await.pop_first().unwrap();
    rig.peers.pull(rig.volume(1), id, block.len, rig.volume(0)).await.unwrap();
    rig.stop(0).await;
    let volume = rig.agents[&1].service.volume.clone();
    (rig, id, volume)
}

#[tokio::test]
async fn a_stray_copy_stays_until_a_listed_one_answers_again() {
    let (mut rig, block, volume) = with_a_stray_copy().await;
    volume.suspect(&[block]);
    await_sweeps(&volume).await;
    assert!(rig.file(1, block).exists());
    assert_eq!(rig.locate("key").await.1, [0]);
    assert!(volume.is_suspect(block), "a later sweep must look at it again");

    rig.start(0).await.unwrap();
    volume.suspect(&[block]);
    eventually("it is swept", async || volume.len_of(block).is_none()).await;
}

#[tokio::test]
async fn a_stray_copy_stays_while_the_listed_one_is_on_a_failing_disk() {
    let (rig, block, volume) = with_a_stray_copy().await;
    let holder = rig.blocks().await[&block].copies[0];
    let lease = rig.catalog.grant(std::time::Duration::from_secs(600)).await.unwrap();
    rig.catalog.set_failing(holder, true, lease).await.unwrap();
    rig.catalog.announce(holder, lease).await.unwrap();
    rig.settle().await;
    volume.suspect(&[block]);
    await_sweeps(&volume).await;
    assert!(rig.file(1, block).exists());

    rig.catalog.set_failing(holder, false, lease).await.unwrap();
    rig.settle().await;
    volume.suspect(&[block]);
    eventually("it is swept", async || volume.len_of(block).is_none()).await;
}

#[tokio::test]
async fn a_copy_that_is_longer_than_its_record_is_held_after_a_restore() {
    let (mut rig, block, volume) = with_a_stray_copy().await;
    let end = volume.len_of(block).unwrap();
    volume.append(block, end, &frame::framed_for_tests(block, end, b"newer than the backup"), false).unwrap();
    rig.catalog.begin_hold().await.unwrap();
    rig.start(0).await.unwrap();
    volume.suspect(&[block]);
    await_sweeps(&volume).await;
    assert!(rig.file(1, block).exists());

    rig.catalog.end_hold().await.unwrap();
    rig.settle().await;
    volume.suspect(&[block]);
    eventually("it is swept", async || volume.len_of(block).is_none()).await;
}

#[tokio::test]
async fn a_stray_copy_saves_a_block_whose_listed_ones_are_lost() {
    let (rig, block, volume) = with_a_stray_copy().await;
    set_state(&rig.catalog, 0..1, VolumeState::Lost).await;
    rig.settle().await;
    volume.suspect(&[block]);
    await_sweeps(&volume).await;
    assert_eq!(rig.locate("key").await.1, [1]);
    assert_eq!(rig.get(1, "key").await.unwrap(), content("key", LARGE));
}

#[tokio::test]
async fn an_object_is_not_given_up_while_a_pod_has_a_stray_copy_of_it() {
    let (rig, block, _) = with_a_stray_copy().await;
    // A fenced pod cannot list its copy again.
    rig.fence(1).await;
    set_state(&rig.catalog, 0..1, VolumeState::Lost).await;
    rig.settle().await;
    let losses = rig.catalog.losses().await.unwrap();
    assert_eq!(losses[0].block, block);
    assert_eq!(crate::store::repair::give_up(&rig.catalog, &rig.peers, &losses).await.unwrap(), 0);
}

#[tokio::test]
async fn a_stray_copy_takes_the_place_of_a_released_one_whose_pod_still_runs() {
    for released in [0, 1] {
        let mut rig = Rig::new(2, 2).await;
        rig.put("key", 100).await.unwrap();
        rig.start(2).await.unwrap();
        let (id, block) = rig.blocks().await.pop_first().unwrap();
        let lost = 1 - released;
        rig.peers.pull(rig.volume(2), id, block.len, rig.volume(0)).await.unwrap();
        rig.stop(lost).await;
        set_state(&rig.catalog, lost..=lost, VolumeState::Lost).await;
        set_state(&rig.catalog, released..=released, VolumeState::Retired { claim: None, in_place: false }).await;
        rig.settle().await;
        let volume = &rig.agents[&2].service.volume;
        volume.suspect(&[id]);
        await_sweeps(volume).await;
        assert_eq!((rig.locate("key").await.1, rig.blocks().await[&id].sealed), (vec![lost, 2], true));
    }
}

#[tokio::test]
async fn a_stray_copy_that_is_cut_short_or_fenced_is_kept_but_not_listed() {
    for is_fenced in [false, true] {
        let (rig, block, volume) = with_a_stray_copy().await;
        if is_fenced {
            rig.fence(1).await;
        } else {
            std::fs::File::options().write(true).open(rig.file(1, block)).unwrap().set_len(99).unwrap();
        }
        set_state(&rig.catalog, 0..1, VolumeState::Lost).await;
        rig.settle().await;
        volume.suspect(&[block]);
        await_sweeps(&volume).await;
        assert!(rig.file(1, block).exists());
        assert_eq!(rig.locate("key").await.1, [0]);
    }
}

#[tokio::test]
async fn an_unknown_copy_from_before_a_restore_stays_until_the_hold_ends() {
    let rig = Rig::new(1, 1).await;
    let volume = &rig.agents[&0].service.volume;
    let unknown = Id::random();
    let frames = frame::framed_for_tests(unknown, volume::FIRST_OFFSET, b"x");
    volume.append(unknown, volume::FIRST_OFFSET, &frames, false).unwrap();
    rig.catalog.begin_hold().await.unwrap();
    rig.settle().await;
    // A file's time comes from a clock that lags by up to a tick of the kernel.
    tokio::time::sleep(std::time::Duration::from_millis(50)).await;

    volume.suspect(&[unknown]);
    await_sweeps(volume).await;
    assert!(rig.file(0, unknown).exists());
    assert!(!volume.is_suspect(unknown));

    assert!(rig.catalog.end_hold().await.unwrap());
    eventually("it is to be looked at again", async || volume.is_suspect(unknown)).await;
    volume.suspect(&[unknown]);
    eventually("it is swept", async || volume.len_of(unknown).is_none()).await;
    assert!(!rig.catalog.end_hold().await.unwrap());
}

#[tokio::test]
async fn a_catalog_that_is_rolled_back_in_mid_sweep_has_nothing_deleted() {
    let rig = Rig::new(1, 1).await;
    let kv = rig.kv.clone();
    let backup = rig.kv.entries("").await;
    rig.put("key", LARGE).await.unwrap();
    let (block, _) = rig.locate("key").await;
    let volume = rig.agents[&0].service.volume.clone();
    lose_records(&rig, "block/").await;
    rig.kv.after_put("epoch/", async move { kv.restore(backup).await });
    volume.suspect(&[block]);
    eventually("the agent stops", async || rig.agents[&0].service.halted.get().is_some()).await;
    assert!(rig.kv.all_struck() && rig.file(0, block).exists());
}

#[tokio::test]
async fn a_copy_that_is_swept_before_its_commit_lands_is_written_again() {
    let rig = Rig::new(3, 3).await;
    let catalog = rig.catalog.clone();
    let volume = rig.agents[&1].service.volume.clone();
    rig.kv.before_put("block/", async move {
        let (block, _) = volume.inventory(Id(0), 1, |_| true).unwrap()[0];
        volume.suspect(&[block]);
        eventually("the copy is swept", async || volume.len_of(block).is_none()).await;
        assert!(catalog.block(block).await.unwrap().is_none());
    });
    rig.put("key", LARGE).await.unwrap();
    assert!(rig.kv.all_struck() && rig.fsck().await.is_healthy());
}

#[tokio::test]
async fn a_sweep_spares_a_copy_whose_commit_lands_or_whose_receipt_is_renewed_meanwhile() {
    let rig = Rig::new(1, 1).await;
    rig.put("key", LARGE).await.unwrap();
    let (block, value) = rig.blocks().await.pop_first().unwrap();
    let volume = rig.agents[&0].service.volume.clone();
    let catalog = rig.catalog.clone();
    let renewing = volume.clone();
    let landing = Relocation { id: block, block: Versioned { value, revision: 0 }, added: Vec::new() };
    let rescues: [futures::future::BoxFuture<()>; 2] = [
        Box::pin(async move { assert!(catalog.relocate(&[landing]).await.unwrap()) }),
        Box::pin(async move { assert!(renewing.receipt(block, 1).is_ok()) }),
    ];
    for recovery in rescues {
        lose_records(&rig, "block/").await;
        let epoch = volume.epoch().0;
        rig.kv.before_put("epoch/", recovery);
        volume.suspect(&[block]);
        eventually("a sweep has begun", async || volume.epoch().0 > epoch).await;
        await_sweeps(&volume).await;
        assert!(rig.file(0, block).exists());
    }
}

#[tokio::test]
async fn an_empty_foreign_or_rolled_back_catalog_stops_the_agent_and_nothing_is_deleted() {
    for (case, reason) in
        ["finds the catalog empty", "finds the catalog of store", "rolled back"].into_iter().enumerate()
    {
        let mut rig = Rig::new(1, 1).await;
        let backup = rig.kv.entries("").await;
        rig.put("key", LARGE).await.unwrap();
        let (block, _) = rig.locate("key").await;
        let volume = rig.agents[&0].service.volume.clone();
        block_garbage::advance_epoch(&rig.catalog, &volume).await.unwrap();

        rig.kv.restore(if case == 0 { Vec::new() } else { backup }).await;
        if case == 1 {
            let settings = Settings { store: Id::random(), copies: 1, ceiling: 1, ..Settings::default() };
            rig.catalog.configure(&rig.catalog.roster().await.unwrap(), &settings).await.unwrap();
        }
        volume.suspect(&[block]);
        drop(volume);
        eventually("the agent stops", async || rig.agents[&0].service.halted.get().is_some()).await;
        let told = rig.put("other", 1).await.unwrap_err().to_string();
        assert!(told.contains("Nothing on the volume is changed"), "{told}");
        if case > 0 {
            rig.stop(0).await;
            assert!(rig.start(0).await.unwrap_err().to_string().contains(reason));
        }
        assert!(rig.file(0, block).exists());
    }
}
