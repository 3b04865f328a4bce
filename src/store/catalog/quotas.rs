//! Limits on a bucket's bytes.
//!
//! No write adds up its bucket. The collector notes each bucket's bytes beside its quota, and agents remember that record
//! for a moment. So clients can pass a quota by what they write in some four seconds, or longer if the collector is slow.

use std::collections::BTreeMap;

use futures::TryStreamExt;

use super::buckets::Bucket;
use super::error::{Error, Result};
use super::handle::Catalog;
use super::keys::{QUOTAS, bucket_key, quota_key};
use super::limits::ATTEMPTS;
use super::quota_record::Quota;
use super::record::{Versioned, revision_of};
use crate::store::kv::{Batch, Condition};

impl Catalog {
    pub async fn set_quota(&self, bucket: &str, bytes: Option<u64>) -> Result<()> {
        let key = quota_key(bucket);
        for _ in 0..ATTEMPTS {
            let (record, old) = self.get_pair::<Bucket, Quota>([bucket_key(bucket), key.clone()]).await?;
            record.ok_or(Error::NoSuchBucket)?;
            if old.as_ref().map(|old| old.bytes) == bytes {
                return Ok(());
            }
            let mut batch = Batch::default();
            batch.require(Condition::Exists(bucket_key(bucket))).if_unchanged(&key, revision_of(&old));
            match bytes {
                Some(bytes) => batch.put(&key, &Quota { bytes, used: old.map_or(0, |old| old.used) }),
                None => batch.delete(&key),
            };
            self.attempt(&mut batch).await?;
        }
        Err(Error::Contended)
    }

    pub(super) async fn quotas(&self) -> Result<BTreeMap<String, Versioned<Quota>>> {
        self.scan(QUOTAS.into()).try_collect().await
    }

    /// Fails if the bucket is missing, or has no room for an object of this size in place of the one at the key.
    pub async fn check_put(&self, bucket: &str, key: &str, size: u64) -> Result<()> {
        let replaced = self.current(bucket, key).await?.map_or(0, |old| old.size);
        self.check_quota(bucket, size.saturating_sub(replaced).try_into().unwrap_or(i64::MAX)).await
    }

    /// Fails if the bucket has no room for so many more bytes.
    pub(super) async fn check_quota(&self, bucket: &str, growth: i64) -> Result<()> {
        let Ok(growth @ 1..) = u64::try_from(growth) else { return Ok(()) };
        match self.remembered_quota(bucket).await? {
            Some(Quota { bytes, used }) if used.saturating_add(growth) > bytes => {
                Err(Error::OverQuota { quota: bytes, used, growth })
            }
            _ => Ok(()),
        }
    }

    async fn remembered_quota(&self, bucket: &str) -> Result<Option<Quota>> {
        if let Some(quota) = self.remembered_quotas.recall(bucket) {
            return Ok(quota);
        }
        let quota = self.get(quota_key(bucket)).await?.map(|quota| quota.value);
        self.remembered_quotas.remember(bucket, quota);
        Ok(quota)
    }

    /// Notes beside each quota how much of it is used.
    pub async fn update_quotas(&self) -> Result<()> {
        let quotas = self.quotas().await?;
        if quotas.is_empty() {
            return Ok(());
        }
        let usage = self.sums_of_tallies().await?.unwrap_or_default();
        let in_uploads = self.upload_bytes_by_bucket(|bucket| quotas.contains_key(bucket)).await?;
        for (bucket, quota) in &quotas {
            // While the objects are not counted, an old figure could keep a bucket shut that has been emptied.
            let used = usage.get(bucket).map_or(0, |usage| usage.bytes) + in_uploads.get(bucket).unwrap_or(&0);
            if used != quota.used {
                let key = quota_key(bucket);
                self.attempt(
                    Batch::default().if_unchanged(&key, quota.revision).put(key, &Quota { used, ..quota.value }),
                )
                .await?;
            }
        }
        Ok(())
    }
}
