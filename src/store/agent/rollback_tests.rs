//! Rollbacks of the catalog that are too short to undo an epoch.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::block_garbage_tests::lose_records;
use super::mark_file;
use super::testing::{LARGE, Rig, eventually};
use super::workers::block_garbage;
use super::workers::catalog_check::{Stop, check_catalog};
use crate::host::Id;
use crate::store::catalog::{Catalog, Joining, Membership, Settings, VolumeRecord, Witness};
use crate::store::kv::faulty::Faulty;
use crate::store::kv::memory::Memory;
use crate::store::volume::{FIRST_OFFSET, Volume, frame};

/// Stores the object, and waits for the mark that follows.
async fn put_and_mark(rig: &Rig, key: &str) {
    let mark = || mark_file::read(&rig.folder(0), rig.volume(0));
    let before = mark();
    rig.put(key, LARGE).await.unwrap();
    eventually("the mark is raised", async || mark() > before).await;
}

#[tokio::test]
async fn a_rollback_of_a_single_write_stops_its_writer_and_every_sweep() {
    let rig = Rig::new(2, 2).await;
    let before = rig.kv.entries("").await;
    put_and_mark(&rig, "key").await;
    let (block, _) = rig.locate("key").await;
    rig.kv.restore(before).await;
    eventually("the writer stops", async || rig.agents[&0].service.halted.get().is_some()).await;

    let other = rig.agents[&1].service.volume.clone();
    let epoch = other.epoch().0;
    other.suspect(&[block]);
    eventually("two sweeps have begun", async || other.epoch().0.0 > epoch.0 + 1).await;
    assert!(rig.file(0, block).exists() && rig.file(1, block).exists());
}

#[tokio::test]
async fn a_rollback_of_a_single_write_is_noticed_after_a_restart_too() {
    let mut rig = Rig::new(1, 1).await;
    let before = rig.kv.entries("").await;
    put_and_mark(&rig, "key").await;
    rig.stop(0).await;
    rig.kv.restore(before).await;
    assert!(rig.start(0).await.unwrap_err().to_string().contains("rolled back"));
}

#[tokio::test]
async fn a_rollback_is_noticed_although_the_epoch_has_advanced_since() {
    let rig = Rig::new(1, 1).await;
    let service = &rig.agents[&0].service;
    put_and_mark(&rig, "key").await;
    // A sweep had checked the catalog just before the rollback, and sent its commit just after.
    let epoch = rig.catalog.epoch(service.volume.id).await.unwrap().unwrap();
    rig.catalog.advance_epoch(service.volume.id, &epoch).await.unwrap();
    lose_records(&rig, "mark/").await;
    assert!(matches!(check_catalog(&service.catalog, &service.volume).await, Err(Stop::WrongCatalog(_))));
}

#[tokio::test]
async fn a_lost_answer_is_not_taken_for_a_rollback() {
    let rig = Rig::new(1, 1).await;
    let service = &rig.agents[&0].service;
    rig.kv.lose_answer("object/");
    rig.kv.lose_answer("mark/");
    rig.put("first", LARGE).await.unwrap();
    put_and_mark(&rig, "second").await;
    assert!(rig.kv.all_struck() && check_catalog(&service.catalog, &service.volume).await.is_ok());
}

#[tokio::test]
async fn a_rollback_before_the_mark_is_raised_shows_in_the_revisions() {
    let mut rig = Rig::new(1, 1).await;
    let witness = Witness::new(Default::default());
    let newer = Catalog::new(Memory::start()).witnessed_by(witness.clone());
    for _ in 0..1000 {
        newer.keep_note("any", &()).await.unwrap();
    }
    let older = rig.catalog.clone().witnessed_by(witness);
    let volume = &rig.agents[&0].service.volume;
    assert!(check_catalog(&older, volume).await.is_ok());
    older.keep_note("any", &()).await.unwrap();
    assert!(matches!(check_catalog(&older, volume).await, Err(Stop::WrongCatalog(_))));

    rig.stop(0).await;
    assert!(rig.start(0).await.unwrap_err().to_string().contains("rolled back"));
}

#[tokio::test(start_paused = true)]
async fn after_an_outage_the_sweep_gives_writers_time_to_notice_a_rollback() {
    let kv = Faulty::around(Memory::start());
    let catalog = Catalog::new(kv.clone());
    let settings = Settings { store: Id::random(), ..Settings::default() };
    catalog.configure(&Default::default(), &settings).await.unwrap();
    let folder = tempfile::tempdir().unwrap();
    let volume = Arc::new(Volume::open(folder.path(), 16 << 20, settings.store).unwrap());
    catalog
        .join(settings.store, volume.id, VolumeRecord::stand_in(0, "pod".into(), None), Joining::First)
        .await
        .unwrap();
    let membership = Membership::follow(&catalog).await.unwrap();
    let block = Id::random();
    volume.append(block, FIRST_OFFSET, &frame::framed_for_tests(block, FIRST_OFFSET, b"x"), false).unwrap();

    // The epoch that is due after 30 s comes after 60, and the copy is due after 45.
    kv.before_put("epoch/", sleep(Duration::from_secs(60)));
    let watch = async {
        sleep(Duration::from_secs(65)).await;
        assert!(kv.all_struck() && volume.len_of(block).is_some());
        sleep(Duration::from_secs(10)).await;
        assert!(volume.len_of(block).is_none());
    };
    tokio::select! {
        reason = block_garbage::run(&catalog, &volume, &membership, false) => panic!("{reason}"),
        () = watch => {}
    }
}
