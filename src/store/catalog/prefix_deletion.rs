//! Deletes a span of any size in short commits. One commit for all of it could outlast the engine's limit on a statement.

use futures::future::try_join_all;

use super::error::Result;
use super::handle::Catalog;
use crate::store::kv::{Batch, Entry, KeyRange, MAX_OPERATIONS};

impl Catalog {
    /// Each commit has the conditions of `guard`. False if they have failed, which may leave some of the keys.
    pub(super) async fn delete_in_batches(&self, mut span: KeyRange, guard: &Batch) -> Result<bool> {
        loop {
            let page = self.entries(&span).await?;
            let Some(last) = page.last() else { return Ok(true) };
            span = span.after(&last.key);
            let commits = page.chunks(MAX_OPERATIONS).map(|entries| self.delete_entries(entries, guard.clone()));
            if try_join_all(commits).await?.contains(&false) {
                return Ok(false);
            }
        }
    }

    async fn delete_entries(&self, entries: &[Entry], mut batch: Batch) -> Result<bool> {
        entries.iter().for_each(|entry| _ = batch.delete(&entry.key));
        Ok(self.attempt(&mut batch).await?.is_some())
    }
}
