//! Repacked bytes stay for the restore window, cost nothing meanwhile, and are then freed exactly once.

use std::sync::Arc;
use std::time::Duration;

use futures::TryStreamExt;

use super::clone_tests::{BUCKET, clone, delete, put, stage};
use super::handle::Catalog;
use super::keys::{RETAINED, SETTINGS, TRASH, object_key};
use super::roster::Settings;
use super::trash::OldEnough;
use super::trash_release::DeadBytes;
use crate::host::{Id, now_millis};
use crate::store::kv::faulty::Faulty;
use crate::store::kv::memory::Memory;
use crate::store::kv::observed::Observed;
use crate::store::kv::{Batch, Revision};

const HOUR: u64 = 3600;

struct Store {
    faulty: Arc<Faulty>,
    kv: Arc<Observed>,
    catalog: Catalog,
}

impl Store {
    async fn on_etcd() -> Self {
        let faulty = Faulty::around(Memory::start());
        let kv = Observed::around(faulty.clone());
        let store = Self { faulty, catalog: Catalog::new(kv.clone()), kv };
        store.set_window(Some(HOUR)).await;
        store.catalog.create_bucket(BUCKET).await.unwrap();
        store
    }

    async fn on_postgres() -> Self {
        let store = Self::on_etcd().await;
        store.kv.have_server_back_up();
        store
    }

    async fn set_window(&self, restore_window_seconds: Option<u64>) {
        let settings = Settings { backup_seconds: Some(300), restore_window_seconds, ..Settings::default() };
        self.catalog.commit(Batch::default().put(SETTINGS, &settings)).await.unwrap();
    }

    /// Returns the version that it had.
    async fn repack(&self, key: &str) -> Id {
        let old = self.catalog.current(BUCKET, key).await.unwrap().unwrap();
        let copy = stage(&self.catalog, &[old.size as usize]).await;
        assert!(self.catalog.repack(&format!("{BUCKET}/{key}"), &old, &copy, Duration::ZERO).await.unwrap());
        old.version
    }

    /// Does what the collector does, and returns how many blocks are left.
    async fn collect_at(&self, agreed_time: i64) -> usize {
        for _ in 0..2 {
            self.catalog.empty_trash(Revision::MAX, &mut Vec::new()).await.unwrap();
            self.catalog.date_retained(async { Some(now_millis()) }).await.unwrap();
            self.catalog.end_retention(async { agreed_time }).await.unwrap();
            self.catalog.audit().await.unwrap();
        }
        self.catalog.all_blocks().try_collect::<Vec<_>>().await.unwrap().len()
    }

    async fn collect(&self) -> usize {
        self.collect_at(now_millis() + 1000).await
    }

    async fn retained(&self) -> u64 {
        self.catalog.retained_bytes().await.unwrap()
    }
}

#[tokio::test]
async fn repacked_bytes_stay_for_the_window_and_a_shorter_one_frees_those_already_kept() {
    let store = Store::on_postgres().await;
    put(&store.catalog, "small", &[10]).await.unwrap();
    put(&store.catalog, "with a list of extents", &[1; 50]).await.unwrap();
    store.repack("small").await;
    store.repack("with a list of extents").await;
    for window in [Some(HOUR), None, Some(u64::MAX)] {
        store.set_window(window).await;
        assert_eq!((store.collect().await, store.retained().await), (53, 60));
    }
    assert!(store.faulty.entries(TRASH).await.is_empty());

    store.set_window(Some(0)).await;
    assert_eq!(store.collect_at(0).await, 53, "no second clock agrees");
    assert_eq!((store.collect().await, store.retained().await), (2, 0));
    assert!(store.faulty.entries("retained").await.is_empty() && store.faulty.entries("extents/").await.is_empty());
}

#[tokio::test]
async fn only_the_groups_whose_window_has_ended_go_back() {
    let store = Store::on_postgres().await;
    for key in ["old", "new"] {
        put(&store.catalog, key, &[10]).await.unwrap();
        store.repack(key).await;
        store.collect().await;
    }
    let old = store.faulty.entries(RETAINED).await.remove(0);
    let mut batch = Batch::default();
    let backdated = super::keys::retained_key(now_millis() - 2000 * HOUR as i64, Id(1));
    batch.delete(old.key).apply(crate::store::kv::Operation::Put { key: backdated, value: old.value, lease: None });
    store.catalog.commit(&mut batch).await.unwrap();
    assert_eq!((store.collect().await, store.retained().await), (3, 10));
}

#[tokio::test]
async fn retained_bytes_are_not_read_while_they_wait() {
    let mut reads = Vec::new();
    for objects in [1, 500] {
        let store = Store::on_postgres().await;
        for key in (0..objects).map(|key| key.to_string()) {
            put(&store.catalog, &key, &[10]).await.unwrap();
            store.repack(&key).await;
        }
        assert_eq!(store.collect().await, 2 * objects);
        store.kv.take_reads();
        store.catalog.empty_trash(Revision::MAX, &mut Vec::new()).await.unwrap();
        store.catalog.end_retention(async { unreachable!("no pod need be asked for the time") }).await.unwrap();
        assert!(store.catalog.trashed().await.unwrap().is_empty());
        assert_eq!(store.retained().await, 10 * objects as u64);
        reads.push(store.kv.take_reads());
    }
    assert_eq!(reads[0], reads[1]);
}

#[tokio::test]
async fn after_a_move_no_trash_waits_for_a_backup_and_repacked_bytes_get_the_window() {
    let store = Store::on_etcd().await;
    for key in ["repacked", "overwritten"] {
        put(&store.catalog, key, &[10]).await.unwrap();
    }
    drop(store.catalog.backup().await.unwrap());
    store.repack("repacked").await;
    put(&store.catalog, "overwritten", &[7]).await.unwrap();
    let trash_after_a_pass = async || {
        let (old, dead) = (OldEnough::ALL, DeadBytes::Stay);
        let mut shrunk = Vec::new();
        let pass = store.catalog.empty_trash_sparing(old, Default::default(), async { 1000 }, dead, &mut shrunk);
        let awaits_backup = pass.await.unwrap().awaited != Default::default();
        (store.faulty.entries(TRASH).await.len(), awaits_backup)
    };
    assert_eq!((trash_after_a_pass().await, store.retained().await), ((2, true), 0));
    store.kv.have_server_back_up();
    assert_eq!((trash_after_a_pass().await, store.retained().await), ((0, false), 10));
    assert_eq!(store.collect().await, 3);
}

#[tokio::test]
async fn retained_bytes_outlast_their_clones_and_count_once_and_a_pin_outlasts_the_window() {
    let store = Store::on_postgres().await;
    put(&store.catalog, "source", &[10]).await.unwrap();
    for key in ["repacked clone", "deleted clone"] {
        clone(&store.catalog, "source", key).await.unwrap();
    }
    let pinned = store.repack("source").await;
    store.repack("repacked clone").await;
    delete(&store.catalog, "deleted clone").await;
    assert_eq!((store.collect().await, store.retained().await), (3, 10));

    let lease = store.catalog.grant(Duration::from_secs(HOUR)).await.unwrap();
    store.catalog.pin(pinned, Id(1), lease).await.unwrap();
    store.set_window(Some(0)).await;
    assert_eq!(store.collect().await, 3);
    store.catalog.unpin(pinned, Id(1)).await.unwrap();
    assert_eq!(store.collect().await, 2);
}

#[tokio::test]
async fn neither_a_lost_answer_nor_a_second_collector_retains_or_frees_a_piece_twice() {
    for (prefix, has_rival) in [(RETAINED, false), (RETAINED, true), (TRASH, false), (TRASH, true)] {
        let store = Arc::new(Store::on_postgres().await);
        put(&store.catalog, "repacked", &[10]).await.unwrap();
        // A second release of the piece would free the bytes of this one.
        clone(&store.catalog, "repacked", "stays").await.unwrap();
        store.repack("repacked").await;
        store.set_window(Some(0)).await;
        let rival = store.clone();
        if has_rival {
            store.faulty.before_put(prefix, async move { _ = rival.collect().await });
        } else {
            store.faulty.lose_answer(prefix);
        }
        assert_eq!((store.collect().await, store.retained().await), (2, 0));
        assert!(store.faulty.all_struck() && !store.faulty.entries(&object_key(BUCKET, "stays")).await.is_empty());
    }
}

#[tokio::test]
async fn a_catalog_that_is_restored_into_etcd_frees_what_it_had_retained_but_a_suspended_one_does_not() {
    let store = Store::on_postgres().await;
    put(&store.catalog, "key", &[10]).await.unwrap();
    store.repack("key").await;
    assert_eq!(store.collect().await, 2);
    let on_etcd = Store { catalog: Catalog::new(store.faulty.clone()), ..store };
    on_etcd.catalog.commit(Batch::default().delete(SETTINGS)).await.unwrap();
    assert_eq!(on_etcd.collect().await, 2);
    on_etcd.set_window(Some(HOUR)).await;
    assert_eq!(on_etcd.collect().await, 1);
}

#[tokio::test]
async fn a_window_begins_only_by_a_second_clock_and_one_that_was_ahead_does_not_prolong_it() {
    let store = Store::on_postgres().await;
    store.set_window(Some(0)).await;
    put(&store.catalog, "k", &[10]).await.unwrap();
    store.repack("k").await;
    store.catalog.empty_trash(Revision::MAX, &mut Vec::new()).await.unwrap();
    let in_a_year = now_millis() + 365 * 24 * 1000 * HOUR as i64;
    for (later_time, retained) in [(None, 10), (Some(in_a_year), 10), (Some(now_millis()), 0)] {
        store.catalog.date_retained(async { later_time }).await.unwrap();
        store.catalog.end_retention(async { now_millis() }).await.unwrap();
        assert_eq!(store.retained().await, retained, "{later_time:?}");
    }
}
