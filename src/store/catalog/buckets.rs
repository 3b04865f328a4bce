//! Buckets. Whatever else the catalog keeps about a bucket ends with it.

use futures::TryStreamExt;
use serde::{Deserialize, Serialize};

use super::error::{Error, Result};
use super::handle::Catalog;
use super::keys::{
    BUCKETS, SAMPLES, bucket_key, bucket_settings_root, expiry_key, object_key, quota_key, uploads_root, usage_root,
};
use super::limits::ATTEMPTS;
use super::rules::{Expiry, Rule};
use crate::host::now_millis;
use crate::store::kv::{Batch, Condition, KeyRange, Operation};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Bucket {
    pub created: i64,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub rules: Vec<Rule>,
}

impl Bucket {
    /// When an upload that began at `created` is aborted, and the id of the rule that says so.
    pub fn upload_expiry(&self, key: &str, created: i64) -> Option<(i64, &str)> {
        let rules = self.rules.iter().filter(|rule| rule.enabled && key.starts_with(&rule.prefix));
        rules.filter_map(|rule| Some((Expiry::Days(rule.upload_days?).of(created), &*rule.id))).min()
    }
}

impl Catalog {
    /// False if it exists already.
    pub async fn create_bucket(&self, bucket: &str) -> Result<bool> {
        let key = bucket_key(bucket);
        let record = Bucket { created: now_millis(), rules: Vec::new() };
        Ok(self.attempt(Batch::default().if_absent(&key).put(key, &record)).await?.is_some())
    }

    pub async fn bucket(&self, bucket: &str) -> Result<Bucket> {
        self.get(bucket_key(bucket)).await?.map(|bucket| bucket.value).ok_or(Error::NoSuchBucket)
    }

    pub async fn buckets(&self) -> Result<Vec<(String, Bucket)>> {
        self.scan(BUCKETS.into()).map_ok(|(name, bucket)| (name, bucket.value)).try_collect().await
    }

    /// Commits what `change` adds to a batch, while the bucket's record is as `change` was shown it.
    pub(super) async fn change_bucket(&self, bucket: &str, change: impl Fn(&mut Batch, Bucket)) -> Result<()> {
        let key = bucket_key(bucket);
        let mut created = None;
        for _ in 0..ATTEMPTS {
            // The change was not meant for a bucket that has taken the name meanwhile.
            let old = self.get::<Bucket>(&key).await?.filter(|old| *created.get_or_insert(old.created) == old.created);
            let old = old.ok_or(Error::NoSuchBucket)?;
            let mut batch = Batch::default();
            change(batch.if_unchanged(&key, old.revision), old.value);
            if self.commit(&mut batch).await?.is_some() {
                return Ok(());
            }
        }
        Err(Error::Contended)
    }

    /// Aborts the bucket's open uploads too.
    pub async fn delete_bucket(&self, bucket: &str) -> Result<()> {
        for _ in 0..ATTEMPTS {
            if !self.objects(bucket, "", |span, _| span, 1).await?.is_empty() {
                return Err(Error::BucketNotEmpty);
            }
            let mut batch = Batch::default();
            batch.require(Condition::Empty(object_key(bucket, "")));
            // Only the first release leaves samples behind, but it may have left many.
            let samples = KeyRange::prefix(&format!("{SAMPLES}{bucket}/"));
            if !self.abort_uploads(uploads_root(bucket), &batch, |_| true).await?
                || !self.delete_in_batches(samples, &batch).await?
            {
                continue;
            }
            batch.require(Condition::Empty(uploads_root(bucket))).delete(expiry_key(bucket));
            // These are few: two settings, and the tallies of the last seconds.
            batch.apply(Operation::DeletePrefix(bucket_settings_root(bucket)));
            batch.apply(Operation::DeletePrefix(usage_root(bucket))).delete(quota_key(bucket));
            if self.attempt(batch.delete(bucket_key(bucket))).await?.is_some() {
                return Ok(());
            }
        }
        Err(Error::Contended)
    }
}
