//! Housekeeping in the catalog. Every agent looks after its own writes; one of them, whichever
//! holds the collector's key, does the rest.

use std::collections::{BTreeSet, VecDeque};
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

use super::repacking::Repacking;
use super::spare_room::SpareRoom;
use super::{bucket_counts, early_backups, merging};
use crate::host::{Id, now_millis};
use crate::store::agent::service::Service;
use crate::store::catalog::{Backups, Catalog, DeadBytes, Expired, OldEnough, Result};
use crate::store::gateway::Gateway;
use crate::store::kv::{Lease, Revision};

const PAUSE: Duration = Duration::from_secs(2);
/// Every this many pauses, each agent does its own chores and bids for the collector's. It also bids when a pod has gone.
const OWN_WORK_EVERY: u32 = 5;
/// Time for a read of a deleted object to end or to pin it.
const TRASH_GRACE: Duration = Duration::from_secs(8);
/// The same by the trash's own date, with room for clocks that differ.
const DATED_TRASH_GRACE: Duration = Duration::from_secs(12);
/// Between two looks at whether anything has expired.
const EXPIRY_PAUSE: Duration = Duration::from_secs(10);
/// A slice of objects that was only read is followed by a rest this many times as long.
const READING_REST: u32 = 4;
/// After a failure.
const SAMPLING_PAUSE: Duration = Duration::from_secs(60);
/// Uploads are read when the idlest may have reached the limit, but not more often than this.
const LEAST_UPLOADS_PAUSE: Duration = Duration::from_secs(3600);
const UPLOAD_IDLE_LIMIT: Duration = Duration::from_secs(7 * 24 * 3600);

/// Ages trash by our own clock: whatever is as old as trash that we saw a while ago is old enough.
#[derive(Default)]
struct Ages {
    first_pass: Option<Instant>,
    seen: VecDeque<(Instant, Revision)>,
    old: Revision,
}

impl Ages {
    async fn old_enough(&mut self, service: &Service) -> OldEnough {
        while let Some((_, revision)) = self.seen.pop_front_if(|(when, _)| when.elapsed() >= TRASH_GRACE) {
            self.old = self.old.max(revision);
        }
        // An agent that is restarted again and again never gets further, so at first it goes by the trash's dates too.
        let mut time = None;
        if self.first_pass.get_or_insert_with(Instant::now).elapsed() < TRASH_GRACE {
            time = Some(agreed_time(service, now_millis()).await - DATED_TRASH_GRACE.as_millis() as i64);
        }
        OldEnough { revision: self.old, time }
    }

    /// A commit with a lower revision may still be under way. Its trash must not age before it shows.
    async fn note_seen(&mut self, catalog: &Catalog, newest: Revision) -> Result<()> {
        if newest > self.seen.back().map_or(self.old, |(_, revision)| *revision) {
            catalog.kv().settle().await?;
            self.seen.push_back((Instant::now(), newest));
        }
        Ok(())
    }
}

pub async fn run(service: &Service, gateway: &Gateway, session: Id, lease: watch::Receiver<Lease>) {
    let repacking = Repacking::default();
    tokio::join!(
        collect(service, gateway, &repacking, session, lease.clone()),
        repacking.run(&service.peers, gateway),
        merging::run(&service.peers, gateway, &repacking),
        bucket_counts::run(&service.peers.membership, gateway, &repacking),
        complete_samples(gateway, &repacking),
        expire_now_and_then(service, gateway, lease)
    );
}

/// Returns once this agent, as the collector, has found the samples of the objects' keys to be complete.
async fn complete_samples(gateway: &Gateway, repacking: &Repacking) {
    let mut pause = PAUSE;
    loop {
        tokio::time::sleep(pause).await;
        let Some(catalog) = gateway.catalog().ok().filter(|_| repacking.is_collector()) else { continue };
        let start = Instant::now();
        pause = match catalog.complete_samples().await {
            Ok(true) => return,
            Ok(false) => start.elapsed() * READING_REST,
            Err(error) => {
                tracing::warn!(%error, "could not index the objects for listings");
                SAMPLING_PAUSE
            }
        };
    }
}

/// A time that has come by two pods' clocks, if there are two, so that one clock that jumps deletes nothing.
pub async fn agreed_time(service: &Service, ours: i64) -> i64 {
    second_time(service, ours).await.map_or(0, |theirs| theirs.min(ours))
}

/// Another pod's time, or ours if the store has no other. `None` if none answers.
async fn second_time(service: &Service, ours: i64) -> Option<i64> {
    let peers = &service.peers;
    let roster = service.peers.membership.now();
    let others: Vec<_> = roster.members().filter(|(id, _)| *id != service.volume.id).collect();
    let own_node = roster.volumes.get(&service.volume.id).map(|volume| &volume.node);
    // Pods on one node share its clock.
    let witnesses = others.iter().filter(|(id, _)| roster.live.contains(id));
    match witnesses.min_by_key(|(_, volume)| Some(&volume.node) == own_node) {
        Some((witness, _)) => peers.report(*witness).await.ok().map(|report| report.now),
        None => others.is_empty().then_some(ours),
    }
}

pub async fn expire(service: &Service) -> Result<Expired> {
    match agreed_time(service, now_millis()).await {
        now @ 1.. => service.catalog.expire(now).await,
        _ => Ok(Expired::default()),
    }
}

async fn expire_now_and_then(service: &Service, gateway: &Gateway, lease: watch::Receiver<Lease>) {
    let mut pause = EXPIRY_PAUSE;
    loop {
        tokio::time::sleep(pause).await;
        let lease = *lease.borrow();
        let start = Instant::now();
        pause = EXPIRY_PAUSE;
        if let Ok(catalog) = gateway.catalog()
            && let Ok(true) = catalog.is_collector(lease).await
        {
            match expire(service).await {
                Ok(Expired { objects, has_more }) => {
                    if objects > 0 {
                        tracing::info!(objects, "deleted objects by lifecycle rules");
                    }
                    // Deletions take far longer than the reading, and clients may be waiting for their room.
                    if has_more {
                        pause = (start.elapsed() * if objects == 0 { READING_REST } else { 1 }).min(EXPIRY_PAUSE);
                    }
                }
                Err(error) => tracing::warn!(%error, "could not apply lifecycle rules"),
            }
        }
    }
}

async fn collect(
    service: &Service,
    gateway: &Gateway,
    repacking: &Repacking,
    session: Id,
    lease: watch::Receiver<Lease>,
) {
    let mut ages = Ages::default();
    let mut room = SpareRoom::default();
    let mut backups = Backups::default();
    let mut is_collector = false;
    let mut uploads_due = Instant::now();
    let mut live = BTreeSet::new();
    for round in 0u32.. {
        let lease = *lease.borrow();
        let roster = service.peers.membership.now();
        room.follow(&roster);
        // The collector's key goes with its lease.
        let has_pod_gone = !std::mem::replace(&mut live, roster.live.clone()).is_subset(&roster.live);
        let is_own_turn = round % OWN_WORK_EVERY == 0;
        let work = async {
            if is_own_turn {
                collect_own(service, gateway, session).await?;
            }
            if is_own_turn || (has_pod_gone && !is_collector) {
                is_collector = service.catalog.is_collector(lease).await?;
                repacking.set_collector(is_collector);
                if is_collector {
                    if Instant::now() >= uploads_due {
                        uploads_due = Instant::now() + abort_idle_uploads(service).await?;
                    }
                    collect_abandoned(service).await?;
                }
            }
            let known = std::mem::take(&mut backups);
            if is_collector {
                let awaited = empty_trash(service, gateway, &room, &mut ages, known).await?;
                if repacking.is_short_of_room() {
                    backups = early_backups::hasten(service, known, awaited).await?;
                }
            }
            Result::<()>::Ok(())
        };
        if let Err(error) = work.await {
            tracing::warn!(%error, "could not collect garbage");
        }
        tokio::time::sleep(PAUSE).await;
    }
}

async fn collect_own(service: &Service, gateway: &Gateway, session: Id) -> Result<()> {
    let (bytes, limit) = service.catalog.usage().await?;
    gateway.catalog_is_full.store(limit.is_some_and(|limit| bytes >= limit), Ordering::Relaxed);
    service.catalog.abandon_writes(Some(session), |write| !gateway.is_under_way(write)).await
}

pub async fn collect_abandoned(service: &Service) -> Result<()> {
    let is_dead = |session| {
        let roster = service.peers.membership.now();
        let live: BTreeSet<_> = roster.live.iter().filter_map(|id| Some(roster.volumes.get(id)?.session)).collect();
        !live.contains(&session)
    };
    service.catalog.abandon_writes(None, |write| is_dead(write.session)).await?;
    service.catalog.clear_ended_uploads().await
}

/// Returns how long it is until that is worth doing again.
pub async fn abort_idle_uploads(service: &Service) -> Result<Duration> {
    let now = agreed_time(service, now_millis()).await;
    if now == 0 {
        return Ok(Duration::ZERO);
    }
    let limit = now - UPLOAD_IDLE_LIMIT.as_millis() as i64;
    let idlest = service.catalog.abort_uploads_idle_since(limit).await?.unwrap_or(now).min(now);
    Ok(Duration::from_millis(idlest.abs_diff(limit)).max(LEAST_UPLOADS_PAUSE))
}

/// Returns how far the backups must come for the repacked bytes that are left to go.
async fn empty_trash(
    service: &Service,
    gateway: &Gateway,
    room: &SpareRoom,
    ages: &mut Ages,
    backups: Backups,
) -> Result<Backups> {
    let old = ages.old_enough(service).await;
    let dead = DeadBytes::of(&service.peers.membership.now());
    let mut shrunk = Vec::new();
    let spare_bytes = async { if gateway.check_room().is_ok() { room.bytes(&service.peers).await } else { 0 } };
    let left = service.catalog.empty_trash_sparing(old, backups, spare_bytes, dead, &mut shrunk).await;
    let copies = shrunk.into_iter().flat_map(|(id, block)| block.copies.into_iter().map(move |volume| (volume, id)));
    service.peers.review(copies.collect::<Vec<_>>()).await;
    let left = left?;
    ages.note_seen(&service.catalog, left.newest).await?;
    let later_time = async { Some(second_time(service, now_millis()).await?.max(now_millis())) };
    service.catalog.date_retained(later_time).await?;
    service.catalog.end_retention(agreed_time(service, now_millis())).await?;
    Ok(left.awaited)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::kv::memory::Memory;
    use crate::store::kv::observed::Observed;

    #[tokio::test(start_paused = true)]
    async fn trash_begins_to_age_only_once_all_earlier_commits_have_ended() {
        let kv = Observed::around(Memory::start());
        *kv.time_to_settle.lock() = 2 * TRASH_GRACE;
        let catalog = Catalog::new(kv);
        let mut ages = Ages::default();
        let start = Instant::now();
        for newest in [7, 7, 0] {
            ages.note_seen(&catalog, newest).await.unwrap();
        }
        assert_eq!(start.elapsed(), 2 * TRASH_GRACE, "only newer trash is worth the wait");
        assert_eq!(ages.seen, [(Instant::now(), 7)]);
    }
}
