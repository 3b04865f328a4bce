//! Backups under etcd's compactions, and the one that is kept for a second restore.

use std::fs::File;
use std::io::BufReader;
use std::sync::Arc;

use super::backup_files::{self, BackupFiles};
use super::block_garbage_tests::lose_records;
use super::process::{Agent, AgentConfig};
use super::testing::{Rig, eventually};
use super::workers::backup;
use crate::host::Id;
use crate::store::catalog::{BackupReader, Catalog, Settings};
use crate::store::kv::faulty::Faulty;
use crate::store::kv::test_etcd::TestEtcd;
use crate::store::kv::{Batch, Kv, MAX_OPERATIONS, SNAPSHOT_PAGE};

#[tokio::test]
async fn a_backup_finishes_although_etcd_compacts_what_it_is_reading() {
    const RECORDS: usize = 3 * SNAPSHOT_PAGE;
    let server = TestEtcd::start(1).await;
    let etcd = Arc::new(server.client("/"));
    for first in (0..RECORDS).step_by(MAX_OPERATIONS) {
        let mut batch = Batch::default();
        (first..first + MAX_OPERATIONS).for_each(|number| _ = batch.put(format!("ballast/{number}"), &number));
        etcd.commit(&batch).await.unwrap();
    }
    let kv = Faulty::around(etcd.clone());
    let catalog = Catalog::new(kv.clone());
    let settings = Settings { store: Id::random(), copies: 1, ceiling: 1, ..Settings::default() };
    catalog.configure(&Default::default(), &settings).await.unwrap();
    // It lends its folder and certificates.
    let rig = Rig::new(0, 1).await;
    let (ip, folder) = ([127, 0, 0, 1].into(), rig.folder(0));
    let (node, zone, pod) = Default::default();
    let config = AgentConfig {
        folder,
        size: rig.size,
        ordinal: 0,
        ip,
        node,
        zone,
        pod,
        budget: Default::default(),
        backup_secret: None,
    };
    let listener = tokio::net::TcpListener::bind((ip, 0)).await.unwrap();
    let agent = Agent::start(config, catalog, rig.tls.clone(), listener).await.unwrap();

    // That note is written after the first page has been read.
    kv.after_put("note/backup-begun", async move {
        etcd.commit(Batch::default().put("ballast/later", &())).await.unwrap();
        etcd.compact().await.unwrap();
    });
    backup::take(&agent.service, &mut BackupFiles::new(&agent.service.volume)).await.unwrap();

    let file = File::open(rig.folder(0).join(backup_files::NEWEST)).unwrap();
    let mut reader = BackupReader::new(BufReader::new(file)).unwrap();
    let keys = std::iter::from_fn(|| reader.record().unwrap()).filter(|(key, _)| key.starts_with("ballast/"));
    assert_eq!(keys.count(), RECORDS + 1);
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
