//! What the agents and the leader of a geared store tell each other. Both show in the roster.

use super::error::Result;
use super::handle::Catalog;
use super::keys::{OFFLOAD, UNSOUND};
use crate::host::VolumeId;
use crate::store::kv::{Batch, Revision};

impl Catalog {
    pub async fn set_offload(&self, pods: u32) -> Result<()> {
        self.commit(Batch::default().put(OFFLOAD, &pods)).await.map(drop)
    }

    /// Asks for the parked pods to be woken, so that the volume's bad copy can be replaced.
    pub async fn note_unsound(&self, volume: VolumeId) -> Result<()> {
        self.commit(Batch::default().put(format!("{UNSOUND}{volume}"), &())).await.map(drop)
    }

    /// Does nothing if it has been noted again since `revision`.
    pub async fn note_sound(&self, volume: VolumeId, revision: Revision) -> Result<()> {
        let key = format!("{UNSOUND}{volume}");
        self.attempt(Batch::default().if_unchanged(&key, revision).delete(key)).await.map(drop)
    }
}
