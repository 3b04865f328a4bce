//! Which volumes belong to the store, which may take writes, and whose agents are alive.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::error::Result;
use super::hold::Hold;
use super::keys::{AHEAD, FAILING, HOLD, LIVE, OFFLOAD, SETTINGS, SHORT, STOPPING, UNSOUND, VOLUMES};
use super::record::{Versioned, decode, parse_key};
use crate::api::BackupBucket;
use crate::host::{Id, VolumeId};
use crate::model::Rate;
use crate::plan::Layout;
use crate::store::kv::{Entry, KeyChange, Revision};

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
    pub backup_to: Option<BackupBucket>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub layout: Option<Layout>,
    /// A volume's copies go with its pod.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub in_memory: bool,
    /// The operator knows holes. That of an earlier release leaves this out.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub holes: bool,
    /// The newest format of records that the operator knows. One that knows only 1 or 2 leaves this out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub format: Option<u32>,
    /// The length at which blocks are sealed, if the spec names one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub block_size: Option<u64>,
    /// How far back, in seconds, a catalog that its server backs up can be restored without losing compacted objects.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub restore_window_seconds: Option<u64>,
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
    /// It has passed the gate for parking, and has been fenced ever since. Its copies count, though its pod goes.
    #[serde(skip)]
    Parked,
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
pub struct VolumeRecord {
    #[serde(flatten, serialize_with = "write_state", deserialize_with = "read_state")]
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
    /// Its agent knows holes, and its file system can punch them.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub holes: bool,
    /// The newest format of records that its agent knows. One that knows only 1 or 2 leaves this out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub format: Option<u32>,
}

/// Format 1 stores a parked volume as a draining one with a flag, which means nothing in any other state.
#[derive(Serialize, Deserialize)]
struct StoredState {
    state: VolumeState,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    parked: bool,
}

fn write_state<S: Serializer>(state: &VolumeState, serializer: S) -> std::result::Result<S::Ok, S::Error> {
    let parked = *state == VolumeState::Parked;
    let state = if parked { VolumeState::Draining } else { state.clone() };
    StoredState { state, parked }.serialize(serializer)
}

fn read_state<'de, D: Deserializer<'de>>(deserializer: D) -> std::result::Result<VolumeState, D::Error> {
    Ok(match StoredState::deserialize(deserializer)? {
        StoredState { state: VolumeState::Draining, parked: true } => VolumeState::Parked,
        stored => stored.state,
    })
}

impl VolumeRecord {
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
            holes: false,
            format: None,
        }
    }

    pub fn is_stand_in(&self) -> bool {
        self.address.ip().is_unspecified()
    }

    /// Whether its copies count.
    pub fn is_member(&self) -> bool {
        self.state == VolumeState::Active || self.is_fenced()
    }

    /// Whether it is a member that takes no writes.
    pub fn is_fenced(&self) -> bool {
        matches!(self.state, VolumeState::Draining | VolumeState::Parked)
    }

    pub fn is_parked(&self) -> bool {
        self.state == VolumeState::Parked
    }

    /// Whether it has passed the gate so that the store can do with fewer pods.
    pub fn is_let_go(&self) -> bool {
        matches!(self.state, VolumeState::Parked | VolumeState::Retired { in_place: false, .. })
    }
}

/// The membership records as of one moment.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Roster {
    pub settings: Option<Versioned<Settings>>,
    pub volumes: BTreeMap<VolumeId, Versioned<VolumeRecord>>,
    /// The volumes whose agents have renewed their lease lately.
    pub live: BTreeSet<VolumeId>,
    /// The volumes that have seen a later state of this catalog.
    pub ahead: BTreeSet<VolumeId>,
    /// The live volumes whose agents cannot write to them, or only far more slowly than the others.
    pub failing: BTreeSet<VolumeId>,
    /// The memory volumes whose pods were told to stop without having been released.
    pub stopping: BTreeSet<VolumeId>,
    /// Set while blocks may name volumes that were released early. It is the revision of the last such release.
    pub short: Option<Revision>,
    /// In a geared store, the pods that share the writes of first copies.
    pub offload: u32,
    /// The volumes with a bad copy that only a parked one could replace, and when that was last found.
    pub unsound: BTreeMap<VolumeId, Revision>,
    /// Set by the last restore. It may be over.
    pub hold: Option<Hold>,
}

impl Roster {
    pub fn current_hold(&self) -> Option<Hold> {
        self.hold.filter(|hold| !hold.is_over())
    }

    pub fn members(&self) -> impl Iterator<Item = (VolumeId, &Versioned<VolumeRecord>)> {
        self.volumes.iter().filter(|(_, volume)| volume.is_member()).map(|(id, volume)| (*id, volume))
    }

    /// The members that are expected to answer.
    pub fn unparked(&self) -> impl Iterator<Item = (VolumeId, &Versioned<VolumeRecord>)> {
        self.members().filter(|(_, volume)| !volume.is_parked())
    }

    /// The members whose agents have no lease, parked ones included.
    pub fn silent(&self) -> impl Iterator<Item = (VolumeId, &Versioned<VolumeRecord>)> {
        self.members().filter(|(id, _)| !self.live.contains(id))
    }

    /// The size of the store, going by its highest volume that is not parked.
    pub fn running_size(&self) -> u32 {
        self.unparked().map(|(_, volume)| volume.ordinal + 1).max().unwrap_or(0)
    }

    pub fn has_member(&self, id: VolumeId) -> bool {
        self.volumes.get(&id).is_some_and(|volume| volume.is_member())
    }

    pub fn is_parked(&self, id: VolumeId) -> bool {
        self.volumes.get(&id).is_some_and(|volume| volume.is_parked())
    }

    /// Whether blocks may get holes. Large blocks depend on it too, since nothing else frees a part of one.
    pub fn allows_holes(&self) -> bool {
        self.settings.as_ref().is_some_and(|settings| settings.holes) && self.members().all(|(_, volume)| volume.holes)
    }

    /// Whether the operator and all agents know clones, and count each bucket's objects. A parked volume has no agent.
    pub fn knows_format_3(&self) -> bool {
        self.settings.as_ref().is_some_and(|settings| settings.format >= Some(3))
            && self.unparked().all(|(_, volume)| volume.format >= Some(3))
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

    /// A failing disk may list files that it can no longer read, and a memory pod that stops takes its files with it.
    pub fn can_keep_copies(&self, id: VolumeId) -> bool {
        !self.failing.contains(&id) && !self.stopping.contains(&id)
    }

    /// A pod that is stopping takes writes only if the others are too few. The requests that are under way when a whole
    /// store stops can thus finish.
    pub fn is_writable(&self, id: VolumeId) -> bool {
        let others_suffice = || {
            let copies = self.settings.as_ref().map_or(1, |settings| settings.copies as usize);
            self.live.difference(&self.stopping).filter(|&&other| self.is_active(other)).take(copies).count() == copies
        };
        self.is_active(id) && !(self.stopping.contains(&id) && others_suffice())
    }

    fn is_active(&self, id: VolumeId) -> bool {
        self.live.contains(&id) && self.volumes.get(&id).is_some_and(|volume| volume.state == VolumeState::Active)
    }

    pub(super) fn apply(&mut self, KeyChange { key, value, revision }: KeyChange) -> Result<()> {
        let is_there = value.is_some();
        let entry = value.map(|value| Entry { key: key.clone(), value, revision });
        if key == SETTINGS {
            self.settings = entry.as_ref().map(decode).transpose()?;
        } else if key == SHORT {
            self.short = is_there.then_some(revision);
        } else if key == HOLD {
            self.hold = entry.as_ref().map(decode).transpose()?.map(|hold| hold.value);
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
        let Self { live, ahead, failing, stopping, .. } = self;
        for (prefix, set) in [(LIVE, live), (AHEAD, ahead), (FAILING, failing), (STOPPING, stopping)] {
            match (key.strip_prefix(prefix), is_there) {
                (Some(id), true) => set.insert(parse_key(id)?),
                (Some(id), false) => set.remove(&parse_key(id)?),
                (None, _) => false,
            };
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_parked_volume_is_stored_as_format_1_has_it() {
        let parked = VolumeRecord { state: VolumeState::Parked, ..VolumeRecord::stand_in(3, "pod".into(), None) };
        let mut stored = json!(parked);
        assert_eq!((&stored["state"], &stored["parked"]), (&json!("draining"), &json!(true)));
        assert_eq!(serde_json::from_value::<VolumeRecord>(stored.clone()).unwrap(), parked);

        // Format 1 leaves the flag on a parked volume that another replaces.
        stored["state"] = "lost".into();
        assert_eq!(serde_json::from_value::<VolumeRecord>(stored).unwrap().state, VolumeState::Lost);
    }
}
