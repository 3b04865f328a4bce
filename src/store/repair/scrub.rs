//! Reads a volume's copies, and has the bad ones replaced.

use crate::host::{Id, VolumeId};
use crate::model::Rate;
use crate::store::catalog::{Catalog, Error, Result};
use crate::store::fault::Fault;
use crate::store::rpc::Peers;
use crate::store::transfer::Throttle;

/// Bytes a second, however short the interval.
const MAX_RATE: f64 = 64.0 * (1 << 20) as f64;
const PAGE: usize = 256;

/// All of a volume in one go, for one that is seldom awake. It also has the volume look for garbage.
pub async fn scrub_volume(catalog: &Catalog, peers: &Peers, volume: VolumeId) -> Result<()> {
    let silent = |fault: Fault| Error::Rejected(format!("volume {volume} cannot be scrubbed: {fault}"));
    peers.review(peers.inventory(volume).await.map_err(silent)?.into_keys().map(|block| (volume, block))).await;
    scrub_range(catalog, peers, volume, &Throttle::default(), &mut 0, u64::MAX).await
}

/// Checks the blocks after `done` up to `hand`, going round the end of the ids if need be.
pub async fn scrub_range(
    catalog: &Catalog,
    peers: &Peers,
    ours: VolumeId,
    throttle: &Throttle,
    done: &mut u64,
    hand: u64,
) -> Result<()> {
    while *done != hand {
        let end = if *done < hand { hand } else { u64::MAX };
        let page = catalog.blocks_after(Id(*done), PAGE).await?;
        let reached = page.get(PAGE - 1).map_or(end, |(last, _)| last.0.min(end));
        for (id, block) in page.into_iter().filter(|(id, block)| id.0 <= reached && block.copies.contains(&ours)) {
            throttle.admit(block.len, Rate::new(MAX_RATE)).await;
            if peers.verify(ours, id, block.len).await.is_err() {
                // A volume that has gone silent has not been checked.
                peers.report(ours).await.map_err(|fault| Error::Rejected(fault.to_string()))?;
                super::copy::repair_copy(catalog, peers, id, ours).await;
            }
        }
        *done = if reached == u64::MAX && hand != u64::MAX { 0 } else { reached };
    }
    Ok(())
}
