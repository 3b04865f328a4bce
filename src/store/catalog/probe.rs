//! How fast the catalog commits moves, for the estimate.

use std::time::Duration;

use futures::future::try_join_all;
use tokio::time::Instant;

use super::blocks::Block;
use super::error::{Error, Result};
use super::handle::Catalog;
use super::keys::PROBE;
use super::record::revision_of;
use crate::host::Id;
use crate::store::kv::{Batch, Operation};

const ROUNDS: u32 = 3;

impl Catalog {
    /// The time for each record, if so many batches of so many are read and rewritten side by side.
    pub async fn probe_commits(&self, batches: usize, records: usize) -> Result<Duration> {
        let rewrite = async |batch: usize| {
            let keys: Vec<_> = (0..records).map(|record| format!("{PROBE}{batch}-{record}")).collect();
            let block = Block { sealed: true, copies: vec![Id(0); 3], ..Block::default() };
            for _ in 0..ROUNDS {
                let mut batch = Batch::default();
                for (key, old) in keys.iter().zip(self.get_many::<Block>(&keys).await?) {
                    batch.if_unchanged(key, revision_of(&old)).put(key, &block);
                }
                self.attempt(&mut batch).await?;
            }
            Ok::<_, Error>(())
        };
        let start = Instant::now();
        let rewritten = try_join_all((0..batches).map(rewrite)).await;
        let took = start.elapsed();
        self.commit(Batch::default().apply(Operation::DeletePrefix(PROBE.into()))).await?;
        rewritten?;
        Ok(took / (ROUNDS * (batches * records) as u32))
    }
}
