//! Moves the copies of a memory pod that is told to stop to other pods, for as long as it is left to run.
//!
//! The operator empties a pod before it removes it. A node that shuts down, or a person who deletes the pod, does not
//! wait for that. Each copy is pulled and verified by its receiver, and then entered in place of ours, so the process
//! may be killed at any moment. The repair makes anew whatever was not moved.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};

use crate::host::{self, BlockId, VolumeId};
use crate::plan::{self, Candidate};
use crate::store::catalog::{Block, Catalog, Error, Holder, Relocation, Result, Roster, VolumeState};
use crate::store::fault::Fault;
use crate::store::kv::Lease;
use crate::store::rpc::Peers;
use crate::store::volume::{Receipt, Volume};

/// Long enough for etcd to elect a leader. A catalog that takes longer is probably being deleted with the store.
const ANNOUNCING: Duration = Duration::from_secs(5);
/// Before each pass, writers get this long to hear of us. If the whole store stops, so do the others to say so.
const SETTLING: Duration = Duration::from_secs(1);
/// It gives up after so many passes in a row that moved nothing.
const IDLE_PASSES: u32 = 3;
/// Enough blocks of 4 MiB to fill a link of 100 Gbit/s across 2 ms.
const MOVES_AT_ONCE: usize = 64;
/// Blocks that move together also end together, and a kill loses all that have not. So fewer large ones move at once.
const BYTES_AT_ONCE: u32 = 320 << 20;
/// However large they are, since one alone does not fill a link.
const LEAST_AT_ONCE: u32 = 4;
const LOOKED_UP: usize = 128;
const LOOKUPS_AT_ONCE: usize = 16;
/// A commit fails if the receiver sweeps, or some of the block is deleted, while it is on its way.
const COMMIT_TRIES: usize = 4;

/// Returns once there is nothing more that it can move. Dropping the future is safe at any time.
pub async fn hand_over(catalog: &Catalog, peers: &Peers, volume: &Volume, lease: watch::Receiver<Lease>) {
    let roster = peers.membership.now();
    // A pod that was released has passed the gate, and a disk keeps its copies.
    if !roster.has_member(volume.id) || !roster.settings.as_ref().is_some_and(|settings| settings.in_memory) {
        return;
    }
    let hand_over = HandOver {
        catalog,
        peers,
        volume,
        lease,
        moving: Semaphore::new(BYTES_AT_ONCE as usize),
        progress: Mutex::default(),
    };
    let outcome = hand_over.run().await;
    let moved = hand_over.progress.lock().moved;
    match outcome {
        Ok(()) => tracing::info!(moved, "handed over the copies that other pods could take"),
        Err(error) => tracing::warn!(moved, %error, "could not hand over the copies"),
    }
}

struct HandOver<'a> {
    catalog: &'a Catalog,
    peers: &'a Peers,
    volume: &'a Volume,
    lease: watch::Receiver<Lease>,
    moving: Semaphore,
    progress: Mutex<Progress>,
}

#[derive(Default)]
struct Progress {
    moved: u64,
    /// The bytes on each receiver, as it last said.
    used: BTreeMap<VolumeId, u64>,
    /// The receivers that have failed in this pass.
    avoided: BTreeSet<VolumeId>,
}

impl HandOver<'_> {
    async fn run(&self) -> Result<()> {
        let mut idle_passes = 0;
        while idle_passes < IDLE_PASSES {
            self.announce().await?;
            sleep(SETTLING).await;
            // Our own copy of the roster may not show yet that the others are stopping too, or that we were released.
            let roster = self.catalog.roster().await?;
            let receivers = &receivers(&roster, self.volume.id) & &self.receivers_now();
            if receivers.is_empty() || !roster.has_member(self.volume.id) {
                break;
            }
            let blocks = self.by_danger(&roster, &receivers).await?;
            if blocks.is_empty() {
                break;
            }
            self.progress.lock().avoided.clear();
            let before = self.progress.lock().moved;
            let moves = stream::iter(blocks)
                .map(Ok)
                .try_for_each_concurrent(MOVES_AT_ONCE, |id| self.move_block(id, &receivers));
            tokio::select! {
                biased;
                // Other blocks are now in the most danger, and pulls by that pod may never end.
                () = self.loss_of_any(&receivers) => continue,
                moved = moves => moved?,
            }
            idle_passes = if self.progress.lock().moved == before { idle_passes + 1 } else { 0 };
        }
        Ok(())
    }

    /// Keeps new copies away from us. The flag ends with the lease, so it may have to be set again.
    async fn announce(&self) -> Result<()> {
        if self.peers.membership.now().stopping.contains(&self.volume.id) {
            return Ok(());
        }
        let lease = *self.lease.borrow();
        let announced = timeout(ANNOUNCING, self.catalog.note_stopping(self.volume.id, lease)).await;
        announced.map_err(|_| Error::Unavailable(format!("nothing in {ANNOUNCING:?}")))?
    }

    fn receivers_now(&self) -> BTreeSet<VolumeId> {
        receivers(&self.peers.membership.now(), self.volume.id)
    }

    async fn loss_of_any(&self, planned: &BTreeSet<VolumeId>) {
        let mut membership = self.peers.membership.clone();
        while planned.is_subset(&self.receivers_now()) {
            membership.changed().await;
        }
    }

    /// Our blocks that some receiver lacks. Those with the fewest copies that will outlast us come first.
    async fn by_danger(&self, roster: &Roster, receivers: &BTreeSet<VolumeId>) -> Result<Vec<BlockId>> {
        let ours = self.volume.id;
        let look_up = |ids: Vec<BlockId>| async move {
            let records = self.catalog.blocks(&ids).await?;
            let listed = ids.into_iter().zip(records).filter_map(|(id, record)| Some((id, record?.value.copies)));
            let movable = listed.filter(|(_, copies)| {
                copies.contains(&ours) && receivers.iter().any(|receiver| !copies.contains(receiver))
            });
            let safe = |copies: Vec<VolumeId>| copies.into_iter().filter(|&copy| outlasts(roster, ours, copy)).count();
            Ok::<_, Error>(movable.map(|(id, copies)| (safe(copies), id)).collect::<Vec<_>>())
        };
        let pages = stream::iter(self.volume.blocks()).chunks(LOOKED_UP).map(look_up);
        let mut blocks = pages.buffered(LOOKUPS_AT_ONCE).try_concat().await?;
        blocks.sort_unstable();
        Ok(blocks.into_iter().map(|(_, id)| id).collect())
    }

    /// A block that does not move is left to the next pass.
    async fn move_block(&self, id: BlockId, planned: &BTreeSet<VolumeId>) -> Result<()> {
        let share = self.volume.len_of(id).unwrap_or(0).min(BYTES_AT_ONCE / LEAST_AT_ONCE);
        let _turn = self.moving.acquire_many(share).await;
        let block = match self.catalog.seal(id).await {
            Ok(Some(block)) => block,
            Ok(None) | Err(Error::Contended) => return Ok(()),
            Err(error) => return Err(error),
        };
        while let Some(to) = self.choose_receiver(&block, planned) {
            match self.peers.pull(to, id, block.len, self.volume.id).await {
                Ok(pulled) => return self.commit(id, to, block.len, pulled.receipt).await,
                Err(Fault::Source(_)) => break,
                Err(_) => self.progress.lock().avoided.insert(to),
            };
        }
        Ok(())
    }

    /// Keeps the copies in different zones and on different nodes, as far as it can.
    fn choose_receiver(&self, block: &Block, planned: &BTreeSet<VolumeId>) -> Option<VolumeId> {
        let roster = self.peers.membership.now();
        let progress = self.progress.lock();
        let others = block.copies.iter().filter(|&&copy| copy != self.volume.id);
        let others: Vec<_> = others.filter_map(|copy| roster.volumes.get(copy)).collect();
        let overlap = |candidate: &Candidate<'_>| {
            let shares_zone = others.iter().any(|other| other.zone == candidate.zone);
            (shares_zone, others.iter().any(|other| other.node == candidate.node))
        };
        let free = receivers(&roster, self.volume.id).into_iter().filter(|id| planned.contains(id));
        let free = free.filter(|id| !block.copies.contains(id) && !progress.avoided.contains(id));
        let candidate = |volume| {
            let record = &roster.volumes[&volume];
            let fill = progress.used.get(&volume).map(|&used| used as f64 / record.capacity.max(1) as f64);
            Candidate { volume, zone: &record.zone, node: &record.node, fill }
        };
        let mut candidates: Vec<_> = free.map(candidate).collect();
        let least = candidates.iter().map(overlap).min()?;
        candidates.retain(|candidate| overlap(candidate) == least);
        plan::place(candidates, 1, &mut SmallRng::seed_from_u64(host::random()))?.pop()
    }

    /// Enters the receiver's verified copy in place of ours.
    async fn commit(&self, id: BlockId, to: VolumeId, len: u32, mut receipt: Receipt) -> Result<()> {
        for _ in 0..COMMIT_TRIES {
            let Some(mut block) = self.catalog.block(id).await? else { break };
            let roster = self.peers.membership.now();
            let Some(receiver) = roster.volumes.get(&to).filter(|to| to.state == VolumeState::Active) else { break };
            // Another holder that is stopping may have chosen the same receiver.
            if block.copies.contains(&to) {
                break;
            }
            let Some(ours) = block.value.copies.iter_mut().find(|copy| **copy == self.volume.id) else { break };
            *ours = to;
            let added = vec![Holder { volume: to, active_at: receiver.revision, receipt: receipt.epoch }];
            if self.catalog.relocate(&[Relocation { id, block, added }]).await? {
                let mut progress = self.progress.lock();
                progress.moved += 1;
                progress.used.insert(to, receipt.used);
                break;
            }
            let Ok(renewed) = self.peers.confirm(to, id, len).await else { break };
            receipt = renewed;
        }
        Ok(())
    }
}

/// Whether a copy on this volume will still be there when `ours` is gone.
fn outlasts(roster: &Roster, ours: VolumeId, volume: VolumeId) -> bool {
    volume != ours && roster.has_member(volume) && roster.live.contains(&volume) && roster.can_keep_copies(volume)
}

fn receivers(roster: &Roster, ours: VolumeId) -> BTreeSet<VolumeId> {
    roster.live.iter().copied().filter(|&volume| outlasts(roster, ours, volume) && roster.is_writable(volume)).collect()
}
