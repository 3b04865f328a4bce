//! A bucket's CORS rules and tags. Each has a record of its own, since every request reads the bucket's.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::buckets::Bucket;
use super::error::{Error, Result};
use super::handle::Catalog;
use super::keys::{bucket_key, bucket_settings_root};

/// The catalog keeps these for the S3 endpoint without looking inside.
#[derive(Clone, Copy)]
pub enum BucketSetting {
    Cors,
    Tags,
}

impl BucketSetting {
    fn key(self, bucket: &str) -> String {
        let name = match self {
            Self::Cors => "cors",
            Self::Tags => "tags",
        };
        format!("{}{name}", bucket_settings_root(bucket))
    }
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Record<T> {
    /// A pod of the first release deletes a bucket without these records. They must not pass to the next of that name.
    bucket_created: i64,
    value: T,
}

impl Catalog {
    pub async fn bucket_setting<T: DeserializeOwned>(&self, bucket: &str, which: BucketSetting) -> Result<Option<T>> {
        let (owner, record) = self.get_pair::<Bucket, Record<T>>([bucket_key(bucket), which.key(bucket)]).await?;
        let created = owner.ok_or(Error::NoSuchBucket)?.created;
        Ok(record.filter(|record| record.bucket_created == created).map(|record| record.value.value))
    }

    /// Sets or removes it.
    pub async fn set_bucket_setting<T: Serialize>(
        &self,
        bucket: &str,
        which: BucketSetting,
        value: Option<&T>,
    ) -> Result<()> {
        self.change_bucket(bucket, |batch, owner| {
            match value {
                Some(value) => batch.put(which.key(bucket), &Record { bucket_created: owner.created, value }),
                None => batch.delete(which.key(bucket)),
            };
        })
        .await
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::kv::Batch;
    use crate::store::kv::memory::Memory;

    #[tokio::test]
    async fn a_setting_ends_with_its_bucket_even_if_its_record_is_left_behind() {
        let catalog = Catalog::new(Memory::start());
        let tags = async || catalog.bucket_setting::<u8>("data", BucketSetting::Tags).await;
        catalog.create_bucket("data").await.unwrap();
        catalog.set_bucket_setting("data", BucketSetting::Tags, Some(&7)).await.unwrap();
        assert_eq!(tags().await.unwrap(), Some(7));

        let successor = Bucket { created: 1, rules: Vec::new() };
        catalog.commit(Batch::default().put(bucket_key("data"), &successor)).await.unwrap();
        assert_eq!(tags().await.unwrap(), None);

        catalog.delete_bucket("data").await.unwrap();
        assert!(matches!(tags().await, Err(Error::NoSuchBucket)));
        assert!(catalog.get::<Record<u8>>(BucketSetting::Tags.key("data")).await.unwrap().is_none());
    }
}
