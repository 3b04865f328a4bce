//! Makes sure that the catalog is the one that the volume was formatted for, and that it has forgotten nothing.

use std::time::Duration;

use crate::store::agent::mark_file;
use crate::store::catalog::{self, Catalog, Epoch, Mark, Membership, Versioned, Witness};
use crate::store::fault::Fault;
use crate::store::volume::{Volume, blocking};

/// One agent's mark reveals a rollback to all, so each raises its own less often in a larger store. All together
/// make at most 40 commits a second up to 200 pods, and 200 a second at 1,000.
const PAUSE_PER_POD: Duration = Duration::from_millis(25);
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
const AFTER_ERROR: Duration = Duration::from_secs(1);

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
    Ok(read_and_check(catalog, volume).await?.map(|(epoch, _)| epoch))
}

/// A volume's epoch and the count of its mark, as the catalog has them.
type Records = (Versioned<Epoch>, Option<Versioned<u64>>);

async fn read_and_check(catalog: &Catalog, volume: &Volume) -> Result<Option<Records>, Stop> {
    // Ours are read first, since they follow the catalog's.
    let our_epoch = volume.epoch().0;
    let our_count = catalog.witness().map_or(0, Witness::count);
    let inherited = catalog.witness().map(Witness::inherited).unwrap_or_default();
    let wrong = |why: String| Err(Stop::WrongCatalog(format!("volume {} of store {} {why}", volume.id, volume.store)));
    let (epoch, count) = match (catalog.settings().await?, catalog.epoch_and_count(volume.id).await?) {
        (None, _) => return wrong("finds the catalog empty".into()),
        (Some(settings), _) if settings.store != volume.store => {
            return wrong(format!("finds the catalog of store {}", settings.store));
        }
        (_, (None, _)) if our_epoch > Epoch::default() => {
            return wrong("is unknown to the catalog, which has released it or was rolled back".into());
        }
        (_, (None, _)) => return Ok(None),
        (_, (Some(epoch), count)) => (epoch, count),
    };
    let theirs = Mark { epoch: epoch.0, count: count.as_ref().map_or(0, |count| count.value) };
    let is_behind = epoch.value < our_epoch || theirs.count < our_count || theirs < inherited;
    if !is_behind && !catalog.has_lost_a_commit().await? {
        return Ok(Some((epoch, count)));
    }
    if !is_behind {
        // Only this process knows. A mark that the catalog cannot have tells the next one.
        save_mark(volume, Mark { epoch: theirs.epoch + 1, count: u64::MAX }).await;
    }
    catalog.note_ahead(volume.id).await?;
    wrong(
        "has seen changes that the catalog lacks, so that was rolled back; `elasticstore recover` accepts this".into(),
    )
}

/// A rollback may have lost nothing that this agent committed, and still have unlisted its copies.
pub async fn check_others(catalog: &Catalog) -> Result<(), Stop> {
    if catalog.is_behind().await? { Err(Stop::OthersAhead) } else { Ok(()) }
}

/// Raises the mark after commits for clients. Returns only when the agent must stop, with the reason.
pub async fn keep_marking(catalog: &Catalog, volume: &Volume, membership: &Membership) -> String {
    let Some(witness) = catalog.witness() else { return std::future::pending().await };
    loop {
        witness.wants_mark().await;
        while let Err(error) = raise_mark(catalog, volume, witness).await {
            if let Stop::WrongCatalog(_) = error {
                return error.to_string();
            }
            tracing::debug!(?error, "could not raise the mark");
            tokio::time::sleep(AFTER_ERROR).await;
        }
        let pods = membership.now().live.len() as u32;
        tokio::time::sleep((PAUSE_PER_POD * pods).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)).await;
    }
}

async fn raise_mark(catalog: &Catalog, volume: &Volume, witness: &Witness) -> Result<(), Stop> {
    let (epoch, current) = read_and_check(catalog, volume).await?.ok_or(catalog::Error::Contended)?;
    let count = catalog.raise_mark(volume.id, &current).await?.ok_or(catalog::Error::Contended)?;
    if witness.has_seen_rollback() {
        return check_catalog(catalog, volume).await.map(drop);
    }
    save_mark(volume, Mark { epoch: epoch.0, count }).await;
    Ok(())
}

/// A disk that fails is reported by its own check, and the mark in memory still serves.
async fn save_mark(volume: &Volume, mark: Mark) {
    let (root, id) = (volume.root.clone(), volume.id);
    if let Err(error) = blocking(move || Ok(mark_file::write(&root, id, mark)?)).await {
        tracing::debug!(%error, "could not save the mark");
    }
}
