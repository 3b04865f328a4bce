//! How far each volume's scrub has come, and when it last ended. Both outlast the volume's agent.

use std::collections::BTreeMap;

use futures::TryStreamExt;

use super::error::Result;
use super::handle::Catalog;
use super::keys::{SCRUB_PLACE, SCRUBBED, volume_key};
use super::record::parse_key;
use crate::host::{VolumeId, now_millis};
use crate::store::kv::{Batch, Condition};

impl Catalog {
    /// How many block ids the present scrub has been through.
    pub async fn scrub_place(&self, volume: VolumeId) -> Result<u64> {
        Ok(self.get(format!("{SCRUB_PLACE}{volume}")).await?.map_or(0, |place| place.value))
    }

    pub async fn keep_scrub_place(&self, volume: VolumeId, place: u64) -> Result<()> {
        self.commit(while_known(volume).put(format!("{SCRUB_PLACE}{volume}"), &place)).await.map(drop)
    }

    /// Records that a scrub has just read the last of the volume's copies.
    pub async fn note_scrubbed(&self, volume: VolumeId) -> Result<()> {
        let mut batch = while_known(volume);
        batch.put(format!("{SCRUBBED}{volume}"), &now_millis()).put(format!("{SCRUB_PLACE}{volume}"), &0);
        self.commit(&mut batch).await.map(drop)
    }

    /// When each volume's last whole scrub ended, in milliseconds since 1970.
    pub async fn scrubbed(&self) -> Result<BTreeMap<VolumeId, i64>> {
        let ends = self.scan::<i64>(SCRUBBED.into());
        ends.and_then(|(id, end)| std::future::ready(parse_key(&id).map(|id| (id, end.value)))).try_collect().await
    }
}

/// These records go with the volume's own, and must not come back after it.
fn while_known(volume: VolumeId) -> Batch {
    let mut batch = Batch::default();
    batch.require(Condition::Exists(volume_key(volume)));
    batch
}
