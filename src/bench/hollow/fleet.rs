//! What all hollow agents share.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;

use futures::TryStreamExt;
use parking_lot::{Mutex, MutexGuard};

use super::blocks::MadeUpBlock;
use super::connections::CatalogSource;
use super::volume::{HollowVolume, ZONES, ordinal_of};
use crate::host::VolumeId;
use crate::store::catalog;
use crate::store::fault::Fault;
use crate::store::net::Tls;
use crate::store::rpc::Peers;

pub struct Fleet {
    pub source: CatalogSource,
    pub tls: Tls,
    /// They have one copy of the roster between them, where real agents have one each.
    pub peers: Peers,
    /// By ordinal.
    pub volumes: Vec<Mutex<HollowVolume>>,
    /// When an agent was first handed a move, in milliseconds since 1970.
    pub first_move: OnceLock<i64>,
    pub lost_leases: AtomicU64,
    pub failed_renewals: AtomicU64,
}

impl Fleet {
    pub fn new(source: CatalogSource, tls: Tls, peers: Peers, pods: u32, blocks: &[MadeUpBlock]) -> Self {
        let mut volumes: Vec<_> = (0..pods).map(|_| HollowVolume::default()).collect();
        for block in blocks {
            block.ordinals.iter().for_each(|&ordinal| volumes[ordinal as usize].add(block.id, block.len));
        }
        Self {
            source,
            tls,
            peers,
            volumes: volumes.into_iter().map(Mutex::new).collect(),
            first_move: OnceLock::new(),
            lost_leases: AtomicU64::new(0),
            failed_renewals: AtomicU64::new(0),
        }
    }

    pub fn running(&self, id: VolumeId) -> Result<MutexGuard<'_, HollowVolume>, Fault> {
        let volume = self.volumes.get(ordinal_of(id)).map(Mutex::lock).filter(|volume| volume.is_running);
        volume.ok_or_else(|| Fault::Unreachable("its agent is not running".into()))
    }

    /// How many blocks the catalog has with a copy on a running pod in each zone.
    pub async fn count_whole_blocks(&self) -> catalog::Result<u64> {
        let mut whole = 0;
        let mut blocks = self.source.shared.all_blocks();
        while let Some((id, block)) = blocks.try_next().await? {
            let has_it = |copy| self.running(copy).is_ok_and(|volume| volume.files.get(&id) == Some(&block.len));
            let is_in = |zone| block.copies.iter().any(|&copy| ordinal_of(copy) as u32 % ZONES == zone && has_it(copy));
            whole += u64::from((0..ZONES).all(is_in));
        }
        Ok(whole)
    }
}
