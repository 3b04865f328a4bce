//! Stops the sweep from deleting much of a volume when no trash accounts for it.
//!
//! Records can vanish in ways that neither epochs nor marks reveal, such as by a stray `etcdctl del`. Their copies then
//! look like garbage. Crashed writes leave such copies too, but few, so a small amount is let through.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use prometheus::{IntGauge, register_int_gauge};
use tokio::time::Instant;

use super::catalog_check::Stop;
use crate::host::{BlockId, now_millis};
use crate::store::catalog::{Catalog, Roster};
use crate::store::volume::{Volume, blocking};

/// The brake engages above this part of the bytes in use.
const SHARE_OF_USED: u64 = 10;
/// On a volume that holds little, it lets this much through.
const LEFT_BY_CRASHES: u64 = 256 << 20;
/// That could be all of a small volume. Above this part of the capacity, a person first gets time to look.
const SHARE_OF_CAPACITY: u64 = 16;
const TIME_TO_LOOK: Duration = Duration::from_secs(3600);
/// The sweep looks at a copy this new only if it was asked to, as by a writer that has given the copy up.
const NEW: Duration = Duration::from_secs(40);
/// After the end of a hold, `reclaim` or the volume's return, the brake is off for this long: two full reviews.
const LIFTED_FOR: Duration = Duration::from_secs(3600);

static WITHHELD: LazyLock<IntGauge> = LazyLock::new(|| {
    let help = "Bytes of copies that the sweep refuses to delete, since neither the catalog nor its trash knows them.";
    register_int_gauge!("elasticstore_sweep_withheld_bytes", help).expect("it is registered once")
});

/// It is kept in memory only. After a restart, the first full review finds the same copies again.
#[derive(Default)]
pub struct Brake {
    /// The copies that no trash accounts for, with their lengths. They wait until their sum is known.
    waiting: BTreeMap<BlockId, u64>,
    /// Those that may go after all.
    cleared: BTreeSet<BlockId>,
    /// The bytes that are withheld. Zero unless the brake has engaged.
    withheld: u64,
    engaged: Option<Instant>,
}

impl Brake {
    /// Takes the copies that a sweep has `looked_at`, of which some have `no_record`. Returns those that it must leave.
    pub async fn withhold(
        &mut self,
        catalog: &Catalog,
        volume: &Arc<Volume>,
        looked_at: &[BlockId],
        no_record: &BTreeSet<BlockId>,
    ) -> Result<BTreeSet<BlockId>, Stop> {
        let is_judged = |block: &BlockId| self.waiting.contains_key(block) || self.cleared.contains(block);
        let unjudged: Vec<_> = no_record.iter().copied().filter(|block| !is_judged(block)).collect();
        if !unjudged.is_empty() && bytes_of(volume, &unjudged) > catalog.freed(volume.id).await?.bytes {
            self.waiting.extend(older_copies(volume, unjudged).await?);
        }
        for block in looked_at {
            self.cleared.remove(block);
            if !no_record.contains(block) {
                self.waiting.remove(block);
            }
        }
        Ok(no_record.iter().copied().filter(|block| self.waiting.contains_key(block)).collect())
    }

    /// Engages, or hands the waiting copies to the next sweep. It is called once no more copies are due, so that it
    /// judges the whole of a review before any of it is deleted.
    pub async fn decide(&mut self, catalog: &Catalog, volume: &Volume, roster: &Roster) -> Result<(), Stop> {
        let bytes = self.waiting.values().sum();
        if bytes > 0 && !self.may_go(bytes, catalog, volume, roster).await? {
            if self.engaged.is_none() {
                self.engaged = Some(Instant::now());
                tracing::error!(
                    copies = self.waiting.len(),
                    bytes,
                    "not deleting copies that neither the catalog nor its trash knows; if the catalog has lost records, \
                     restore it, and otherwise run `elasticstore reclaim`"
                );
            }
            self.show(bytes);
            volume.withheld.store(bytes, Ordering::Relaxed);
            return Ok(());
        }
        let blocks: Vec<_> = std::mem::take(&mut self.waiting).into_keys().collect();
        volume.suspect(&blocks);
        self.cleared.extend(blocks);
        self.engaged = None;
        self.show(0);
        volume.withheld.store(0, Ordering::Relaxed);
        Ok(())
    }

    async fn may_go(&self, bytes: u64, catalog: &Catalog, volume: &Volume, roster: &Roster) -> Result<bool, Stop> {
        let limit = (volume.used() / SHARE_OF_USED).max(LEFT_BY_CRASHES.min(volume.capacity / SHARE_OF_CAPACITY));
        if bytes <= limit || roster.hold.is_some_and(|hold| is_within(hold.until, LIFTED_FOR)) {
            return Ok(true);
        }
        // Later deletions say nothing about copies that were withheld before them.
        if let Some(engaged) = self.engaged {
            return Ok(bytes <= LEFT_BY_CRASHES && engaged.elapsed() >= TIME_TO_LOOK);
        }
        let freed = catalog.freed(volume.id).await?;
        Ok(bytes <= limit + freed.bytes
            || freed.returned.is_some_and(|returned| is_within(returned, LIFTED_FOR))
            || !catalog.counts_freed_bytes().await?)
    }

    /// The agents of `dev` share the gauge, so each adds its own part.
    fn show(&mut self, withheld: u64) {
        WITHHELD.add(withheld as i64 - self.withheld as i64);
        self.withheld = withheld;
    }
}

impl Drop for Brake {
    fn drop(&mut self) {
        self.show(0);
    }
}

pub fn bytes_of<'a>(volume: &Volume, blocks: impl IntoIterator<Item = &'a BlockId>) -> u64 {
    blocks.into_iter().filter_map(|&block| volume.len_of(block)).map(u64::from).sum()
}

/// Whether a time, in milliseconds since 1970, is less than `span` from now.
fn is_within(time: i64, span: Duration) -> bool {
    Duration::from_millis(now_millis().abs_diff(time)) < span
}

/// The copies among these that are not new, with their lengths.
async fn older_copies(volume: &Arc<Volume>, blocks: Vec<BlockId>) -> Result<Vec<(BlockId, u64)>, Stop> {
    let volume = volume.clone();
    let older = move |block| {
        let is_new = is_within(volume.written_at(block)?, NEW);
        (!is_new).then_some((block, volume.len_of(block)?.into()))
    };
    Ok(blocking(move || Ok(blocks.into_iter().filter_map(older).collect())).await?)
}
