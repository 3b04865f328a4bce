//! The old bytes of an overwritten object wait for a backup, but only in room that nothing else needs.

use super::testing::{LARGE, Rig, eventually, set_state};
use super::workers::spare_room::SpareRoom;
use crate::host::BlockId;
use crate::store::catalog::{DeadBytes, OldEnough, VolumeState};

/// Returns the block of the old bytes.
async fn overwrite(rig: &Rig, key: &str) -> BlockId {
    let (old, _) = rig.locate(key).await;
    rig.put(key, LARGE).await.unwrap();
    old
}

#[tokio::test]
async fn overwritten_bytes_that_a_backup_knows_stay_until_a_later_one_as_far_as_there_is_room() {
    let mut rig = Rig::new(1, 1).await;
    rig.fill(2).await;
    drop(rig.catalog.backup().await.unwrap());
    let known = [overwrite(&rig, "0").await, overwrite(&rig, "1").await];
    let in_no_backup = overwrite(&rig, "0").await;
    rig.stop(0).await;
    rig.configure(|settings| settings.backup_seconds = Some(300)).await;
    let kept_with = async |old: OldEnough, spare: usize| {
        rig.catalog
            .empty_trash_sparing(old, Default::default(), async { spare as u64 }, DeadBytes::Stay, &mut Vec::new())
            .await
            .unwrap();
        let blocks = rig.blocks().await;
        assert!(!blocks.contains_key(&in_no_backup));
        known.iter().filter(|block| blocks.contains_key(block)).count()
    };
    let by_date = OldEnough { revision: 0, time: Some(i64::MAX) };
    assert_eq!(kept_with(by_date, 0).await, 2, "just after a start, the spare room is not known yet");
    assert_eq!(kept_with(OldEnough::ALL, 9 * LARGE).await, 2);
    assert_eq!(kept_with(OldEnough::ALL, LARGE).await, 1);

    rig.catalog.note_backup(0, i64::MAX).await.unwrap();
    assert_eq!(kept_with(OldEnough::ALL, 9 * LARGE).await, 0);
}

#[tokio::test]
async fn the_collector_keeps_overwritten_bytes_until_a_drain_begins() {
    let mut rig = Rig::new(0, 1).await;
    rig.configure(|settings| settings.backup_seconds = Some(3600)).await;
    rig.start(0).await.unwrap();
    rig.fill(2).await;
    drop(rig.catalog.backup().await.unwrap());
    let old = overwrite(&rig, "0").await;
    let (deleted, _) = rig.locate("1").await;
    rig.delete("1").await;
    eventually("the deleted object is swept", async || !rig.file(0, deleted).exists()).await;
    assert!(rig.blocks().await.contains_key(&old));

    set_state(&rig.catalog, .., VolumeState::Draining).await;
    eventually("the old bytes are swept", async || !rig.file(0, old).exists()).await;
}

#[tokio::test]
async fn there_is_no_room_to_spare_after_new_settings_or_on_a_volume_that_is_filling() {
    let rig = Rig::with_size(2, 2, 1 << 20).await;
    let mut room = SpareRoom::default();
    room.follow(&rig.peers.membership.now());
    assert_eq!(room.bytes(&rig.peers).await, rig.agents[&0].service.volume.capacity / 10);

    rig.configure(|settings| settings.ceiling = 1).await;
    room.follow(&rig.peers.membership.now());
    assert_eq!(room.bytes(&rig.peers).await, 0);

    rig.fill(3).await;
    assert_eq!(SpareRoom::default().bytes(&rig.peers).await, 0);
}
