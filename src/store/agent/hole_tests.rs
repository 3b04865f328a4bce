//! Holes give back the room of deleted objects, and never take a byte that anything still needs.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures::TryStreamExt;

use super::block_garbage_tests::await_sweeps;
use super::testing::{BUCKET, Rig, content, eventually};
use crate::host::{BlockId, Id};
use crate::store::catalog::{self, Block, Catalog, Holes, Relocation, Versioned};
use crate::store::fault::Fault;
use crate::store::gateway::{Compactor, Error, Room};
use crate::store::kv::faulty::Faulty;
use crate::store::repair::check_store;
use crate::store::rpc::Request;
use crate::store::volume::{HoleLists, Label};

const SIZE: usize = 200 << 10;
const KEPT: [&str; 3] = ["1", "3", "4"];
/// The first, one in the middle and the last.
const DELETED: [&str; 3] = ["0", "2", "5"];

/// One sealed block of six objects, three of which are in the trash.
async fn with_deleted_objects(pods: u32) -> (Rig, BlockId) {
    let rig = Rig::new(pods, pods).await;
    rig.allow_holes().await;
    for key in 0..6 {
        rig.put(&key.to_string(), SIZE).await.unwrap();
    }
    for key in DELETED {
        rig.delete(key).await;
    }
    let (block, _) = rig.locate("1").await;
    (rig, block)
}

/// The catalog lists the holes, but no volume has been told.
async fn list_holes(rig: &Rig, block: BlockId) -> Block {
    rig.catalog.empty_trash(i64::MAX, &mut Vec::new()).await.unwrap();
    rig.blocks().await.remove(&block).unwrap()
}

async fn await_punching(rig: &Rig, pod: u32, block: BlockId) {
    let volume = &rig.agents[&pod].service.volume;
    let freed = rig.blocks().await[&block].holes.freed();
    volume.suspect(&[block]);
    eventually("the holes are punched", async || volume.freed_of(block) == Some(freed)).await;
}

async fn assert_intact(rig: &Rig) {
    for key in KEPT {
        assert_eq!(rig.get(0, key).await.unwrap(), content(key, SIZE));
    }
    assert!(rig.fsck().await.is_healthy());
}

/// Files that are written once this has returned are not held.
async fn begin_hold(rig: &Rig) {
    rig.catalog.begin_hold().await.unwrap();
    rig.settle().await;
    // A file's time comes from a clock that lags by up to a tick of the kernel.
    tokio::time::sleep(Duration::from_millis(50)).await;
}

/// As a rollback of the catalog would.
async fn forget_holes(catalog: Catalog, id: BlockId) {
    let Versioned { value, revision } = catalog.block(id).await.unwrap().unwrap();
    let block = Versioned { value: Block { holes: Holes::default(), ..value }, revision };
    assert!(catalog.relocate(&[Relocation { id, block, added: Vec::new() }]).await.unwrap());
}

#[tokio::test]
async fn deleted_objects_give_their_room_back_and_the_count_of_it_outlasts_a_restart() {
    let (mut rig, block) = with_deleted_objects(1).await;
    let before = rig.allocated(0, block);
    rig.empty_trash().await;
    let room = rig.blocks().await[&block].footprint();
    eventually("the room is free", async || rig.agents[&0].usage().1 == room).await;
    assert!(rig.allocated(0, block) <= room && room < before * 52 / 100, "{room} of {before}");
    assert_intact(&rig).await;

    rig.stop(0).await;
    rig.start(0).await.unwrap();
    assert_eq!(rig.agents[&0].usage().1, room);
    assert_intact(&rig).await;

    let full = Room { for_repacking: 2 << 20, margin: 2 << 20, can_be_won: true };
    assert_eq!(Compactor::default().run(&rig.agents[&0].gateway, full).await.unwrap(), 0);
    for key in KEPT {
        rig.delete(key).await;
    }
    rig.empty_trash().await;
    let lists = HoleLists::of(&rig.folder(0));
    eventually("all is gone", async || rig.agents[&0].usage().1 == 0 && lists.blocks().unwrap().is_empty()).await;
}

#[tokio::test]
async fn an_open_block_keeps_its_holes_as_it_grows() {
    let rig = Rig::new(1, 1).await;
    rig.allow_holes().await;
    for key in ["0", "1"] {
        rig.put(key, SIZE).await.unwrap();
    }
    let (block, _) = rig.locate("1").await;
    rig.delete("0").await;
    list_holes(&rig, block).await;
    await_punching(&rig, 0, block).await;
    for key in ["3", "4"] {
        rig.put(key, SIZE).await.unwrap();
    }
    assert_eq!(rig.blocks().await.len(), 1);
    assert_eq!(rig.agents[&0].usage().1, rig.blocks().await[&block].footprint());
    assert_intact(&rig).await;
}

#[tokio::test]
async fn a_release_that_knows_no_holes_finds_another_format_in_the_record_and_the_label() {
    let (rig, block) = with_deleted_objects(1).await;
    let formats = async || {
        let label = Label::read(&rig.folder(0)).unwrap().unwrap();
        (rig.kv.entries("block/").await[0].value[0], label.has_holes())
    };
    assert_eq!(formats().await, (b'1', false));
    list_holes(&rig, block).await;
    await_punching(&rig, 0, block).await;
    assert_eq!(formats().await, (b'2', true));
}

#[tokio::test]
async fn no_hole_is_made_while_the_operator_or_an_agent_does_not_know_them() {
    for is_operator_old in [true, false] {
        let (rig, block) = with_deleted_objects(2).await;
        if is_operator_old {
            rig.configure(|settings| settings.holes = false).await;
        } else {
            let mut record = rig.catalog.roster().await.unwrap().volumes.remove(&rig.volume(1)).unwrap();
            record.value.holes = false;
            assert!(rig.catalog.update_volumes(&[(rig.volume(1), record)]).await.unwrap());
        }
        let record = list_holes(&rig, block).await;
        assert_eq!((record.live as usize, record.holes), (KEPT.len() * SIZE, Holes::default()));
    }
}

#[tokio::test]
async fn a_pinned_object_becomes_no_hole_and_a_late_read_finds_that_its_object_is_gone() {
    let (rig, block) = with_deleted_objects(1).await;
    let object = rig.catalog.object(BUCKET, "3").await.unwrap();
    let read = async || {
        let chunks = rig.agents[&0].gateway.read(BUCKET, &object, 0..object.size).await?;
        Ok::<_, Error>(chunks.try_collect::<Vec<_>>().await?.concat())
    };
    let lease = rig.catalog.grant(Duration::from_secs(3600)).await.unwrap();
    rig.catalog.pin(object.version, Id::random(), lease).await.unwrap();
    rig.delete("3").await;
    list_holes(&rig, block).await;
    await_punching(&rig, 0, block).await;
    assert_eq!(read().await.unwrap(), content("3", SIZE));

    rig.catalog.revoke(lease).await.unwrap();
    list_holes(&rig, block).await;
    await_punching(&rig, 0, block).await;
    assert!(matches!(read().await, Err(Error::Catalog(catalog::Error::NoSuchKey))));
}

#[tokio::test]
async fn a_move_leaves_out_the_holes() {
    let (mut rig, block) = with_deleted_objects(1).await;
    let record = list_holes(&rig, block).await;
    await_punching(&rig, 0, block).await;
    rig.start(1).await.unwrap();
    let pod = rig.receiver_with(1, |_| None);
    pod.receiver.pull(block, record.len, rig.volume(0)).await.unwrap();

    assert_eq!(pod.receiver.received(), u64::from(record.bytes_outside_holes()));
    assert_eq!(rig.agents[&1].usage().1, record.footprint());
    assert_eq!(HoleLists::of(&rig.folder(1)).all().unwrap(), [(block, record.holes)].into());
    rig.peers.verify(rig.volume(1), block, record.len).await.unwrap();
}

#[tokio::test]
async fn a_move_goes_on_if_its_source_punches_holes_meanwhile() {
    let (mut rig, block) = with_deleted_objects(1).await;
    rig.start(1).await.unwrap();
    let record = list_holes(&rig, block).await;
    let source = rig.agents[&0].service.volume.clone();
    let holes = record.holes.clone();
    let has_punched = AtomicBool::new(false);
    let pod = rig.receiver_with(1, move |request| {
        if matches!(request, Request::Read(read) if read.offset > 0) && !has_punched.swap(true, Ordering::Relaxed) {
            source.punch(block, &holes).unwrap();
        }
        None
    });
    pod.receiver.pull(block, record.len, rig.volume(0)).await.unwrap();
    assert!(rig.allocated(1, block) <= record.footprint());
    rig.peers.verify(rig.volume(1), block, record.len).await.unwrap();
}

#[tokio::test]
async fn a_copy_with_holes_that_the_catalog_does_not_list_is_damaged_and_is_replaced() {
    let (mut rig, block) = with_deleted_objects(2).await;
    let record = list_holes(&rig, block).await;
    rig.agents[&1].service.volume.punch(block, &record.holes).unwrap();
    forget_holes(rig.catalog.clone(), block).await;
    rig.start(2).await.unwrap();
    let pulled = rig.peers.pull(rig.volume(2), block, record.len, rig.volume(1)).await;
    assert!(matches!(pulled, Err(Fault::Source(cause)) if cause.is_bad_copy()));

    assert_eq!(check_store(&rig.catalog, &rig.peers, true).await.unwrap().repaired_copies, 1);
    assert_eq!(rig.agents[&1].usage(), (rig.volume(1), rig.agents[&0].usage().1));
    assert!(HoleLists::of(&rig.folder(1)).blocks().unwrap().is_empty());
}

#[tokio::test]
async fn a_copy_that_is_cut_short_in_its_last_hole_is_damaged() {
    let (rig, block) = with_deleted_objects(1).await;
    let record = list_holes(&rig, block).await;
    await_punching(&rig, 0, block).await;
    std::fs::File::options().write(true).open(rig.file(0, block)).unwrap().set_len(u64::from(record.len) - 1).unwrap();
    assert!(!rig.fsck().await.is_healthy());
}

#[tokio::test]
async fn holes_that_the_catalog_forgets_in_mid_sweep_are_not_punched() {
    let (rig, block) = with_deleted_objects(1).await;
    let volume = &rig.agents[&0].service.volume;
    list_holes(&rig, block).await;
    rig.kv.before_put("epoch/", forget_holes(rig.catalog.clone(), block));
    volume.suspect(&[block]);
    await_sweeps(volume).await;
    assert!(rig.kv.all_struck() && volume.freed_of(block).is_none());
}

#[tokio::test]
async fn a_copy_from_before_a_restore_gets_no_holes_until_the_hold_ends() {
    let (rig, block) = with_deleted_objects(1).await;
    let volume = &rig.agents[&0].service.volume;
    begin_hold(&rig).await;
    let written = volume.written_at(block);
    list_holes(&rig, block).await;
    volume.suspect(&[block]);
    await_sweeps(volume).await;
    assert_eq!(volume.freed_of(block), None);

    rig.catalog.end_hold().await.unwrap();
    rig.settle().await;
    await_punching(&rig, 0, block).await;
    assert_eq!(volume.written_at(block), written);
}

#[tokio::test]
async fn holes_that_were_listed_just_before_a_crash_count_as_used_until_they_are_punched() {
    let (mut rig, block) = with_deleted_objects(1).await;
    let whole = rig.agents[&0].usage();
    rig.stop(0).await;
    let record = list_holes(&rig, block).await;
    HoleLists::of(&rig.folder(0)).write(block, &record.holes).unwrap();
    rig.start(0).await.unwrap();
    assert_eq!(rig.agents[&0].usage(), whole);
    await_punching(&rig, 0, block).await;
    assert!(rig.allocated(0, block) <= record.footprint());
}

#[tokio::test]
async fn a_damaged_list_of_holes_names_none() {
    let (rig, block) = with_deleted_objects(1).await;
    list_holes(&rig, block).await;
    await_punching(&rig, 0, block).await;
    let path = rig.folder(0).join(format!("holes/{block}"));
    let mut list = std::fs::read(&path).unwrap();
    list[1] ^= 1;
    std::fs::write(path, list).unwrap();
    assert_eq!(HoleLists::of(&rig.folder(0)).all().unwrap(), [(block, Holes::default())].into());
}

#[tokio::test]
async fn no_hole_is_punched_whose_list_cannot_be_written() {
    let (rig, block) = with_deleted_objects(1).await;
    let whole = rig.allocated(0, block);
    // A file is in the way of the lists' folder.
    std::fs::write(rig.folder(0).join("holes"), "").unwrap();
    let record = list_holes(&rig, block).await;
    let outcome = rig.agents[&0].service.volume.punch(block, &record.holes);
    assert!(outcome.is_err() && rig.allocated(0, block) == whole);
}

#[tokio::test]
async fn an_unlisted_copy_with_more_holes_than_its_record_stays_until_the_hold_ends() {
    let (rig, id) = with_deleted_objects(2).await;
    let volume = &rig.agents[&1].service.volume;
    list_holes(&rig, id).await;
    await_punching(&rig, 1, id).await;
    begin_hold(&rig).await;
    let mut block = rig.catalog.block(id).await.unwrap().unwrap();
    block.value = Block { holes: Holes::default(), copies: vec![rig.volume(0)], ..block.value };
    assert!(rig.catalog.relocate(&[Relocation { id, block, added: Vec::new() }]).await.unwrap());
    volume.suspect(&[id]);
    await_sweeps(volume).await;
    assert!(rig.file(1, id).exists());

    rig.catalog.end_hold().await.unwrap();
    rig.settle().await;
    volume.suspect(&[id]);
    eventually("it is swept", async || !rig.file(1, id).exists()).await;
}

#[tokio::test]
async fn a_hole_that_is_punched_during_a_check_is_no_damage() {
    let (rig, block) = with_deleted_objects(1).await;
    let len = list_holes(&rig, block).await.len;
    await_punching(&rig, 0, block).await;
    rig.delete("3").await;
    let volume = rig.agents[&0].service.volume.clone();
    let kv = Faulty::around(rig.kv.inner.clone());
    let (catalog, swept) = (rig.catalog.clone(), volume.clone());
    *kv.after_get.lock() = Some(Box::pin(async move {
        catalog.empty_trash(i64::MAX, &mut Vec::new()).await.unwrap();
        swept.punch(block, &catalog.block(block).await.unwrap().unwrap().holes).unwrap();
    }));
    volume.verify(&Catalog::new(kv.clone()), block, len).await.unwrap();
    assert!(kv.after_get.lock().is_none());
}
