//! The block map: the only records that name volumes.

use std::collections::BTreeSet;

use futures::{Stream, StreamExt, TryStreamExt};
use serde::{Deserialize, Serialize};

use super::error::{Error, Result};
use super::handle::Catalog;
use super::holes::Holes;
use super::keys::{BLOCKS, block_key, epoch_key, volume_key};
use super::limits::ATTEMPTS;
use super::record::{Format, Versioned, parse_key, revision_of};
use crate::host::{BlockId, VolumeId};
use crate::store::kv::{Batch, KeyRange, Revision};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Block {
    /// Bytes of the file that count. A copy may have a tail that was never committed.
    pub len: u32,
    /// Object bytes that something still refers to. The record goes when this reaches zero.
    pub live: u32,
    pub sealed: bool,
    pub copies: Vec<VolumeId>,
    #[serde(default, skip_serializing_if = "Holes::is_empty")]
    pub holes: Holes,
}

impl Block {
    /// The room that each copy takes.
    #[cfg(test)]
    pub fn footprint(&self) -> u64 {
        super::extent::footprint(self.len).saturating_sub(self.holes.freed().into())
    }

    /// The bytes that a check or a move reads.
    pub fn bytes_outside_holes(&self) -> u32 {
        self.len.saturating_sub(self.holes.bytes())
    }
}

/// Counts a volume's sweeps. An agent advances it before it deletes files, which voids every
/// receipt that it gave for a copy not yet committed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Epoch(pub u64);

/// The grounds for adding a copy to a block's record. The commit fails unless both still hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Holder {
    pub volume: VolumeId,
    /// The revision at which the volume was seen to be active.
    pub active_at: Revision,
    /// The revision of the epoch in which its agent said that the copy was durable.
    pub receipt: Revision,
}

/// A block's new list of copies, and the grounds for each copy that it adds.
pub struct Relocation {
    pub id: BlockId,
    pub block: Versioned<Block>,
    pub added: Vec<Holder>,
}

impl Batch {
    /// A release that knows no holes must refuse a record that has some. It would otherwise write it back without them.
    pub(super) fn put_block(&mut self, id: BlockId, block: &Block) -> &mut Self {
        let format = if block.holes.is_empty() { Format::First } else { Format::WithHoles };
        self.put_as(format, block_key(id), block, None)
    }

    pub(super) fn if_still_holding<'a>(&mut self, holders: impl IntoIterator<Item = &'a Holder>) -> &mut Self {
        for holder in holders.into_iter().collect::<BTreeSet<_>>() {
            self.if_unchanged(volume_key(holder.volume), holder.active_at);
            self.if_unchanged(epoch_key(holder.volume), holder.receipt);
        }
        self
    }
}

impl Catalog {
    pub async fn block(&self, id: BlockId) -> Result<Option<Versioned<Block>>> {
        self.get(block_key(id)).await
    }

    pub async fn blocks(&self, ids: &[BlockId]) -> Result<Vec<Option<Versioned<Block>>>> {
        self.get_many(&ids.iter().copied().map(block_key).collect::<Vec<_>>()).await
    }

    pub fn all_blocks(&self) -> impl Stream<Item = Result<(BlockId, Versioned<Block>)>> + Send + Unpin + use<> {
        self.scan(BLOCKS.into()).and_then(|(key, block)| std::future::ready(parse_key(&key).map(|id| (id, block))))
    }

    /// Up to `limit` blocks in the order of their ids, from the first or from the one after this.
    pub async fn blocks_after(&self, id: Option<BlockId>, limit: usize) -> Result<Vec<(BlockId, Versioned<Block>)>> {
        let span = KeyRange::prefix(BLOCKS).after(&id.map(block_key).unwrap_or_default());
        let blocks = self.scan_span(BLOCKS.into(), span).take(limit);
        blocks.and_then(|(key, block)| std::future::ready(parse_key(&key).map(|id| (id, block)))).try_collect().await
    }

    /// Up to so many blocks. Their ids are random, so the first ones are a fair sample.
    pub async fn sample_of_blocks(&self, count: usize) -> Result<Vec<(BlockId, Block)>> {
        // In steps, since etcd counts all keys of a range.
        let mut page = Vec::new();
        for first_digits in ["000", "00", "0", ""] {
            page = self.page::<Block>(BLOCKS, &KeyRange::prefix(&format!("{BLOCKS}{first_digits}")), count).await?;
            if page.len() == count {
                break;
            }
        }
        page.into_iter().map(|(id, block)| Ok((parse_key(&id)?, block.value))).collect()
    }

    /// Makes a block's length final; its writer carries on in a new one. `None` if it is gone.
    pub async fn seal(&self, id: BlockId) -> Result<Option<Block>> {
        for _ in 0..ATTEMPTS {
            let Some(Versioned { value: block, revision }) = self.block(id).await? else { return Ok(None) };
            let sealed = Block { sealed: true, ..block.clone() };
            let mut batch = Batch::default();
            batch.if_unchanged(block_key(id), revision).put_block(id, &sealed);
            if block.sealed || self.attempt(&mut batch).await?.is_some() {
                return Ok(Some(sealed));
            }
        }
        Err(Error::Contended)
    }

    /// Commits all relocations or none. A block that was deleted meanwhile stays deleted.
    pub async fn relocate(&self, relocations: &[Relocation]) -> Result<bool> {
        let mut batch = Batch::default();
        batch.if_still_holding(relocations.iter().flat_map(|relocation| &relocation.added));
        for Relocation { id, block, .. } in relocations {
            batch.if_unchanged(block_key(*id), block.revision).put_block(*id, block);
        }
        Ok(self.attempt(&mut batch).await?.is_some())
    }

    #[cfg(test)]
    pub async fn epoch(&self, volume: VolumeId) -> Result<Option<Versioned<Epoch>>> {
        self.get(epoch_key(volume)).await
    }

    /// The revision of each volume's epoch, which a receipt must name to be good.
    pub async fn epoch_revisions(&self, volumes: &[VolumeId]) -> Result<Vec<Revision>> {
        let epochs = self.get_many::<Epoch>(&volumes.iter().copied().map(epoch_key).collect::<Vec<_>>()).await?;
        Ok(epochs.iter().map(revision_of).collect())
    }

    /// `None` if the epoch is no longer `current`.
    pub async fn advance_epoch(
        &self,
        volume: VolumeId,
        current: &Versioned<Epoch>,
    ) -> Result<Option<Versioned<Epoch>>> {
        let key = epoch_key(volume);
        let value = Epoch(current.0 + 1);
        let revision = self.attempt(Batch::default().if_unchanged(&key, current.revision).put(key, &value)).await?;
        Ok(revision.map(|revision| Versioned { value, revision }))
    }
}
