//! Agents whose catalog its server backs up: they take no backups, and repacking minds the restore window.

use super::backup_files;
use super::testing::{Rig, content, eventually};
use crate::store::gateway::{Compactor, Room};
use crate::store::kv::memory::Memory;
use crate::store::kv::observed::Observed;
use crate::store::repair::{read_space, read_usage};

const SMALL: usize = 200 << 10;
const PLENTY: Room = Room { for_repacking: 1 << 40, margin: 0, can_be_won: true };

#[tokio::test]
async fn a_repacked_block_is_left_alone_and_shown_until_the_window_is_shortened() {
    let kv = Observed::around(Memory::start());
    let mut rig = Rig::on(Observed::clone(&kv), 0, 1).await;
    rig.configure(|settings| settings.backup_seconds = Some(3600)).await;
    rig.start(0).await.unwrap();
    eventually("a backup from before the move", async || rig.fsck().await.last_backup.is_some()).await;
    kv.have_server_back_up();
    assert_eq!(rig.fsck().await.last_backup, None);

    for key in 0..6 {
        rig.put(&key.to_string(), SMALL).await.unwrap();
    }
    let (sparse, _) = rig.locate("0").await;
    for key in 2..6 {
        rig.delete(&key.to_string()).await;
    }
    let repack = async || Compactor::default().run(&rig.agents[&0].gateway, PLENTY).await.unwrap();
    assert_eq!(repack().await, 2);
    rig.empty_trash().await;
    kv.take_reads();
    assert_eq!((repack().await, kv.take_reads_of("names")), (0, 0));
    let space = read_space(&rig.catalog, &read_usage(&rig.catalog).await.unwrap()).await.unwrap();
    assert_eq!([space.live_bytes, space.retained_bytes], [2 * SMALL as u64; 2]);
    assert!(space.dead_bytes >= 6 * SMALL as u64 && space.to_string().contains("a shorter spec.catalog.postgres"));

    rig.configure(|settings| settings.restore_window_seconds = Some(0)).await;
    eventually("the collector frees it", async || !rig.file(0, sparse).exists()).await;
    assert_eq!(rig.get(0, "1").await.unwrap(), content("1", SMALL));
    rig.catalog.audit().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn backups_end_with_a_move_even_if_they_are_asked_for() {
    let kv = Observed::around(Memory::start());
    let mut rig = Rig::on(Observed::clone(&kv), 0, 1).await;
    rig.configure(|settings| settings.backup_seconds = Some(3600)).await;
    rig.start(0).await.unwrap();
    let taken = || backup_files::taken(&rig.folder(0), backup_files::NEWEST);
    eventually("a backup from before the move", async || rig.fsck().await.last_backup.is_some()).await;
    let before = taken();
    kv.have_server_back_up();
    rig.agents[&0].service.backup_wanted.notify_one();
    tokio::time::sleep(std::time::Duration::from_secs(120)).await;
    assert_eq!(taken(), before);
}
