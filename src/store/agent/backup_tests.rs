//! Backups under etcd's compactions, and the one that is kept for a second restore.

use std::fs::File;
use std::io::BufReader;

use futures::TryStreamExt;

use super::backup_files::{self, BackupFiles};
use super::block_garbage_tests::lose_records;
use super::testing::{Rig, eventually};
use super::workers::backup;
use crate::store::catalog::BackupReader;
use crate::store::kv::test_etcd::TestEtcd;
use crate::store::kv::{Batch, Kv, MAX_OPERATIONS, SNAPSHOT_PAGE};

const RECORDS: usize = 3 * SNAPSHOT_PAGE;

async fn etcd_with_three_pages() -> TestEtcd {
    let server = TestEtcd::start(1).await;
    let etcd = server.client("/");
    for first in (0..RECORDS).step_by(MAX_OPERATIONS) {
        let mut batch = Batch::default();
        (first..first + MAX_OPERATIONS).for_each(|number| _ = batch.put(format!("ballast/{number}"), &number));
        etcd.commit(&batch).await.unwrap();
    }
    server
}

#[tokio::test]
async fn a_backup_finishes_although_etcd_compacts_what_it_is_reading() {
    let server = etcd_with_three_pages().await;
    let rig = Rig::on(server.client("/"), 1, 1).await;
    let service = &rig.agents[&0].service;
    let etcd = server.client("/");
    // That note is written after the first page has been read.
    rig.kv.after_put("note/backup-begun", async move {
        etcd.commit(Batch::default().put("ballast/later", &())).await.unwrap();
        etcd.compact().await.unwrap();
    });
    backup::take(service, &mut BackupFiles::new(&service.volume)).await.unwrap();

    let file = File::open(rig.folder(0).join(backup_files::NEWEST)).unwrap();
    let mut reader = BackupReader::new(BufReader::new(file)).unwrap();
    let keys = std::iter::from_fn(|| reader.record().unwrap()).filter(|(key, _)| key.starts_with("ballast/"));
    assert_eq!(keys.count(), RECORDS + 1);
}

#[tokio::test]
async fn a_snapshot_goes_on_where_it_was_after_etcd_has_been_away() {
    let mut server = etcd_with_three_pages().await;
    let etcd = server.client("/");
    let mut pages = etcd.snapshot();
    let first = pages.try_next().await.unwrap().unwrap();
    etcd.commit(Batch::default().put("ballast/later", &())).await.unwrap();
    server.restart(0);
    assert_eq!(first.len() + pages.try_concat().await.unwrap().len(), RECORDS);
}

#[tokio::test]
async fn the_backup_from_before_a_restore_is_kept_while_the_catalog_is_empty() {
    let mut rig = Rig::new(1, 1).await;
    let service = rig.agents[&0].service.clone();
    let mut files = BackupFiles::new(&service.volume);
    backup::take(&service, &mut files).await.unwrap();
    rig.catalog.begin_hold().await.unwrap();
    rig.settle().await;
    backup::take(&service, &mut files).await.unwrap();
    let [.., held] = backup_files::ALL.map(|name| rig.folder(0).join(name));
    // Its workers would stop at the empty catalog, or get there first.
    rig.agents.clear();
    let whole = rig.kv.entries("").await;
    let roster = || service.peers.membership.now();

    lose_records(&rig, "").await;
    eventually("it sees no settings", async || roster().settings.is_none() && roster().hold.is_none()).await;
    backup::drop_held_if_over(&service, &mut files).await;
    assert!(held.exists());

    rig.kv.restore(whole).await;
    rig.catalog.end_hold().await.unwrap();
    eventually("the hold is over", async || roster().hold.is_some_and(|hold| hold.is_over())).await;
    backup::drop_held_if_over(&service, &mut files).await;
    assert!(!held.exists());
}
