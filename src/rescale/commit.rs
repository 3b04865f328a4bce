//! Enters verified copies in the catalog, each in place of the one that it replaces. Only after
//! this may the old copy be deleted, and its agent finds that out from the catalog itself.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::join_all;

use super::Store;
use crate::catalog::{Block, Holder, Relocation, Result, Revision, Roster, VolumeState};
use crate::plan::{BlockId, VolumeId};

/// A copy takes up to three of a batch's conditions.
pub const BATCH: usize = 40;
/// A batch fails if any of its blocks or volumes changes, as when a receiver sweeps.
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
pub async fn commit(store: &Store, mut copies: Vec<NewCopy>) -> Result<Vec<bool>> {
    let ids: Vec<_> = copies.iter().map(|copy| copy.block).collect();
    let mut roster = store.peers.membership.now();
    for _ in 0..TRIES {
        let mut relocations = BTreeMap::new();
        let (mut settled, mut dropped) = (Vec::new(), Vec::new());
        for (copy, record) in copies.iter().zip(store.catalog.blocks(&ids).await?) {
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
            let peers = store.peers.clone();
            tokio::spawn(async move { peers.review(dropped).await });
            return Ok(settled);
        }
        roster = Arc::new(store.catalog.roster().await?);
        // A receipt vouches for no more than a file's presence, so only a copy that was verified may renew one.
        let renewals = copies.iter_mut().filter(|copy| copy.receipt.is_some()).map(|copy| async move {
            copy.receipt = store.peers.confirm(copy.to, copy.block, copy.len).await.ok().map(|receipt| receipt.epoch);
        });
        join_all(renewals.collect::<Vec<_>>()).await;
    }
    Ok(vec![false; copies.len()])
}

/// Changes the list of copies, unless the grounds for the move have gone.
fn enter(block: &mut Block, copy: &NewCopy, roster: &Roster) -> Option<Holder> {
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
