//! What the agents and the leader of a geared store tell each other. Both show in the roster.

use super::kv::Batch;
use super::members::{OFFLOAD, UNSOUND};
use super::{Catalog, Result, Revision};
use crate::plan::VolumeId;

impl Catalog {
    pub async fn set_offload(&self, pods: u32) -> Result<()> {
        self.commit(Batch::default().put(OFFLOAD, &pods)).await.map(drop)
    }

    /// Asks for the parked pods to be woken, so that the volume can be mended.
    pub async fn note_unsound(&self, volume: VolumeId) -> Result<()> {
        self.commit(Batch::default().put(format!("{UNSOUND}{volume}"), &())).await.map(drop)
    }

    /// Does nothing if it has been noted again since `revision`.
    pub async fn note_sound(&self, volume: VolumeId, revision: Revision) -> Result<()> {
        let key = format!("{UNSOUND}{volume}");
        self.attempt(Batch::default().if_unchanged(&key, revision).delete(key)).await.map(drop)
    }
}
