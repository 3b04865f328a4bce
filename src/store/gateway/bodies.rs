//! Object bodies in and out, for the S3 endpoint.

use std::collections::HashSet;
use std::ops::{Deref, Range};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use futures::stream::{BoxStream, Stream, StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};

use super::error::Error;
use super::filler::{Filled, Filler, PIECE};
use super::open_blocks::{OpenBlocks, Sequence};
use super::packer::{Packer, SMALL};
use super::reader::Reader;
use super::stragglers::Stragglers;
use super::writer::{Piece, Writer};
use crate::host::{Id, VolumeId};
use crate::store::catalog::{self, Catalog, Extent, MAX_EXTENTS, Object, Staged, WriteId};
use crate::store::kv::Lease;
use crate::store::net::{Budget, Use};
use crate::store::rpc::{Dataset, Peers, SERVED};
use crate::store::volume::{PAYLOAD, Unstamped};

/// A read that lasts longer pins its object. Well within the time that trash is kept.
const PIN_AFTER: Duration = Duration::from_secs(2);

pub struct Gateway {
    catalog: Catalog,
    peers: Peers,
    /// Why the agent has stopped, once it has.
    halted: Arc<OnceLock<String>>,
    session: Id,
    lease: watch::Receiver<Lease>,
    open_blocks: OpenBlocks,
    packer: Packer,
    repacker: Packer,
    reader: Arc<Reader>,
    budget: Budget,
    under_way: Arc<Mutex<HashSet<Id>>>,
    pub catalog_is_full: AtomicBool,
}

/// A stored body. If it is dropped before the catalog makes it an object or a part, it is collected.
pub struct Body {
    staged: Staged,
    under_way: Arc<Mutex<HashSet<Id>>>,
}

impl Deref for Body {
    type Target = Staged;
    fn deref(&self) -> &Staged {
        &self.staged
    }
}

impl Drop for Body {
    fn drop(&mut self) {
        self.under_way.lock().remove(&self.staged.id.write);
    }
}

impl Gateway {
    pub fn new(
        catalog: Catalog,
        peers: Peers,
        volume: VolumeId,
        halted: Arc<OnceLock<String>>,
        session: Id,
        lease: watch::Receiver<Lease>,
        budget: Budget,
    ) -> Self {
        let stragglers = Arc::new(Stragglers::new(volume));
        let [writer, rewriter] = [false, true]
            .map(|replaces| Arc::new(Writer::new(catalog.clone(), peers.clone(), stragglers.clone(), replaces)));
        Self {
            reader: Reader::new(catalog.clone(), peers.clone(), stragglers, volume, budget.clone()),
            packer: Packer::start(writer.clone()),
            repacker: Packer::start(rewriter),
            budget,
            under_way: Arc::default(),
            catalog_is_full: AtomicBool::new(false),
            catalog,
            peers,
            halted,
            session,
            lease,
            open_blocks: OpenBlocks::new(writer),
        }
    }

    /// Fails once the agent has found the catalog to be the wrong one.
    pub fn catalog(&self) -> Result<&Catalog, Error> {
        self.halted.get().map_or(Ok(&self.catalog), |reason| Err(Error::Unavailable(reason.clone())))
    }

    /// To be called before anything that adds a record to the catalog.
    pub fn check_room(&self) -> Result<(), Error> {
        if self.catalog_is_full.load(Ordering::Relaxed) { Err(catalog::Error::Full.into()) } else { Ok(()) }
    }

    #[cfg(test)]
    pub fn budget(&self) -> &Budget {
        &self.budget
    }

    pub fn is_under_way(&self, write: WriteId) -> bool {
        self.under_way.lock().contains(&write.write)
    }

    fn begin(&self) -> Result<Body, Error> {
        self.catalog()?;
        self.check_room()?;
        let id = WriteId { session: self.session, write: Id::random() };
        self.under_way.lock().insert(id.write);
        Ok(Body { staged: Staged { id, extents: Vec::new() }, under_way: self.under_way.clone() })
    }

    /// A small object's bytes, to be stored again. They count as no client's, or an autoscaler would take them for load.
    pub async fn reread(&self, object: &Object) -> Result<Vec<u8>, Error> {
        let extents = self.catalog()?.extents(object).await?;
        let chunks: Vec<_> = self.reader.clone().read(extents, 0..object.size, Dataset::of("")).try_collect().await?;
        Ok(chunks.concat())
    }

    /// Stores a small object's bytes again, even on volumes that are full for clients.
    pub async fn rewrite(&self, bytes: &[u8]) -> Result<Body, Error> {
        let mut body = self.begin()?;
        let mut frames = Unstamped::with_capacity(bytes.len());
        frames.extend(bytes);
        let piece = Piece { write: body.id, index: 0, len: bytes.len() };
        body.staged.extents.push(self.repacker.write(piece, frames.into_frames()).await?);
        Ok(body)
    }

    pub fn allows_holes(&self) -> bool {
        self.peers.membership.now().allows_holes()
    }

    /// How long the backup that a restore would use may be in being replaced.
    pub fn backup_lag(&self) -> Duration {
        let roster = self.peers.membership.now();
        Duration::from_secs(
            roster.settings.as_ref().and_then(|settings| settings.backup_seconds).unwrap_or(0).saturating_mul(2),
        )
    }

    /// Stores a body on r volumes as it arrives, to its very end. `expected` only sizes buffers.
    pub async fn write<E: From<Error>>(
        &self,
        chunks: impl Stream<Item = Result<Bytes, E>> + Unpin,
        expected: u64,
    ) -> Result<Body, E> {
        self.write_part(chunks, expected, 0).await
    }

    /// The same for a body that follows about so many bytes of its object, which only sizes blocks.
    pub async fn write_part<E: From<Error>>(
        &self,
        chunks: impl Stream<Item = Result<Bytes, E>> + Unpin,
        expected: u64,
        preceding: u64,
    ) -> Result<Body, E> {
        let mut body = self.begin()?;
        let id = body.id;

        let chunks = chunks.inspect_ok(|chunk| self.peers.traffic.take_in(chunk.len(), &SERVED.received));
        let mut filler = Filler::new(&self.budget, chunks, expected);
        let mut filled = filler.next_extent().await?;
        let mut written = 0;
        while let Some(bytes) = filled {
            let piece = Piece { write: id, index: body.extents.len(), len: bytes.0.len() };
            if piece.index == MAX_EXTENTS {
                return Err(Error::from(catalog::Error::TooManyExtents).into());
            }
            let position = preceding + written;
            written += piece.len as u64;
            // A slow upload has shorter pieces, and keeps no block waiting.
            let is_continued = piece.len == PIECE && written < expected;
            let sequence = Sequence { position, after: body.extents.last().map(|last| last.block), is_continued };
            let stored = async { Ok(self.store(piece, bytes, sequence).await?) };
            let extent;
            (extent, filled) = tokio::try_join!(stored, filler.next_extent())?;
            body.staged.extents.push(extent);
        }
        Ok(body)
    }

    async fn store(&self, piece: Piece, (bytes, _grant): Filled, sequence: Sequence) -> Result<Extent, Error> {
        // A later piece's commit depends on its write being still wanted, so it cannot share one.
        if piece.len <= SMALL && piece.index == 0 {
            return self.packer.write(piece, bytes.into_frames()).await;
        }
        self.open_blocks.write(piece, bytes.into_frames(), sequence).await
    }

    /// The object's bytes at `range`. They stay readable to the end even if it is deleted meanwhile.
    pub async fn read(
        &self,
        bucket: &str,
        object: &Object,
        range: Range<u64>,
    ) -> Result<BoxStream<'static, Result<Bytes, Error>>, Error> {
        let catalog = self.catalog()?.clone();
        let dataset = Dataset::of(bucket);
        let frame = PAYLOAD.min(usize::try_from(object.size).unwrap_or(PAYLOAD));
        let grant = Arc::new(self.budget.take(Use::Downloads, frame).await?);
        // It is over before the reply begins, so it needs no pin: if the object goes, the caller looks again.
        if let Some(extent) = object.only_extent()
            && let Some(chunks) = self.reader.read_brief(extent, &range, dataset).await
        {
            let chunks = chunks?;
            self.peers.traffic.give_out(chunks.iter().map(Bytes::len).sum(), &SERVED.sent);
            return Ok(futures::stream::iter(chunks).map(move |chunk| Ok(grant.attach(chunk))).boxed());
        }
        let bytes = self.reader.clone().read(catalog.extents(object).await?, range, dataset);
        let (reading, mut ended) = oneshot::channel::<()>();
        let version = object.version;
        let lease = self.lease.clone();
        tokio::spawn(async move {
            if tokio::time::timeout(PIN_AFTER, &mut ended).await.is_err() {
                let reader = Id::random();
                let current = *lease.borrow();
                if let Err(error) = catalog.pin(version, reader, current).await {
                    tracing::warn!(%error, "could not pin an object for a long read");
                }
                let _ = ended.await;
                // A pin lasts as long as the agent's lease, which outlives an outage of the catalog.
                while catalog.unpin(version, reader).await.is_err() && lease.has_changed().is_ok() {
                    tokio::time::sleep(PIN_AFTER).await;
                }
            }
        });
        let traffic = self.peers.traffic.clone();
        let bytes = bytes.map_ok(move |chunk| grant.attach(chunk));
        let bytes = bytes.inspect_ok(move |chunk| traffic.give_out(chunk.len(), &SERVED.sent));
        // The closure owns the sender, whose drop tells the task that the read has ended.
        Ok(bytes.inspect(move |_| _ = reading.is_closed()).boxed())
    }
}
