//! One contract for all key-value stores. It runs the etcd and the PostgreSQL on the `PATH`.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt};

use super::handle::Catalog;
use crate::store::kv::memory::Memory;
use crate::store::kv::test_etcd::{TestEtcd, unused_urls};
use crate::store::kv::test_postgres::TestPostgres;
use crate::store::kv::{
    Batch, Batching, Condition, Embedded, Error, Etcd, KeyChange, KeyRange, Kv, Lease, Operation, SNAPSHOT_PAGE,
};
use crate::store::net::{Authority, Credentials};

fn put(key: &str, value: &str, lease: Option<Lease>) -> Operation {
    Operation::Put { key: key.into(), value: value.into(), lease }
}

async fn commit(kv: &dyn Kv, conditions: &[Condition], operations: &[Operation]) -> Option<i64> {
    kv.commit(&Batch { conditions: conditions.into(), operations: operations.into() }).await.unwrap()
}

async fn keys(kv: &dyn Kv, span: KeyRange, limit: usize) -> Vec<String> {
    kv.range(&span, limit).await.unwrap().into_iter().map(|entry| entry.key).collect()
}

async fn batches_apply_whole_or_not_at_all(kv: &dyn Kv) {
    let unchanged = |revision| Condition::Unchanged("a/1".into(), revision);
    let first =
        commit(kv, &[unchanged(0), Condition::Empty("a/".into())], &[put("a/1", "x", None), put("a/2", "", None)])
            .await
            .unwrap();
    for failing in [unchanged(0), unchanged(first + 1), Condition::Empty("a/".into()), Condition::Exists("a/3".into())]
    {
        assert_eq!(commit(kv, &[Condition::Exists("a/2".into()), failing], &[put("a/3", "y", None)]).await, None);
    }
    let second =
        commit(kv, &[unchanged(first)], &[put("a/1", "z", None), Operation::Delete("a/2".into())]).await.unwrap();
    assert!(second > first);
    let found = kv.get(&["a/3".into(), "a/1".into(), "a/2".into()]).await.unwrap();
    let found: Vec<_> = found.into_iter().map(|entry| entry.map(|entry| (entry.value, entry.revision))).collect();
    assert_eq!(found, [None, Some((b"z".to_vec(), second)), None]);
}

async fn ranges_go_in_byte_order(kv: &dyn Kv) {
    let all = ["b/", "b/A", "b/a", "b/a\0", "b/a/b", "b/é", "b/\u{10ffff}"];
    commit(kv, &[], &all.iter().rev().chain(&["b", "b0"]).map(|key| put(key, "", None)).collect::<Vec<_>>())
        .await
        .unwrap();
    let span = || KeyRange::prefix("b/");
    assert_eq!(keys(kv, span(), 100).await, all);
    assert_eq!(keys(kv, span().after("b/a"), 2).await, all[3..5]);
    assert_eq!(keys(kv, span().after_prefix("b/a"), 100).await, all[5..]);
    assert!(keys(kv, span().after("c"), 100).await.is_empty() && keys(kv, span(), 0).await.is_empty());
    commit(kv, &[], &[Operation::DeletePrefix("b/".into())]).await.unwrap();
    assert_eq!(keys(kv, KeyRange::prefix("b"), 100).await, ["b", "b0"]);
}

async fn one_of_many_rivals_wins(kv: &dyn Kv) {
    let absent = [Condition::Unchanged("c".into(), 0)];
    let claim = [put("c", "", None)];
    let results = futures::future::join_all((0..20).map(|_| commit(kv, &absent, &claim))).await;
    assert_eq!(results.iter().flatten().count(), 1);
}

/// Each batch holds only if its neighbours have not run, so they must be applied as if in some order.
async fn batches_sent_together_see_each_other(kv: &dyn Kv) {
    let claim = async |seat: usize| {
        let free = [seat + 1, seat - 1].map(|other| Condition::Empty(format!("j/{other}/")));
        let key = format!("j/{seat}/taken");
        let revision = commit(kv, &free, &[put(&key, "", None)]).await;
        assert_eq!(kv.get(&["none".into(), key]).await.unwrap()[1].as_ref().map(|entry| entry.revision), revision);
        revision.is_some()
    };
    let taken = futures::future::join_all((1..100).map(claim)).await;
    assert!(taken.windows(2).all(|seats| seats != [true; 2]) && taken.windows(3).all(|seats| seats != [false; 3]));
}

async fn pages_miss_no_key_however_the_keys_cluster(kv: &dyn Kv) {
    let mut all: Vec<_> = (0..120u32).map(|n| format!("l/{}/{}", "é".repeat(n as usize % 5), n.pow(3))).collect();
    commit(kv, &[], &all.iter().map(|key| put(key, "", None)).collect::<Vec<_>>()).await.unwrap();
    all.sort();
    let mut span = KeyRange::prefix("l/");
    for page in all.chunks(7) {
        assert_eq!(keys(kv, span.clone(), 7).await, page);
        span = span.after(&page[page.len() - 1]);
    }
}

async fn watches_see_each_change_and_leases_end(kv: &dyn Kv) {
    let mut changes = kv.watch("d/").await.unwrap().flat_map(futures::stream::iter);
    let mut next = async || changes.next().await.map(|KeyChange { key, value, .. }| (key, value.is_some())).unwrap();
    let brief = kv.grant(Duration::from_secs(2)).await.unwrap();
    let long = kv.grant(Duration::from_secs(600)).await.unwrap();
    commit(kv, &[], &[put("d/1", "", Some(brief)), put("d/2", "", Some(brief)), put("e", "", None)]).await.unwrap();
    commit(kv, &[], &[put("d/2", "", Some(long))]).await.unwrap();
    for (key, exists) in [("d/1", true), ("d/2", true), ("d/2", true), ("d/1", false)] {
        assert_eq!(next().await, (key.into(), exists));
    }
    assert_eq!((kv.renew(brief).await.unwrap(), kv.renew(long).await.unwrap()), (false, true));
    assert_eq!(keys(kv, KeyRange::prefix("d/"), 9).await, ["d/2"]);
    kv.revoke(long).await.unwrap();
    assert_eq!(next().await, ("d/2".into(), false));
    let late = kv.commit(&Batch { conditions: vec![], operations: vec![put("d/3", "", Some(long))] }).await;
    assert!(matches!(late, Err(Error::Rejected(_))), "{late:?}");
}

async fn the_limits_are_etcds(kv: &dyn Kv) {
    let batch = |count: usize, bytes: usize| Batch {
        conditions: (0..count).map(|key| Condition::Empty(format!("g/{key}"))).collect(),
        operations: (0..count).map(|key| put(&format!("f/{key}"), &"x".repeat(bytes), None)).collect(),
    };
    assert!(kv.commit(&batch(128, 11_700)).await.unwrap().is_some());
    assert!(matches!(kv.commit(&batch(129, 1)).await, Err(Error::Rejected(_))));
    assert!(matches!(kv.commit(&batch(1, 1_500_000)).await, Err(Error::Rejected(_))));
    assert!(kv.usage().await.unwrap().bytes > 0);
}

async fn a_snapshot_is_of_one_moment(kv: &dyn Kv) {
    let numbered: Vec<_> = (0..SNAPSHOT_PAGE).map(|key| put(&format!("h/{key}"), "", None)).collect();
    for operations in numbered.chunks(128) {
        commit(kv, &[], operations).await.unwrap();
    }
    let before = kv.range(&KeyRange::prefix(""), 2 * SNAPSHOT_PAGE).await.unwrap();
    let mut pages = kv.snapshot();
    let first = pages.next().await.unwrap().unwrap();
    commit(kv, &[], &[Operation::DeletePrefix("h/".into()), put("i", "", None)]).await.unwrap();
    assert!([first, pages.try_concat().await.unwrap()].concat() == before);
}

async fn an_old_leader_can_change_nothing(catalog: Catalog) {
    let old = catalog.lead().await.unwrap();
    let new = catalog.lead().await.unwrap();
    new.keep_note("who", &"new").await.unwrap();
    assert!(matches!(old.keep_note("who", &"old").await, Err(super::error::Error::NotLeader)));
    assert_eq!(catalog.note::<String>("who").await.unwrap().unwrap(), "new");
}

pub(super) async fn contract(kv: Arc<dyn Kv>) {
    batches_apply_whole_or_not_at_all(&*kv).await;
    ranges_go_in_byte_order(&*kv).await;
    one_of_many_rivals_wins(&*kv).await;
    batches_sent_together_see_each_other(&*kv).await;
    pages_miss_no_key_however_the_keys_cluster(&*kv).await;
    watches_see_each_change_and_leases_end(&*kv).await;
    the_limits_are_etcds(&*kv).await;
    a_snapshot_is_of_one_moment(&*kv).await;
    an_old_leader_can_change_nothing(Catalog::new(kv)).await;
}

#[tokio::test(start_paused = true)]
async fn the_simulations_store_keeps_the_contract() {
    contract(Memory::start()).await;
}

#[tokio::test]
async fn redb_keeps_the_contract() {
    let folder = tempfile::tempdir().unwrap();
    contract(Arc::new(Embedded::open(&folder.path().join("catalog")).unwrap())).await;
}

#[tokio::test]
async fn redb_keeps_records_and_revisions_but_no_leases_across_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let kv = Embedded::open(&folder.path().join("catalog")).unwrap();
    let lease = kv.grant(Duration::from_secs(600)).await.unwrap();
    let before = commit(&kv, &[], &[put("k/leased", "", Some(lease)), put("k/plain", "", None)]).await;
    drop(kv);
    let kv = Embedded::open(&folder.path().join("catalog")).unwrap();
    assert_eq!(keys(&kv, KeyRange::prefix("k/"), 9).await, ["k/plain"]);
    assert!(commit(&kv, &[], &[put("k/later", "", None)]).await > before);
}

#[tokio::test]
async fn etcd_keeps_the_contract_over_mutual_tls_with_a_member_down() {
    let server = TestEtcd::start(1).await;
    let endpoints = [server.endpoints.clone(), unused_urls(1)].concat();
    let credentials = server.credentials.clone();
    let kv = Arc::new(Etcd::new(&endpoints, "/one/", &credentials).unwrap());
    let catalog = Catalog::new(kv.clone());
    assert!(catalog.lead().await.is_ok() || catalog.lead().await.is_ok(), "etcd did not start");
    contract(Arc::new(Batching::new(kv))).await;

    let neighbour = Etcd::new(&endpoints[..1], "/two/", &credentials).unwrap();
    assert!(keys(&neighbour, KeyRange::prefix(""), 9).await.is_empty());
    assert!(!neighbour.defragment_one().await.unwrap() && !neighbour.recover_space().await.unwrap());
    let overwrite = Batch { conditions: vec![], operations: vec![put("large", &"x".repeat(1 << 20), None)] };
    while neighbour.commit(&overwrite).await.is_ok() {}
    assert!(matches!(neighbour.commit(&overwrite).await, Err(Error::Full)));
    assert!(neighbour.recover_space().await.unwrap() && neighbour.commit(&overwrite).await.is_ok());
    let foreign = Authority::generate("other").unwrap().issue("client", vec![]).unwrap();
    let stranger =
        Etcd::new(&endpoints[..1], "/one/", &Credentials { authority: credentials.authority, ..foreign }).unwrap();
    assert!(matches!(stranger.get(&["c".into()]).await, Err(Error::Unavailable(_))));
}

#[tokio::test]
async fn postgresql_keeps_the_contract_beside_another_store() {
    let server = TestPostgres::start();
    let (kv, neighbour) = tokio::join!(server.client("elasticstore_one"), server.client("elasticstore_two"));
    contract(Arc::new(Batching::new(Arc::new(kv)))).await;
    assert!(keys(&neighbour, KeyRange::prefix(""), 9).await.is_empty());
}
