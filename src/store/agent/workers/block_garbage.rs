//! Deletes the copies that the catalog does not list. This is the only code that removes a block.
//!
//! A copy is unlisted both after it was dropped and before it is committed, and no waiting tells
//! those apart. So a sweep marks its candidates, advances the volume's epoch, and reads the catalog
//! again: a commit under way has by then either landed, and shows, or can never land.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use crate::host::BlockId;
use crate::store::catalog::{self, Catalog, Epoch, Hold, Membership, Versioned};
use crate::store::fault::Fault;
use crate::store::repair::readopt;
use crate::store::volume::{Volume, blocking};

const PAUSE: Duration = Duration::from_secs(1);
const BLOCKS_PER_SWEEP: usize = 4096;
/// Finds the garbage whose hints were lost.
const FULL_REVIEW: Duration = Duration::from_secs(1800);
/// The epoch advances at least this often, so that a catalog that was rolled back further is seen to be behind.
const MARK: Duration = Duration::from_secs(30);

#[derive(Debug, thiserror::Error)]
pub enum Stop {
    /// Only a person can end this.
    #[error(
        "{0}. Nothing on the volume is changed: restore the store's catalog, or delete the volume to give its data up"
    )]
    WrongCatalog(String),
    #[error("another volume has seen a later state of the catalog")]
    OthersAhead,
    #[error("cannot check the volume against the catalog")]
    Catalog(#[from] catalog::Error),
    #[error(transparent)]
    Volume(#[from] Fault),
}

/// The volume's epoch, if the catalog is the one that it was formatted for and is not behind it.
/// `None` for a volume that has yet to join.
pub async fn check_catalog(catalog: &Catalog, volume: &Volume) -> Result<Option<Versioned<Epoch>>, Stop> {
    let ours = volume.epoch().0;
    let wrong = |why: String| Err(Stop::WrongCatalog(format!("volume {} of store {} {why}", volume.id, volume.store)));
    match (catalog.settings().await?, catalog.epoch(volume.id).await?) {
        (None, _) => wrong("finds the catalog empty".into()),
        (Some(settings), _) if settings.store != volume.store => {
            wrong(format!("finds the catalog of store {}", settings.store))
        }
        (_, None) if ours > Epoch::default() => {
            wrong("is unknown to the catalog, which has released it or was rolled back".into())
        }
        (_, Some(theirs)) if theirs.value < ours => {
            catalog.note_ahead(volume.id).await?;
            wrong(format!("is at epoch {}, but the catalog was rolled back to {}", ours.0, theirs.0))
        }
        (_, epoch) => Ok(epoch),
    }
}

/// A rollback may be too short for this volume to notice, and still have unlisted its copies.
pub async fn check_others(catalog: &Catalog) -> Result<(), Stop> {
    if catalog.is_behind().await? { Err(Stop::OthersAhead) } else { Ok(()) }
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
) -> Result<Vec<BlockId>, Stop> {
    let records = catalog.blocks(blocks).await?;
    let roster = membership.now();
    let answers = |copy: &_| roster.live.contains(copy) && roster.has_member(*copy) && !roster.failing.contains(copy);
    let mut garbage = Vec::new();
    let mut strays = Vec::new();
    let mut unknown = Vec::new();
    for (&id, record) in blocks.iter().zip(records) {
        match record {
            Some(block) if block.copies.contains(&volume.id) => {}
            Some(block) if !block.copies.iter().any(answers) => {
                volume.spare(id);
                strays.push((id, block));
            }
            Some(block) if volume.len_of(id) <= Some(block.len) => garbage.push(id),
            // The catalog does not know the block, or not the end of it.
            _ => unknown.push(id),
        }
    }
    if let Some(hold) = roster.current_hold().filter(|_| !unknown.is_empty()) {
        unknown = not_held(volume, hold, unknown).await?;
    }
    garbage.append(&mut unknown);
    if !strays.is_empty() {
        readopt::readopt_copies(catalog, volume, strays).await?;
    }
    Ok(garbage)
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

/// Returns whether it advanced the epoch, which it does for `mark` even with nothing to delete.
async fn sweep(
    catalog: &Catalog,
    volume: &Arc<Volume>,
    membership: &Membership,
    condemned: &[BlockId],
    mark: bool,
) -> Result<bool, Stop> {
    let candidates = unlisted(catalog, volume, membership, condemned).await?;
    if candidates.is_empty() && !mark {
        return Ok(false);
    }
    let epoch = advance_epoch(catalog, volume).await?;
    let garbage = unlisted(catalog, volume, membership, &candidates).await?;
    // Shows that those answers came from the catalog that took the new epoch.
    if check_catalog(catalog, volume).await? != Some(epoch) {
        return Err(catalog::Error::Contended.into());
    }
    check_others(catalog).await?;
    let volume = volume.clone();
    blocking(move || Ok(garbage.into_iter().try_for_each(|block| volume.delete_if_condemned(block))?)).await?;
    Ok(true)
}

/// Returns only when the agent must stop, with the reason. A volume that `was_parked` is sent the hints that it
/// missed, so that waking does not cost the catalog a look at each of its blocks.
pub async fn run(catalog: &Catalog, volume: &Arc<Volume>, membership: &Membership, was_parked: bool) -> String {
    let mut next_review = Instant::now() + if was_parked { FULL_REVIEW } else { Duration::ZERO };
    let mut marked = Instant::now();
    let mut failed = false;
    let mut is_holding = false;
    loop {
        let was_holding = std::mem::replace(&mut is_holding, membership.now().current_hold().is_some());
        if Instant::now() >= next_review || (was_holding && !is_holding) {
            volume.suspect_all();
            next_review = Instant::now() + FULL_REVIEW;
        }
        let condemned = volume.condemn_due(BLOCKS_PER_SWEEP);
        // After a failure the catalog's epoch may be ahead of ours, which voids all our receipts.
        let mark = failed || marked.elapsed() > MARK;
        let result = sweep(catalog, volume, membership, &condemned, mark).await;
        failed = result.is_err();
        match result {
            Ok(true) => marked = Instant::now(),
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
