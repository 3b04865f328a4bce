//! Rules by which a bucket's objects and uploads expire. They are part of the bucket's record, so they end with it.
//! [`super::expiry`] applies them.

use super::buckets::Bucket;
use super::error::Result;
use super::handle::Catalog;
use super::keys::bucket_key;
use super::objects::Object;
use super::rules::Rule;

impl Bucket {
    /// When the object expires, and the id of the rule that says so.
    pub fn expiry(&self, key: &str, object: &Object) -> Option<(i64, &str)> {
        let rules = self.rules.iter().filter(|rule| rule.enabled && key.starts_with(&rule.prefix));
        rules.filter_map(|rule| Some((rule.expiry?.of(object.modified), &*rule.id))).min()
    }
}

impl Catalog {
    pub async fn set_rules(&self, bucket: &str, rules: &[Rule]) -> Result<()> {
        self.change_bucket(bucket, |batch, old| {
            batch.put(bucket_key(bucket), &Bucket { rules: rules.to_vec(), ..old });
        })
        .await
    }
}
