//! What agents put right by themselves, or when `fsck` asks.

use super::backup_files::{self, BackupFiles};
use super::testing::{BUCKET, LARGE, Rig, content, eventually, set_state};
use super::workers::backup;
use super::workers::catalog_check::Stop;
use crate::store::catalog::{Catalog, Expect, Relocation, VolumeState};
use crate::store::fault::{Fault, UNKNOWN_REQUEST};
use crate::store::repair::{check_store as fsck, give_up};
use crate::store::rpc::{Peers, Request};

/// Damages one copy of `0` and removes one of `1`.
async fn with_two_bad_copies() -> Rig {
    let rig = Rig::new(2, 2).await;
    rig.fill(3).await;
    rig.damage(0, rig.locate("0").await.0);
    std::fs::remove_file(rig.file(1, rig.locate("1").await.0)).unwrap();
    assert_eq!(rig.fsck().await.at_risk_keys, ["bucket/0", "bucket/1"]);
    rig
}

#[tokio::test]
async fn the_scrub_replaces_damaged_and_missing_copies_that_nothing_reads() {
    let rig = with_two_bad_copies().await;
    rig.configure(|settings| settings.scrub_seconds = Some(1)).await;
    eventually("both are replaced", async || rig.fsck().await.is_healthy()).await;
}

#[tokio::test]
async fn fsck_repairs_what_it_can_and_names_the_rest() {
    let rig = with_two_bad_copies().await;
    let (lost, _) = rig.locate("2").await;
    (0..2).for_each(|pod| rig.damage(pod, lost));
    let found = fsck(&rig.catalog, &rig.peers, true).await.unwrap();
    assert_eq!((found.repaired_copies, found.at_risk_keys.len()), (2, 0));
    assert_eq!(found.unreadable_keys, ["bucket/2"]);
}

#[tokio::test]
async fn a_tag_brings_back_no_object_that_was_replaced_or_deleted_meanwhile() {
    let rig = Rig::new(1, 1).await;
    rig.fill(1).await;
    let faulty = Catalog::new(rig.kv.clone());
    let body = rig.stage(content("new", 9)).await.unwrap();
    let [writer, deleter] = [(); 2].map(|()| rig.catalog.clone());
    rig.kv.before_put("object/", async move {
        writer.put_object(BUCKET, "0", &body, Default::default(), &Expect::Anything).await.unwrap();
    });
    faulty.set_attribute(BUCKET, "0", "tag", Some("1")).await.unwrap();
    assert_eq!(rig.get(0, "0").await.unwrap(), content("new", 9));
    rig.kv.before_put("object/", async move { deleter.delete_object(BUCKET, "0", &Expect::Anything).await.unwrap() });
    assert!(matches!(
        faulty.set_attribute(BUCKET, "0", "tag", None).await,
        Err(crate::store::catalog::Error::NoSuchKey)
    ));
}

#[tokio::test]
async fn only_what_is_still_lost_is_given_up() {
    let mut rig = Rig::new(2, 1).await;
    set_state(&rig.catalog, 0..1, VolumeState::Draining).await;
    rig.settle().await;
    for key in ["lost", "written again"] {
        rig.put(key, LARGE).await.unwrap();
    }
    rig.stop(1).await;
    set_state(&rig.catalog, 0..1, VolumeState::Active).await;
    rig.put("sound", LARGE).await.unwrap();
    assert!(rig.catalog.losses().await.unwrap().is_empty(), "a silent pod has not been given up");

    set_state(&rig.catalog, 1.., VolumeState::Lost).await;
    let [lost, written_again] = &rig.catalog.losses().await.unwrap()[..] else { panic!("two objects are lost") };
    rig.put("written again", LARGE).await.unwrap();
    assert!(!rig.catalog.give_up(written_again).await.unwrap());
    rig.start(1).await.unwrap();
    assert!(!rig.catalog.give_up(lost).await.unwrap(), "its volume is back");

    rig.stop(1).await;
    set_state(&rig.catalog, 1.., VolumeState::Lost).await;
    assert!(rig.catalog.give_up(lost).await.unwrap());
    rig.empty_trash().await;
    let findings = rig.fsck().await;
    assert!(findings.is_healthy() && findings.objects == 2);
}

/// Object `0` has lost its only listed copy. With `has_stray`, pod 0 has a file of its block.
async fn with_a_loss(has_stray: bool) -> Rig {
    let mut rig = Rig::new(3, 1).await;
    // A fenced pod does not list its stray copy again by itself.
    set_state(&rig.catalog, 0..2, VolumeState::Draining).await;
    rig.settle().await;
    rig.fill(1).await;
    let (id, block) = rig.blocks().await.pop_first().unwrap();
    if has_stray {
        rig.peers.pull(rig.volume(0), id, block.len, rig.volume(2)).await.unwrap();
    }
    rig.stop(2).await;
    set_state(&rig.catalog, 2.., VolumeState::Lost).await;
    rig.settle().await;
    rig
}

#[tokio::test]
async fn nothing_is_given_up_of_which_a_pod_has_a_stray_copy() {
    let rig = with_a_loss(true).await;
    let losses = rig.catalog.losses().await.unwrap();
    assert_eq!((losses.len(), give_up(&rig.catalog, &rig.peers, &losses).await.unwrap()), (1, 0));
    assert!(rig.catalog.object(BUCKET, "0").await.is_ok());
}

#[tokio::test]
async fn nothing_is_given_up_while_a_pod_does_not_say_what_it_has() {
    let mut rig = with_a_loss(false).await;
    let losses = rig.catalog.losses().await.unwrap();
    let silence = || Some(Fault::Unreachable("injected".into()));
    let is_batch = |request: &Request| matches!(request, Request::ConfirmEach(_));
    let as_older_release = || Some(Fault::Failed(UNKNOWN_REQUEST.into()));
    let frozen = rig.intercept(move |_| silence());
    let older_and_frozen = rig.intercept(move |request| if is_batch(request) { as_older_release() } else { silence() });
    for transport in [frozen, older_and_frozen] {
        let peers = Peers::new(rig.peers.membership.clone(), transport);
        let refusal = give_up(&rig.catalog, &peers, &losses).await.unwrap_err().to_string();
        assert!(refusal.starts_with("pod 0 does not answer") && refusal.contains("bring it back"), "{refusal}");
    }
    rig.stop(1).await;
    let refusal = give_up(&rig.catalog, &rig.peers, &losses).await.unwrap_err().to_string();
    assert!(refusal.starts_with("pod 1 does not answer"), "{refusal}");

    rig.start(1).await.unwrap();
    let older = rig.intercept(move |request| as_older_release().filter(|_| is_batch(request)));
    let peers = Peers::new(rig.peers.membership.clone(), older);
    assert_eq!(give_up(&rig.catalog, &peers, &losses).await.unwrap(), 1);
}

#[tokio::test]
async fn two_stopping_pods_do_not_both_hand_a_block_to_the_same_pod() {
    let mut rig = Rig::new(2, 2).await;
    rig.configure(|settings| settings.in_memory = true).await;
    rig.fill(1).await;
    rig.start(2).await.unwrap();
    let (id, _) = rig.locate("0").await;
    let [first, second, receiver] = [0, 1, 2].map(|ordinal| rig.volume(ordinal));
    let catalog = rig.catalog.clone();
    // What the second pod commits while the first one's commit is on its way.
    rig.kv.before_put("block/", async move {
        let mut block = catalog.block(id).await.unwrap().unwrap();
        block.value.copies = vec![first, receiver];
        assert!(catalog.relocate(&[Relocation { id, block, added: Vec::new() }]).await.unwrap());
    });
    let lease = rig.catalog.grant(std::time::Duration::from_secs(3600)).await.unwrap();
    rig.catalog.note_stopping(second, lease).await.unwrap();
    rig.settle().await;
    rig.agents[&0].hand_over().await;
    assert!(rig.kv.all_struck());
    assert_eq!(rig.locate("0").await.1, [0, 2]);
}

pub async fn back_up(rig: &Rig) -> Result<(), Stop> {
    let service = &rig.agents[&0].service;
    backup::take(service, &mut BackupFiles::new(&service.volume)).await
}

#[tokio::test]
async fn a_volume_that_clients_have_filled_still_has_room_for_the_next_backup() {
    let rig = Rig::with_size(1, 1, 8 << 20).await;
    let service = &rig.agents[&0].service;
    let mut files = BackupFiles::new(&service.volume);
    rig.catalog.keep_note("ballast", &"x".repeat(1 << 20)).await.unwrap();
    backup::take(service, &mut files).await.unwrap();
    let mut count = 0;
    while rig.put(&count.to_string(), 200 << 10).await.is_ok() {
        count += 1;
    }
    assert!(count > 20);
    backup::take(service, &mut files).await.unwrap();

    rig.catalog.keep_note("ballast", &"").await.unwrap();
    for _generation in 0..2 {
        backup::take(service, &mut files).await.unwrap();
    }
    rig.put("in the room that it gave back", 1 << 20).await.unwrap();
}

#[tokio::test]
async fn a_volume_keeps_two_generations_of_backups_and_the_last_from_before_a_restore() {
    let rig = Rig::new(1, 1).await;
    let root = rig.folder(0);
    let after_a_backup = async || {
        // Backups are told apart by their millisecond.
        tokio::time::sleep(std::time::Duration::from_millis(2)).await;
        back_up(&rig).await.unwrap();
        backup_files::ALL.map(|name| backup_files::taken(&root, name))
    };
    let [first, ..] = after_a_backup().await;
    let [second, previous, held] = after_a_backup().await;
    assert!(first.is_some() && second > first);
    assert_eq!((previous, held), (first, None));

    rig.catalog.begin_hold().await.unwrap();
    rig.settle().await;
    let [third, ..] = after_a_backup().await;
    assert_eq!(after_a_backup().await[1..], [third, second]);
}

#[tokio::test]
async fn a_backup_that_etcds_compaction_ends_is_started_again() {
    let rig = Rig::new(1, 1).await;
    *rig.kv.failing_snapshots.lock() = 1;
    back_up(&rig).await.unwrap();
    assert!(
        backup_files::taken(&rig.folder(0), backup_files::NEWEST).is_some() && rig.fsck().await.last_backup.is_some()
    );
}

#[tokio::test]
async fn s5_fsck_names_the_open_upload_of_a_lost_block() {
    let rig = Rig::new(1, 1).await;
    let id = rig.catalog.create_upload(BUCKET, "open", Default::default()).await.unwrap();
    let upload = rig.catalog.upload(BUCKET, "open", id).await.unwrap();
    let body = rig.stage(content("part", 99)).await.unwrap();
    rig.catalog.put_part(&upload, 1, &body, Default::default()).await.unwrap();
    rig.damage(0, body.extents[0].block);
    assert_eq!(rig.fsck().await.unreadable_uploads, [format!("{id} of \"bucket/open\"")]);
}

#[tokio::test]
async fn no_agent_deletes_while_another_volume_is_ahead_of_the_catalog() {
    let rig = Rig::new(2, 2).await;
    rig.fill(1).await;
    let (block, _) = rig.locate("0").await;
    rig.catalog.note_ahead(rig.volume(1)).await.unwrap();
    rig.delete("0").await;
    rig.empty_trash().await;
    let epoch = async || rig.catalog.epoch(rig.volume(0)).await.unwrap().unwrap().value.0;
    let before = epoch().await;
    eventually("it has tried twice", async || epoch().await > before + 2).await;
    assert!(rig.file(0, block).exists());
}
