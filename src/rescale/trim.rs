//! Drops the copies that a lower replication factor leaves over, once those that stay have been read and found good.

use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};

use super::handle::StoreHandle;
use crate::host::{BlockId, VolumeId};
use crate::plan::{self, Snapshot};
use crate::store::catalog::{Holder, Relocation, Result, Roster};
use crate::store::fault::Fault;
use crate::store::repair::repair_copy;

const AT_ONCE: usize = 16;

/// Returns how many blocks still have too many copies.
pub async fn run(store: &StoreHandle, roster: &Roster, snapshot: &Snapshot, surplus: &[usize]) -> Result<usize> {
    let volumes = |(index, kept): (usize, plan::Holders)| {
        (snapshot.blocks[index].id, kept.iter().map(|&pod| snapshot.pod(pod).volume).collect())
    };
    let blocks: Vec<(_, Vec<_>)> = plan::trim(snapshot, surplus).into_iter().map(volumes).collect();
    let trims = stream::iter(blocks).map(|(id, kept)| keep_only(store, roster, id, kept)).buffer_unordered(AT_ONCE);
    trims.try_fold(0, async |left, is_done| Ok(left + usize::from(!is_done))).await
}

async fn keep_only(store: &StoreHandle, roster: &Roster, id: BlockId, kept: Vec<VolumeId>) -> Result<bool> {
    let Some(mut block) = store.catalog.block(id).await? else { return Ok(true) };
    let len = block.len;
    let verify_batch = |&volume: &VolumeId| async move {
        if let Err(fault) = store.peers.verify(volume, id, len).await {
            repair_copy(&store.catalog, &store.peers, id, volume).await;
            return Err(fault);
        }
        let receipt = store.peers.confirm(volume, id, len).await?.epoch;
        Ok::<_, Fault>(Holder { volume, active_at: roster.volumes[&volume].revision, receipt })
    };
    if !block.sealed || !kept.iter().all(|volume| block.copies.contains(volume)) {
        return Ok(false);
    }
    let Ok(added) = try_join_all(kept.iter().map(verify_batch)).await else { return Ok(false) };
    let dropped: Vec<_> = block.value.copies.extract_if(.., |volume| !kept.contains(volume)).collect();
    let is_done = store.catalog.relocate(&[Relocation { id, block, added }]).await?;
    store.peers.review(dropped.into_iter().map(|volume| (volume, id)).collect::<Vec<_>>()).await;
    Ok(is_done)
}
