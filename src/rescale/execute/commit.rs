//! Enters verified copies in the catalog, each in place of the one that it replaces. Only after
//! this may the old copy be deleted, and its agent finds that out from the catalog itself.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::{join_all, try_join};

use crate::host::{BlockId, VolumeId};
use crate::rescale::handle::StoreHandle;
use crate::store::catalog::{Block, Holder, Relocation, Result, Roster, VolumeState};
use crate::store::kv::Revision;

/// A batch has a condition for each block, two for each receiver and one for the leader, and may have 128.
pub const BATCH: usize = 100;
pub const RECEIVERS_A_BATCH: usize = 8;
pub const COMMITS_AT_ONCE: usize = 8;
/// A batch fails if any of its blocks or volumes changes while it is on its way.
const TRIES: usize = 8;

#[derive(Clone, Copy, Debug)]
pub struct NewCopy {
    pub block: BlockId,
    pub len: u32,
    pub to: VolumeId,
    pub from: Option<VolumeId>,
    /// `None` if the pull failed, or the receiver no longer has the copy.
    pub receipt: Option<Revision>,
}

/// Returns, for each copy, whether nothing is left to do for it.
pub async fn commit(store: &StoreHandle, mut copies: Vec<NewCopy>) -> Result<Vec<bool>> {
    let ids: Vec<_> = copies.iter().map(|copy| copy.block).collect();
    let mut roster = store.peers.membership.now();
    for tries in 1..=TRIES {
        let (records, ()) = try_join(store.catalog.blocks(&ids), renew_receipts(store, &mut copies)).await?;
        let mut relocations = BTreeMap::new();
        let mut settled = Vec::new();
        let mut dropped = Vec::new();
        for (copy, record) in copies.iter().zip(records) {
            // The block was deleted while it moved.
            let Some(block) = record else {
                dropped.push((copy.to, copy.block));
                settled.push(true);
                continue;
            };
            let relocation =
                relocations.entry(copy.block).or_insert(Relocation { id: copy.block, block, added: Vec::new() });
            if !relocation.block.copies.contains(&copy.to) {
                relocation.added.extend(enter(&mut relocation.block.value, copy, &roster));
            }
            let listed = &relocation.block.copies;
            settled.push(listed.contains(&copy.to) && copy.from.is_none_or(|from| !listed.contains(&from)));
            dropped.extend(copy.from.map(|from| (from, copy.block)));
        }
        let relocations: Vec<_> = relocations.into_values().filter(|relocation| !relocation.added.is_empty()).collect();
        if relocations.is_empty() || store.catalog.relocate(&relocations).await? {
            store.peers.review_soon(dropped);
            return Ok(settled);
        }
        // To read the roster of a thousand pods costs as much as twenty batches, and it is seldom the cause.
        let is_persistent = tries > 1;
        roster = if is_persistent { Arc::new(store.catalog.roster().await?) } else { store.peers.membership.now() };
    }
    Ok(vec![false; copies.len()])
}

/// Replaces the receipts of the receivers that have swept since. Under steady deletes, each sweeps once a second.
async fn renew_receipts(store: &StoreHandle, copies: &mut [NewCopy]) -> Result<()> {
    let mut by_receiver = BTreeMap::<_, Vec<_>>::new();
    // A receipt vouches for no more than a file's presence, so only a copy that was verified may renew one.
    for copy in copies.iter_mut().filter(|copy| copy.receipt.is_some()) {
        by_receiver.entry(copy.to).or_default().push(copy);
    }
    let epochs = store.catalog.epoch_revisions(&by_receiver.keys().copied().collect::<Vec<_>>()).await?;
    let mut renewals = Vec::new();
    for ((volume, mut void), epoch) in by_receiver.into_iter().zip(epochs) {
        void.retain(|copy| copy.receipt != Some(epoch));
        if !void.is_empty() {
            renewals.push(async move {
                let blocks: Vec<_> = void.iter().map(|copy| (copy.block, copy.len)).collect();
                for (copy, receipt) in void.into_iter().zip(store.peers.confirm_each(volume, &blocks).await) {
                    copy.receipt = receipt.map(|receipt| receipt.epoch);
                }
            });
        }
    }
    join_all(renewals).await;
    Ok(())
}

/// Changes the list of copies, unless the grounds for the move have gone.
fn enter(block: &mut Block, copy: &NewCopy, roster: &Roster) -> Option<Holder> {
    // A memory pod that is stopping may run for minutes yet, but then takes the copy with it.
    if roster.stopping.contains(&copy.to) {
        return None;
    }
    let receiver = roster.volumes.get(&copy.to).filter(|volume| volume.state == VolumeState::Active)?;
    let holder = Holder { volume: copy.to, active_at: receiver.revision, receipt: copy.receipt? };
    if !block.sealed || block.len != copy.len {
        return None;
    }
    let is_replaced = |volume: &VolumeId| match copy.from {
        Some(from) => *volume == from,
        None => !roster.has_member(*volume),
    };
    match block.copies.iter().position(is_replaced) {
        Some(position) => block.copies[position] = copy.to,
        None if copy.from.is_none() && block.copies.len() < roster.settings.as_ref()?.copies as usize => {
            block.copies.push(copy.to)
        }
        None => return None,
    }
    Some(holder)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::Id;
    use crate::store::catalog::{Versioned, VolumeRecord};

    #[test]
    fn no_copy_gives_way_to_one_on_a_pod_that_is_stopping() {
        let value = VolumeRecord { state: VolumeState::Active, ..VolumeRecord::stand_in(1, String::new(), None) };
        let volumes = [(Id(1), Versioned { value, revision: 1 })].into();
        let mut roster = Roster { volumes, stopping: [Id(1)].into(), ..Roster::default() };
        let mut block = Block { len: 9, live: 1, sealed: true, copies: vec![Id(2)], ..Block::default() };
        let copy = NewCopy { block: Id(0), len: 9, to: Id(1), from: Some(Id(2)), receipt: Some(1) };
        assert!(enter(&mut block, &copy, &roster).is_none() && block.copies == [Id(2)]);
        roster.stopping.clear();
        assert!(enter(&mut block, &copy, &roster).is_some() && block.copies == [Id(1)]);
    }
}
