//! Which volumes belong to the store, which may take writes, and whose agents are alive.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::blocks::epoch_key;
use super::kv::{Batch, Change, Condition, Entry, Span};
use super::record::{decode, parse_key, revision_of};
use super::{ATTEMPTS, Catalog, Epoch, Error, Lease, Result, Revision, Versioned, patiently};
use crate::model::Rate;
use crate::plan::{Id, Layout, VolumeId};

const ROOT: &str = "member/";
pub(super) const SETTINGS: &str = "member/settings";
const VOLUMES: &str = "member/volume/";
const LIVE: &str = "member/live/";
const AHEAD: &str = "member/ahead/";
const SHORT: &str = "member/short";
pub(super) const OFFLOAD: &str = "member/offload";
pub(super) const UNSOUND: &str = "member/unsound/";
/// Far more than two records for each pod of the largest store.
const MAX_RECORDS: usize = 100_000;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Settings {
    /// Made up when the catalog is created, and written on every volume formatted for it.
    pub store: Id,
    pub copies: u32,
    /// A volume that joins at this ordinal or above starts out fenced.
    pub ceiling: u32,
    /// So does one that joins at this ordinal, whose pod is to be replaced.
    pub vacating: Option<u32>,
    pub bandwidth_limit: Option<Rate>,
    /// The seconds in which each agent reads all of its copies once.
    pub scrub_seconds: Option<u64>,
    /// The seconds between backups of the catalog.
    pub backup_seconds: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub layout: Option<Layout>,
}

impl Settings {
    pub fn fences(&self, ordinal: u32) -> bool {
        ordinal >= self.ceiling || self.vacating == Some(ordinal)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum VolumeState {
    Active,
    /// Fenced: no commit can add bytes to it.
    Draining,
    /// Passed the gate, for good. Its claim, if it has one with this UID, may be deleted.
    Retired {
        claim: Option<String>,
        /// Its ordinal stays, and gets a new pod and volume.
        #[serde(default)]
        in_place: bool,
    },
    /// It stayed silent, or another volume took its ordinal. Its copies do not count unless it returns.
    Lost,
    /// It was lost, and no block names it any more.
    Absent,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Volume {
    pub state: VolumeState,
    pub ordinal: u32,
    pub capacity: u64,
    pub node: String,
    pub zone: String,
    pub address: SocketAddr,
    /// The UID of the pod that last mounted it.
    pub pod: String,
    /// The UID of its claim, once the operator has seen the two together.
    pub claim: Option<String>,
    /// Made up each time its agent starts.
    pub session: Id,
    /// It has passed the gate for parking, and has been fenced ever since. Its copies count, though its pod goes.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub parked: bool,
}

impl Volume {
    /// Stands in for the volume of a pod that never joined, so that the gate can retire its pod and claim.
    pub fn stand_in(ordinal: u32, pod: String, claim: Option<String>) -> Self {
        let (node, zone, session) = Default::default();
        Self {
            state: VolumeState::Absent,
            ordinal,
            capacity: 0,
            node,
            zone,
            address: ([0; 4], 0).into(),
            pod,
            claim,
            session,
            parked: false,
        }
    }

    pub fn is_stand_in(&self) -> bool {
        self.address.ip().is_unspecified()
    }

    /// Whether its copies count.
    pub fn is_member(&self) -> bool {
        matches!(self.state, VolumeState::Active | VolumeState::Draining)
    }
}

/// The membership records as of one moment.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Roster {
    pub settings: Option<Versioned<Settings>>,
    pub volumes: BTreeMap<VolumeId, Versioned<Volume>>,
    /// The volumes whose agents have renewed their lease lately.
    pub live: BTreeSet<VolumeId>,
    /// The volumes that have seen a later state of this catalog.
    pub ahead: BTreeSet<VolumeId>,
    /// Set while blocks may name volumes that were released early. It is the revision of the last such release.
    pub short: Option<Revision>,
    /// In a geared store, the pods that share the writes of first copies.
    pub offload: u32,
    /// The volumes with a bad copy that only a parked one could replace, and when that was last found.
    pub unsound: BTreeMap<VolumeId, Revision>,
}

impl Roster {
    pub fn members(&self) -> impl Iterator<Item = (VolumeId, &Versioned<Volume>)> {
        self.volumes.iter().filter(|(_, volume)| volume.is_member()).map(|(id, volume)| (*id, volume))
    }

    /// The members that are expected to answer.
    pub fn unparked(&self) -> impl Iterator<Item = (VolumeId, &Versioned<Volume>)> {
        self.members().filter(|(_, volume)| !volume.parked)
    }

    pub fn has_member(&self, id: VolumeId) -> bool {
        self.volumes.get(&id).is_some_and(|volume| volume.is_member())
    }

    pub fn is_parked(&self, id: VolumeId) -> bool {
        self.volumes.get(&id).is_some_and(|volume| volume.is_member() && volume.parked)
    }

    pub fn layout(&self) -> Option<&Layout> {
        self.settings.as_ref()?.layout.as_ref()
    }

    /// A volume stays lost for as long as a block may name it.
    pub fn has_lost(&self) -> bool {
        self.volumes.values().any(|volume| volume.state == VolumeState::Lost)
    }

    pub fn needs_repair(&self) -> bool {
        self.has_lost() || self.short.is_some()
    }

    /// Whether these ordinals have volumes, and all of them have passed the gate.
    pub fn has_retired(&self, ordinals: std::ops::RangeInclusive<u32>) -> bool {
        let mut theirs = self.volumes.values().filter(|volume| ordinals.contains(&volume.ordinal)).peekable();
        theirs.peek().is_some() && theirs.all(|volume| matches!(volume.state, VolumeState::Retired { .. }))
    }

    pub fn is_writable(&self, id: VolumeId) -> bool {
        self.live.contains(&id) && self.volumes.get(&id).is_some_and(|volume| volume.state == VolumeState::Active)
    }

    fn apply(&mut self, Change { key, value, revision }: Change) -> Result<()> {
        let is_there = value.is_some();
        let entry = value.map(|value| Entry { key: key.clone(), value, revision });
        if key == SETTINGS {
            self.settings = entry.as_ref().map(decode).transpose()?;
        } else if key == SHORT {
            self.short = is_there.then_some(revision);
        } else if key == OFFLOAD {
            self.offload = entry.as_ref().map(decode).transpose()?.map_or(0, |pods| pods.value);
        } else if let Some(id) = key.strip_prefix(UNSOUND) {
            match entry {
                Some(_) => self.unsound.insert(parse_key(id)?, revision),
                None => self.unsound.remove(&parse_key(id)?),
            };
        } else if let Some(id) = key.strip_prefix(VOLUMES) {
            match entry {
                Some(entry) => self.volumes.insert(parse_key(id)?, decode(&entry)?),
                None => self.volumes.remove(&parse_key(id)?),
            };
        }
        for (prefix, set) in [(LIVE, &mut self.live), (AHEAD, &mut self.ahead)] {
            match (key.strip_prefix(prefix), is_there) {
                (Some(id), true) => set.insert(parse_key(id)?),
                (Some(id), false) => set.remove(&parse_key(id)?),
                (None, _) => false,
            };
        }
        Ok(())
    }
}

pub(super) fn volume_key(id: VolumeId) -> String {
    format!("{VOLUMES}{id}")
}

impl Catalog {
    pub async fn roster(&self) -> Result<Roster> {
        let (mut roster, span) = (Roster::default(), Span::prefix(ROOT));
        for Entry { key, value, revision } in patiently(|| self.kv.range(&span, MAX_RECORDS)).await? {
            roster.apply(Change { key, value: Some(value), revision })?;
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
        Ok(self.attempt(&mut batch).await?.is_some())
    }

    /// Enters a volume under its pod's ordinal, and marks whichever volume had that ordinal as lost.
    /// A lost volume may come back, but not past a successor that is alive.
    /// The state that `volume` gives is ignored: a fence or a retirement outlasts a restart.
    pub async fn join(&self, store: Id, id: VolumeId, mut volume: Volume) -> Result<()> {
        for _ in 0..ATTEMPTS {
            // Joins at one ordinal go in turn, so that each sees the one before.
            let turn_key = format!("ordinal/{}", volume.ordinal);
            let turn = revision_of(&self.get::<VolumeId>(&turn_key).await?);
            let roster = self.roster().await?;
            let settings = roster.settings.as_ref().filter(|settings| settings.store == store);
            let settings = settings.ok_or_else(|| Error::Rejected("the volume belongs to another store".into()))?;
            let known = roster.volumes.get(&id).cloned();
            let is_doomed =
                |old: &Versioned<Volume>| matches!(old.state, VolumeState::Retired { .. }) && old.pod == volume.pod;
            if known.is_none() && roster.volumes.values().any(is_doomed) {
                return Err(Error::Rejected("this pod has been released, and is about to be deleted".into()));
            }
            volume.state = match known.as_ref().map(|known| &known.state) {
                Some(state @ (VolumeState::Draining | VolumeState::Retired { .. })) => state.clone(),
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
            for (other, rival) in roster.members() {
                if other != id && rival.ordinal == volume.ordinal && volume.is_member() {
                    if roster.live.contains(&other) && known.as_ref().is_some_and(|known| !known.is_member()) {
                        return Err(Error::Rejected(format!("volume {other} has taken over as pod {}", rival.ordinal)));
                    }
                    let lost = Volume { state: VolumeState::Lost, ..rival.value.clone() };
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

    /// Tells the operator that this catalog was rolled back, so that it gives up no volume on its word.
    pub async fn note_ahead(&self, id: VolumeId) -> Result<()> {
        let mut batch = Batch::default();
        self.commit(batch.require(Condition::Exists(volume_key(id))).put(format!("{AHEAD}{id}"), &())).await.map(drop)
    }

    /// Whether any volume has seen a later state of this catalog.
    pub async fn is_behind(&self) -> Result<bool> {
        let span = Span::prefix(AHEAD);
        Ok(!patiently(|| self.kv.range(&span, 1)).await?.is_empty())
    }

    /// Rewrites volumes, each unless it has changed since it was read. Any write or move that
    /// chose one of them before then fails its commit: this is the fence.
    pub async fn update_volumes(&self, volumes: &[(VolumeId, Versioned<Volume>)]) -> Result<bool> {
        self.rewrite(volumes, false).await
    }

    /// The same for volumes that blocks still name. No moment shows them retired and the store whole.
    pub async fn retire_early(&self, volumes: &[(VolumeId, Versioned<Volume>)]) -> Result<bool> {
        self.rewrite(volumes, true).await
    }

    /// Does nothing if there has been an early release since the one at `revision`.
    pub async fn note_whole(&self, revision: Revision) -> Result<()> {
        self.attempt(Batch::default().if_unchanged(SHORT, revision).delete(SHORT)).await.map(drop)
    }

    async fn rewrite(&self, volumes: &[(VolumeId, Versioned<Volume>)], leaves_short: bool) -> Result<bool> {
        let mut all = true;
        // Even with nothing to write, a leader finds out here if it has been deposed.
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
    pub async fn forget_volume(&self, id: VolumeId, volume: &Versioned<Volume>) -> Result<()> {
        let mut batch = Batch::default();
        batch
            .if_unchanged(volume_key(id), volume.revision)
            .delete(volume_key(id))
            .delete(epoch_key(id))
            .delete(format!("{AHEAD}{id}"));
        self.attempt(&mut batch).await.map(drop)
    }
}

/// A roster that follows the catalog. It may lag, so it only guides choices: commits check again.
#[derive(Clone)]
pub struct Membership(watch::Receiver<Arc<Roster>>);

impl Membership {
    /// Follows the catalog until the last clone is dropped.
    pub async fn follow(catalog: &Catalog) -> Result<Self> {
        let (sender, receiver) = watch::channel(Arc::new(catalog.roster().await?));
        let catalog = catalog.clone();
        tokio::spawn(async move {
            let follow = async {
                loop {
                    // Starting over now and then also notices a catalog that was swapped under us.
                    if let Ok(Err(error)) =
                        tokio::time::timeout(Duration::from_secs(60), mirror(&catalog, &sender)).await
                    {
                        tracing::debug!(%error, "lost track of the membership");
                        tokio::time::sleep(Duration::from_millis(200)).await;
                    }
                }
            };
            tokio::select! {
                biased;
                () = follow => {}
                () = sender.closed() => {}
            }
        });
        Ok(Self(receiver))
    }

    pub fn now(&self) -> Arc<Roster> {
        self.0.borrow().clone()
    }

    /// Waits a little for the members of a roster that was read afresh, so that calls reach them.
    pub async fn catch_up(&self, fresh: &Roster) {
        for _ in 0..250 {
            let known = self.now();
            if fresh
                .members()
                .all(|(id, volume)| known.volumes.get(&id).is_some_and(|ours| ours.revision >= volume.revision))
            {
                return;
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    /// Returns once the roster has changed since this clone last waited.
    pub async fn changed(&mut self) {
        if self.0.changed().await.is_err() {
            std::future::pending().await
        }
    }
}

async fn mirror(catalog: &Catalog, sender: &watch::Sender<Arc<Roster>>) -> Result<()> {
    let mut changes = catalog.kv.watch(ROOT).await?;
    let mut roster = catalog.roster().await?;
    loop {
        if **sender.borrow() != roster {
            sender.send_replace(Arc::new(roster.clone()));
        }
        let batch = changes.next().await.ok_or_else(|| Error::Unavailable("the watch ended".into()))?;
        batch.into_iter().try_for_each(|change| roster.apply(change))?;
    }
}
