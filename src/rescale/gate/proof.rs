//! The gate's evidence: the whole block map, held against what the agents find on their volumes now.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use futures::{StreamExt, TryStreamExt, stream};

use super::blocked::RemovalBlocked;
use crate::host::{BlockId, VolumeId};
use crate::plan::Snapshot;
use crate::rescale::handle::StoreHandle;
use crate::store::catalog::{Block, Holes, Roster, Versioned, VolumeState};
use crate::store::fault::Fault;
use crate::store::repair::repair_copy;

/// A copy that moves between the scan and the inventories seems missing, so it gets another look.
const LOOKS: usize = 4;
const ASKED_AT_ONCE: usize = 32;
const REPAIRED_AT_ONCE: usize = 64;

/// With their ordinals.
type Volumes = BTreeMap<VolumeId, u32>;

/// No block needs the `going` pods: it has all its copies on the others, or `keep` of them.
pub async fn removal(
    store: &StoreHandle,
    roster: &Roster,
    going: &RangeInclusive<u32>,
    copies: usize,
    keep: Option<usize>,
) -> Result<(), RemovalBlocked> {
    // The few copies that are kept must not be on pods that are next to go.
    let staying: Volumes = roster
        .members()
        .filter(|(id, _)| roster.can_keep_copies(*id))
        .filter(|(_, volume)| keep.is_none() || volume.state == VolumeState::Active)
        .map(|(id, volume)| (id, volume.ordinal))
        .filter(|(_, ordinal)| !going.contains(ordinal))
        .collect();
    let has_left = |id, block: &Block| {
        let mut holders = block.copies.iter().filter_map(|volume| roster.volumes.get(volume));
        match holders.find(|volume| volume.is_member() && going.contains(&volume.ordinal)) {
            Some(volume) if keep.is_none() => Err(RemovalBlocked::NotEmpty(volume.ordinal, id)),
            _ => Ok(()),
        }
    };
    prove(store, &staying, &staying, keep.unwrap_or(copies), keep.is_some(), has_left).await
}

/// Every block has its copies, and one of them below `first`. Volumes that are parked already were asked then.
pub async fn parking(store: &StoreHandle, roster: &Roster, first: u32, copies: usize) -> Result<(), RemovalBlocked> {
    let members: Volumes = roster.members().map(|(id, volume)| (id, volume.ordinal)).collect();
    let asked = members.iter().filter(|(id, ordinal)| **ordinal < first || !roster.is_parked(**id));
    let is_online = |id, block: &Block| {
        let runs = |volume| members.get(volume).is_some_and(|&ordinal| ordinal < first);
        if block.copies.iter().any(runs) { Ok(()) } else { Err(RemovalBlocked::Offline(id)) }
    };
    prove(store, &members, &asked.map(|(id, ordinal)| (*id, *ordinal)).collect(), copies, false, is_online).await
}

/// Has the pods read, while the first copies move, what the gate will want them to have read. It proves nothing.
pub async fn read_ahead(store: &StoreHandle, snapshot: &Snapshot, lens: &[u32]) {
    let mut sole = BTreeMap::<_, Vec<_>>::new();
    for (block, &len) in snapshot.blocks.iter().zip(lens) {
        if let Some(pod) = snapshot.sole_staying(block) {
            sole.entry(snapshot.pod(pod).volume).or_default().push((block.id, len));
        }
    }
    futures::future::join_all(sole.iter().map(|(&volume, blocks)| store.peers.verify_batch(volume, blocks))).await;
}

/// Each block keeps to the `rule` and lists so many copies on the `counted` volumes, and the `asked` ones have theirs.
/// With `read_sole`, a copy that will be its block's only one must also pass its checksums.
async fn prove(
    store: &StoreHandle,
    counted: &Volumes,
    asked: &Volumes,
    copies: usize,
    read_sole: bool,
    rule: impl Fn(BlockId, &Block) -> Result<(), RemovalBlocked>,
) -> Result<(), RemovalBlocked> {
    // The proof has no use for the holes, which may take more memory than all the rest.
    let without_holes = |(id, block): (_, Versioned<_>)| (id, Block { holes: Holes::default(), ..block.value });
    let mut blocks: Vec<(BlockId, Block)> = store.catalog.all_blocks().map_ok(without_holes).try_collect().await?;
    let mut missing = BTreeSet::new();
    for _ in 0..LOOKS {
        for (id, block) in &blocks {
            rule(*id, block)?;
            let good = block.copies.iter().filter(|volume| counted.contains_key(volume)).collect::<BTreeSet<_>>().len();
            if good < copies {
                return Err(RemovalBlocked::TooFewCopies { block: *id, good, copies });
            }
        }
        missing = missing_copies(store, asked, &blocks, read_sole).await?;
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
    for &(block, volume) in missing.iter().take(REPAIRED_AT_ONCE) {
        repair_copy(&store.catalog, &store.peers, block, volume).await;
    }
    let block = blocks[0].0;
    Err(RemovalBlocked::TooFewCopies {
        block,
        good: copies.saturating_sub(missing.iter().filter(|(id, _)| *id == block).count()),
        copies,
    })
}

/// The listed copies that their agents do not find whole on their volumes now.
async fn missing_copies(
    store: &StoreHandle,
    asked: &Volumes,
    blocks: &[(BlockId, Block)],
    read_sole: bool,
) -> Result<BTreeSet<(BlockId, VolumeId)>, RemovalBlocked> {
    let mut listed = BTreeMap::<_, Vec<_>>::new();
    let mut sole = BTreeMap::<_, Vec<_>>::new();
    for (id, block) in blocks {
        let mut staying = block.copies.iter().filter(|volume| read_sole && asked.contains_key(volume));
        if let (Some(volume), None) = (staying.next(), staying.next()) {
            sole.entry(*volume).or_default().push((*id, block.len));
        }
        block.copies.iter().for_each(|volume| listed.entry(*volume).or_default().push((*id, block.len)));
    }
    // Reading may take minutes, and a pod may fail meanwhile, so the inventories come last.
    let damaged =
        of_each(asked, sole, |volume, sole| async move { store.peers.verify_batch(volume, &sole).await }).await?;
    let absent = of_each(asked, listed, |volume, listed| async move {
        let files = store.peers.inventory(volume).await?;
        Ok(listed
            .into_iter()
            .filter(|(id, len)| files.get(id).is_none_or(|have| have < len))
            .map(|(id, _)| id)
            .collect())
    });
    Ok(absent.await?.into_iter().chain(damaged).collect())
}

/// Asks each volume about its blocks, given with their lengths, and gathers the copies that it finds wanting.
async fn of_each<F: Future<Output = Result<Vec<BlockId>, Fault>>>(
    asked: &Volumes,
    mut blocks: BTreeMap<VolumeId, Vec<(BlockId, u32)>>,
    ask: impl Fn(VolumeId, Vec<(BlockId, u32)>) -> F,
) -> Result<Vec<(BlockId, VolumeId)>, RemovalBlocked> {
    let mut checks = Vec::new();
    for (&volume, &ordinal) in asked {
        let answer = ask(volume, blocks.remove(&volume).unwrap_or_default());
        checks.push(async move {
            let wanting = answer.await.map_err(|fault| RemovalBlocked::Silent(ordinal, fault))?;
            Ok(wanting.into_iter().map(|id| (id, volume)).collect::<Vec<_>>())
        });
    }
    stream::iter(checks).buffer_unordered(ASKED_AT_ONCE).try_concat().await
}
