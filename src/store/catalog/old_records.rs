//! What the first release did not write: the samples of keys, and the names of blocks. Making up for either reads
//! all objects, so a new store notes at once that it lacks nothing.

use futures::TryStreamExt;

use super::error::Result;
use super::handle::Catalog;
use super::key_samples::sample_key;
use super::keys::{COUNTED_NOTE, NAMED_NOTE, OBJECTS, SAMPLED_NOTE, SAMPLING_NOTE, USAGE, note_key};
use super::objects::Object;
use crate::store::kv::{Batch, Condition, KeyRange};

/// So many objects are read between two notes of the place.
const SLICE: usize = 16_384;

impl Catalog {
    /// Does nothing if it has objects. A collector that sees an agent of an earlier release has the buckets counted.
    pub(super) async fn note_new_store(&self) -> Result<()> {
        let mut batch = Batch::default();
        batch.require(Condition::Empty(OBJECTS.into())).require(Condition::Empty(USAGE.into()));
        batch.put(note_key(COUNTED_NOTE), &true).put(note_key(SAMPLED_NOTE), &()).put(note_key(NAMED_NOTE), &());
        self.attempt(&mut batch).await.map(drop)
    }

    /// Adds the missing samples of the next slice of objects. Returns whether all objects have theirs.
    pub async fn complete_samples(&self) -> Result<bool> {
        if self.note::<()>(SAMPLED_NOTE).await?.is_some() {
            return Ok(true);
        }
        let after = self.note::<String>(SAMPLING_NOTE).await?.unwrap_or_default();
        let mut objects = self.scan_span::<Object>(String::new(), KeyRange::prefix(OBJECTS).after(&after));
        let mut read = 0;
        while let Some((key, _)) = objects.try_next().await? {
            if let Some(sample) = sample_key(&key) {
                let mut batch = Batch::default();
                self.attempt(batch.require(Condition::Exists(key.clone())).if_absent(&sample).put(sample, &())).await?;
            }
            read += 1;
            if read == SLICE {
                return self.keep_note(SAMPLING_NOTE, &key).await.map(|()| false);
            }
        }
        self.commit(Batch::default().put(note_key(SAMPLED_NOTE), &()).delete(note_key(SAMPLING_NOTE))).await?;
        Ok(true)
    }

    /// Whether every block with small objects is known to have their names.
    pub async fn are_blocks_named(&self) -> Result<bool> {
        Ok(self.note::<()>(NAMED_NOTE).await?.is_some())
    }

    pub async fn note_blocks_named(&self) -> Result<()> {
        self.keep_note(NAMED_NOTE, &()).await
    }
}

impl Batch {
    /// An agent of an earlier release may have written objects without tallies, samples or names.
    pub(super) fn forget_what_old_agents_spoil(&mut self) -> &mut Self {
        self.delete(note_key(COUNTED_NOTE)).delete(note_key(SAMPLED_NOTE)).delete(note_key(NAMED_NOTE))
    }
}
