//! The gate's evidence: its own reading of the whole block map, held against what the agents find on their volumes now.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use futures::{StreamExt, TryStreamExt, stream};

use super::blocked::RemovalBlocked;
use super::reading::{KeptReading, Reading};
use super::requirement::{Requirement, Volumes};
use crate::host::{BlockId, VolumeId};
use crate::plan::Snapshot;
use crate::rescale::handle::StoreHandle;
use crate::store::catalog::{BlockMap, Copies, Roster, lacking};
use crate::store::fault::Fault;
use crate::store::repair::repair_copy;

/// A copy that moves between the reading and the inventories seems missing, so it gets another look. A look that
/// clears most of the doubts is not counted.
const LOOKS: usize = 4;
const ASKED_AT_ONCE: usize = 32;
const REPAIRED_AT_ONCE: usize = 64;

/// Which files of a volume a look is about.
#[derive(Clone, Copy, PartialEq)]
enum Scope {
    /// Those that the records list.
    Listed,
    /// Any other too, and any that is longer than its record. Such a file shows that an old record may have changed.
    All,
}

/// Every block meets the requirement, by a new reading.
pub async fn afresh(store: &StoreHandle, required: &Requirement) -> Result<(), RemovalBlocked> {
    prove(store, &mut store.catalog.block_map().await?, required, Scope::Listed).await
}

/// The same by the `kept` reading, if that serves for the `going` pods. Whichever reading it uses is kept for the next.
pub async fn with_kept_reading(
    store: &StoreHandle,
    roster: &Roster,
    going: &RangeInclusive<u32>,
    required: &Requirement,
    kept: &KeptReading,
) -> Result<(), RemovalBlocked> {
    let (mut reading, is_old) = match kept.take_for(roster, going) {
        Some(reading) => (reading, true),
        None => (Reading::take(&store.catalog, roster).await?, false),
    };
    let verdict = if is_old {
        prove_by_old_reading(store, &mut reading.map, required).await
    } else {
        prove(store, &mut reading.map, required, Scope::Listed).await
    };
    kept.keep(reading);
    verdict
}

/// Reads again every record that the going volumes could have to do with: by the old reading, or by their own files.
async fn prove_by_old_reading(
    store: &StoreHandle,
    map: &mut BlockMap,
    required: &Requirement,
) -> Result<(), RemovalBlocked> {
    let files = of_each(&required.empty, BTreeMap::new(), |volume, _| async move {
        Ok(store.peers.inventory(volume).await?.into_iter().map(|(block, _)| block).collect())
    });
    let mut doubts: BTreeSet<_> = files.await?.into_iter().map(|(block, _)| block).collect();
    doubts.extend(required.shortfalls(map).map(|(block, _)| block));
    store.catalog.update_block_map(map, &doubts).await?;
    prove(store, map, required, Scope::All).await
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

/// Each record that it reads again is entered in `map`.
async fn prove(
    store: &StoreHandle,
    map: &mut BlockMap,
    required: &Requirement,
    scope: Scope,
) -> Result<(), RemovalBlocked> {
    let mut doubts = look(store, map, required, scope).await?;
    let mut looks = 1;
    loop {
        let again = store.catalog.update_block_map(map, &doubts.iter().map(|(block, _)| *block).collect()).await?;
        let Some(block) = again.blocks().next().map(|block| block.id) else { return Ok(()) };
        if looks == LOOKS {
            for &(block, volume) in doubts.iter().take(REPAIRED_AT_ONCE) {
                repair_copy(&store.catalog, &store.peers, block, volume).await;
            }
            let copies = required.copies;
            let good = copies.saturating_sub(doubts.iter().filter(|(id, _)| *id == block).count());
            return Err(RemovalBlocked::TooFewCopies { block, good, copies });
        }
        let left = look(store, &again, required, Scope::Listed).await?;
        looks += usize::from(2 * left.len() > doubts.len());
        doubts = left;
    }
}

/// Fails if a record falls short. Otherwise returns the copies on which the records and the volumes disagree.
async fn look(
    store: &StoreHandle,
    map: &BlockMap,
    required: &Requirement,
    scope: Scope,
) -> Result<BTreeSet<(BlockId, VolumeId)>, RemovalBlocked> {
    if let Some((_, why)) = required.shortfalls(map).next() {
        return Err(why);
    }
    let asked = &required.asked;
    let sole = if required.reads_sole_copies { sole_copies(map, asked) } else { BTreeMap::new() };
    // Reading may take minutes, and a pod may fail meanwhile, so the inventories come last.
    let damaged =
        of_each(asked, sole, |volume, sole| async move { store.peers.verify_batch(volume, &sole).await }).await?;
    let differing = of_each(asked, map.copies_on(|id| asked.contains_key(&id)), |volume, listed| async move {
        Ok(match scope {
            Scope::Listed => lacking(&listed, &store.peers.files_of(volume, &listed).await?).collect(),
            Scope::All => {
                let files = store.peers.inventory(volume).await?;
                lacking(&listed, &files).chain(lacking(&files, &listed)).collect()
            }
        })
    });
    Ok(differing.await?.into_iter().chain(damaged).collect())
}

/// By volume, the blocks that have just one copy on these volumes.
fn sole_copies(map: &BlockMap, volumes: &Volumes) -> BTreeMap<VolumeId, Copies> {
    let mut sole = BTreeMap::<_, Copies>::new();
    for block in map.blocks() {
        let mut staying = block.copies().map(|volume| map.volumes()[volume]).filter(|id| volumes.contains_key(id));
        if let (Some(volume), None) = (staying.next(), staying.next()) {
            sole.entry(volume).or_default().push((block.id, block.len));
        }
    }
    sole
}

/// Asks each volume about its blocks, and gathers the copies that it names.
async fn of_each<F: Future<Output = Result<Vec<BlockId>, Fault>>>(
    asked: &Volumes,
    mut blocks: BTreeMap<VolumeId, Copies>,
    ask: impl Fn(VolumeId, Copies) -> F,
) -> Result<Vec<(BlockId, VolumeId)>, RemovalBlocked> {
    let mut checks = Vec::new();
    for (&volume, &ordinal) in asked {
        let answer = ask(volume, blocks.remove(&volume).unwrap_or_default());
        checks.push(async move {
            let named = answer.await.map_err(|fault| RemovalBlocked::Silent(ordinal, fault))?;
            Ok(named.into_iter().map(|id| (id, volume)).collect::<Vec<_>>())
        });
    }
    stream::iter(checks).buffer_unordered(ASKED_AT_ONCE).try_concat().await
}
