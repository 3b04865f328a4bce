//! The gate: the only way to a smaller StatefulSet, or to the deletion of a volume's pod or claim.
//!
//! It takes no one's word that a drain has finished. Each time it reads the fence, then the whole
//! block map, then asks every other agent what is on its volume. An error or silence keeps it shut.
//! Its verdict is the volume's retirement in the catalog, which nothing undoes; so an operator that
//! acts on it late, or twice, still removes only a volume that nothing needs.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use futures::{StreamExt, TryStreamExt, stream};

use super::Store;
use crate::agent::{Fault, mend};
use crate::catalog::{self, Block, Roster, Settings, Versioned, Volume, VolumeState};
use crate::plan::{BlockId, VolumeId};

/// A copy that moves between the scan and the inventories seems missing, so it gets another look.
const LOOKS: usize = 4;
const INVENTORIES_AT_ONCE: usize = 32;
const MENDED_AT_ONCE: usize = 64;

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
    let mut retired = Vec::new();
    for (&id, volume) in roster.volumes.iter().filter(|(_, volume)| going.contains(&volume.ordinal)) {
        let (ordinal, Slot { pod, claim }) = (volume.ordinal, slot(volume.ordinal));
        let claim = match volume.state {
            VolumeState::Retired { .. } => continue,
            VolumeState::Active => return Err(Shut::NotFenced(ordinal)),
            // Its agent cannot be asked, but it has been fenced since it was given up.
            VolumeState::Lost | VolumeState::Absent if pod.as_ref() == Some(&volume.pod) => claim,
            VolumeState::Lost | VolumeState::Absent => volume.claim.clone(),
            VolumeState::Draining => {
                let report = store.peers.report(id).await.map_err(|fault| Shut::Silent(ordinal, fault))?;
                if let Some(reason) = report.halted {
                    return Err(Shut::Silent(ordinal, Fault::Failed(reason)));
                }
                if pod != Some(report.pod) {
                    return Err(Shut::Replaced(ordinal));
                }
                claim
            }
        };
        let value = Volume { state: VolumeState::Retired { claim, in_place }, ..volume.value.clone() };
        retired.push((id, Versioned { value, revision: volume.revision }));
    }
    // A release that was cut short must be able to end, since a repair may need its ordinals.
    if !roster.has_retired(going.clone()) {
        prove_copies(store, &roster, &going, settings.copies as usize, keep).await?;
    }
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

async fn prove_copies(
    store: &Store,
    roster: &Roster,
    going: &RangeInclusive<u32>,
    copies: usize,
    keep: Option<usize>,
) -> Result<(), Shut> {
    let copies = keep.unwrap_or(copies);
    // The few copies that are kept must not be on pods that are next to go.
    let staying: BTreeMap<_, _> = roster
        .members()
        .filter(|(_, volume)| keep.is_none() || volume.state == VolumeState::Active)
        .map(|(id, volume)| (id, volume.ordinal))
        .filter(|(_, ordinal)| !going.contains(ordinal))
        .collect();
    let mut blocks: Vec<(BlockId, Block)> =
        store.catalog.all_blocks().map_ok(|(id, block)| (id, block.value)).try_collect().await?;
    let mut missing = BTreeSet::new();
    for _ in 0..LOOKS {
        for (id, block) in &blocks {
            let holder = block
                .copies
                .iter()
                .filter_map(|volume| roster.volumes.get(volume))
                .find(|volume| volume.is_member() && going.contains(&volume.ordinal));
            if let Some(volume) = holder.filter(|_| keep.is_none()) {
                return Err(Shut::NotEmpty(volume.ordinal, *id));
            }
            let good = block.copies.iter().filter(|volume| staying.contains_key(volume)).collect::<BTreeSet<_>>().len();
            if good < copies {
                return Err(Shut::TooFewCopies { block: *id, good, copies });
            }
        }
        missing = missing_copies(store, &staying, &blocks).await?;
        let ids: Vec<_> = missing.iter().map(|(id, _)| *id).collect();
        blocks = ids
            .iter()
            .zip(store.catalog.blocks(&ids).await?)
            .filter_map(|(id, block)| Some((*id, block?.value)))
            .collect();
        if blocks.is_empty() {
            return Ok(());
        }
    }
    for &(block, volume) in missing.iter().take(MENDED_AT_ONCE) {
        mend(&store.catalog, &store.peers, block, volume).await;
    }
    let block = blocks[0].0;
    Err(Shut::TooFewCopies {
        block,
        good: copies.saturating_sub(missing.iter().filter(|(id, _)| *id == block).count()),
        copies,
    })
}

/// The listed copies that their agents do not find whole on their volumes now.
async fn missing_copies(
    store: &Store,
    staying: &BTreeMap<VolumeId, u32>,
    blocks: &[(BlockId, Block)],
) -> Result<BTreeSet<(BlockId, VolumeId)>, Shut> {
    let mut listed = BTreeMap::<_, Vec<_>>::new();
    for (id, block) in blocks {
        block.copies.iter().for_each(|volume| listed.entry(*volume).or_default().push((*id, block.len)));
    }
    let checks: Vec<_> = staying
        .iter()
        .map(|(&volume, &ordinal)| {
            let listed = listed.remove(&volume).unwrap_or_default();
            async move {
                let files = store.peers.inventory(volume).await.map_err(|fault| Shut::Silent(ordinal, fault))?;
                let absent = listed.into_iter().filter(|(id, len)| files.get(id).is_none_or(|have| have < len));
                Ok::<_, Shut>(absent.map(|(id, _)| (id, volume)).collect::<Vec<_>>())
            }
        })
        .collect();
    Ok(stream::iter(checks).buffer_unordered(INVENTORIES_AT_ONCE).try_concat().await?.into_iter().collect())
}
