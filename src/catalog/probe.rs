//! How fast the catalog commits moves, for the estimate.

use std::time::Duration;

use futures::future::try_join_all;
use tokio::time::Instant;

use super::kv::{Batch, Operation};
use super::record::revision_of;
use super::{Block, Catalog, Result};
use crate::plan::Id;

/// Among the leader's notes, which a restore leaves out.
const PROBE: &str = "note/probe/";
const ROUNDS: u32 = 3;

impl Catalog {
    /// The time for each record, if so many batches of so many are read and rewritten side by side.
    pub async fn probe_commits(&self, batches: usize, records: usize) -> Result<Duration> {
        let rewrite = async |batch: usize| {
            let keys: Vec<_> = (0..records).map(|record| format!("{PROBE}{batch}-{record}")).collect();
            let block = Block { len: 0, live: 0, sealed: true, copies: vec![Id(0); 3] };
            for _ in 0..ROUNDS {
                let mut batch = Batch::default();
                for (key, old) in keys.iter().zip(self.get_many::<Block>(&keys).await?) {
                    batch.if_unchanged(key, revision_of(&old)).put(key, &block);
                }
                self.attempt(&mut batch).await?;
            }
            Result::Ok(())
        };
        let start = Instant::now();
        let rewritten = try_join_all((0..batches).map(rewrite)).await;
        let took = start.elapsed();
        self.commit(Batch::default().apply(Operation::DeletePrefix(PROBE.into()))).await?;
        rewritten?;
        Ok(took / (ROUNDS * (batches * records) as u32))
    }
}
