//! Deletes lost objects at a person's word, unless a pod can still bring them back.

use std::collections::BTreeSet;

use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};

use crate::host::BlockId;
use crate::store::catalog::{self, Catalog, Loss};
use crate::store::fault::Fault;
use crate::store::rpc::Peers;

const ASKED_AT_ONCE: usize = 32;

#[derive(Debug, thiserror::Error)]
pub enum GiveUpError {
    #[error(
        "pod {0} does not answer ({1}), and may still have the lost bytes; bring it back, or stop it and wait for \
         repair.gracePeriod, after which it is given up too"
    )]
    Silent(u32, Fault),
    #[error(transparent)]
    Catalog(#[from] catalog::Error),
}

impl From<GiveUpError> for Fault {
    fn from(error: GiveUpError) -> Self {
        Self::Failed(error.to_string())
    }
}

/// Returns how many it gave up. It gives up none unless every member has answered.
pub async fn give_up(catalog: &Catalog, peers: &Peers, losses: &[Loss]) -> Result<usize, GiveUpError> {
    let ids: Vec<_> = losses.iter().map(|loss| loss.block).collect();
    let records = ids.iter().zip(catalog.blocks(&ids).await?);
    let blocks: Vec<_> = records.filter_map(|(&id, record)| Some((id, record?.len))).collect();
    let found = unlisted_copies(catalog, peers, &blocks).await?;
    let hopeless = losses.iter().filter(|loss| !found.contains(&loss.block));
    let deleted = try_join_all(hopeless.map(|loss| catalog.give_up(loss))).await?;
    Ok(deleted.into_iter().filter(|&is_deleted| is_deleted).count())
}

/// The blocks of which some pod has a file that the catalog does not list, as one that was away may have.
async fn unlisted_copies(
    catalog: &Catalog,
    peers: &Peers,
    blocks: &[(BlockId, u32)],
) -> Result<BTreeSet<BlockId>, GiveUpError> {
    let ask = |(ordinal, volume)| async move {
        let answer = peers.try_confirm_each(volume, blocks).await;
        let receipts = answer.map_err(|fault| GiveUpError::Silent(ordinal, fault))?;
        let held = blocks.iter().zip(receipts).filter_map(|(&(id, _), receipt)| receipt.map(|_| id));
        let held: Vec<_> = held.collect();
        // Its next sweep then lists them again.
        peers.review(held.iter().map(|&id| (volume, id)).collect::<Vec<_>>()).await;
        Ok::<_, GiveUpError>(held)
    };
    let roster = catalog.roster().await?;
    peers.membership.catch_up(&roster).await;
    // Those without a lease are asked too. Parked ones are woken for any repair.
    let members: BTreeSet<_> = roster.members().map(|(id, volume)| (volume.ordinal, id)).collect();
    Ok(stream::iter(members).map(ask).buffered(ASKED_AT_ONCE).try_concat().await?.into_iter().collect())
}
