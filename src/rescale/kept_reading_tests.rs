//! One reading of the block map serves several releases, and hides nothing from the later ones.

use std::sync::atomic::Ordering;

use futures::future::ok;

use super::gate::{KeptReading, Removal, RemovalBlocked, Slot, examine};
use super::tests::{lead, migrate};
use crate::host::{BlockId, VolumeId};
use crate::store::agent::testing::{LARGE, Rig, eventually, set_state};
use crate::store::catalog::{Catalog, Relocation, VolumeState};
use crate::store::kv::faulty::Faulty;

/// Returns how many ranges of the catalog the proof read.
async fn release(rig: &Rig, first: u32, kept: &KeptReading) -> Result<usize, RemovalBlocked> {
    let mut store = lead(rig).await;
    let kv = Faulty::around(rig.kv.inner.clone());
    store.catalog = Catalog::new(kv.clone());
    let slot = |ordinal: u32| Slot { pod: Some(ordinal.to_string()), claim: None };
    let proof = examine(&store, Removal::Release { first }, slot, kept).await?;
    let ranges = kv.ranges.load(Ordering::Relaxed);
    proof.record(&store, ok(())).await.map(|_| ranges)
}

/// Pods 0 and 1 stay. Pod 2 is fenced, and has a copy of each block. Pod 3 has gone, by the reading that is returned.
async fn after_one_release() -> (Rig, KeptReading) {
    let mut rig = Rig::new(1, 2).await;
    rig.start(2).await.unwrap();
    rig.fill(2).await;
    for ordinal in [1, 3] {
        rig.start(ordinal).await.unwrap();
    }
    rig.fence(2).await;
    let kept = KeptReading::default();
    assert!(release(&rig, 3, &kept).await.unwrap() > 1);
    (rig, kept)
}

/// Changes a record behind the back of the fence, as only a rollback of the catalog can.
async fn list_on(rig: &Rig, id: BlockId, copies: Vec<VolumeId>) {
    let mut block = rig.catalog.block(id).await.unwrap().unwrap();
    block.value.copies = copies;
    assert!(rig.catalog.relocate(&[Relocation { id, block, added: Vec::new() }]).await.unwrap());
}

#[tokio::test]
async fn a_later_release_reads_only_the_roster_and_single_records() {
    let (rig, kept) = after_one_release().await;
    assert!(matches!(release(&rig, 2, &kept).await, Err(RemovalBlocked::NotEmpty(2, _))));
    migrate(&rig, 2).await;
    eventually("the old copies are swept", async || rig.agents[&2].usage().1 == 0).await;
    assert_eq!(release(&rig, 2, &kept).await.unwrap(), 1);
}

#[tokio::test]
async fn a_later_release_notices_a_missing_copy_of_a_block_that_is_newer_than_the_reading() {
    let (rig, kept) = after_one_release().await;
    migrate(&rig, 2).await;
    rig.put("new", LARGE).await.unwrap();
    std::fs::remove_file(rig.file(1, rig.locate("new").await.0)).unwrap();
    assert!(matches!(release(&rig, 2, &kept).await, Err(RemovalBlocked::TooFewCopies { good: 1, .. })));
}

#[tokio::test]
async fn a_reading_does_not_serve_a_pod_whose_fence_was_lifted_since() {
    let (rig, kept) = after_one_release().await;
    migrate(&rig, 2).await;
    set_state(&rig.catalog, 2..3, VolumeState::Active).await;
    set_state(&rig.catalog, 2..3, VolumeState::Draining).await;
    assert!(release(&rig, 2, &kept).await.unwrap() > 1);
}

#[tokio::test]
async fn a_reading_does_not_serve_under_other_settings() {
    let (rig, kept) = after_one_release().await;
    migrate(&rig, 2).await;
    for copies in [1, 2] {
        rig.configure(|settings| settings.copies = copies).await;
    }
    assert!(release(&rig, 2, &kept).await.unwrap() > 1);
}

#[tokio::test]
async fn a_later_release_looks_up_every_file_that_the_going_pod_still_has() {
    let (rig, kept) = after_one_release().await;
    let [first, second, going] = [0, 1, 2].map(|ordinal| rig.volume(ordinal));
    let blocks = rig.blocks().await;
    for (&id, block) in &blocks {
        rig.peers.pull(second, id, block.len, first).await.unwrap();
        list_on(&rig, id, vec![first, second]).await;
    }
    let store = lead(&rig).await;
    let slot = |_| Slot { pod: Some("2".into()), claim: None };
    examine(&store, Removal::Release { first: 2 }, slot, &kept).await.unwrap();

    list_on(&rig, *blocks.keys().next().unwrap(), vec![first, going]).await;
    assert!(matches!(release(&rig, 2, &kept).await, Err(RemovalBlocked::NotEmpty(2, _))));
}
