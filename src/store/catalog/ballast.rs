//! Many objects at little cost, for tests of what grows with them.

use super::handle::Catalog;
use super::keys::object_key;
use super::objects::Description;
use super::tally::Tally;
use crate::host::Id;
use crate::store::kv::Batch;

impl Catalog {
    /// Their keys are the prefix and a number.
    pub async fn put_empty_objects(&self, bucket: &str, prefix: &str, count: usize) {
        for numbers in Vec::from_iter(0..count).chunks(100) {
            let mut batch = Batch::default();
            for key in numbers.iter().map(|number| object_key(bucket, &format!("{prefix}{number:07}"))) {
                batch.replace(key, &None, Id::random(), Vec::new(), Description::default()).unwrap();
            }
            let growth = Tally { objects: numbers.len() as i64, bytes: 0 };
            self.commit_counted(&mut batch, bucket, growth).await.unwrap().unwrap();
        }
    }
}
