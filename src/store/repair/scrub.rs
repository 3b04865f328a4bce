//! Reads a volume's copies, and has the bad ones replaced.

use crate::host::{Id, VolumeId};
use crate::model::Rate;
use crate::store::catalog::{self, Catalog};
use crate::store::fault::Fault;
use crate::store::rpc::Peers;
use crate::store::transfer::Throttle;

/// Bytes a second, however short the interval.
const MAX_RATE: f64 = 64.0 * (1 << 20) as f64;
const PAGE: usize = 256;

#[derive(Debug, thiserror::Error)]
pub enum ScrubError {
    #[error("the volume's agent failed: {0}")]
    Agent(#[from] Fault),
    #[error(transparent)]
    Catalog(#[from] catalog::Error),
}

/// All of a volume in one go, for one that is seldom awake. It also has the volume look for garbage.
pub async fn scrub_volume(catalog: &Catalog, peers: &Peers, volume: VolumeId) -> Result<(), ScrubError> {
    peers.review(peers.inventory(volume).await?.into_keys().map(|block| (volume, block))).await;
    let throttle = Throttle::default();
    let mut done = 0;
    while done != u64::MAX {
        done = scrub_page(catalog, peers, volume, &throttle, done, u64::MAX).await?;
    }
    Ok(catalog.note_scrubbed(volume).await?)
}

/// Checks the next blocks after `done`, up to `last` at most, going round the end of the ids if need be. Returns the
/// id that it has reached.
pub async fn scrub_page(
    catalog: &Catalog,
    peers: &Peers,
    ours: VolumeId,
    throttle: &Throttle,
    done: u64,
    last: u64,
) -> Result<u64, ScrubError> {
    let end = if done < last { last } else { u64::MAX };
    let page = catalog.blocks_after(Id(done), PAGE).await?;
    let reached = page.get(PAGE - 1).map_or(end, |(last, _)| last.0.min(end));
    for (id, block) in page.into_iter().filter(|(id, block)| id.0 <= reached && block.copies.contains(&ours)) {
        throttle.admit(block.bytes_outside_holes(), Rate::new(MAX_RATE)).await;
        if peers.verify(ours, id, block.len).await.is_err() {
            // A volume that has gone silent has not been checked.
            peers.report(ours).await?;
            super::copy::repair_copy(catalog, peers, id, ours).await;
        }
    }
    Ok(if reached == u64::MAX && last != u64::MAX { 0 } else { reached })
}
