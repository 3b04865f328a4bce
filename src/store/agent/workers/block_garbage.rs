//! Deletes the copies that the catalog does not list, and the dead parts of those that it does. This is the only code
//! that removes a block or a part of one.
//!
//! A copy is unlisted both after it was dropped and before it is committed, and no waiting tells
//! those apart. So a sweep marks its candidates, advances the volume's epoch, and reads the catalog
//! again: a commit under way has by then either landed, and shows, or can never land.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::brake::{Brake, bytes_of};
use super::catalog_check::{Stop, check_catalog, check_others, keep_marking};
use super::dead_parts::{self, DeadParts};
use crate::host::BlockId;
use crate::store::catalog::{self, Catalog, Epoch, Hold, Membership, Versioned};
use crate::store::fault::Fault;
use crate::store::repair::readopt;
use crate::store::volume::{Volume, blocking};

const PAUSE: Duration = Duration::from_secs(1);
const BLOCKS_PER_SWEEP: usize = 4096;
/// Finds the garbage whose hints were lost.
const FULL_REVIEW: Duration = Duration::from_secs(1800);
/// The epoch advances at least this often, and so before a new copy is first looked at. A rollback that unlists the
/// copy thus either undoes that epoch, or came before it and has left the copy's writer time to notice.
const ADVANCE_EVERY: Duration = Duration::from_secs(30);
/// An epoch that took this long may follow an outage of the catalog, during which no writer could notice anything.
const LATE: Duration = Duration::from_secs(35);
/// Every agent that runs checks the catalog several times in this time.
const TIME_TO_NOTICE: Duration = Duration::from_secs(10);

struct Unlisted {
    garbage: Vec<BlockId>,
    /// Those of them that the catalog knows nothing of.
    no_record: BTreeSet<BlockId>,
    /// Of the copies that are listed.
    parts: BTreeMap<BlockId, DeadParts>,
}

pub async fn advance_epoch(catalog: &Catalog, volume: &Arc<Volume>) -> Result<Versioned<Epoch>, Stop> {
    let current = check_catalog(catalog, volume).await?.ok_or(catalog::Error::Contended)?;
    let next = catalog.advance_epoch(volume.id, &current).await?.ok_or(catalog::Error::Contended)?;
    let volume = volume.clone();
    let entered = next.clone();
    blocking(move || Ok(volume.enter_epoch(entered.value, entered.revision)?)).await?;
    Ok(next)
}

/// The copies among these that are garbage. One whose block has no listed copy on a live member may be its last.
async fn unlisted(
    catalog: &Catalog,
    volume: &Arc<Volume>,
    membership: &Membership,
    blocks: &[BlockId],
) -> Result<Unlisted, Stop> {
    let records = catalog.blocks(blocks).await?;
    let roster = membership.now();
    let answers = |copy: &_| roster.live.contains(copy) && roster.has_member(*copy) && !roster.failing.contains(copy);
    let mut garbage = Vec::new();
    let mut strays = Vec::new();
    let mut unknown = Vec::new();
    let mut no_record = BTreeSet::new();
    let mut parts = BTreeMap::new();
    for (&id, record) in blocks.iter().zip(records) {
        match record {
            Some(block) if block.copies.contains(&volume.id) => {
                parts.extend(DeadParts::of(volume, id, block.value).map(|dead| (id, dead)));
            }
            Some(block) if !block.copies.iter().any(answers) => {
                volume.spare(id);
                strays.push((id, block));
            }
            Some(block) if volume.len_of(id) <= Some(block.len) && volume.freed_of(id) <= Some(block.holes.freed()) => {
                garbage.push(id)
            }
            // The catalog does not know its end, or some of its holes.
            Some(_) => unknown.push(id),
            None => {
                unknown.push(id);
                no_record.insert(id);
            }
        }
    }
    if let Some(hold) = roster.current_hold().filter(|_| !unknown.is_empty()) {
        unknown = not_held(volume, hold, unknown).await?;
    }
    if let Some(hold) = roster.current_hold().filter(|_| !parts.is_empty()) {
        let allowed = BTreeSet::from_iter(not_held(volume, hold, parts.keys().copied().collect()).await?);
        parts.retain(|block, _| allowed.contains(block));
    }
    let no_record = unknown.iter().copied().filter(|id| no_record.contains(id)).collect();
    garbage.append(&mut unknown);
    if !strays.is_empty() {
        readopt::readopt_copies(catalog, volume, strays).await?;
    }
    Ok(Unlisted { garbage, no_record, parts })
}

/// The copies among these that were written after the restore. The others may be needed for a second restore.
async fn not_held(volume: &Arc<Volume>, hold: Hold, mut blocks: Vec<BlockId>) -> Result<Vec<BlockId>, Fault> {
    let volume = volume.clone();
    blocking(move || {
        let count = blocks.len();
        blocks.retain(|&block| volume.written_at(block).is_some_and(|written| written > hold.since));
        if blocks.len() < count {
            tracing::warn!(copies = count - blocks.len(), "holding copies from before the restore");
        }
        Ok(blocks)
    })
    .await
}

/// Returns whether it advanced the epoch, which it does if that `is_due` even with nothing to delete.
async fn sweep(
    catalog: &Catalog,
    volume: &Arc<Volume>,
    membership: &Membership,
    brake: &mut Brake,
    condemned: &[BlockId],
    is_due: bool,
) -> Result<bool, Stop> {
    let Unlisted { garbage: mut candidates, no_record, parts } =
        unlisted(catalog, volume, membership, condemned).await?;
    let withheld = brake.withhold(catalog, volume, condemned, &no_record).await?;
    candidates.retain(|block| !withheld.contains(block));
    if condemned.len() < BLOCKS_PER_SWEEP {
        brake.decide(catalog, volume, &membership.now()).await?;
    }
    if candidates.is_empty() && parts.is_empty() && !is_due {
        return Ok(false);
    }
    if parts.values().any(DeadParts::has_holes) {
        volume.expect_holes();
    }
    let epoch = advance_epoch(catalog, volume).await?;
    let garbage = unlisted(catalog, volume, membership, &candidates).await?.garbage;
    let parts = unlisted(catalog, volume, membership, &Vec::from_iter(parts.into_keys())).await?.parts;
    // Shows that those answers came from the catalog that took the new epoch.
    if check_catalog(catalog, volume).await? != Some(epoch) {
        return Err(catalog::Error::Contended.into());
    }
    check_others(catalog).await?;
    let swept = bytes_of(volume, garbage.iter().filter(|block| no_record.contains(block)));
    let own = volume.clone();
    blocking(move || Ok(garbage.into_iter().try_for_each(|block| own.delete_if_condemned(block))?)).await?;
    if swept > 0 {
        catalog.note_swept(volume.id, swept).await?;
    }
    if !parts.is_empty() {
        let own = volume.clone();
        blocking(move || {
            dead_parts::remove(&own, parts);
            Ok(())
        })
        .await?;
    }
    Ok(true)
}

/// Returns only when the agent must stop, with the reason. A volume that `was_parked` is sent the hints that it
/// missed, so that waking does not cost the catalog a look at each of its blocks.
pub async fn run(catalog: &Catalog, volume: &Arc<Volume>, membership: &Membership, was_parked: bool) -> String {
    tokio::select! {
        biased;
        reason = keep_marking(catalog, volume, membership) => reason,
        reason = keep_sweeping(catalog, volume, membership, was_parked) => reason,
    }
}

async fn keep_sweeping(catalog: &Catalog, volume: &Arc<Volume>, membership: &Membership, was_parked: bool) -> String {
    let mut next_review = Instant::now() + if was_parked { FULL_REVIEW } else { Duration::ZERO };
    let mut advanced = Instant::now();
    let mut brake = Brake::default();
    let mut failed = false;
    let mut is_holding = false;
    loop {
        let was_holding = std::mem::replace(&mut is_holding, membership.now().current_hold().is_some());
        if Instant::now() >= next_review || (was_holding && !is_holding) {
            volume.suspect_all();
            next_review = Instant::now() + FULL_REVIEW;
        }
        let condemned = volume.condemn_due(if advanced.elapsed() > LATE { 0 } else { BLOCKS_PER_SWEEP });
        // After a failure the catalog's epoch may be ahead of ours, which voids all our receipts.
        let is_due = failed || advanced.elapsed() > ADVANCE_EVERY;
        let result = sweep(catalog, volume, membership, &mut brake, &condemned, is_due).await;
        failed = result.is_err();
        match result {
            Ok(true) => {
                if std::mem::replace(&mut advanced, Instant::now()).elapsed() > LATE {
                    tokio::time::sleep(TIME_TO_NOTICE).await;
                }
            }
            Ok(false) => {}
            Err(stop @ Stop::WrongCatalog(_)) => return stop.to_string(),
            Err(error) => {
                tracing::warn!(?error, "could not sweep the volume");
                volume.suspect(&condemned);
            }
        }
        if failed || condemned.len() < BLOCKS_PER_SWEEP {
            tokio::time::sleep(PAUSE).await;
        }
    }
}
