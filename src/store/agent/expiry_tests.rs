//! Lifecycle rules delete data, so these are mostly about what they must leave. Passes are given a date to come.

use futures::TryStreamExt;

use super::testing::{BUCKET, LARGE, Rig, content, eventually};
use super::workers::catalog_garbage;
use crate::host::now_millis;
use crate::store::catalog::{Catalog, DAY, Description, Error, Expect, Expiry, Rule};

fn rule(prefix: &str, expiry: Expiry) -> Rule {
    Rule { prefix: prefix.into(), enabled: true, expiry: Some(expiry), ..Rule::default() }
}

async fn with(keys: &[&str], rules: &[Rule]) -> Rig {
    let rig = Rig::new(1, 1).await;
    for key in keys {
        rig.put(key, LARGE).await.unwrap();
    }
    rig.catalog.set_rules(BUCKET, rules).await.unwrap();
    rig
}

async fn pass(rig: &Rig, now: i64) -> usize {
    Catalog::new(rig.kv.clone()).expire(now).await.unwrap().objects
}

fn in_days(days: i64) -> i64 {
    now_millis() + days * DAY
}

async fn left(rig: &Rig) -> Vec<String> {
    rig.catalog.all_objects().map_ok(|(name, _)| name.replace("bucket/", "")).try_collect().await.unwrap()
}

#[tokio::test]
async fn an_object_expires_at_the_midnight_after_its_age_and_frees_its_block() {
    let rig = with(&["k"], &[rule("", Expiry::Days(2))]).await;
    let aged = rig.catalog.object(BUCKET, "k").await.unwrap().modified + 2 * DAY;
    let midnight = aged - aged % DAY + DAY;
    assert_eq!((pass(&rig, aged).await, pass(&rig, midnight - 1).await), (0, 0));
    assert_eq!(pass(&rig, midnight).await, 1);
    rig.empty_trash().await;
    assert!(left(&rig).await.is_empty() && rig.blocks().await.is_empty());
}

#[tokio::test]
async fn only_the_keys_of_an_enabled_rule_expire_and_the_earliest_rule_counts() {
    let date = in_days(20) / DAY * DAY;
    let rules = [
        rule("tmp/", Expiry::Days(10)),
        rule("tmp/soon", Expiry::Days(1)),
        rule("tmp/late", Expiry::Days(99)),
        rule("é", Expiry::Date(date)),
        Rule { enabled: false, ..rule("", Expiry::Days(1)) },
        Rule { expiry: None, upload_days: Some(1), ..rule("", Expiry::Days(1)) },
    ];
    let rig = with(&["a/tmp/k", "tmp", "tmp/", "tmp/late", "tmp/soon", "tmp0", "été"], &rules).await;
    rig.catalog.create_bucket("bucket2").await.unwrap();
    let body = rig.stage(content("k", 1)).await.unwrap();
    rig.catalog.put_object("bucket2", "tmp/k", &body, Description::default(), &Expect::Anything).await.unwrap();
    assert_eq!(pass(&rig, in_days(3)).await, 1);
    assert_eq!(pass(&rig, date - 1).await, 2);
    assert_eq!(pass(&rig, date).await, 1);
    assert_eq!(pass(&rig, in_days(9999)).await, 0);
    assert_eq!(left(&rig).await, ["a/tmp/k", "tmp", "tmp0", "bucket2/tmp/k"]);
}

#[tokio::test]
async fn an_object_that_is_written_again_during_a_pass_stays_and_shields_no_other() {
    let rig = with(&["a", "b", "c"], &[rule("", Expiry::Days(1))]).await;
    let catalog = rig.catalog.clone();
    let body = rig.stage(content("new", 9)).await.unwrap();
    rig.kv.before_put("trash/", async move {
        catalog.put_object(BUCKET, "b", &body, Description::default(), &Expect::Anything).await.unwrap();
    });
    assert_eq!(pass(&rig, in_days(3)).await, 2);
    rig.empty_trash().await;
    assert_eq!((left(&rig).await, rig.blocks().await.len()), (vec!["b".into()], 1));
    assert_eq!(rig.get(0, "b").await.unwrap(), content("new", 9));
}

#[tokio::test]
async fn rules_that_are_removed_during_a_pass_delete_nothing_more() {
    for first_write in ["trash/", "ended/"] {
        let prefix = if first_write == "trash/" { "" } else { "open" };
        let rig = with(&["a", "b"], &[Rule { upload_days: Some(1), ..rule(prefix, Expiry::Days(1)) }]).await;
        let upload = rig.catalog.create_upload(BUCKET, "open", Default::default()).await.unwrap();
        let catalog = rig.catalog.clone();
        rig.kv.before_put(first_write, async move { catalog.set_rules(BUCKET, &[]).await.unwrap() });
        assert_eq!(pass(&rig, in_days(3)).await, 0);
        assert!(rig.kv.all_struck() && rig.catalog.upload(BUCKET, "open", upload).await.is_ok());
        assert_eq!(left(&rig).await, ["a", "b"]);
    }
}

#[tokio::test]
async fn a_new_bucket_gets_no_rules_from_an_old_one_of_its_name() {
    let rules = [rule("", Expiry::Days(1))];
    let rig = with(&[], &[rule("", Expiry::Days(1))]).await;
    let catalog = rig.catalog.clone();
    rig.kv.before_put("bucket/", async move {
        catalog.delete_bucket(BUCKET).await.unwrap();
        let deleted = now_millis();
        eventually("the clock moves", async || now_millis() > deleted).await;
        catalog.create_bucket(BUCKET).await.unwrap();
    });
    assert!(matches!(Catalog::new(rig.kv.clone()).set_rules(BUCKET, &rules).await, Err(Error::NoSuchBucket)));
    rig.put("k", 1).await.unwrap();
    assert_eq!(pass(&rig, in_days(3)).await, 0);
}

#[tokio::test]
async fn a_lost_answer_releases_no_bytes_twice() {
    let rig = with(&[], &[rule("old", Expiry::Days(1))]).await;
    for key in (0..120).map(|number| format!("old{number}")).chain(["kept".into()]) {
        rig.put(&key, 100).await.unwrap();
    }
    rig.kv.lose_answer("trash/");
    pass(&rig, in_days(3)).await;
    rig.empty_trash().await;
    assert!(rig.kv.all_struck());
    assert_eq!(left(&rig).await, ["kept"]);
    assert_eq!(rig.blocks().await.values().map(|block| block.live).sum::<u32>(), 100);
}

#[tokio::test]
async fn an_object_that_is_tagged_during_a_pass_still_goes_and_a_bucket_is_read_again_on_a_new_day_or_for_new_rules() {
    let rules = [rule("", Expiry::Days(1))];
    let now = in_days(3);
    let rig = with(&["k"], &rules).await;
    let catalog = rig.catalog.clone();
    rig.kv.before_put("trash/", async move { catalog.set_attribute(BUCKET, "k", "a", Some("1")).await.unwrap() });
    assert_eq!(pass(&rig, now).await, 1);
    rig.put("k", 1).await.unwrap();
    assert_eq!(pass(&rig, now).await, 0);
    assert_eq!(pass(&rig, now + DAY).await, 1);
    rig.put("k", 1).await.unwrap();
    rig.catalog.set_rules(BUCKET, &rules).await.unwrap();
    assert_eq!(pass(&rig, now + DAY).await, 1);
}

#[tokio::test]
async fn an_upload_is_aborted_by_its_own_rule_only() {
    let abort = Rule { expiry: None, upload_days: Some(2), ..rule("tmp/", Expiry::Days(1)) };
    let rig = with(&[], &[abort, rule("", Expiry::Days(1))]).await;
    for key in ["other", "tmp/k"] {
        rig.catalog.create_upload(BUCKET, key, Default::default()).await.unwrap();
    }
    for (now, open) in [(in_days(2) - 60_000, &["other", "tmp/k"][..]), (in_days(3), &["other"])] {
        pass(&rig, now).await;
        assert_eq!(rig.catalog.all_uploads().map_ok(|upload| upload.key).try_collect::<Vec<_>>().await.unwrap(), open);
    }
}

#[tokio::test]
async fn one_clock_that_jumps_ahead_makes_nothing_due() {
    let rig = Rig::new(2, 1).await;
    let service = &rig.agents[&1].service;
    eventually("the other pod is live", async || service.peers.membership.now().live.len() == 2).await;
    assert!((1..=now_millis() + DAY).contains(&catalog_garbage::agreed_time(service, in_days(365)).await));
}

#[tokio::test]
async fn nothing_expires_until_a_second_clock_agrees() {
    let mut rig = Rig::new(2, 1).await;
    rig.put("k", LARGE).await.unwrap();
    rig.catalog.create_upload(BUCKET, "open", Default::default()).await.unwrap();
    rig.stop(1).await;
    rig.catalog.set_rules(BUCKET, &[rule("", Expiry::Date(DAY))]).await.unwrap();
    let upload = rig.catalog.all_uploads().try_next().await.unwrap().unwrap();
    rig.catalog.backdate(upload, DAY).await;

    let service = rig.agents[&0].service.clone();
    let left_after_chores = async |rig: &Rig| {
        catalog_garbage::expire(&service).await.unwrap();
        catalog_garbage::abort_idle_uploads(&service).await.unwrap();
        (left(rig).await.len(), rig.catalog.all_uploads().try_collect::<Vec<_>>().await.unwrap().len())
    };
    assert_eq!(left_after_chores(&rig).await, (1, 1));
    rig.start(1).await.unwrap();
    assert_eq!(left_after_chores(&rig).await, (0, 0));
}
