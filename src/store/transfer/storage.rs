//! What a transfer needs from a volume. The simulation of wide links has volumes that keep no bytes.

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, ready};
use tempfile::NamedTempFile;
use tokio::sync::Semaphore;

use crate::host::BlockId;
use crate::store::fault::Fault;
use crate::store::volume::{Damaged, Receipt, Reservation, Verifier, Volume, blocking, footprint};

/// So many bytes are read ahead at a time, in the order asked. Blocks that shared the device piece by piece would all
/// end together, and their receivers would have nothing to write until then.
const READ_AHEAD: u32 = 9 << 20;
/// A small block counts as this much of that, since each read takes a thread.
const LEAST_READ: u32 = 256 << 10;
/// After this wait for its turn, a block is read piece by piece.
const READ_PATIENCE: Duration = Duration::from_secs(15);

#[async_trait]
pub trait Storage: Send + Sync {
    fn has(&self, block: BlockId) -> bool;
    /// Returns when reads of the block are unlikely to wait for the device.
    async fn read_ahead(&self, block: BlockId);
    async fn read(&self, block: BlockId, offset: u32, len: u32) -> Result<Bytes, Fault>;
    /// A receipt for a good copy that is here already.
    async fn adopt(&self, block: BlockId, len: u32) -> Option<Receipt>;
    /// Reserves the room for a new copy.
    fn begin(&self, block: BlockId, len: u32) -> Result<Box<dyn Incoming>, Fault>;
}

/// A copy on its way in. It vanishes unless it is finished.
#[async_trait]
pub trait Incoming: Send {
    /// Checks and writes the next bytes. An error may be that of the piece before.
    async fn write(&mut self, piece: Bytes) -> Result<(), Fault>;
    /// Makes it the volume's durable copy.
    async fn finish(self: Box<Self>) -> Result<Receipt, Fault>;
}

pub struct Files {
    volume: Arc<Volume>,
    reading: Semaphore,
}

impl Files {
    pub fn new(volume: Arc<Volume>) -> Self {
        Self { volume, reading: Semaphore::new(READ_AHEAD as usize) }
    }
}

#[async_trait]
impl Storage for Files {
    fn has(&self, block: BlockId) -> bool {
        self.volume.len_of(block).is_some()
    }

    async fn read_ahead(&self, block: BlockId) {
        let share = self.volume.len_of(block).unwrap_or(0).clamp(LEAST_READ, READ_AHEAD);
        if !self.volume.is_cached(block)
            && let Ok(_turn) = tokio::time::timeout(READ_PATIENCE, self.reading.acquire_many(share)).await
        {
            let volume = self.volume.clone();
            // The read of the piece itself says what is wrong.
            let _ = blocking(move || volume.read_ahead(block)).await;
        }
    }

    async fn read(&self, block: BlockId, offset: u32, len: u32) -> Result<Bytes, Fault> {
        self.volume.read_soon(block, offset, len).await
    }

    async fn adopt(&self, block: BlockId, len: u32) -> Option<Receipt> {
        let volume = self.has(block).then(|| self.volume.clone())?;
        blocking(move || volume.adopt(block, len)).await.ok()
    }

    fn begin(&self, block: BlockId, len: u32) -> Result<Box<dyn Incoming>, Fault> {
        let space = self.volume.reserve_for(footprint(len), self.has(block))?;
        let volume = self.volume.clone();
        let open = move || Ok(Partial { file: volume.partial()?, verifier: Verifier::at(block, 0), _space: space });
        Ok(Box::new(IncomingFile { last_step: start(&self.volume, open), volume: self.volume.clone(), block, len }))
    }
}

struct Partial {
    file: NamedTempFile,
    verifier: Verifier,
    _space: Reservation,
}

struct IncomingFile {
    volume: Arc<Volume>,
    block: BlockId,
    len: u32,
    /// It has the file until it ends. A device writes each piece while the next one arrives.
    last_step: BoxFuture<'static, Result<Partial, Fault>>,
}

#[async_trait]
impl Incoming for IncomingFile {
    async fn write(&mut self, piece: Bytes) -> Result<(), Fault> {
        let mut partial = (&mut self.last_step).await?;
        self.last_step = start(&self.volume, move || {
            partial.verifier.update(&piece).map_err(bad_source)?;
            partial.file.as_file().write_all(&piece)?;
            Ok(partial)
        });
        Ok(())
    }

    async fn finish(self: Box<Self>) -> Result<Receipt, Fault> {
        let Self { volume, block, len, last_step } = *self;
        let Partial { file, verifier, _space: space } = last_step.await?;
        verifier.finish(len).map_err(bad_source)?;
        start(&volume.clone(), move || volume.install(block, len, file).inspect(|_| drop(space))).await
    }
}

fn bad_source(damage: Damaged) -> Fault {
    Fault::Source(Box::new(damage.into()))
}

/// Starts file work at once. A memory volume never waits, so handing its work to a thread would only add to the cost.
fn start<T: Send + 'static>(
    volume: &Volume,
    work: impl FnOnce() -> Result<T, Fault> + Send + 'static,
) -> BoxFuture<'static, Result<T, Fault>> {
    if volume.never_waits() { ready(work()).boxed() } else { blocking(work).boxed() }
}
