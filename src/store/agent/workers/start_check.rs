//! Holds what the catalog lists against what the volume has, once after each start.
//!
//! A volume can go back in time while its agent is down: it is restored from a snapshot, or a check of the file system
//! removes files. The scrub would take up to a week to notice.

use std::time::Duration;

use futures::{StreamExt, stream};
use tokio::time::{Instant, sleep};

use crate::host::{BlockId, Id};
use crate::store::agent::service::Service;
use crate::store::catalog::{Block, Result};
use crate::store::repair::repair_copy;

const PAGE: usize = 4096;
/// All agents may start at once, so each leaves the catalog alone for this many times as long as a page took.
const REST: u32 = 4;
const REPAIRED_AT_ONCE: usize = 4;
/// The pods with the other copies may be starting too. Pauses double from a second, so the tries span half an hour.
const TRIES: u32 = 11;

pub async fn run(service: &Service) {
    let mut lacking = Vec::new();
    let mut done = Id(0);
    while let Err(error) = find_lacking(service, &mut done, &mut lacking).await {
        tracing::warn!(%error, "could not check the volume against the catalog");
        sleep(Duration::from_secs(5)).await;
    }
    for attempt in 0..TRIES {
        if lacking.is_empty() {
            return;
        }
        tracing::warn!(copies = lacking.len(), "the volume lacks copies that the catalog lists; fetching them");
        let repairs = stream::iter(lacking).map(|id| async move { (!restore(service, id).await).then_some(id) });
        lacking = repairs.buffer_unordered(REPAIRED_AT_ONCE).filter_map(std::future::ready).collect().await;
        sleep(Duration::from_secs(1 << attempt)).await;
    }
    if !lacking.is_empty() {
        tracing::error!(
            copies = lacking.len(),
            "some copies could not be fetched; `elasticstore fsck` names their keys"
        );
    }
}

/// Goes through the blocks after `done`.
async fn find_lacking(service: &Service, done: &mut BlockId, lacking: &mut Vec<BlockId>) -> Result<()> {
    loop {
        let start = Instant::now();
        let page = service.catalog.blocks_after(*done, PAGE).await?;
        lacking.extend(page.iter().filter(|(id, block)| is_lacking(service, *id, block)).map(|(id, _)| *id));
        let Some((last, _)) = page.get(PAGE - 1) else { return Ok(()) };
        *done = *last;
        sleep(start.elapsed() * REST).await;
    }
}

fn is_lacking(service: &Service, id: BlockId, block: &Block) -> bool {
    block.copies.contains(&service.volume.id) && service.volume.len_of(id).is_none_or(|len| len < block.len)
}

/// Whether the volume now has the copy, or no longer needs it.
async fn restore(service: &Service, id: BlockId) -> bool {
    repair_copy(&service.catalog, &service.peers, id, service.volume.id).await;
    service.catalog.block(id).await.is_ok_and(|block| block.is_none_or(|block| !is_lacking(service, id, &block)))
}
