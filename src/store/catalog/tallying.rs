//! Counts each bucket's objects and bytes in the very commits that change them, so that no crash makes the sums wrong.
//!
//! One record for a bucket would make all its writers conflict. So a bucket has many *tallies*, whose sum is its usage.
//! A commit has one to itself, and hands it on to a later commit of the same agent. The collector folds idle ones.

use tokio::time::Instant;

use super::error::Result;
use super::handle::{Catalog, none_if_indeterminate};
use super::objects::Object;
use super::tally::{OwnTally, Tally};
use crate::store::kv::{Batch, Revision};

impl Tally {
    pub fn of<'a>(objects: impl IntoIterator<Item = &'a Object>) -> Self {
        objects.into_iter().fold(Self::default(), |sum, object| sum + Self { objects: 1, bytes: object.size as i64 })
    }
}

impl Catalog {
    /// As [`Catalog::commit`], for a batch that makes a bucket grow by so much. It may fail for no fault of that batch.
    pub(super) async fn commit_counted(
        &self,
        batch: &mut Batch,
        bucket: &str,
        growth: Tally,
    ) -> Result<Option<Revision>> {
        if growth == Tally::default() {
            return self.commit(batch).await;
        }
        let OwnTally { key, value, revision, .. } = self.idle_tallies.take(bucket);
        let value = value + growth;
        let revision = self.commit(batch.if_unchanged(&key, revision).put(&key, &value)).await?;
        // After any other outcome its value is not known, so it is never used again.
        if let Some(revision) = revision {
            self.idle_tallies.give_back(OwnTally { key, value, revision, written: Instant::now() });
        }
        Ok(revision)
    }

    /// The same for [`Catalog::attempt`].
    pub(super) async fn attempt_counted(
        &self,
        batch: &mut Batch,
        bucket: &str,
        growth: Tally,
    ) -> Result<Option<Revision>> {
        none_if_indeterminate(self.commit_counted(batch, bucket, growth).await)
    }
}
