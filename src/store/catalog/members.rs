//! Reads and changes the records of the roster: joining, fencing and retiring volumes.

use super::blocks::Epoch;
use super::error::{Error, Result};
use super::freed::Freed;
use super::handle::{Catalog, with_retry};
use super::keys::{
    AHEAD, FAILING, LIVE, MEMBERS, SCRUB_PLACE, SCRUBBED, SETTINGS, SHORT, STOPPING, epoch_key, freed_key, mark_key,
    ordinal_key, volume_key,
};
use super::limits::ATTEMPTS;
use super::record::{Versioned, revision_of};
use super::roster::{Roster, Settings, VolumeRecord, VolumeState};
use crate::host::{Id, VolumeId, now_millis};
use crate::store::kv::{Batch, Condition, Entry, KeyChange, KeyRange, Lease, Operation, Revision};

/// Far more than two records for each pod of the largest store.
const MAX_RECORDS: usize = 100_000;

/// Whether a volume has been a member before.
#[derive(Clone, Copy, PartialEq)]
pub enum Joining {
    First,
    /// If it has been forgotten since, it must not come back as a new one, which would push its successor out.
    Again,
}

impl Catalog {
    pub async fn roster(&self) -> Result<Roster> {
        let mut roster = Roster::default();
        let span = KeyRange::prefix(MEMBERS);
        for Entry { key, value, revision } in with_retry(|| self.kv.range(&span, MAX_RECORDS)).await? {
            roster.apply(KeyChange { key, value: Some(value), revision })?;
        }
        Ok(roster)
    }

    pub async fn settings(&self) -> Result<Option<Settings>> {
        Ok(self.get(SETTINGS).await?.map(|settings| settings.value))
    }

    /// False if the settings are no longer those of `roster`.
    pub async fn configure(&self, roster: &Roster, settings: &Settings) -> Result<bool> {
        let mut batch = Batch::default();
        batch.if_unchanged(SETTINGS, revision_of(&roster.settings)).put(SETTINGS, settings);
        let is_configured = self.attempt(&mut batch).await?.is_some();
        if is_configured && roster.settings.is_none() && settings.format >= Some(3) {
            self.note_new_store().await?;
        }
        Ok(is_configured)
    }

    /// Enters a volume under its pod's ordinal, and marks whichever volume had that ordinal as lost.
    /// A lost volume may come back, but not past a successor that is alive.
    /// The state that `volume` gives is ignored: a fence or a retirement outlasts a restart.
    pub async fn join(&self, store: Id, id: VolumeId, mut volume: VolumeRecord, joining: Joining) -> Result<()> {
        for _ in 0..ATTEMPTS {
            // Joins at one ordinal go in turn, so that each sees the one before.
            let turn_key = ordinal_key(volume.ordinal);
            let turn = revision_of(&self.get::<VolumeId>(&turn_key).await?);
            let roster = self.roster().await?;
            let settings = roster.settings.as_ref().filter(|settings| settings.store == store);
            let settings = settings.ok_or_else(|| Error::Rejected("the volume belongs to another store".into()))?;
            let known = roster.volumes.get(&id).cloned();
            if known.is_none() && joining == Joining::Again {
                return Err(Error::Rejected("this volume has been released".into()));
            }
            let is_doomed = |old: &Versioned<VolumeRecord>| {
                matches!(old.state, VolumeState::Retired { .. }) && old.pod == volume.pod
            };
            if known.is_none() && roster.volumes.values().any(is_doomed) {
                return Err(Error::Rejected("this pod has been released, and is about to be deleted".into()));
            }
            volume.state = match known.as_ref().map(|known| &known.state) {
                Some(state @ (VolumeState::Draining | VolumeState::Retired { .. })) => state.clone(),
                Some(VolumeState::Parked) => VolumeState::Draining,
                _ if settings.fences(volume.ordinal) => VolumeState::Draining,
                _ => VolumeState::Active,
            };
            if let Some(known) = known.as_ref().filter(|known| known.node == volume.node && volume.zone.is_empty()) {
                volume.zone = known.zone.clone();
            }
            volume.claim = known.as_ref().and_then(|known| known.claim.clone());
            let mut batch = Batch::default();
            batch.if_unchanged(SETTINGS, settings.revision).if_unchanged(volume_key(id), revision_of(&known));
            batch
                .if_unchanged(&turn_key, turn)
                .put(turn_key, &id)
                .put(volume_key(id), &volume)
                .delete(format!("{AHEAD}{id}"));
            if known.is_none() {
                batch.put(epoch_key(id), &Epoch::default());
            }
            // Its last agent did not count the objects that it changed, and no collector may have noticed.
            if known.as_ref().is_some_and(|known| known.format < Some(3)) {
                batch.forget_what_old_agents_spoil();
            }
            if known.as_ref().is_some_and(|known| !known.is_member()) {
                batch.put(freed_key(id), &Freed { bytes: 0, returned: Some(now_millis()) });
            }
            for (other, rival) in roster.members() {
                if other != id && rival.ordinal == volume.ordinal && volume.is_member() {
                    if roster.live.contains(&other) && known.as_ref().is_some_and(|known| !known.is_member()) {
                        return Err(Error::Rejected(format!("volume {other} has taken over as pod {}", rival.ordinal)));
                    }
                    let lost = VolumeRecord { state: VolumeState::Lost, ..rival.value.clone() };
                    batch
                        .if_unchanged(volume_key(other), rival.revision)
                        .put(volume_key(other), &lost)
                        .delete(format!("{AHEAD}{other}"));
                }
            }
            if self.attempt(&mut batch).await?.is_some() {
                return Ok(());
            }
        }
        Err(Error::Contended)
    }

    pub async fn announce(&self, id: VolumeId, lease: Lease) -> Result<()> {
        self.commit(Batch::default().put_leased(format!("{LIVE}{id}"), &(), Some(lease))).await.map(drop)
    }

    /// The flag ends with the agent's lease, so none outlasts its volume.
    pub async fn set_failing(&self, id: VolumeId, is_failing: bool, lease: Lease) -> Result<()> {
        let key = format!("{FAILING}{id}");
        let mut batch = Batch::default();
        if is_failing {
            batch.put_leased(key, &(), Some(lease));
        } else {
            batch.apply(Operation::Delete(key));
        }
        self.commit(&mut batch).await.map(drop)
    }

    /// This flag too ends with the lease.
    pub async fn note_stopping(&self, id: VolumeId, lease: Lease) -> Result<()> {
        self.commit(Batch::default().put_leased(format!("{STOPPING}{id}"), &(), Some(lease))).await.map(drop)
    }

    /// Tells the operator that this catalog was rolled back, so that it gives up no volume on its word.
    pub async fn note_ahead(&self, id: VolumeId) -> Result<()> {
        let mut batch = Batch::default();
        self.commit(batch.require(Condition::Exists(volume_key(id))).put(format!("{AHEAD}{id}"), &())).await.map(drop)
    }

    /// Whether any volume has seen a later state of this catalog.
    pub async fn is_behind(&self) -> Result<bool> {
        let span = KeyRange::prefix(AHEAD);
        Ok(!with_retry(|| self.kv.range(&span, 1)).await?.is_empty())
    }

    /// Rewrites volumes, each unless it has changed since it was read. Any write or move that
    /// chose one of them before then fails its commit: this is the fence.
    pub async fn update_volumes(&self, volumes: &[(VolumeId, Versioned<VolumeRecord>)]) -> Result<bool> {
        self.rewrite(volumes, false).await
    }

    /// The same for volumes that blocks still name. No moment shows them retired and the store whole.
    pub async fn retire_early(&self, volumes: &[(VolumeId, Versioned<VolumeRecord>)]) -> Result<bool> {
        self.rewrite(volumes, true).await
    }

    /// Does nothing if there has been an early release since the one at `revision`.
    pub async fn note_whole(&self, revision: Revision) -> Result<()> {
        self.attempt(Batch::default().if_unchanged(SHORT, revision).delete(SHORT)).await.map(drop)
    }

    async fn rewrite(&self, volumes: &[(VolumeId, Versioned<VolumeRecord>)], leaves_short: bool) -> Result<bool> {
        let mut all = true;
        // Even with nothing to write, a leader finds out here if another has taken over.
        for volumes in volumes.chunks(100).chain(volumes.is_empty().then_some(volumes)) {
            let mut batch = Batch::default();
            for (id, volume) in volumes {
                batch.if_unchanged(volume_key(*id), volume.revision).put(volume_key(*id), &volume.value);
            }
            if leaves_short {
                batch.put(SHORT, &());
            }
            all &= self.attempt(&mut batch).await?.is_some();
        }
        Ok(all)
    }

    /// Drops the record of a volume that is gone and that no block names.
    pub async fn forget_volume(&self, id: VolumeId, volume: &Versioned<VolumeRecord>) -> Result<()> {
        let mut batch = Batch::default();
        batch
            .if_unchanged(volume_key(id), volume.revision)
            .delete(volume_key(id))
            .delete(epoch_key(id))
            .delete(format!("{SCRUB_PLACE}{id}"))
            .delete(format!("{SCRUBBED}{id}"))
            .delete(mark_key(id))
            .delete(freed_key(id))
            .delete(format!("{AHEAD}{id}"));
        self.attempt(&mut batch).await.map(drop)
    }
}
