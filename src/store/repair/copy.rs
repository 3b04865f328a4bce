//! Replaces a copy that was found missing or damaged.

use crate::host::{BlockId, VolumeId};
use crate::store::catalog::Catalog;
use crate::store::rpc::Peers;

/// Has the volume check its copy, and fetch another if it really is bad. Safe on mere suspicion.
pub async fn repair_copy(catalog: &Catalog, peers: &Peers, id: BlockId, volume: VolumeId) {
    // Sealed first, or the new copy could lack what is appended meanwhile.
    let Ok(Some(block)) = catalog.seal(id).await else { return };
    if !block.copies.contains(&volume) {
        return;
    }
    let roster = peers.membership.now();
    if roster.is_parked(volume) {
        return;
    }
    let (parked, sources): (Vec<_>, Vec<_>) =
        block.copies.iter().copied().filter(|&source| source != volume).partition(|&source| roster.is_parked(source));
    for source in sources {
        match peers.pull(volume, id, block.len, source).await {
            Ok(pulled) if pulled.fetched => return tracing::warn!(block = %id, %volume, "replaced a bad copy"),
            Ok(_) => return,
            Err(fault) => tracing::warn!(block = %id, %volume, %source, %fault, "could not replace a bad copy"),
        }
    }
    if !parked.is_empty()
        && peers.verify(volume, id, block.len).await.is_err_and(|fault| fault.is_bad_copy())
        && let Err(error) = catalog.note_unsound(volume).await
    {
        tracing::warn!(block = %id, %volume, %error, "could not ask for the parked copies of a bad one");
    }
}
