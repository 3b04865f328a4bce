//! How evenly the pods share the bytes and the reads, by the block map.

use std::collections::HashMap;

use futures::TryStreamExt;
use serde::Serialize;

use crate::host::{BlockId, VolumeId};
use crate::store::agent::synthetic;
use crate::store::catalog::{Catalog, Result};
use crate::store::repair;

#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Share {
    pub ordinal: u32,
    pub used_bytes: u64,
    /// The share of all reads that it would serve.
    pub load: f64,
}

/// The share of the reads that go to each block.
pub type Heat = HashMap<BlockId, f64>;

pub async fn heat(catalog: &Catalog, reads: &[u32]) -> Result<Heat> {
    let mut by_key = HashMap::<u32, f64>::new();
    let mut heat = Heat::new();
    reads.iter().for_each(|key| *by_key.entry(*key).or_default() += 1.0 / reads.len() as f64);
    let mut objects = catalog.all_objects();
    while let Some((name, object)) = objects.try_next().await? {
        if let Some(share) = synthetic::key_of(&name).and_then(|key| by_key.get(&key))
            && let Some(extent) = object.only_extent()
        {
            *heat.entry(extent.block).or_default() += share;
        }
    }
    Ok(heat)
}

/// By ordinal. A block's copies share its reads evenly, as they do when clients come through all pods alike.
pub async fn shares(catalog: &Catalog, heat: &Heat) -> Result<Vec<Share>> {
    let mut loads = HashMap::<VolumeId, f64>::new();
    let mut blocks = catalog.all_blocks();
    while let Some((id, block)) = blocks.try_next().await? {
        let each = heat.get(&id).unwrap_or(&0.0) / block.copies.len() as f64;
        block.copies.iter().for_each(|volume| *loads.entry(*volume).or_default() += each);
    }
    let share = |pod: &repair::PodUsage| Share {
        ordinal: pod.ordinal,
        used_bytes: pod.used_bytes,
        load: loads.get(&pod.volume).copied().unwrap_or(0.0),
    };
    Ok(repair::read_usage(catalog).await?.pods.iter().map(share).collect())
}

/// Each pod's value over the mean of all.
pub fn over_mean(pods: &[Share], value: fn(&Share) -> f64) -> Vec<f64> {
    let mean = pods.iter().map(value).sum::<f64>() / pods.len() as f64;
    pods.iter().map(|pod| if mean > 0.0 { value(pod) / mean } else { 1.0 }).collect()
}

/// The fullest pod's bytes less the emptiest's, over the mean.
pub fn fill_spread(pods: &[Share]) -> f64 {
    let fills = over_mean(pods, |pod| pod.used_bytes as f64);
    fills.iter().copied().fold(1.0, f64::max) - fills.iter().copied().fold(1.0, f64::min)
}

pub fn peak_load(pods: &[Share]) -> f64 {
    over_mean(pods, |pod| pod.load).into_iter().fold(1.0, f64::max)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spread_and_peak_are_relative_to_the_mean() {
        let pods = [(50, 0.5), (100, 0.25), (125, 0.25), (125, 0.0)];
        let pods = pods.map(|(used_bytes, load)| Share { ordinal: 0, used_bytes, load });
        assert_eq!((fill_spread(&pods), peak_load(&pods)), (0.75, 2.0));
        let idle = [Share { ordinal: 0, used_bytes: 0, load: 0.0 }; 2];
        assert_eq!((fill_spread(&idle), peak_load(&idle), peak_load(&[])), (0.0, 1.0, 1.0));
    }
}
