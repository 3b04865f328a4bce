//! Fences, proves and retires, and only then gives the permit to remove pods.

use std::ops::RangeInclusive;

use futures::future::{FutureExt, join_all, try_join};

use super::blocked::RemovalBlocked;
use super::proof;
use super::reading::KeptReading;
use super::requirement::Requirement;
use crate::host::VolumeId;
use crate::rescale::handle::StoreHandle;
use crate::store::catalog::{Roster, Settings, Versioned, VolumeRecord, VolumeState};
use crate::store::fault::Fault;

/// What the platform has at an ordinal: its pod's UID and its claim's.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Slot {
    pub pod: Option<String>,
    pub claim: Option<String>,
}

/// Leave to remove the pods from an ordinal up. Only the gate makes one.
pub struct RemovalPermit(u32);

impl RemovalPermit {
    pub fn pods(&self) -> u32 {
        self.0
    }
}

/// What the gate is asked to allow.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Removal {
    /// The pods from this ordinal up go, and their volumes are retired.
    Release { first: u32 },
    /// The same, but `keep` copies of each block on the other pods are enough. Only
    /// `spec.rescale.reduceRedundancyTo` leads here.
    ReleaseEarly { first: u32, keep: u16 },
    /// One pod goes and its volume is retired, but its ordinal stays.
    Replace { ordinal: u32 },
    /// The pods from this ordinal up go, but not their claims. Every block keeps a copy on the pods below.
    Park { first: u32 },
}

impl Removal {
    pub fn ordinals(self) -> RangeInclusive<u32> {
        match self {
            Self::Release { first } | Self::ReleaseEarly { first, .. } | Self::Park { first } => first..=u32::MAX,
            Self::Replace { ordinal } => ordinal..=ordinal,
        }
    }

    /// Whether the settings fence any volume that is yet to join at these ordinals.
    fn is_fenced_by(self, settings: &Settings) -> bool {
        match self {
            Self::Release { first } | Self::ReleaseEarly { first, .. } => settings.ceiling <= first,
            Self::Replace { ordinal } => settings.fences(ordinal),
            Self::Park { first } => settings.ceiling <= first && settings.layout.is_some(),
        }
    }

    /// The volume's record once it has passed. `None` if it is to stay as it is.
    fn outcome_for(self, volume: &VolumeRecord, slot: Slot) -> Result<Option<VolumeRecord>, RemovalBlocked> {
        let retired = |claim| {
            let state = VolumeState::Retired { claim, in_place: matches!(self, Self::Replace { .. }) };
            Ok(Some(VolumeRecord { state, ..volume.clone() }))
        };
        match (self, &volume.state) {
            (_, VolumeState::Active) => Err(RemovalBlocked::NotFenced(volume.ordinal)),
            (_, VolumeState::Retired { .. }) | (Self::Park { .. }, VolumeState::Lost | VolumeState::Absent) => Ok(None),
            (Self::Park { .. }, VolumeState::Draining | VolumeState::Parked) => {
                if slot.claim.is_none() || (volume.is_parked() && slot.claim != volume.claim) {
                    return Err(RemovalBlocked::NoClaim(volume.ordinal));
                }
                Ok(Some(VolumeRecord { state: VolumeState::Parked, claim: slot.claim, ..volume.clone() }))
            }
            (_, VolumeState::Draining | VolumeState::Parked) => retired(slot.claim),
            // Its agent cannot be asked, but it has been fenced since it was given up.
            (_, VolumeState::Lost | VolumeState::Absent) => {
                let is_its_pod = slot.pod.as_ref() == Some(&volume.pod);
                retired(if is_its_pod { slot.claim } else { volume.claim.clone() })
            }
        }
    }

    /// Whether the volume is a member that has yet to pass. Its agent must then answer for it.
    fn is_pending_for(self, volume: &VolumeRecord) -> bool {
        let has_passed = matches!(self, Self::Park { .. }) && volume.is_parked();
        self.ordinals().contains(&volume.ordinal) && volume.is_member() && !has_passed
    }
}

/// The finding that no block needs some pods. It allows nothing until it is recorded.
pub struct Proof {
    removal: Removal,
    /// As it was when the check began.
    roster: Roster,
    /// What the records of the pods' volumes are to become.
    records: Vec<(VolumeId, Versioned<VolumeRecord>)>,
}

/// Checks the fence, and proves that no block needs the pods. That takes seconds in a large store, and for an early
/// release, which reads blocks, it can take hours.
///
/// A slot's claim must have been read before its pod, since a pod keeps its claim in being.
pub async fn examine(
    store: &StoreHandle,
    removal: Removal,
    slot: impl Fn(u32) -> Slot,
    kept: &KeptReading,
) -> Result<Proof, RemovalBlocked> {
    let roster = store.catalog.roster().await?;
    let going = removal.ordinals();
    let settings = roster.settings.as_ref().filter(|settings| removal.is_fenced_by(settings));
    let copies = settings.ok_or(RemovalBlocked::NotFenced(*going.start()))?.copies as usize;

    let mut records = Vec::new();
    let mut identities = Vec::new();
    for (&id, volume) in roster.volumes.iter().filter(|(_, volume)| going.contains(&volume.ordinal)) {
        let slot = slot(volume.ordinal);
        if let Some(value) = removal.outcome_for(volume, slot.clone())? {
            records.push((id, Versioned { value, revision: volume.revision }));
        }
        if removal.is_pending_for(volume) {
            identities.push(identify(store, id, volume.ordinal, slot.pod));
        }
    }
    all_hold(identities, prove(store, &roster, removal, copies, kept)).await?;
    Ok(Proof { removal, roster, records })
}

impl Proof {
    /// Retires or parks the volumes in the catalog, unless `last_check` objects. A replacement gets no permit, since
    /// the store keeps its size.
    pub async fn record(
        self,
        store: &StoreHandle,
        last_check: impl Future<Output = Result<(), RemovalBlocked>>,
    ) -> Result<Option<RemovalPermit>, RemovalBlocked> {
        let Self { removal, roster, records } = self;
        // Nothing undoes a retirement, so a release that has begun must end.
        if !roster.has_retired(removal.ordinals()) {
            last_check.await?;
        }

        // This fails if a volume's record has changed since the roster was read, as when its fence was lifted.
        let is_recorded = match removal {
            Removal::ReleaseEarly { .. } => store.catalog.retire_early(&records).await?,
            _ => store.catalog.update_volumes(&records).await?,
        };
        if !is_recorded {
            return Err(RemovalBlocked::Changed);
        }
        let after = store.catalog.roster().await?;
        if after.settings != roster.settings || after.volumes.values().any(|volume| removal.is_pending_for(volume)) {
            return Err(RemovalBlocked::Changed);
        }
        Ok((!matches!(removal, Removal::Replace { .. })).then(|| RemovalPermit(*removal.ordinals().start())))
    }
}

async fn prove(
    store: &StoreHandle,
    roster: &Roster,
    removal: Removal,
    copies: usize,
    kept: &KeptReading,
) -> Result<(), RemovalBlocked> {
    let going = removal.ordinals();
    let required = |keep| Requirement::removal(roster, &going, copies, keep);
    match removal {
        Removal::Park { first } => proof::afresh(store, &Requirement::parking(roster, first, copies)).await,
        // A release that was cut short must be able to end, since a repair may need its ordinals.
        _ if roster.has_retired(going.clone()) => Ok(()),
        Removal::Release { .. } => proof::with_kept_reading(store, roster, &going, &required(None), kept).await,
        Removal::ReleaseEarly { keep, .. } => proof::afresh(store, &required(Some(keep.max(1).into()))).await,
        Removal::Replace { .. } => proof::afresh(store, &required(None)).await,
    }
}

/// Makes the checks side by side, since pods wait for them. What a pod says of itself is the first reason given.
async fn all_hold(
    pods: Vec<impl Future<Output = Result<(), RemovalBlocked>>>,
    blocks: impl Future<Output = Result<(), RemovalBlocked>>,
) -> Result<(), RemovalBlocked> {
    let pods = async { join_all(pods).await.into_iter().collect::<Result<(), _>>() };
    try_join(pods, blocks.map(Ok)).await?.1
}

/// Has the volume's agent confirm that it works, and runs in this pod.
async fn identify(store: &StoreHandle, id: VolumeId, ordinal: u32, pod: Option<String>) -> Result<(), RemovalBlocked> {
    let report = store.peers.report(id).await.map_err(|fault| RemovalBlocked::Silent(ordinal, fault))?;
    if let Some(reason) = report.halted {
        return Err(RemovalBlocked::Silent(ordinal, Fault::Failed(reason)));
    }
    if pod == Some(report.pod) { Ok(()) } else { Err(RemovalBlocked::Replaced(ordinal)) }
}
