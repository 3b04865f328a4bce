//! The gate: the only way to a smaller StatefulSet, or to the deletion of a volume's pod or claim.
//!
//! It takes no one's word that a drain has finished. Each time it reads the fence, then the whole
//! block map, then asks every other agent what is on its volume. An error or silence keeps it shut.
//! Its verdict is the volume's retirement in the catalog, which nothing undoes; so an operator that
//! acts on it late, or twice, still removes only a volume that nothing needs. Parking
//! removes no volume, so that verdict may be undone.

use std::ops::RangeInclusive;

use futures::future::{FutureExt, join_all, try_join};

use super::{Store, proof};
use crate::agent::Fault;
use crate::catalog::{self, Settings, Versioned, Volume, VolumeState};
use crate::plan::{BlockId, VolumeId};

#[derive(Clone, Debug, thiserror::Error)]
pub enum Shut {
    #[error("pod {0} is not fenced from writes")]
    NotFenced(u32),
    #[error("pod {0} does not answer ({1}); it may hold anything, so bring it back")]
    Silent(u32, Fault),
    #[error("pod {0} was replaced since its volume was seen")]
    Replaced(u32),
    #[error("block {1} is still on pod {0}")]
    NotEmpty(u32, BlockId),
    #[error("block {block} has {good} of {copies} copies on the other pods; `elasticstore fsck` names its keys")]
    TooFewCopies { block: BlockId, good: usize, copies: usize },
    #[error("block {0} has no copy on the pods that go on running")]
    Offline(BlockId),
    #[error("pod {0} lacks the claim that is to keep its volume")]
    NoClaim(u32),
    #[error("the store's membership changed during the check")]
    Changed,
    #[error(transparent)]
    Catalog(#[from] catalog::Error),
}

/// What the platform has at an ordinal: its pod's UID and its claim's.
#[derive(Clone, Debug, Default)]
pub struct Slot {
    pub pod: Option<String>,
    pub claim: Option<String>,
}

/// Leave to remove the pods from an ordinal up. Only the gate makes one.
pub struct Pass(u32);

impl Pass {
    pub fn pods(&self) -> u32 {
        self.0
    }
}

/// Proves that no block needs the pods at `first` and above, and retires their volumes.
/// A slot's claim must have been read before its pod, since a pod keeps its claim in being.
pub async fn release(store: &Store, first: u32, slot: impl Fn(u32) -> Slot) -> Result<Pass, Shut> {
    retire(store, first..=u32::MAX, None, slot).await.map(|()| Pass(first))
}

/// The same, but `keep` copies of each block on the other pods are enough. Only
/// `spec.rescale.reduceRedundancyTo` leads here.
pub async fn release_early(store: &Store, first: u32, keep: u16, slot: impl Fn(u32) -> Slot) -> Result<Pass, Shut> {
    retire(store, first..=u32::MAX, Some(keep.max(1).into()), slot).await.map(|()| Pass(first))
}

/// The same for one pod, whose ordinal stays.
pub async fn vacate(store: &Store, ordinal: u32, slot: impl Fn(u32) -> Slot) -> Result<(), Shut> {
    retire(store, ordinal..=ordinal, None, slot).await
}

async fn retire(
    store: &Store,
    going: RangeInclusive<u32>,
    keep: Option<usize>,
    slot: impl Fn(u32) -> Slot,
) -> Result<(), Shut> {
    let (roster, first, in_place) = (store.catalog.roster().await?, *going.start(), going.start() == going.end());
    // The settings fence volumes that are yet to join.
    let is_fenced =
        |settings: &&Versioned<Settings>| if in_place { settings.fences(first) } else { settings.ceiling <= first };
    let settings = roster.settings.as_ref().filter(is_fenced).ok_or(Shut::NotFenced(first))?;
    let (mut retired, mut asked) = (Vec::new(), Vec::new());
    for (&id, volume) in roster.volumes.iter().filter(|(_, volume)| going.contains(&volume.ordinal)) {
        let (ordinal, Slot { pod, claim }) = (volume.ordinal, slot(volume.ordinal));
        let claim = match volume.state {
            VolumeState::Retired { .. } => continue,
            VolumeState::Active => return Err(Shut::NotFenced(ordinal)),
            // Its agent cannot be asked, but it has been fenced since it was given up.
            VolumeState::Lost | VolumeState::Absent if pod.as_ref() == Some(&volume.pod) => claim,
            VolumeState::Lost | VolumeState::Absent => volume.claim.clone(),
            VolumeState::Draining => {
                asked.push(identify(store, id, ordinal, pod));
                claim
            }
        };
        let value = Volume { state: VolumeState::Retired { claim, in_place }, ..volume.value.clone() };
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
        return Err(Shut::Changed);
    }
    let after = store.catalog.roster().await?;
    if after.settings != roster.settings || after.members().any(|(_, volume)| going.contains(&volume.ordinal)) {
        return Err(Shut::Changed);
    }
    Ok(())
}

/// Proves that every block has a copy on the pods below `first`, and all its copies on members, and marks the
/// volumes from there up as parked. Their pods may then go, but not their claims.
pub async fn park(store: &Store, first: u32, slot: impl Fn(u32) -> Slot) -> Result<Pass, Shut> {
    let roster = store.catalog.roster().await?;
    let is_fenced = |settings: &&Versioned<Settings>| settings.ceiling <= first && settings.layout.is_some();
    let settings = roster.settings.as_ref().filter(is_fenced).ok_or(Shut::NotFenced(first))?;
    let (mut parked, mut asked) = (Vec::new(), Vec::new());
    for (id, volume) in roster.members().filter(|(_, volume)| volume.ordinal >= first) {
        let (ordinal, Slot { pod, claim }) = (volume.ordinal, slot(volume.ordinal));
        if volume.state != VolumeState::Draining {
            return Err(Shut::NotFenced(ordinal));
        }
        if claim.is_none() || (volume.parked && claim != volume.claim) {
            return Err(Shut::NoClaim(ordinal));
        }
        if !volume.parked {
            asked.push(identify(store, id, ordinal, pod));
        }
        let value = Volume { parked: true, claim, ..volume.value.clone() };
        parked.push((id, Versioned { value, revision: volume.revision }));
    }
    all_hold(asked, proof::parking(store, &roster, first, settings.copies as usize)).await?;
    // This holds only if the fence has stood since before the scan.
    let is_parked = store.catalog.update_volumes(&parked).await?;
    let after = store.catalog.roster().await?;
    if !is_parked || after.settings != roster.settings || after.unparked().any(|(_, volume)| volume.ordinal >= first) {
        return Err(Shut::Changed);
    }
    Ok(Pass(first))
}

/// Makes the checks side by side, since pods wait for them. What a pod says of itself is the first reason given.
async fn all_hold(
    pods: Vec<impl Future<Output = Result<(), Shut>>>,
    blocks: impl Future<Output = Result<(), Shut>>,
) -> Result<(), Shut> {
    let pods = async { join_all(pods).await.into_iter().collect::<Result<(), _>>() };
    try_join(pods, blocks.map(Ok)).await?.1
}

/// Has the volume's agent confirm that it works, and runs in this pod.
async fn identify(store: &Store, id: VolumeId, ordinal: u32, pod: Option<String>) -> Result<(), Shut> {
    let report = store.peers.report(id).await.map_err(|fault| Shut::Silent(ordinal, fault))?;
    if let Some(reason) = report.halted {
        return Err(Shut::Silent(ordinal, Fault::Failed(reason)));
    }
    if pod == Some(report.pod) { Ok(()) } else { Err(Shut::Replaced(ordinal)) }
}
