//! Keeps the gate's reading of the block map from one release to the next, so that a shrink reads it only once.
//!
//! No commit can add a block to a fenced volume. A reading therefore has all the blocks of each volume that was fenced
//! before it began, for as long as that volume's record stays as it was.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::host::VolumeId;
use crate::store::catalog::{BlockMap, Catalog, Result, Roster, Settings, Versioned, VolumeRecord, VolumeState};
use crate::store::kv::Revision;

pub(super) struct Reading {
    pub map: BlockMap,
    settings: Option<Versioned<Settings>>,
    /// The volumes that took no writes when it began, with the revisions of their records.
    fenced: BTreeMap<VolumeId, Revision>,
}

impl Reading {
    /// `roster` must have been read already.
    pub async fn take(catalog: &Catalog, roster: &Roster) -> Result<Self> {
        let fenced = roster.volumes.iter().filter(|(_, volume)| volume.state != VolumeState::Active);
        let fenced = fenced.map(|(id, volume)| (*id, volume.revision)).collect();
        Ok(Self { map: catalog.block_map().await?, settings: roster.settings.clone(), fenced })
    }

    fn serves(&self, roster: &Roster, going: &RangeInclusive<u32>) -> bool {
        let is_going = |volume: &VolumeRecord| {
            going.contains(&volume.ordinal) && !matches!(volume.state, VolumeState::Retired { .. })
        };
        let mut volumes = roster.volumes.iter().filter(|(_, volume)| is_going(volume));
        self.settings == roster.settings && volumes.all(|(id, volume)| self.fenced.get(id) == Some(&volume.revision))
    }
}

/// The default has none.
#[derive(Clone, Default)]
pub struct KeptReading(Arc<Mutex<Option<Reading>>>);

impl KeptReading {
    /// The reading, if it has all the blocks of the `going` pods.
    pub(super) fn take_for(&self, roster: &Roster, going: &RangeInclusive<u32>) -> Option<Reading> {
        self.0.lock().take().filter(|reading| reading.serves(roster, going))
    }

    pub(super) fn keep(&self, reading: Reading) {
        *self.0.lock() = Some(reading);
    }
}
