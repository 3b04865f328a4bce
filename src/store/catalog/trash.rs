//! Content that was deleted or replaced. It waits here for reads that had begun, and for backups that need it.

use std::collections::{BTreeMap, BTreeSet};

use futures::{FutureExt, Stream, TryStreamExt};

use super::blocks::Block;
use super::error::{Error, Result};
use super::extent::payload_of;
use super::handle::{Catalog, with_retry};
use super::keys::{CLONES_GUARD, COLLECTOR, COLLECTOR_COUNTS, READING, TRASH};
use super::record::{Versioned, parse_key};
use super::ref_ledger::RefLedger;
use super::retention::PIECES_PER_GROUP;
use super::trash_record::{Overwritten, Trash};
use super::trash_release::{DeadBytes, Release};
use crate::host::{BlockId, Id, now_millis};
use crate::store::kv::{Batch, KeyRange, Lease, MAX_OPERATIONS, Operation, Revision};

/// So many extents are gathered before they are given back. The more there are, the more of them share a block.
const GATHERED: usize = 16_384;
/// A pass ends once it has given back so many, since the volumes hear of what it has freed only then.
const MOST_PER_PASS: usize = 16 * GATHERED;
/// All of the trash is read every two seconds, so it keeps no more overwritten objects than this.
const MAX_KEPT: usize = 20_000;

/// The repackings that the newest backup in every place knows of. The default is none.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Backups {
    /// Those on the volumes know the repackings up to this revision.
    pub revision: Revision,
    /// The one in the spec's bucket knows those up to this time.
    pub time: i64,
}

/// What a pass through the trash has left in it.
#[derive(Default)]
pub struct Left {
    /// The revision of the newest trash that it saw.
    pub newest: Revision,
    /// How far the backups must come for all repacked bytes to go.
    pub awaited: Backups,
}

/// The trash that reads have had time to finish with, or to pin.
#[derive(Clone, Copy)]
pub struct OldEnough {
    /// All that was made up to this revision.
    pub revision: Revision,
    /// And all that was made before this time, by the clock of whoever made it.
    pub time: Option<i64>,
}

impl OldEnough {
    #[cfg(test)]
    pub const ALL: Self = Self { revision: Revision::MAX, time: None };

    fn covers(self, trash: &Versioned<Trash>) -> bool {
        trash.revision <= self.revision || trash.discarded.zip(self.time).is_some_and(|(made, time)| made < time)
    }
}

impl Catalog {
    /// Keeps an object's bytes until [`Catalog::unpin`] or the end of the lease, even if it is deleted.
    pub async fn pin(&self, version: Id, reader: Id, lease: Lease) -> Result<()> {
        self.commit(Batch::default().put_leased(format!("{READING}{version}/{reader}"), &(), Some(lease)))
            .await
            .map(drop)
    }

    pub async fn unpin(&self, version: Id, reader: Id) -> Result<()> {
        self.commit(Batch::default().apply(Operation::Delete(format!("{READING}{version}/{reader}")))).await.map(drop)
    }

    /// Whether the holder of this lease is the one to collect. Two at once would only waste work.
    pub async fn is_collector(&self, lease: Lease) -> Result<bool> {
        match self.get::<i64>(COLLECTOR).await? {
            Some(holder) => Ok(holder.value == lease.0),
            None => {
                let mut batch = Batch::default();
                batch.if_absent(COLLECTOR).put_leased(COLLECTOR, &lease.0, Some(lease));
                Ok(self.attempt(batch.put_leased(COLLECTOR_COUNTS, &(), Some(lease))).await?.is_some())
            }
        }
    }

    /// How many of each block's live bytes only the trash refers to. Retained bytes are not in the trash.
    pub async fn trashed(&self) -> Result<BTreeMap<BlockId, u32>> {
        let mut ledger = RefLedger::default();
        let mut uncounted = self.uncounted_clones();
        while let Some(clones) = uncounted.try_next().await? {
            let extents = Vec::from_iter(clones.iter().flat_map(|clone| clone.rest()).copied());
            ledger.load(self, &extents).await?;
            extents.iter().for_each(|extent| ledger.add(extent));
        }
        let mut bytes = BTreeMap::<BlockId, u32>::new();
        let mut groups = self.trash().try_chunks(MAX_OPERATIONS);
        while let Some(group) = groups.try_next().await.map_err(|error| error.1)? {
            let mut extents = Vec::new();
            for (_, trash) in group {
                match self.resolve(&trash.content).await {
                    Err(Error::NoSuchKey) => {} // It was emptied meanwhile.
                    found => extents.extend(found?.into_iter().skip(trash.released)),
                }
            }
            ledger.load(self, &extents).await?;
            for extent in &extents {
                for frames in ledger.remove(extent) {
                    let sum = bytes.entry(extent.block).or_default();
                    *sum = sum.saturating_add(payload_of(&frames));
                }
            }
        }
        Ok(bytes)
    }

    /// Each piece with the version that it had.
    fn trash(&self) -> impl Stream<Item = Result<(String, Versioned<Trash>)>> + Send + Unpin + use<> {
        self.scan(TRASH.into()).try_filter(|(key, _)| std::future::ready(*key != CLONES_GUARD[TRASH.len()..]))
    }

    /// The same as [`Catalog::empty_trash_sparing`], with no room to spare and no word of the backups.
    #[cfg(test)]
    pub async fn empty_trash(&self, old: Revision, shrunk: &mut Vec<(BlockId, Block)>) -> Result<Left> {
        let old = OldEnough { revision: old, time: None };
        let dead = DeadBytes::of(&self.roster().await?);
        self.empty_trash_sparing(old, Backups::default(), std::future::ready(0), dead, shrunk).await
    }

    /// Empties the trash that is `old` enough, and adds the blocks that this ends or gives holes to `shrunk`.
    ///
    /// It spares repacked bytes that a backup may need. It also spares up to `spare_bytes` of the overwritten objects
    /// that a restore would want, and awaits that figure only if there are any.
    ///
    /// If the catalog's server backs it up, repacked bytes are [retained](super::retention), and nothing else is spared.
    pub async fn empty_trash_sparing(
        &self,
        old: OldEnough,
        backups: Backups,
        spare_bytes: impl Future<Output = u64>,
        dead: DeadBytes,
        shrunk: &mut Vec<(BlockId, Block)>,
    ) -> Result<Left> {
        let reading = KeyRange::prefix(READING);
        let pins = with_retry(|| self.kv.range(&reading, 100_000)).await?;
        let pinned: BTreeSet<_> = pins.iter().filter_map(|pin| pin.key[READING.len()..].split('/').next()).collect();
        let backed_up = self.backed_up_revision().await?;
        let spare_bytes = spare_bytes.shared();
        let latest_backup = self.latest_backup_revision().await?;
        let mut kept = 0;
        let mut kept_bytes = 0;
        let mut left = Left::default();
        let mut due = Vec::new();
        let mut due_extents = 0;
        let mut released = 0;
        let mut repacked = Vec::new();
        let mut scan = self.trash();
        while released < MOST_PER_PASS
            && let Some((key, trash)) = scan.try_next().await?
        {
            left.newest = left.newest.max(trash.revision);
            if trash.until.is_some() && self.is_backed_up_by_its_server() {
                repacked.push((parse_key(&key)?, trash));
                if repacked.len() == PIECES_PER_GROUP {
                    self.retain(std::mem::take(&mut repacked)).await?;
                }
                continue;
            }
            let all_know = trash.revision <= backups.revision && trash.repacked.is_some_and(|at| at <= backups.time);
            let is_kept_for_backup =
                trash.until.is_some_and(|until| (until > now_millis() && !all_know) || trash.revision > backed_up);
            if let Some(time) = trash.repacked.filter(|_| is_kept_for_backup) {
                left.awaited.revision = left.awaited.revision.max(trash.revision);
                left.awaited.time = left.awaited.time.max(time);
            }
            if !old.covers(&trash) || is_kept_for_backup || pinned.contains(key.as_str()) {
                continue;
            }
            if let Some(Overwritten { size, written }) = trash.overwritten
                && trash.revision > backed_up
                && written < latest_backup
                && kept < MAX_KEPT
                // Dates count just after a start, when the pods with the spare room may not have joined yet.
                && (trash.revision > old.revision || kept_bytes + size <= spare_bytes.clone().await)
            {
                kept += 1;
                kept_bytes += size;
                continue;
            }
            let extents = self.resolve(&trash.content).await?;
            due_extents += extents.len().max(1);
            due.push(Release::new(parse_key(&key)?, trash, extents));
            if due_extents >= GATHERED {
                self.release_all(std::mem::take(&mut due), dead, shrunk).await?;
                released += std::mem::take(&mut due_extents);
            }
        }
        self.retain(repacked).await?;
        self.release_all(due, dead, shrunk).await?;
        Ok(left)
    }
}
