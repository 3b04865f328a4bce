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
use super::intake::{Destination, Intake};
use super::packer::SMALL;
use super::reader::Reader;
use super::stragglers::Stragglers;
use super::writer::Writer;
use crate::host::{Id, VolumeId};
use crate::store::catalog::{self, Block, Catalog, Incoming, NamedObject, Object, Staged, WriteId, extents_at};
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
    for_clients: Intake,
    /// It has blocks of its own, and may write to volumes that are full for clients.
    for_rewrites: Intake,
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

impl<'a> From<&'a Body> for Incoming<'a> {
    fn from(body: &'a Body) -> Self {
        Self::Staged(body)
    }
}

impl Drop for Body {
    fn drop(&mut self) {
        self.under_way.lock().remove(&self.staged.id.write);
    }
}

enum CopyError {
    Read(Error),
    Write(Error),
}

impl From<Error> for CopyError {
    fn from(error: Error) -> Self {
        Self::Write(error)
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
        let [for_clients, for_rewrites] = [false, true]
            .map(|replaces| Intake::start(Writer::new(catalog.clone(), peers.clone(), stragglers.clone(), replaces)));
        Self {
            reader: Reader::new(catalog.clone(), peers.clone(), stragglers, volume, budget.clone()),
            for_clients,
            for_rewrites,
            budget,
            under_way: Arc::default(),
            catalog_is_full: AtomicBool::new(false),
            catalog,
            peers,
            halted,
            session,
            lease,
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

    /// A body with no bytes yet. A clone needs one too, for its id.
    pub fn begin(&self) -> Result<Body, Error> {
        self.catalog()?;
        self.check_room()?;
        let id = WriteId { session: self.session, write: Id::random() };
        self.under_way.lock().insert(id.write);
        Ok(Body { staged: Staged { id, extents: Vec::new() }, under_way: self.under_way.clone() })
    }

    /// Moves an object's bytes to new blocks. False if it has changed or cannot be read, which must not hold up others.
    ///
    /// It is an ordinary write that holds only if the object is unchanged. So the old bytes leave through the trash like
    /// any others, and a client that gets there first wins.
    pub async fn rewrite(&self, (name, object): &NamedObject) -> Result<bool, Error> {
        match self.copy_of(name, object).await {
            Ok(body) => Ok(self.catalog()?.repack(name, object, &body, self.backup_lag()).await?),
            Err(CopyError::Read(Error::Catalog(catalog::Error::NoSuchKey) | Error::Unavailable(_))) => Ok(false),
            Err(CopyError::Read(error) | CopyError::Write(error)) => Err(error),
        }
    }

    /// Its bytes count as no client's, or an autoscaler would take them for load.
    async fn copy_of(&self, name: &str, object: &Object) -> Result<Body, CopyError> {
        let mut body = self.begin()?;
        let extents = self.catalog.extents(object).await.map_err(|error| CopyError::Read(error.into()))?;
        let mut chunks = self.reader.clone().read(extents, 0..object.size, Dataset::of("")).map_err(CopyError::Read);
        if object.size > SMALL as u64 {
            let destination = Destination { name: name.into(), parts_before: 0 };
            self.for_rewrites.write(&mut body.staged, &destination, &self.budget, chunks, Some(object.size)).await?;
            return Ok(body);
        }
        // Repacking brings room, so it does not queue for memory behind the clients that lack it.
        let mut bytes = Unstamped::with_capacity(object.size as usize);
        while let Some(chunk) = chunks.try_next().await? {
            bytes.extend(&chunk);
        }
        let extent = self.for_rewrites.write_small(body.id, name, bytes).await?;
        body.staged.extents.push(extent);
        Ok(body)
    }

    /// Whether a clone of these bytes would have as many copies as a write must. Only during a repair does that take
    /// more than the roster to tell.
    pub async fn may_clone(&self, object: &Object, range: &Range<u64>) -> Result<bool, Error> {
        let roster = self.peers.membership.now();
        if !roster.knows_format_3() || !roster.needs_repair() {
            return Ok(roster.knows_format_3());
        }
        let extents = match self.catalog.extents(object).await {
            Err(catalog::Error::NoSuchKey) => return Ok(false),
            extents => extents_at(&extents?, range),
        };
        let blocks = self.catalog.blocks(&Vec::from_iter(extents.iter().map(|extent| extent.block))).await?;
        let wanted = roster.settings.as_ref().map_or(1, |settings| settings.copies as usize);
        let copies = |block: &Block| block.copies.iter().filter(|&&volume| roster.has_member(volume)).count();
        Ok(blocks.iter().all(|block| block.as_ref().is_some_and(|block| copies(block) >= wanted)))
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

    /// Stores a body on r volumes as it arrives, to its very end. `expected` only chooses buffers and blocks.
    pub async fn write<E: From<Error>>(
        &self,
        destination: Destination,
        chunks: impl Stream<Item = Result<Bytes, E>> + Unpin,
        expected: impl Into<Option<u64>>,
    ) -> Result<Body, E> {
        let mut body = self.begin()?;
        let chunks = chunks.inspect_ok(|chunk| self.peers.traffic.take_in(chunk.len(), &SERVED.received));
        self.for_clients.write(&mut body.staged, &destination, &self.budget, chunks, expected.into()).await?;
        Ok(body)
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
