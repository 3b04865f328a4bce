//! Merging turns many short blocks into few large ones, and changes nothing that a client or a restore could see.

use super::testing::{BUCKET, LARGE, Rig, content};
use crate::store::catalog::{Description, Expect};
use crate::store::gateway::{is_worth_merging, merge_some};
use crate::store::kv::{Batch, Kv, Operation};

const OBJECTS: usize = 12;
const PLENTY: u64 = 1 << 40;

/// Objects `0` to `11` have a block each.
async fn with_short_blocks() -> Rig {
    let rig = Rig::with_size(2, 2, 256 << 20).await;
    rig.fill(OBJECTS).await;
    rig
}

async fn make_blocks_large(rig: &Rig) {
    rig.allow_holes().await;
    rig.configure(|settings| settings.block_size = Some(64 << 20)).await;
}

async fn merge_within(rig: &Rig, budget: u64) -> usize {
    merge_some(&rig.agents[&1].gateway, budget).await.unwrap()
}

#[tokio::test]
async fn the_blocks_of_the_first_release_become_one_for_small_objects_and_one_for_large() {
    let rig = with_short_blocks().await;
    let mut sizes = Vec::from_iter((0..OBJECTS).map(|key| (key.to_string(), LARGE)));
    for (key, len) in [("empty", 0), ("small", 100), ("with a list of extents", 37 << 20)] {
        rig.put(key, len).await.unwrap();
        sizes.push((key.into(), len));
    }
    rig.catalog.seal(rig.locate("small").await.0).await.unwrap();
    rig.kv.commit(Batch::default().apply(Operation::DeletePrefix("names/".into()))).await.unwrap();
    let before = rig.catalog.object(BUCKET, "0").await.unwrap();
    assert!(!is_worth_merging(&rig.peers.membership.now(), 0));

    make_blocks_large(&rig).await;
    assert!(is_worth_merging(&rig.peers.membership.now(), 0));
    let served = rig.agents[&1].service.peers.traffic.served();
    assert_eq!(merge_within(&rig, PLENTY).await, OBJECTS + 2);
    assert_eq!(rig.agents[&1].service.peers.traffic.served(), served);
    rig.empty_trash().await;
    assert_eq!(rig.blocks().await.len(), 2);
    assert!(rig.kv.entries("extents/").await.is_empty());
    for (key, len) in sizes {
        assert!(rig.get(0, &key).await.unwrap() == content(&key, len), "{key}");
    }
    let after = rig.catalog.object(BUCKET, "0").await.unwrap();
    assert_eq!((after.modified, after.description), (before.modified, before.description));
    assert!(rig.fsck().await.is_healthy());
}

#[tokio::test]
async fn a_pass_goes_on_where_its_last_round_ended() {
    let rig = with_short_blocks().await;
    make_blocks_large(&rig).await;
    assert_eq!(merge_within(&rig, 5 * LARGE as u64).await, 5);
    assert_eq!(merge_some(&rig.agents[&0].gateway, 4 * LARGE as u64).await.unwrap(), 4);
    // Too few short blocks are left for a new pass to begin.
    rig.empty_trash().await;
    assert_eq!(merge_within(&rig, PLENTY).await, 3);
    assert_eq!(merge_within(&rig, PLENTY).await, 0);
}

#[tokio::test]
async fn a_store_whose_short_blocks_are_few_is_left_alone() {
    let rig = with_short_blocks().await;
    for key in 0..OBJECTS {
        rig.put(&format!("small-{key}"), 100).await.unwrap();
        rig.catalog.seal(rig.locate(&format!("small-{key}")).await.0).await.unwrap();
    }
    make_blocks_large(&rig).await;
    assert_eq!(merge_within(&rig, PLENTY).await, 0);
}

#[tokio::test]
async fn a_client_that_overwrites_an_object_while_it_is_merged_wins() {
    let rig = with_short_blocks().await;
    let body = rig.stage(content("newer", 10)).await.unwrap();
    make_blocks_large(&rig).await;
    let catalog = rig.catalog.clone();
    rig.kv.before_put("object/", async move {
        catalog.put_object(BUCKET, "0", &body, Description::default(), &Expect::Anything).await.unwrap();
    });
    assert_eq!(merge_within(&rig, PLENTY).await, OBJECTS - 1);
    assert_eq!(rig.get(0, "0").await.unwrap(), content("newer", 10));
}

#[tokio::test]
async fn an_object_that_cannot_be_read_holds_up_no_other_and_is_tried_again() {
    let rig = with_short_blocks().await;
    let (block, _) = rig.locate("0").await;
    (0..2).for_each(|ordinal| rig.damage(ordinal, block));
    make_blocks_large(&rig).await;
    assert_eq!(merge_within(&rig, PLENTY).await, OBJECTS - 1);
    assert_eq!(rig.locate("0").await.0, block);

    // The same change again undoes the damage.
    rig.damage(0, block);
    assert_eq!(merge_within(&rig, PLENTY).await, 1);
}

#[tokio::test]
async fn the_short_blocks_stay_while_a_backup_may_need_them() {
    let rig = with_short_blocks().await;
    rig.configure(|settings| settings.backup_seconds = Some(3600)).await;
    make_blocks_large(&rig).await;
    assert_eq!(merge_within(&rig, PLENTY).await, OBJECTS);
    rig.empty_trash().await;
    assert_eq!(rig.blocks().await.len(), OBJECTS + 1);
}

#[tokio::test]
async fn clones_are_not_merged_since_each_would_then_take_room() {
    let rig = with_short_blocks().await;
    rig.clone_range("0", "clone", 0..LARGE).await;
    rig.empty_trash().await;
    make_blocks_large(&rig).await;
    assert_eq!(merge_within(&rig, PLENTY).await, OBJECTS - 1);
    assert_eq!(rig.locate("clone").await, rig.locate("0").await);
}

#[tokio::test]
async fn short_blocks_that_a_whole_pass_has_left_start_no_other() {
    let rig = with_short_blocks().await;
    rig.configure(|settings| settings.backup_seconds = Some(3600)).await;
    make_blocks_large(&rig).await;
    assert_eq!(merge_within(&rig, PLENTY).await, OBJECTS);
    rig.catalog.keep_note("merging", &serde_json::json!({"ended": 0})).await.unwrap();
    // Reading this record would fail the pass.
    let unreadable = Operation::Put { key: "object/other/key".into(), value: b"9 ".into(), lease: None };
    rig.kv.commit(Batch::default().apply(unreadable)).await.unwrap();
    assert_eq!(merge_within(&rig, PLENTY).await, 0);
}
