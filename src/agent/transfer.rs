//! Copies of blocks between agents. The receiver asks for one piece after another, so it alone
//! decides how many bytes are on their way to it.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::frame::Verifier;
use super::metrics::MOVED;
use super::peers::Peers;
use super::throttle::Throttle;
use super::volume::{Volume, blocking, footprint};
use super::wire::{Fault, Pulled};
use crate::model::Rate;
use crate::plan::{BlockId, VolumeId};

const MIN_PIECE: u32 = 64 << 10;
const MAX_PIECE: u32 = 1 << 20;
/// Pieces are sized to take about this long: enough to keep a link busy, and too little to build
/// up the queues that would delay clients.
const PIECE_TIME: Duration = Duration::from_millis(20);
/// With no clients to delay, they may take this long, since each costs processor time.
const UNHURRIED_PIECE_TIME: Duration = Duration::from_millis(200);
/// While bytes are arriving for a client, only this many pieces are asked for at a time.
const BESIDE_CLIENTS: usize = 4;
/// So many blocks are read from the device at a time. After this wait for its turn, a block is read piece by piece.
const READS_AT_ONCE: usize = 2;
const READ_PATIENCE: Duration = Duration::from_secs(15);

pub struct Transfers {
    peers: Peers,
    inbound: Throttle,
    outbound: Throttle,
    piece: AtomicU32,
    beside_clients: Semaphore,
    reading: Semaphore,
    pub received: AtomicU64,
}

impl Transfers {
    pub fn new(peers: Peers) -> Self {
        Self {
            peers,
            inbound: Throttle::default(),
            outbound: Throttle::default(),
            piece: MIN_PIECE.into(),
            beside_clients: Semaphore::new(BESIDE_CLIENTS),
            reading: Semaphore::new(READS_AT_ONCE),
            received: 0.into(),
        }
    }

    pub fn limit(&self) -> Option<Rate> {
        self.peers.membership.now().settings.as_ref().and_then(|settings| settings.bandwidth_limit)
    }

    pub async fn before_sending(&self, bytes: u32) {
        self.outbound.admit(bytes, self.limit()).await;
    }

    /// Reads a block that is about to be sent into the page cache. Blocks that shared the device piece by piece
    /// would all end together, and their receivers would have nothing to write until then.
    pub async fn read_ahead(&self, volume: &Arc<Volume>, block: BlockId) {
        if !volume.is_cached(block)
            && let Ok(_turn) = tokio::time::timeout(READ_PATIENCE, self.reading.acquire()).await
        {
            let volume = volume.clone();
            // The read of the piece itself says what is wrong.
            let _ = blocking(move || volume.read_ahead(block)).await;
        }
    }

    /// Fetches the next piece, of at most `left` bytes, when its turn comes.
    pub async fn fetch<T, F>(&self, left: u32, fetch: impl FnOnce(u32) -> F) -> Result<(u32, T), Fault>
    where
        F: Future<Output = Result<T, Fault>>,
    {
        let (size, limit) = (self.piece.load(Ordering::Relaxed), self.limit());
        let allowed = limit.map_or(u32::MAX, |limit| limit.bytes_in(PIECE_TIME).max(4096.0) as u32);
        let len = left.min(size).min(allowed);
        self.inbound.admit(len, limit).await;
        let _turn = match self.peers.traffic.is_active() {
            true => self.beside_clients.acquire().await.ok(),
            false => None,
        };
        let start = Instant::now();
        let piece = fetch(len).await?;
        if len == size {
            let time = if self.peers.traffic.is_quiet() { UNHURRIED_PIECE_TIME } else { PIECE_TIME };
            let next = if start.elapsed() < time { size + size / 4 } else { size - size / 4 };
            self.piece.store(next.clamp(MIN_PIECE, MAX_PIECE).next_multiple_of(4096), Ordering::Relaxed);
        }
        Ok((len, piece))
    }

    pub async fn pull(
        &self,
        volume: &Arc<Volume>,
        block: BlockId,
        len: u32,
        source: VolumeId,
    ) -> Result<Pulled, Fault> {
        if volume.len_of(block).is_some() {
            let volume = volume.clone();
            if let Ok(receipt) = blocking(move || volume.adopt(block, len)).await {
                return Ok(Pulled { receipt, fetched: false });
            }
        }
        let space = volume.reserve_for(footprint(len), volume.len_of(block).is_some())?;
        let bad_source = |fault: Fault| Fault::Source(fault.into());
        let opener = volume.clone();
        let mut writing = blocking(move || Ok((opener.partial()?, Verifier::at(block, 0))));
        let mut offset = 0;
        while offset < len {
            let read = |len| self.peers.read(source, block, offset, len, None);
            let (got, piece): (_, Bytes) = self.fetch(len - offset, read).await.map_err(bad_source)?;
            offset += got;
            self.received.fetch_add(got.into(), Ordering::Relaxed);
            MOVED.received.inc_by(got.into());
            // Each piece is written while the next one arrives.
            let (mut file, mut verifier) = writing.await?;
            writing = blocking(move || {
                verifier.update(&piece).map_err(|damage| bad_source(damage.into()))?;
                file.write_all(&piece)?;
                Ok((file, verifier))
            });
        }
        let (file, verifier) = writing.await?;
        verifier.finish(len).map_err(|damage| bad_source(damage.into()))?;
        let volume = volume.clone();
        let receipt = blocking(move || volume.install(block, len, file).inspect(|_| drop(space))).await?;
        Ok(Pulled { receipt, fetched: true })
    }
}
