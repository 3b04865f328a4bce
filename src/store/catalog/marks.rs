//! The catalog's copy of each agent's mark. `witness.rs` says what it is for.

use super::blocks::Epoch;
use super::error::Result;
use super::handle::{Catalog, with_retry};
use super::keys::{epoch_key, mark_key};
use super::record::{Versioned, revision_of};
use crate::host::VolumeId;
use crate::store::kv::Batch;

impl Catalog {
    /// A volume's epoch and the count of its mark, as of one moment.
    pub async fn epoch_and_count(&self, id: VolumeId) -> Result<(Option<Versioned<Epoch>>, Option<Versioned<u64>>)> {
        self.get_pair([epoch_key(id), mark_key(id)]).await
    }

    /// Whether this agent knows, without its mark, that a commit of its own has been lost.
    pub async fn has_lost_a_commit(&self) -> Result<bool> {
        let Some(witness) = self.witness() else { return Ok(false) };
        witness.note_rollbacks(with_retry(|| self.kv.rollbacks()).await?);
        Ok(witness.has_seen_rollback())
    }

    /// Returns the new count, or `None` if the count is no longer `current`.
    pub async fn raise_mark(&self, id: VolumeId, current: &Option<Versioned<u64>>) -> Result<Option<u64>> {
        let count = current.as_ref().map_or(0, |count| count.value).saturating_add(1);
        let mut batch = Batch::default();
        batch.if_unchanged(mark_key(id), revision_of(current)).put(mark_key(id), &count);
        let raised = self.attempt(&mut batch).await?.map(|_| count);
        if let Some((witness, count)) = self.witness().zip(raised) {
            witness.note_count(count);
        }
        Ok(raised)
    }
}
