//! The catalog's copy of each agent's mark. `witness.rs` says what it is for.

use super::blocks::Epoch;
use super::error::Result;
use super::handle::Catalog;
use super::keys::{epoch_key, mark_key};
use super::record::{Versioned, revision_of};
use crate::host::VolumeId;
use crate::store::kv::Batch;

impl Catalog {
    /// A volume's epoch and the count of its mark, as of one moment.
    pub async fn epoch_and_count(&self, id: VolumeId) -> Result<(Option<Versioned<Epoch>>, Option<Versioned<u64>>)> {
        self.get_pair([epoch_key(id), mark_key(id)]).await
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
