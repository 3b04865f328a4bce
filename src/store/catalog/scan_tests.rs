//! Work that must go through many records does so in slices and batches, and no more often than it has to.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::clone_tests::BUCKET;
use super::expiry::SLICE;
use super::handle::Catalog;
use super::keys::{ENDED, HOLD, LEADER_KEY, OBJECTS, SAMPLES, expiry_key};
use super::restore::Restorer;
use super::roster::Settings;
use super::rules::{DAY, Expiry, Rule};
use crate::host::now_millis;
use crate::store::kv::faulty::Faulty;
use crate::store::kv::memory::Memory;
use crate::store::kv::observed::Observed;
use crate::store::kv::{Batch, KeyRange, Kv};

async fn with_objects(prefix: &str, count: usize) -> (Arc<Observed>, Catalog) {
    let kv = Observed::around(Memory::start());
    let catalog = Catalog::new(kv.clone());
    catalog.create_bucket(BUCKET).await.unwrap();
    catalog.put_empty_objects(BUCKET, prefix, count).await;
    (kv, catalog)
}

async fn keys(kv: &Observed, prefix: &str) -> Vec<String> {
    kv.range(&KeyRange::prefix(prefix), usize::MAX).await.unwrap().into_iter().map(|entry| entry.key).collect()
}

fn rule(prefix: &str, expiry: Expiry) -> Rule {
    Rule { prefix: prefix.into(), enabled: true, expiry: Some(expiry), ..Rule::default() }
}

#[tokio::test]
async fn a_prefix_is_read_again_only_when_something_there_can_be_due() {
    let (kv, catalog) = with_objects("keep/", 100).await;
    catalog.put_empty_objects(BUCKET, "tmp/", 10).await;
    catalog.put_empty_objects(BUCKET, "until/", 1).await;
    let now = now_millis();
    let date = (now / DAY + 20) * DAY;
    let rules = [rule("", Expiry::Days(30)), rule("tmp/", Expiry::Days(1)), rule("until/", Expiry::Date(date))];
    catalog.set_rules(BUCKET, &rules).await.unwrap();
    // Each call is by a new collector.
    let read_and_expired = async |days| {
        let expired = Catalog::new(kv.clone()).expire(now + days * DAY).await.unwrap();
        (kv.take_reads_of("object"), expired.objects)
    };
    assert_eq!(read_and_expired(0).await, (111 + 10, 0));
    assert_eq!(read_and_expired(0).await, (0, 0));
    assert_eq!(read_and_expired(3).await, (10, 10));
    assert_eq!(read_and_expired(19).await, (0, 0));
    assert_eq!(read_and_expired(20).await, (1, 1));
    assert_eq!(read_and_expired(29).await, (0, 0));
    assert_eq!(read_and_expired(32).await, (100, 100));

    catalog.delete_bucket(BUCKET).await.unwrap();
    assert!(keys(&kv, &expiry_key(BUCKET)).await.is_empty());
}

#[tokio::test]
async fn an_object_that_is_written_after_a_pass_expires_on_its_day() {
    let (_, catalog) = with_objects("", 0).await;
    catalog.set_rules(BUCKET, &[rule("", Expiry::Days(30))]).await.unwrap();
    catalog.expire(now_millis()).await.unwrap();
    catalog.put_empty_objects(BUCKET, "", 1).await;
    assert_eq!(catalog.expire(Expiry::Days(30).of(now_millis())).await.unwrap().objects, 1);
}

#[tokio::test]
async fn the_next_collector_goes_on_with_a_pass_of_expiry_or_of_sampling() {
    let (kv, catalog) = with_objects("", SLICE + 100).await;
    catalog.set_rules(BUCKET, &[rule("", Expiry::Days(30))]).await.unwrap();
    for expected in [(SLICE, true), (100, false), (0, false)] {
        let has_more = Catalog::new(kv.clone()).expire(now_millis()).await.unwrap().has_more;
        assert_eq!((kv.take_reads_of("object"), has_more), expected);
        let is_complete = Catalog::new(kv.clone()).complete_samples().await.unwrap();
        assert_eq!((kv.take_reads_of("object"), !is_complete), expected);
    }
}

#[tokio::test]
async fn new_rules_do_not_go_on_from_the_place_of_the_old_ones() {
    let (kv, catalog) = with_objects("", 10).await;
    for (days, left) in [(30, 10), (1, 0)] {
        catalog.set_rules(BUCKET, &[rule("", Expiry::Days(days))]).await.unwrap();
        catalog.expire(now_millis() + 3 * DAY).await.unwrap();
        assert_eq!(keys(&kv, OBJECTS).await.len(), left);
    }
}

#[tokio::test]
async fn a_store_with_objects_does_not_pass_for_a_new_one() {
    for objects in [0, 1] {
        let (_, catalog) = with_objects("", objects).await;
        catalog.configure(&Default::default(), &Settings { format: Some(3), ..Settings::default() }).await.unwrap();
        let notes = [catalog.are_buckets_counted().await.unwrap(), catalog.are_blocks_named().await.unwrap()];
        assert_eq!(notes, [objects == 0; 2]);
    }
}

#[tokio::test]
async fn a_bucket_goes_with_its_uploads_and_stray_samples_in_few_and_short_commits() {
    let (kv, catalog) = with_objects("", 0).await;
    for number in 0..600 {
        catalog.create_upload(BUCKET, &number.to_string(), Default::default()).await.unwrap();
        catalog.commit(Batch::default().put(format!("{SAMPLES}{BUCKET}/{number}"), &())).await.unwrap();
    }
    kv.commits.store(0, Ordering::Relaxed);
    catalog.delete_bucket(BUCKET).await.unwrap();
    assert!(kv.commits.load(Ordering::Relaxed) < 20 && kv.longest_deletion.load(Ordering::Relaxed) == 0);
    assert_eq!((keys(&kv, ENDED).await.len(), keys(&kv, "").await.len()), (600, 600));
}

#[tokio::test]
async fn a_restore_clears_an_earlier_attempt_in_short_commits() {
    let (kv, catalog) = with_objects("", 5000).await;
    Restorer::begin(&catalog).await.unwrap();
    assert_eq!(keys(&kv, "").await, [LEADER_KEY, HOLD]);
    assert_eq!(kv.longest_deletion.load(Ordering::Relaxed), 0);
}

#[tokio::test]
async fn a_restore_stops_clearing_a_catalog_that_has_come_into_use() {
    let (kv, catalog) = with_objects("", 10).await;
    let faulty = Faulty::around(kv.clone());
    faulty.after_put(LEADER_KEY, async move {
        catalog.configure(&Default::default(), &Settings::default()).await.unwrap();
    });
    assert!(Restorer::begin(&Catalog::new(faulty)).await.is_err());
    assert_eq!(keys(&kv, OBJECTS).await.len(), 10);
}

#[tokio::test]
async fn a_clock_that_was_once_a_year_ahead_does_not_stop_expiry() {
    let (_, catalog) = with_objects("", 0).await;
    let date = (now_millis() / DAY + 2) * DAY;
    catalog.set_rules(BUCKET, &[rule("", Expiry::Date(date))]).await.unwrap();
    catalog.expire(now_millis() + 365 * DAY).await.unwrap();
    catalog.put_empty_objects(BUCKET, "", 1).await;
    assert_eq!(catalog.expire(date).await.unwrap().objects, 1);
}

#[tokio::test]
async fn a_pass_that_crosses_midnight_skips_no_day() {
    let (_, catalog) = with_objects("", SLICE + 1).await;
    catalog.set_rules(BUCKET, &[rule("", Expiry::Days(1))]).await.unwrap();
    let due = Expiry::Days(1).of(now_millis());
    assert_eq!(catalog.expire(due - 2 * DAY).await.unwrap().objects, 0);
    let mut expired = 0;
    for _ in 0..3 {
        expired += catalog.expire(due).await.unwrap().objects;
    }
    assert_eq!(expired, SLICE + 1);
}
