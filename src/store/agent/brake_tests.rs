//! The brake must stop a sweep that no trash accounts for, and no other.

use std::collections::BTreeSet;
use std::fs::File;
use std::time::{Duration, SystemTime};

use super::block_garbage_tests::{await_sweeps, lose_records};
use super::testing::{Rig, eventually, set_state};
use super::workers::brake::Brake;
use crate::host::BlockId;
use crate::store::catalog::{Catalog, Roster, VolumeState};
use crate::store::kv::memory::Memory;

const OBJECTS: usize = 12;

/// One pod, with blocks that were written an hour ago and take a fifth of its volume.
async fn with_old_blocks() -> (Rig, Vec<BlockId>) {
    let rig = Rig::with_size(1, 1, 16 << 20).await;
    rig.fill(OBJECTS).await;
    let blocks: Vec<_> = rig.blocks().await.into_keys().collect();
    for &block in &blocks {
        let file = File::options().write(true).open(rig.file(0, block)).unwrap();
        file.set_modified(SystemTime::now() - Duration::from_secs(3600)).unwrap();
    }
    (rig, blocks)
}

async fn await_deletion(rig: &Rig, blocks: &[BlockId]) {
    rig.agents[&0].service.volume.suspect(blocks);
    eventually("they are swept", async || blocks.iter().all(|&block| !rig.file(0, block).exists())).await;
}

fn withheld_bytes() -> f64 {
    let family = prometheus::gather().into_iter().find(|family| family.name() == "elasticstore_sweep_withheld_bytes");
    family.unwrap().get_metric()[0].get_gauge().get_value()
}

#[tokio::test]
async fn the_brake_keeps_the_copies_of_lost_records_until_reclaim() {
    let (rig, blocks) = with_old_blocks().await;
    let volume = &rig.agents[&0].service.volume;
    lose_records(&rig, "block/").await;
    volume.suspect(&blocks);
    await_sweeps(volume).await;
    assert_eq!(rig.files(), OBJECTS);
    assert!(withheld_bytes() > 3e6);

    // What clients delete meanwhile is still freed, and frees nothing else.
    rig.put("large", 4 << 20).await.unwrap();
    rig.delete("large").await;
    rig.empty_trash().await;
    await_sweeps(volume).await;
    assert_eq!(rig.files(), OBJECTS);

    rig.catalog.end_hold().await.unwrap();
    eventually("all are swept", async || rig.files() == 0).await;
}

#[tokio::test]
async fn the_brake_lets_through_what_was_deleted_while_the_agent_was_down() {
    let (mut rig, blocks) = with_old_blocks().await;
    rig.stop(0).await;
    for key in 0..OBJECTS {
        rig.delete(&key.to_string()).await;
    }
    rig.empty_trash().await;
    rig.start(0).await.unwrap();
    await_deletion(&rig, &blocks).await;
    eventually("the count is used up", async || rig.catalog.freed(rig.volume(0)).await.unwrap().bytes == 0).await;
}

#[tokio::test]
async fn the_brake_lets_through_what_a_collector_ended_just_before_it_died() {
    let (mut rig, blocks) = with_old_blocks().await;
    rig.stop(0).await;
    for key in 0..OBJECTS {
        rig.delete(&key.to_string()).await;
    }
    // It never hears of its commit of the count, or of anything later.
    rig.kv.after_put("freed/", std::future::pending());
    let collector = Catalog::new(rig.kv.clone());
    let mut ended = Vec::new();
    tokio::select! {
        _ = collector.empty_trash(i64::MAX, &mut ended) => panic!("it did not count"),
        () = eventually("it has counted", async || !rig.kv.entries("freed/").await.is_empty()) => {}
    }
    assert_eq!(rig.blocks().await.len(), OBJECTS, "no block may end before it is counted");

    rig.empty_trash().await;
    rig.start(0).await.unwrap();
    await_deletion(&rig, &blocks).await;
}

#[tokio::test]
async fn the_brake_frees_a_small_volume_of_what_a_crash_may_have_left_after_an_hour() {
    let (mut rig, blocks) = with_old_blocks().await;
    let volume = rig.agents.remove(&0).unwrap().service.volume.clone();
    let catalog = Catalog::new(Memory::start());
    let no_record = BTreeSet::from_iter(blocks.clone());
    let mut brake = Brake::default();
    let mut withheld = async || {
        brake.decide(&catalog, &volume, &Roster::default()).await.unwrap();
        brake.withhold(&catalog, &volume, &blocks, &no_record).await.unwrap().len()
    };
    tokio::time::pause();
    for _ in 0..3 {
        assert_eq!(withheld().await, OBJECTS);
    }
    tokio::time::advance(Duration::from_secs(3601)).await;
    assert_eq!(withheld().await, 0);
}

#[tokio::test]
async fn the_brake_lets_through_the_little_that_a_crash_leaves() {
    let (rig, blocks) = with_old_blocks().await;
    lose_records(&rig, &format!("block/{}", blocks[0])).await;
    await_deletion(&rig, &blocks[..1]).await;
}

#[tokio::test]
async fn the_brake_lets_through_what_a_writer_has_just_given_up() {
    let rig = Rig::with_size(1, 1, 16 << 20).await;
    rig.put("key", 4 << 20).await.unwrap();
    let (block, _) = rig.locate("key").await;
    lose_records(&rig, "block/").await;
    await_deletion(&rig, &[block]).await;
}

#[tokio::test]
async fn the_brake_is_off_for_a_volume_that_comes_back_after_it_was_given_up() {
    let (mut rig, blocks) = with_old_blocks().await;
    rig.stop(0).await;
    set_state(&rig.catalog, .., VolumeState::Absent).await;
    lose_records(&rig, "block/").await;
    rig.start(0).await.unwrap();
    await_deletion(&rig, &blocks).await;
}

#[tokio::test]
async fn the_brake_is_off_while_an_older_release_empties_the_trash() {
    let (rig, blocks) = with_old_blocks().await;
    eventually("there is a collector", async || !rig.kv.entries("collector").await.is_empty()).await;
    lose_records(&rig, "collector/counts").await;
    lose_records(&rig, "block/").await;
    await_deletion(&rig, &blocks).await;
}
