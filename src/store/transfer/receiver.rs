//! The receiver's end of a transfer: fetches a block piece by piece, and makes a verified, durable copy of it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::pacer::Pacer;
use super::storage::Storage;
use crate::host::{BlockId, VolumeId};
use crate::store::fault::Fault;
use crate::store::rpc::{MOVED, Peers, Pulled, Waits};

/// Each pull has a file open. At 100 Gbit/s across 2 ms, about fifty blocks of 4 MiB are under way.
const PULLS_AT_ONCE: usize = 128;
/// Each block that a source is asked to make ready takes a connection.
const PREPARED_AT_ONCE: usize = 32;

pub struct Receiver {
    peers: Peers,
    storage: Arc<dyn Storage>,
    pub pacer: Pacer,
    pulling: Semaphore,
    preparing: Semaphore,
    received: AtomicU64,
    waits: Mutex<Waits>,
}

impl Receiver {
    pub fn new(peers: Peers, storage: Arc<dyn Storage>) -> Self {
        Self {
            pacer: Pacer::new(peers.clone()),
            peers,
            storage,
            pulling: Semaphore::new(PULLS_AT_ONCE),
            preparing: Semaphore::new(PREPARED_AT_ONCE),
            received: 0.into(),
            waits: Mutex::default(),
        }
    }

    /// The bytes of blocks since the agent started.
    pub fn received(&self) -> u64 {
        self.received.load(Ordering::Relaxed)
    }

    /// What pulls have waited for since the agent started.
    pub fn waits(&self) -> Waits {
        *self.waits.lock()
    }

    pub async fn pull(&self, block: BlockId, len: u32, source: VolumeId) -> Result<Pulled, Fault> {
        self.pull_counting(block, len, source, |_| ()).await
    }

    /// `count` is told the size of each piece that arrives.
    pub async fn pull_counting(
        &self,
        block: BlockId,
        len: u32,
        source: VolumeId,
        mut count: impl FnMut(u64),
    ) -> Result<Pulled, Fault> {
        let _turn = self.pulling.acquire().await;
        if let Some(receipt) = self.storage.adopt(block, len).await {
            return Ok(Pulled { receipt, fetched: false });
        }
        let bad_source = |fault: Fault| Fault::Source(fault.into());
        let mut incoming = self.storage.begin(block, len)?;
        // The wait for the source's device comes first, so that it takes up none of the window.
        let prepare = async {
            let _turn = self.preparing.acquire().await;
            self.peers.prepare(source, block).await
        };
        self.timed(|waits| &mut waits.source, prepare).await.map_err(bad_source)?;

        let mut stream = self.pacer.stream(source);
        let mut offset = 0;
        while offset < len {
            let fetch = stream.next_piece(len - offset, |len| self.peers.piece(source, block, offset, len));
            let piece = self.timed(|waits| &mut waits.link, fetch).await.map_err(bad_source)?;
            self.blame_source(piece.source.held());
            let got = piece.bytes.len() as u32;
            offset += got;
            count(got.into());
            self.received.fetch_add(got.into(), Ordering::Relaxed);
            MOVED.received.inc_by(got.into());
            self.timed(|waits| &mut waits.device, incoming.write(piece.bytes)).await?;
        }
        drop(stream);
        let receipt = self.timed(|waits| &mut waits.device, incoming.finish()).await?;
        Ok(Pulled { receipt, fetched: true })
    }

    async fn timed<T>(&self, account: fn(&mut Waits) -> &mut f64, work: impl Future<Output = T>) -> T {
        let start = Instant::now();
        let result = work.await;
        *account(&mut self.waits.lock()) += start.elapsed().as_secs_f64();
        result
    }

    /// Moves the time that a source worked on a piece from the link's account to the sources'.
    fn blame_source(&self, held: Duration) {
        let mut waits = self.waits.lock();
        waits.link -= held.as_secs_f64();
        waits.source += held.as_secs_f64();
    }
}
