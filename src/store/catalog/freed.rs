//! Counts, for each volume, the bytes of the blocks that the trash has ended and that the volume has yet to delete.
//!
//! A sweep finds the same for a block that was deleted and for one whose record was lost: no record. This count tells
//! it how much of that to expect, even if its agent was down when the blocks ended. After a crash or a lost answer
//! the count may be too high, but never too low.

use std::collections::BTreeMap;

use futures::future::try_join_all;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use super::blocks::Block;
use super::error::{Error, Result};
use super::handle::Catalog;
use super::keys::{COLLECTOR, COLLECTOR_COUNTS, freed_key};
use super::limits::ATTEMPTS;
use super::record::revision_of;
use crate::host::{BlockId, VolumeId};
use crate::store::kv::Batch;

/// Agents change these records too, so a large batch would often fail.
const VOLUMES_PER_BATCH: usize = 16;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Freed {
    pub bytes: u64,
    /// When the volume last came back after it was given up, in milliseconds since 1970. Nothing was counted for it
    /// while no block listed it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub returned: Option<i64>,
}

impl Catalog {
    pub async fn freed(&self, volume: VolumeId) -> Result<Freed> {
        Ok(self.get(freed_key(volume)).await?.map(|freed| freed.value).unwrap_or_default())
    }

    /// False while the trash is emptied by an agent of a release that kept no such count.
    pub async fn counts_freed_bytes(&self) -> Result<bool> {
        let keys = [COLLECTOR.into(), COLLECTOR_COUNTS.into()];
        let (collector, counts) = self.get_pair::<IgnoredAny, IgnoredAny>(keys).await?;
        Ok(collector.is_none() || counts.is_some())
    }

    pub async fn note_swept(&self, volume: VolumeId, bytes: u64) -> Result<()> {
        self.add_to_freed(&[(volume, 0i64.saturating_sub_unsigned(bytes))]).await
    }

    pub(super) async fn note_ending(&self, blocks: &[(BlockId, Block)]) -> Result<()> {
        self.count_copies(blocks, 1).await
    }

    /// Takes back [`Catalog::note_ending`].
    pub(super) async fn note_not_ended(&self, blocks: &[(BlockId, Block)]) -> Result<()> {
        self.count_copies(blocks, -1).await
    }

    async fn count_copies(&self, blocks: &[(BlockId, Block)], sign: i64) -> Result<()> {
        let mut sums = BTreeMap::<VolumeId, i64>::new();
        for (_, block) in blocks {
            block.copies.iter().for_each(|volume| *sums.entry(*volume).or_default() += sign * i64::from(block.len));
        }
        let changes = Vec::from_iter(sums);
        try_join_all(changes.chunks(VOLUMES_PER_BATCH).map(|changes| self.add_to_freed(changes))).await.map(drop)
    }

    async fn add_to_freed(&self, changes: &[(VolumeId, i64)]) -> Result<()> {
        let keys: Vec<_> = changes.iter().map(|(volume, _)| freed_key(*volume)).collect();
        for _ in 0..ATTEMPTS {
            let mut batch = Batch::default();
            for ((key, (_, change)), record) in keys.iter().zip(changes).zip(self.get_many::<Freed>(&keys).await?) {
                let old = record.as_ref().map(|freed| freed.value).unwrap_or_default();
                let new = Freed { bytes: old.bytes.saturating_add_signed(*change), ..old };
                if new != old {
                    batch.if_unchanged(key, revision_of(&record)).put(key, &new);
                }
            }
            if batch.operations.is_empty() || self.commit(&mut batch).await?.is_some() {
                return Ok(());
            }
        }
        Err(Error::Contended)
    }
}
