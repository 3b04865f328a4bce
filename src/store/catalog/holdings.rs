//! Holds a catalog's records against what the volumes have now. Both a restore and a recovery rest on it.
//!
//! It relies on the order of the keys: blocks, lists of extents, objects.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::ensure;
use serde::{Deserialize, Serialize};

use super::blocks::{Block, Epoch};
use super::extent::Extent;
use super::holes::Holes;
use super::keys::{epoch_key, volume_key};
use super::objects::{Content, Object};
use super::roster::{Settings, VolumeRecord};
use crate::host::{BlockId, Id, VolumeId};
use crate::plan::MAX_COPIES;
use crate::store::kv::Batch;

const LISTED: usize = 500;

/// A volume of the store as it is now.
#[derive(Clone, Serialize, Deserialize)]
pub struct FoundVolume {
    pub id: VolumeId,
    pub store: Id,
    pub epoch: Epoch,
    pub record: VolumeRecord,
    #[serde(skip)]
    pub files: BTreeMap<BlockId, u32>,
    /// What it has punched out of those files.
    #[serde(skip)]
    pub holes: BTreeMap<BlockId, Holes>,
}

#[derive(Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct RestoreOutcome {
    pub objects: u64,
    /// Objects of the backup whose bytes are gone, and the first of them as `bucket/key`.
    pub dropped_objects: u64,
    pub dropped_keys: Vec<String>,
    pub aborted_uploads: u64,
    /// The buckets whose lifecycle rules come back disabled, since they may have been removed since the backup.
    pub buckets_with_disabled_rules: Vec<String>,
    /// Bytes on the volumes that the backup does not know, copies included. They are deleted after the hold.
    pub unknown_bytes: u64,
}

impl RestoreOutcome {
    pub(super) fn count(&mut self, name: &str, is_whole: bool) {
        if is_whole {
            self.objects += 1;
        } else {
            self.dropped_objects += 1;
            self.dropped_keys.extend((self.dropped_keys.len() < LISTED).then(|| name.into()));
        }
    }
}

impl FoundVolume {
    pub(super) fn enter(&self, batch: &mut Batch) {
        batch.put(volume_key(self.id), &self.record).put(epoch_key(self.id), &self.epoch);
    }
}

pub(super) struct Holdings<'a> {
    pub volumes: &'a [FoundVolume],
    /// Every file's block, the index of its volume, and its length, in that order.
    files: Vec<(BlockId, u32, u32)>,
    /// The bytes on the volumes that no record so far has named.
    pub unknown_bytes: u64,
    pub gone_blocks: BTreeSet<BlockId>,
    gone_lists: BTreeSet<Id>,
    /// Of the blocks so far that have any.
    holes: BTreeMap<BlockId, Holes>,
}

impl<'a> Holdings<'a> {
    pub fn new(store: Id, volumes: &'a [FoundVolume]) -> anyhow::Result<Self> {
        ensure!(!volumes.is_empty(), "no pod has a volume, and a catalog holds no data");
        for FoundVolume { store: theirs, record, .. } in volumes {
            ensure!(
                *theirs == store,
                "it is of store {store}, but the volume of pod {} is of store {theirs}",
                record.ordinal
            );
        }
        let mut files = Vec::new();
        for (index, volume) in (0..).zip(volumes) {
            files.extend(volume.files.iter().map(|(&block, &len)| (block, index, len)));
        }
        files.sort_unstable();
        let unknown_bytes = files.iter().map(|&(_, _, len)| u64::from(len)).sum();
        let (gone_blocks, gone_lists, holes) = Default::default();
        Ok(Self { volumes, files, unknown_bytes, gone_blocks, gone_lists, holes })
    }

    /// The block's record with the copies and the holes that it has now. `None` if it has none.
    pub fn locate(&mut self, id: BlockId, block: &Block) -> Option<Block> {
        let first = self.files.partition_point(|&(other, _, _)| other < id);
        let files = self.files[first..].iter().take_while(|&&(other, _, _)| other == id);
        let whole = files.filter(|&&(_, _, len)| len >= block.len);
        let with_holes = |&(_, index, _): &(_, u32, _)| {
            let volume = &self.volumes[index as usize];
            let mut holes = block.holes.clone();
            volume.holes.get(&id).into_iter().for_each(|theirs| holes.merge(theirs, block.len));
            (volume.id, holes)
        };
        let Some((copies, holes)) = agree_on_holes(whole.map(with_holes).take(MAX_COPIES).collect()) else {
            self.gone_blocks.insert(id);
            return None;
        };
        self.unknown_bytes = self.unknown_bytes.saturating_sub(copies.len() as u64 * u64::from(block.len));
        if !holes.is_empty() {
            self.holes.insert(id, holes.clone());
        }
        Some(Block { sealed: true, copies, holes, ..*block })
    }

    pub fn note_list(&mut self, id: Id, extents: &[Extent]) {
        if self.lacks_any(extents) {
            self.gone_lists.insert(id);
        }
    }

    pub fn is_whole(&self, object: &Object) -> bool {
        match &object.content {
            Content::Inline(extents) => !self.lacks_any(extents),
            Content::Spilled(list) => !self.gone_lists.contains(list),
        }
    }

    fn lacks_any(&self, extents: &[Extent]) -> bool {
        let is_in_hole =
            |extent: &Extent| self.holes.get(&extent.block).is_some_and(|all| all.overlaps(&extent.span()));
        extents.iter().any(|extent| self.gone_blocks.contains(&extent.block) || is_in_hole(extent))
    }

    /// The settings under which none of the volumes is fenced.
    pub fn unfenced(&self, settings: Settings) -> Settings {
        let ceiling = self.volumes.iter().map(|volume| volume.record.ordinal.saturating_add(1)).max().unwrap_or(0);
        Settings { ceiling, vacating: None, ..settings }
    }
}

/// The holes that a block is taken to have, and the copies that have all its other bytes. `None` if it has no copy.
///
/// Copies differ if one was parked, or was made after an earlier restore. The fewest holes would bring back the most
/// objects, but could leave all others in the block on one copy. So it takes the fewest that keep over half the copies.
fn agree_on_holes(copies: Vec<(VolumeId, Holes)>) -> Option<(Vec<VolumeId>, Holes)> {
    let mut fewest_first: Vec<_> = copies.iter().map(|(_, holes)| holes).collect();
    fewest_first.sort_by_key(|holes| holes.bytes());
    let mut agreed = Holes::default();
    fewest_first.get(..=copies.len() / 2)?.iter().for_each(|holes| agreed.merge(holes, u32::MAX));
    let whole = copies.iter().filter(|(_, holes)| agreed.covers(holes)).map(|(volume, _)| *volume);
    Some((whole.collect(), agreed))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each copy has one hole of so many bytes. Returns the positions of those that count, and the bytes agreed on.
    fn agree(sizes: &[u32]) -> Option<(Vec<u64>, u32)> {
        let holes = |size| Holes::try_from(if size == 0 { vec![] } else { vec![8, size] }).unwrap();
        let (copies, holes) = agree_on_holes((0..).zip(sizes).map(|(id, &size)| (Id(id), holes(size))).collect())?;
        Some((copies.into_iter().map(|copy| copy.0).collect(), holes.bytes()))
    }

    #[test]
    fn objects_come_back_if_most_copies_have_them_and_no_copy_that_lacks_them_counts() {
        assert_eq!(agree(&[0, 50, 0]), Some((vec![0, 2], 0)));
        assert_eq!(agree(&[50, 0, 50]), Some((vec![0, 1, 2], 50)));
        assert_eq!(agree(&[70, 50, 0]), Some((vec![1, 2], 50)));
        assert_eq!(agree(&[50, 0]), Some((vec![0, 1], 50)));
        assert_eq!(agree(&[]), None);
    }
}
