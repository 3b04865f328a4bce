//! What each pod holds, by the catalog. It needs no answer from the pods themselves.

use std::collections::BTreeMap;

use futures::TryStreamExt;
use serde::{Deserialize, Serialize};

use super::volume::footprint;
use crate::catalog::{Catalog, Result, VolumeState};
use crate::plan::VolumeId;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Holding {
    pub ordinal: u32,
    pub used_bytes: u64,
    pub capacity_bytes: u64,
    pub state: String,
    pub live: bool,
    pub volume: VolumeId,
}

pub async fn run(catalog: &Catalog) -> Result<Vec<Holding>> {
    let (mut used, mut blocks) = (BTreeMap::<VolumeId, u64>::new(), catalog.all_blocks());
    while let Some((_, block)) = blocks.try_next().await? {
        block.copies.iter().for_each(|volume| *used.entry(*volume).or_default() += footprint(block.len));
    }
    let roster = catalog.roster().await?;
    let holdings = roster.members().map(|(id, volume)| Holding {
        ordinal: volume.ordinal,
        used_bytes: used.get(&id).copied().unwrap_or(0),
        capacity_bytes: volume.capacity,
        state: if volume.state == VolumeState::Active { "Active" } else { "Draining" }.into(),
        live: roster.live.contains(&id),
        volume: id,
    });
    let mut holdings: Vec<_> = holdings.collect();
    holdings.sort_by_key(|holding| holding.ordinal);
    Ok(holdings)
}
