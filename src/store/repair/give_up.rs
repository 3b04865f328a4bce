//! Deletes lost objects at a person's word, unless a pod can still bring them back.

use std::collections::BTreeSet;

use futures::future::try_join_all;
use futures::{StreamExt, stream};

use crate::host::BlockId;
use crate::store::catalog::{Catalog, Loss, Result};
use crate::store::rpc::Peers;

const ASKED_AT_ONCE: usize = 32;

/// Returns how many it gave up.
pub async fn give_up(catalog: &Catalog, peers: &Peers, losses: &[Loss]) -> Result<usize> {
    let ids: Vec<_> = losses.iter().map(|loss| loss.block).collect();
    let records = ids.iter().zip(catalog.blocks(&ids).await?);
    let blocks: Vec<_> = records.filter_map(|(&id, record)| Some((id, record?.len))).collect();
    let found = unlisted_copies(peers, &blocks).await;
    let hopeless = losses.iter().filter(|loss| !found.contains(&loss.block));
    let deleted = try_join_all(hopeless.map(|loss| catalog.give_up(loss))).await?;
    Ok(deleted.into_iter().filter(|&is_deleted| is_deleted).count())
}

/// The blocks of which some pod has a file that the catalog does not list, as one that was away may have.
async fn unlisted_copies(peers: &Peers, blocks: &[(BlockId, u32)]) -> BTreeSet<BlockId> {
    let ask = |volume| async move {
        let receipts = peers.confirm_each(volume, blocks).await;
        let held = blocks.iter().zip(receipts).filter_map(|(&(id, _), receipt)| receipt.map(|_| id));
        let held: Vec<_> = held.collect();
        // Its next sweep then lists them again.
        peers.review(held.iter().map(|&id| (volume, id)).collect::<Vec<_>>()).await;
        held
    };
    let roster = peers.membership.now();
    let live: Vec<_> = roster.live.iter().copied().filter(|&volume| roster.has_member(volume)).collect();
    stream::iter(live).map(ask).buffer_unordered(ASKED_AT_ONCE).concat().await.into_iter().collect()
}
