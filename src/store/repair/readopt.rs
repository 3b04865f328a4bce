//! Lists a stray copy again once every listed one is gone, as when a volume that was given up returns.
//!
//! No byte of a block is ever written twice, so any file that passes its checksums up to the record's length, and
//! outside its holes, is right.

use std::sync::Arc;

use crate::host::BlockId;
use crate::store::catalog::{Block, Catalog, Holder, Relocation, Result, Versioned, VolumeState};
use crate::store::volume::Volume;

pub async fn readopt_copies(
    catalog: &Catalog,
    volume: &Arc<Volume>,
    strays: Vec<(BlockId, Versioned<Block>)>,
) -> Result<()> {
    // Read after the records, so that it knows every volume that they name.
    let roster = catalog.roster().await?;
    let Some(ours) = roster.volumes.get(&volume.id).filter(|ours| ours.state == VolumeState::Active) else {
        return Ok(());
    };
    for (id, mut block) in strays {
        if block.copies.iter().any(|&copy| roster.has_member(copy)) {
            continue;
        }
        let Ok(receipt) = volume.adopt(catalog, id, block.len).await else {
            continue;
        };
        // A lost volume may still return, unlike one that was released.
        let may_return = |copy: &_| roster.volumes.get(copy).is_some_and(|holder| holder.state == VolumeState::Lost);
        let Some(replaced) = block.value.copies.iter_mut().min_by_key(|copy| may_return(&**copy)) else { continue };
        *replaced = volume.id;
        block.value.sealed = true;
        let added = vec![Holder { volume: volume.id, active_at: ours.revision, receipt: receipt.epoch }];
        if catalog.relocate(&[Relocation { id, block, added }]).await? {
            tracing::warn!(block = %id, "saved a block with a copy that had been given up");
        }
    }
    Ok(())
}
