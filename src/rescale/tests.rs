//! Migrations and the gate, on real agents. Names refer to the rows of `docs/failure-modes.md`.

use super::execute::{self, commit};
use super::gate::{self, RemovalBlocked, Slot};
use super::handle::StoreHandle;
use super::migration::Migration;
use super::progress::{Ended, Progress};
use super::request::{Goal, MigrationRequest};
use crate::plan::RescaleOptions;
use crate::store::agent::testing::{BUCKET, LARGE, Rig, content, eventually, set_state};
use crate::store::catalog::{self, Catalog, Description, Expect, VolumeState};
use crate::store::rpc::Tcp;

pub async fn lead(rig: &Rig) -> StoreHandle {
    StoreHandle::lead(&Catalog::new(rig.kv.clone()), Tcp::start(rig.tls.clone())).await.unwrap()
}

async fn start(rig: &Rig, pods: u32) -> Migration {
    pursue(rig, Goal { pods, ..Goal::default() }).await
}

pub async fn pursue(rig: &Rig, goal: Goal) -> Migration {
    pursue_on(rig, goal, RescaleOptions::default()).await
}

pub async fn pursue_on(rig: &Rig, goal: Goal, options: RescaleOptions) -> Migration {
    let copies = rig.catalog.settings().await.unwrap().unwrap().copies;
    let from = rig.agents.len() as u32;
    Migration::start(lead(rig).await, MigrationRequest { goal, from, copies, options, ..MigrationRequest::default() })
}

pub async fn migrate(rig: &Rig, pods: u32) -> Progress {
    finish(start(rig, pods).await).await
}

pub async fn finish(migration: Migration) -> Progress {
    eventually("the migration ends", async || migration.progress().ended.is_some()).await;
    assert!(matches!(migration.progress().ended, Some(Ended::Done { .. })), "{:?}", migration.progress());
    migration.progress()
}

async fn ask_gate(rig: &Rig, first: u32) -> Result<u32, RemovalBlocked> {
    let slot = |ordinal: u32| Slot { pod: Some(ordinal.to_string()), claim: Some("claim".into()) };
    gate::release(&lead(rig).await, first, slot).await.map(|pass| pass.pods())
}

/// A store whose every block is on its last pod and on all but one of the others, which joined late.
pub async fn with_last_pod_full(copies: u32, objects: usize) -> Rig {
    let mut rig = Rig::new(copies - 1, copies).await;
    rig.start(copies).await.unwrap();
    rig.fill(objects).await;
    rig.start(copies - 1).await.unwrap();
    rig
}

async fn drained() -> Rig {
    let rig = with_last_pod_full(3, 2).await;
    rig.fence(3).await;
    migrate(&rig, 3).await;
    rig
}

#[tokio::test]
async fn the_gate_opens_only_for_a_pod_that_is_fenced_and_empty_and_then_for_good() {
    let rig = with_last_pod_full(3, 4).await;
    assert!(matches!(ask_gate(&rig, 3).await, Err(RemovalBlocked::NotFenced(3))));
    rig.fence(3).await;
    assert!(matches!(ask_gate(&rig, 3).await, Err(RemovalBlocked::NotEmpty(3, _))));
    let progress = migrate(&rig, 3).await;
    assert_eq!(
        (progress.bytes_moved, progress.empty_from()),
        (progress.planned.clone().unwrap().0.bytes_planned, Some(3))
    );

    set_state(&rig.catalog, 3.., VolumeState::Active).await;
    assert!(matches!(ask_gate(&rig, 3).await, Err(RemovalBlocked::NotFenced(3))));
    rig.fence(3).await;
    assert_eq!(ask_gate(&rig, 3).await.unwrap(), 3);
    let mut rig = rig;
    rig.stop(3).await;
    rig.start(3).await.unwrap();
    assert_eq!(
        rig.catalog.roster().await.unwrap().volumes[&rig.volume(3)].state,
        VolumeState::Retired { claim: Some("claim".into()), in_place: false }
    );
    assert!(rig.fsck().await.is_healthy());
}

#[tokio::test]
async fn o1_the_gate_stays_shut_while_a_block_has_fewer_than_r_copies_elsewhere() {
    let mut rig = drained().await;
    rig.stop(1).await;
    std::fs::remove_dir_all(rig.folder(1)).unwrap();
    rig.start(1).await.unwrap();
    assert!(matches!(ask_gate(&rig, 3).await, Err(RemovalBlocked::TooFewCopies { good: 2, copies: 3, .. })));
    migrate(&rig, 3).await;
    assert_eq!(ask_gate(&rig, 3).await.unwrap(), 3);
}

#[tokio::test]
async fn the_gate_believes_the_volumes_and_not_the_catalog_alone() {
    let rig = drained().await;
    std::fs::remove_file(rig.file(1, rig.locate("0").await.0)).unwrap();
    assert!(matches!(ask_gate(&rig, 3).await, Err(RemovalBlocked::TooFewCopies { good: 2, .. })));
    assert_eq!(ask_gate(&rig, 3).await.unwrap(), 3, "the missing copy was replaced");
}

#[tokio::test]
async fn o2_silence_of_the_leaving_pod_or_of_a_staying_one_keeps_the_gate_shut() {
    let mut rig = drained().await;
    for ordinal in [3, 1] {
        rig.stop(ordinal).await;
        assert!(matches!(ask_gate(&rig, 3).await, Err(RemovalBlocked::Silent(silent, _)) if silent == ordinal));
        rig.start(ordinal).await.unwrap();
    }
    assert_eq!(ask_gate(&rig, 3).await.unwrap(), 3);
}

#[tokio::test]
async fn proof_about_one_pod_does_not_release_its_successor() {
    let rig = drained().await;
    let successor = |_| Slot { pod: Some("successor".into()), claim: Some("its claim".into()) };
    assert!(matches!(gate::release(&lead(&rig).await, 3, successor).await, Err(RemovalBlocked::Replaced(3))));
}

#[tokio::test]
async fn a_fence_that_was_lifted_for_a_moment_during_the_proof_voids_it() {
    let rig = drained().await;
    let catalog = rig.catalog.clone();
    rig.kv.before_put("member/volume/", async move {
        set_state(&catalog, 3.., VolumeState::Active).await;
        set_state(&catalog, 3.., VolumeState::Draining).await;
    });
    assert!(matches!(ask_gate(&rig, 3).await, Err(RemovalBlocked::Changed)));
}

#[tokio::test]
async fn a_leader_that_was_deposed_gets_no_pass_even_for_a_pod_that_never_joined() {
    let rig = Rig::new(2, 2).await;
    rig.fence(2).await;
    let old = lead(&rig).await;
    let _new = lead(&rig).await;
    assert!(matches!(
        gate::release(&old, 2, |_| Slot::default()).await,
        Err(RemovalBlocked::Catalog(catalog::Error::NotLeader))
    ));
}

#[tokio::test]
async fn a_volume_that_joins_above_the_ceiling_starts_out_fenced() {
    let mut rig = Rig::new(1, 1).await;
    rig.fence(1).await;
    rig.start(1).await.unwrap();
    assert!(!rig.catalog.roster().await.unwrap().is_writable(rig.volume(1)));
}

#[tokio::test]
async fn s1_s2_an_open_block_and_an_open_upload_move_and_their_writers_carry_on() {
    let mut rig = with_last_pod_full(2, 0).await;
    set_state(&rig.catalog, 1..2, VolumeState::Draining).await;
    rig.settle().await;
    rig.put("first", 10).await.unwrap();
    let id = rig.catalog.create_upload(BUCKET, "joined", Default::default()).await.unwrap();
    let upload = rig.catalog.upload(BUCKET, "joined", id).await.unwrap();
    rig.catalog
        .put_part(&upload, 1, &rig.stage(content("part", LARGE)).await.unwrap(), Description::default())
        .await
        .unwrap();
    let unlinked = rig.stage(content("late", LARGE)).await.unwrap();
    set_state(&rig.catalog, 1..2, VolumeState::Active).await;

    rig.fence(2).await;
    migrate(&rig, 2).await;
    ask_gate(&rig, 2).await.unwrap();
    rig.stop(2).await;

    rig.put("second", 10).await.unwrap();
    rig.catalog.put_object(BUCKET, "late", &unlinked, Description::default(), &Expect::Anything).await.unwrap();
    let choose = |_: &_, _: &_| Ok::<_, catalog::Error>((vec![1], Description::default()));
    rig.catalog.complete_upload((BUCKET, "joined", id), &Expect::Anything, choose).await.unwrap();
    for (key, bytes) in [
        ("first", content("first", 10)),
        ("second", content("second", 10)),
        ("late", content("late", LARGE)),
        ("joined", content("part", LARGE)),
    ] {
        assert_eq!(rig.get(1, key).await.unwrap(), bytes);
    }
    assert!(rig.fsck().await.is_healthy());
}

#[tokio::test]
async fn s3_a_block_that_is_deleted_while_it_moves_stays_deleted() {
    let rig = with_last_pod_full(2, 1).await;
    rig.fence(2).await;
    let catalog = rig.catalog.clone();
    rig.kv.before_put("block/", async move {
        catalog.delete_object(BUCKET, "0", &Expect::Anything).await.unwrap();
        catalog.empty_trash(i64::MAX, &mut Vec::new()).await.unwrap();
    });
    migrate(&rig, 2).await;
    assert!(rig.kv.all_struck() && rig.blocks().await.is_empty());
}

#[tokio::test]
async fn a_grow_evens_out_what_will_stay_and_leaves_deleted_blocks_where_they_are() {
    let mut rig = Rig::new(1, 1).await;
    rig.fill(4).await;
    rig.start(1).await.unwrap();
    set_state(&rig.catalog, 1.., VolumeState::Draining).await;
    rig.settle().await;
    // The largest block, which the planner would take first.
    rig.put("deleted", 4 * LARGE).await.unwrap();
    rig.delete("deleted").await;
    set_state(&rig.catalog, 1.., VolumeState::Active).await;
    rig.settle().await;

    finish(pursue(&rig, Goal { pods: 2, even_out: true, ..Goal::default() }).await).await;
    rig.empty_trash().await;
    let blocks = rig.blocks().await;
    let held_by = |pod| blocks.values().filter(|block| block.copies == [rig.volume(pod)]).count();
    assert_eq!([held_by(0), held_by(1)], [2, 2]);
}

#[tokio::test]
async fn a_drain_moves_deleted_blocks_too_since_they_may_still_be_read() {
    let rig = with_last_pod_full(2, 2).await;
    rig.delete("0").await;
    rig.fence(2).await;
    finish(pursue(&rig, Goal { pods: 2, even_out: true, ..Goal::default() }).await).await;
    assert!(rig.blocks().await.values().all(|block| !block.copies.contains(&rig.volume(2))));
    assert_eq!(ask_gate(&rig, 2).await.unwrap(), 2);
}

#[tokio::test]
async fn a_move_whose_new_copy_is_swept_before_its_commit_keeps_the_old_one() {
    let rig = with_last_pod_full(2, 1).await;
    rig.fence(2).await;
    let peers = rig.peers.clone();
    let receiver = rig.volume(1);
    let (block, _) = rig.locate("0").await;
    let file = rig.file(1, block);
    rig.kv.before_put("block/", async move {
        peers.review([(receiver, block)]).await;
        eventually("the new copy is swept", async || !file.exists()).await;
    });
    migrate(&rig, 2).await;
    assert!(rig.kv.all_struck() && rig.fsck().await.is_healthy());
}

#[tokio::test]
async fn s4_a_damaged_source_is_noticed_passed_over_and_replaced() {
    let rig = with_last_pod_full(2, 8).await;
    rig.fence(2).await;
    let bytes = |pod, block| std::fs::read(rig.file(pod, block)).unwrap();
    let good: Vec<_> = rig.blocks().await.into_keys().map(|block| (block, bytes(0, block))).collect();
    good.iter().for_each(|(block, _)| rig.damage(0, *block));
    migrate(&rig, 2).await;
    assert!(good.iter().all(|(block, good)| bytes(1, *block) == *good));
    let replaced = good.iter().filter(|(block, good)| bytes(0, *block) == *good).count();
    assert!(replaced > 0, "pod 0 was the source of some blocks");
}

#[tokio::test]
async fn s5_a_block_with_no_good_copy_holds_up_only_the_gate_until_its_keys_are_deleted() {
    let rig = with_last_pod_full(2, 4).await;
    rig.fence(2).await;
    let (lost, holders) = rig.locate("1").await;
    holders.into_iter().for_each(|ordinal| rig.damage(ordinal, lost));
    let migration = start(&rig, 2).await;
    eventually("it tells of the block", async || {
        migration.progress().trouble.is_some_and(|text| text.contains(&lost.to_string()))
    })
    .await;
    for key in ["0", "2", "3"] {
        assert_eq!(rig.locate(key).await.1, [0, 1]);
    }
    assert_eq!((migration.progress().empty_from(), rig.fsck().await.unreadable_keys), (None, vec!["bucket/1".into()]));

    rig.delete("1").await;
    eventually("the pod is empty", async || migration.progress().empty_from() == Some(2)).await;
    assert_eq!(ask_gate(&rig, 2).await.unwrap(), 2);
}

#[tokio::test]
async fn a_failed_pull_earns_no_receipt_when_its_batch_is_tried_again() {
    let mut rig = with_last_pod_full(2, 2).await;
    let blocks = rig.blocks().await;
    rig.stop(1).await;
    blocks.keys().for_each(|&block| assert!(std::fs::copy(rig.file(0, block), rig.file(1, block)).is_ok()));
    rig.start(1).await.unwrap();
    // The one receipt is void, so the first commit fails.
    let to = rig.volume(1);
    let from = Some(rig.volume(2));
    let copies = blocks.iter().zip([None, Some(1)]).map(|((&block, record), receipt)| execute::NewCopy {
        block,
        len: record.len,
        to,
        from,
        receipt,
    });
    assert_eq!(commit::commit(&lead(&rig).await, copies.collect()).await.unwrap(), [false, true]);
}

#[tokio::test]
async fn one_pod_in_the_middle_passes_the_gate_only_when_it_is_fenced_and_empty() {
    let mut rig = Rig::new(3, 3).await;
    rig.fill(4).await;
    rig.start(3).await.unwrap();
    let slot = |ordinal: u32| Slot { pod: Some(ordinal.to_string()), claim: None };
    let ask = async || gate::vacate(&lead(&rig).await, 1, slot).await;
    set_state(&rig.catalog, 1..2, VolumeState::Draining).await;
    assert!(matches!(ask().await, Err(RemovalBlocked::NotFenced(1))), "a new volume could join there unfenced");
    rig.configure(|settings| settings.vacating = Some(1)).await;
    assert!(matches!(ask().await, Err(RemovalBlocked::NotEmpty(1, _))));
    finish(pursue(&rig, Goal { pods: 4, vacate: Some(1), ..Goal::default() }).await).await;
    ask().await.unwrap();
    assert_eq!(rig.locate("0").await.1, [0, 2, 3]);
}

#[tokio::test]
async fn a_volume_that_was_given_up_counts_again_if_it_returns_with_the_last_copy() {
    let mut rig = Rig::new(1, 1).await;
    rig.fill(1).await;
    rig.start(1).await.unwrap();
    rig.stop(0).await;
    set_state(&rig.catalog, 0..1, VolumeState::Lost).await;
    rig.configure(|settings| settings.vacating = Some(0)).await;
    let verdict = gate::vacate(&lead(&rig).await, 0, |_| Slot::default()).await;
    assert!(matches!(verdict, Err(RemovalBlocked::TooFewCopies { good: 0, .. })));
    let migration = start(&rig, 2).await;
    eventually("it tells of the block", async || migration.progress().trouble.is_some()).await;
    rig.start(0).await.unwrap();
    assert_eq!(rig.get(1, "0").await.unwrap(), content("0", LARGE));
}

#[tokio::test]
async fn a_volume_that_returns_after_its_repair_joins_again_empty() {
    let mut rig = with_last_pod_full(2, 3).await;
    let volume = rig.volume(2);
    rig.stop(2).await;
    set_state(&rig.catalog, 2.., VolumeState::Lost).await;
    migrate(&rig, 3).await;
    let state = async |rig: &Rig| rig.catalog.roster().await.unwrap().volumes[&volume].state.clone();
    assert_eq!(state(&rig).await, VolumeState::Absent);
    rig.start(2).await.unwrap();
    assert_eq!((state(&rig).await, rig.locate("0").await.1), (VolumeState::Active, vec![0, 1]));
    assert!(rig.fsck().await.is_healthy());
}

#[tokio::test]
async fn a_new_replication_factor_reaches_old_blocks_and_keeps_no_damaged_copy() {
    let rig = Rig::new(3, 2).await;
    rig.fill(6).await;
    rig.put("open", 10).await.unwrap();
    for copies in [3, 1] {
        rig.configure(|settings| settings.copies = copies).await;
        if copies == 1 {
            rig.blocks().await.into_keys().for_each(|block| [0, 1].into_iter().for_each(|pod| rig.damage(pod, block)));
        }
        finish(pursue(&rig, Goal { pods: 3, recopy: true, ..Goal::default() }).await).await;
        rig.put(&format!("with {copies}"), 10).await.unwrap();
        assert!(rig.blocks().await.values().all(|block| block.copies.len() == copies as usize));
        assert!(rig.fsck().await.is_healthy());
    }
}

#[tokio::test]
async fn fewer_copies_end_the_repair_for_a_lost_volume() {
    let mut rig = Rig::new(3, 3).await;
    rig.fill(2).await;
    rig.stop(2).await;
    set_state(&rig.catalog, 2.., VolumeState::Lost).await;
    rig.configure(|settings| settings.copies = 2).await;
    migrate(&rig, 3).await;
    assert!(!rig.catalog.roster().await.unwrap().needs_repair() && rig.fsck().await.is_healthy());
}
