//! Fences, proves and retires, and only then gives the permit to remove pods.

use std::ops::RangeInclusive;

use futures::future::{FutureExt, join_all, try_join};

use super::blocked::RemovalBlocked;
use super::proof;
use crate::host::VolumeId;
use crate::rescale::handle::StoreHandle;
use crate::store::catalog::{Settings, Versioned, VolumeRecord, VolumeState};
use crate::store::fault::Fault;

/// What the platform has at an ordinal: its pod's UID and its claim's.
#[derive(Clone, Debug, Default)]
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

/// Proves that no block needs the pods at `first` and above, and retires their volumes.
/// A slot's claim must have been read before its pod, since a pod keeps its claim in being.
pub async fn release(
    store: &StoreHandle,
    first: u32,
    slot: impl Fn(u32) -> Slot,
) -> Result<RemovalPermit, RemovalBlocked> {
    retire(store, first..=u32::MAX, None, slot).await.map(|()| RemovalPermit(first))
}

/// The same, but `keep` copies of each block on the other pods are enough. Only
/// `spec.rescale.reduceRedundancyTo` leads here.
pub async fn release_early(
    store: &StoreHandle,
    first: u32,
    keep: u16,
    slot: impl Fn(u32) -> Slot,
) -> Result<RemovalPermit, RemovalBlocked> {
    retire(store, first..=u32::MAX, Some(keep.max(1).into()), slot).await.map(|()| RemovalPermit(first))
}

/// The same for one pod, whose ordinal stays.
pub async fn vacate(store: &StoreHandle, ordinal: u32, slot: impl Fn(u32) -> Slot) -> Result<(), RemovalBlocked> {
    retire(store, ordinal..=ordinal, None, slot).await
}

async fn retire(
    store: &StoreHandle,
    going: RangeInclusive<u32>,
    keep: Option<usize>,
    slot: impl Fn(u32) -> Slot,
) -> Result<(), RemovalBlocked> {
    let roster = store.catalog.roster().await?;
    let first = *going.start();
    let in_place = going.start() == going.end();
    // The settings fence volumes that are yet to join.
    let is_fenced =
        |settings: &&Versioned<Settings>| if in_place { settings.fences(first) } else { settings.ceiling <= first };
    let settings = roster.settings.as_ref().filter(is_fenced).ok_or(RemovalBlocked::NotFenced(first))?;
    let mut retired = Vec::new();
    let mut asked = Vec::new();
    for (&id, volume) in roster.volumes.iter().filter(|(_, volume)| going.contains(&volume.ordinal)) {
        let ordinal = volume.ordinal;
        let Slot { pod, claim } = slot(volume.ordinal);
        let claim = match volume.state {
            VolumeState::Retired { .. } => continue,
            VolumeState::Active => return Err(RemovalBlocked::NotFenced(ordinal)),
            // Its agent cannot be asked, but it has been fenced since it was given up.
            VolumeState::Lost | VolumeState::Absent if pod.as_ref() == Some(&volume.pod) => claim,
            VolumeState::Lost | VolumeState::Absent => volume.claim.clone(),
            VolumeState::Draining => {
                asked.push(identify(store, id, ordinal, pod));
                claim
            }
        };
        let value = VolumeRecord { state: VolumeState::Retired { claim, in_place }, ..volume.value.clone() };
        retired.push((id, Versioned { value, revision: volume.revision }));
    }
    let proof = async {
        // A release that was cut short must be able to end, since a repair may need its ordinals.
        if !roster.has_retired(going.clone()) {
            proof::removal(store, &roster, &going, settings.copies as usize, keep).await?;
        }
        Ok(())
    };
    all_hold(asked, proof).await?;
    // This holds only if the fence has stood since before the scan.
    let is_retired = match keep {
        Some(_) => store.catalog.retire_early(&retired).await?,
        None => store.catalog.update_volumes(&retired).await?,
    };
    if !is_retired {
        return Err(RemovalBlocked::Changed);
    }
    let after = store.catalog.roster().await?;
    if after.settings != roster.settings || after.members().any(|(_, volume)| going.contains(&volume.ordinal)) {
        return Err(RemovalBlocked::Changed);
    }
    Ok(())
}

/// Proves that every block has a copy on the pods below `first`, and all its copies on members, and marks the
/// volumes from there up as parked. Their pods may then go, but not their claims.
pub async fn park(
    store: &StoreHandle,
    first: u32,
    slot: impl Fn(u32) -> Slot,
) -> Result<RemovalPermit, RemovalBlocked> {
    let roster = store.catalog.roster().await?;
    let is_fenced = |settings: &&Versioned<Settings>| settings.ceiling <= first && settings.layout.is_some();
    let settings = roster.settings.as_ref().filter(is_fenced).ok_or(RemovalBlocked::NotFenced(first))?;
    let mut parked = Vec::new();
    let mut asked = Vec::new();
    for (id, volume) in roster.members().filter(|(_, volume)| volume.ordinal >= first) {
        let ordinal = volume.ordinal;
        let Slot { pod, claim } = slot(volume.ordinal);
        if volume.state != VolumeState::Draining {
            return Err(RemovalBlocked::NotFenced(ordinal));
        }
        if claim.is_none() || (volume.parked && claim != volume.claim) {
            return Err(RemovalBlocked::NoClaim(ordinal));
        }
        if !volume.parked {
            asked.push(identify(store, id, ordinal, pod));
        }
        let value = VolumeRecord { parked: true, claim, ..volume.value.clone() };
        parked.push((id, Versioned { value, revision: volume.revision }));
    }
    all_hold(asked, proof::parking(store, &roster, first, settings.copies as usize)).await?;
    // This holds only if the fence has stood since before the scan.
    let is_parked = store.catalog.update_volumes(&parked).await?;
    let after = store.catalog.roster().await?;
    if !is_parked || after.settings != roster.settings || after.unparked().any(|(_, volume)| volume.ordinal >= first) {
        return Err(RemovalBlocked::Changed);
    }
    Ok(RemovalPermit(first))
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
