//! A bucket's sums stay exact through lost answers, folds and counts, and its quota holds.

use std::time::Duration;

use super::clone_tests::{BUCKET, delete, put, stage, with_a_bucket};
use super::error::Error;
use super::handle::Catalog;
use super::keys::USAGE;
use super::rules::{DAY, Expiry, Rule};
use crate::host::now_millis;
use crate::store::kv::{Batch, Operation, Revision};

async fn usage(catalog: &Catalog) -> Option<(u64, u64)> {
    catalog.bucket_usage().await.unwrap().get(BUCKET).map(|usage| (usage.objects, usage.bytes))
}

/// Leaves the objects as an earlier release would have.
async fn forget_tallies(catalog: &Catalog) {
    catalog.distrust_tallies().await.unwrap();
    catalog.commit(Batch::default().apply(Operation::DeletePrefix(USAGE.into()))).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn each_change_counts_once_although_its_answer_is_lost_or_its_tally_is_folded() {
    let (kv, faulty, catalog) = with_a_bucket().await;
    for key in ["a", "b", "c"] {
        put(&faulty, key, &[10]).await.unwrap();
    }
    assert_eq!(kv.entries(USAGE).await.len(), 1);
    kv.lose_answer(USAGE);
    put(&faulty, "a", &[100]).await.unwrap();
    put(&faulty, "d", &[]).await.unwrap();
    let other = catalog.clone();
    kv.before_put(USAGE, async move { _ = other.fold_tallies(Revision::MAX).await.unwrap() });
    delete(&faulty, "b").await;
    assert!(kv.all_struck());
    assert_eq!(usage(&catalog).await, Some((3, 110)));

    let (id, prefix) = ("all".into(), "a".into());
    let rule = Rule { id, prefix, enabled: true, expiry: Some(Expiry::Days(1)), bare_prefix: false, upload_days: None };
    catalog.set_rules(BUCKET, &[rule]).await.unwrap();
    catalog.expire(now_millis() + 3 * DAY).await.unwrap();
    catalog.fold_tallies(Revision::MAX).await.unwrap();
    assert_eq!((usage(&catalog).await, kv.entries(USAGE).await.len()), (Some((2, 10)), 1));
}

#[tokio::test]
async fn a_fold_loses_nothing_that_is_added_meanwhile() {
    let (kv, faulty, catalog) = with_a_bucket().await;
    put(&catalog, "a", &[10]).await.unwrap();
    let other = catalog.clone();
    kv.before_put(USAGE, async move { put(&other, "b", &[10]).await.unwrap() });
    faulty.fold_tallies(Revision::MAX).await.unwrap();
    assert_eq!(usage(&catalog).await, Some((2, 20)));
}

#[tokio::test]
async fn older_objects_are_counted_once_while_clients_write_and_another_collector_counts() {
    let (kv, faulty, catalog) = with_a_bucket().await;
    for key in ["a", "b"] {
        put(&catalog, key, &[10]).await.unwrap();
    }
    forget_tallies(&catalog).await;
    delete(&catalog, "a").await;
    assert_eq!(usage(&catalog).await, None);
    let other = catalog.clone();
    kv.before_put(USAGE, async move {
        put(&other, "c", &[5]).await.unwrap();
        other.count_buckets().await.unwrap();
    });
    assert!(matches!(faulty.count_buckets().await, Err(Error::Contended)));
    assert_eq!(usage(&catalog).await, Some((2, 15)));
}

#[tokio::test]
async fn a_bucket_that_is_made_anew_has_neither_the_sums_nor_the_quota_of_the_old_one() {
    let (kv, _, catalog) = with_a_bucket().await;
    catalog.set_quota(BUCKET, Some(100)).await.unwrap();
    put(&catalog, "a", &[10]).await.unwrap();
    catalog.fold_tallies(Revision::MAX).await.unwrap();
    delete(&catalog, "a").await;
    catalog.delete_bucket(BUCKET).await.unwrap();
    assert!(kv.entries(USAGE).await.is_empty());
    assert!(matches!(catalog.set_quota(BUCKET, Some(1)).await, Err(Error::NoSuchBucket)));
    catalog.create_bucket(BUCKET).await.unwrap();
    put(&catalog, "a", &[7]).await.unwrap();
    let found = catalog.bucket_usage().await.unwrap()[BUCKET];
    assert_eq!((found.objects, found.bytes, found.quota), (1, 7, None));
}

#[tokio::test(start_paused = true)]
async fn a_quota_counts_open_uploads_and_refuses_only_what_makes_the_bucket_larger() {
    let (_, _, catalog) = with_a_bucket().await;
    let settle = async || {
        catalog.update_quotas().await.unwrap();
        tokio::time::sleep(Duration::from_secs(3)).await;
    };
    catalog.set_quota(BUCKET, Some(100)).await.unwrap();
    put(&catalog, "a", &[60]).await.unwrap();
    let id = catalog.create_upload(BUCKET, "b", Default::default()).await.unwrap();
    let upload = catalog.upload(BUCKET, "b", id).await.unwrap();
    let put_part =
        async |number, len| catalog.put_part(&upload, number, &stage(&catalog, &[len]).await, Default::default()).await;
    put_part(1, 30).await.unwrap();
    settle().await;
    assert!(matches!(put(&catalog, "c", &[11]).await, Err(Error::OverQuota { quota: 100, used: 90, growth: 11 })));
    assert!(matches!(put_part(2, 11).await, Err(Error::OverQuota { .. })));
    assert!(catalog.check_put(BUCKET, "a", 70).await.is_ok() && catalog.check_put(BUCKET, "a", 71).await.is_err());
    put(&catalog, "a", &[70]).await.unwrap();

    catalog.set_quota(BUCKET, Some(50)).await.unwrap();
    settle().await;
    put(&catalog, "a", &[69]).await.unwrap();
    assert!(put(&catalog, "c", &[1]).await.is_err());
    delete(&catalog, "a").await;
    settle().await;
    put(&catalog, "c", &[20]).await.unwrap();
}
