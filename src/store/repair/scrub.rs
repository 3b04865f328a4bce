//! Reads a volume's copies, and has the bad ones replaced.

use crate::host::{BlockId, VolumeId};
use crate::model::Rate;
use crate::store::catalog::{self, Catalog, FollowedBlocks};
use crate::store::fault::Fault;
use crate::store::rpc::Peers;
use crate::store::transfer::Throttle;

/// Bytes a second, however short the interval.
const MAX_RATE: f64 = 64.0 * (1 << 20) as f64;
/// So many records are read at a time. To check as many large blocks takes minutes.
const LOOKED_UP: usize = 16;

#[derive(Debug, thiserror::Error)]
pub enum ScrubError {
    #[error("the volume's agent failed: {0}")]
    Agent(#[from] Fault),
    #[error(transparent)]
    Catalog(#[from] catalog::Error),
}

/// All of a volume in one go, for one that is seldom awake. It also has the volume look for garbage.
pub async fn scrub_volume(
    catalog: &Catalog,
    peers: &Peers,
    blocks: &FollowedBlocks,
    volume: VolumeId,
) -> Result<(), ScrubError> {
    peers.review(peers.inventory(volume).await?.into_iter().map(|(block, _)| (volume, block))).await;
    let listed = blocks.current().await?.copies_on(|other| other == volume).remove(&volume).unwrap_or_default();
    let ids: Vec<_> = listed.into_iter().map(|(id, _)| id).collect();
    scrub_copies(catalog, peers, volume, &Throttle::default(), &ids).await?;
    Ok(catalog.note_scrubbed(volume).await?)
}

/// Checks the volume's copies of those of these blocks that list it.
pub async fn scrub_copies(
    catalog: &Catalog,
    peers: &Peers,
    volume: VolumeId,
    throttle: &Throttle,
    blocks: &[BlockId],
) -> Result<(), ScrubError> {
    for ids in blocks.chunks(LOOKED_UP) {
        for (&id, block) in ids.iter().zip(catalog.blocks(ids).await?) {
            let Some(block) = block.filter(|block| block.copies.contains(&volume)) else { continue };
            throttle.admit(block.bytes_outside_holes(), Rate::new(MAX_RATE)).await;
            if peers.verify(volume, id, block.len).await.is_err() {
                // A volume that has gone silent has not been checked.
                peers.report(volume).await?;
                super::copy::repair_copy(catalog, peers, id, volume).await;
            }
        }
    }
    Ok(())
}
