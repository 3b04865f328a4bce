//! Replaces a copy that was found missing or damaged.

use super::peers::Peers;
use crate::catalog::Catalog;
use crate::plan::{BlockId, VolumeId};

/// Has the volume check its copy, and fetch another if it really is bad. Safe on mere suspicion.
pub async fn mend(catalog: &Catalog, peers: &Peers, id: BlockId, volume: VolumeId) {
    // Sealed first, or the new copy could lack what is appended meanwhile.
    let Ok(Some(block)) = catalog.seal(id).await else { return };
    if !block.copies.contains(&volume) {
        return;
    }
    for &source in block.copies.iter().filter(|&&source| source != volume) {
        match peers.pull(volume, id, block.len, source).await {
            Ok(pulled) if pulled.fetched => return tracing::warn!(block = %id, %volume, "replaced a bad copy"),
            Ok(_) => return,
            Err(fault) => tracing::warn!(block = %id, %volume, %source, %fault, "could not replace a bad copy"),
        }
    }
}
