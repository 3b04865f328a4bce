//! Objects → blocks → volumes, and membership, as records in an ordered key-value store.
//!
//! Every change is one conditional batch, so a crash between any two leaves a whole catalog.
//! `docs/formats.md` lists the keys.

pub mod backup;
mod blocks;
#[cfg(test)]
mod contract;
mod credentials;
mod embedded;
mod etcd;
mod etcd_wire;
#[cfg(test)]
pub mod faulty;
mod gears;
mod grouped;
pub mod kv;
mod lifecycle;
mod members;
#[cfg(test)]
pub mod memory;
mod objects;
mod pace;
mod probe;
mod record;
pub mod restore;
mod staging;
mod trash;
mod uploads;

use std::sync::Arc;
use std::time::Duration;

pub use blocks::{Block, Epoch, Extent, Holder, Relocation};
pub use credentials::{Authority, Credentials};
pub use embedded::Embedded;
pub use etcd::Etcd;
pub use grouped::Grouped;
use kv::{Batch, Condition, MAX_OPERATIONS};
pub use kv::{Kv, Lease, Revision, Span};
pub use lifecycle::{DAY, Expiry, Passes, Rule};
pub use members::{Membership, Roster, Settings, Volume, VolumeState};
pub use objects::{Bucket, Description, Expect, MAX_EXTENTS, Object};
pub use record::Versioned;
pub use staging::{Staged, WriteId};
use tokio::time::Instant;
pub use uploads::{Part, Upload};

pub use crate::host::now_millis;

/// Long enough for etcd to elect a new leader and for us to find it.
const PATIENCE: Duration = Duration::from_secs(12);
/// How often a read-modify-write starts over before it reports contention.
const ATTEMPTS: usize = 64;
const LEADER_KEY: &str = "leader";

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("the catalog does not answer: {0}")]
    Unavailable(String),
    #[error("the catalog was cut off during a change, which may or may not have been made")]
    Unsure,
    #[error("the catalog refused a request: {0}")]
    Rejected(String),
    #[error("the catalog is full; delete objects to make room")]
    Full,
    #[error("the catalog record {key:?} cannot be read: {cause}")]
    Unreadable { key: String, cause: String },
    #[error("too many clients are changing the same thing at once; try again")]
    Contended,
    #[error("another operator has taken over this store")]
    Deposed,
    #[error("the bucket does not exist")]
    NoSuchBucket,
    #[error("the bucket is not empty")]
    BucketNotEmpty,
    #[error("the key does not exist")]
    NoSuchKey,
    #[error("the upload does not exist; it may have been completed or aborted")]
    NoSuchUpload,
    #[error("the object is not as the request's condition expects")]
    PreconditionFailed,
    #[error("the object would have more than {MAX_EXTENTS} pieces; store it as several objects")]
    TooManyExtents,
    #[error("the write was given up because its pod lost touch with the catalog; send it again")]
    Abandoned,
}

#[derive(Clone)]
pub struct Catalog {
    kv: Arc<dyn Kv>,
    /// Set on a leader's handle: its commits hold only until the next leader takes over.
    term: Option<Revision>,
}

impl Catalog {
    pub fn new(kv: Arc<dyn Kv>) -> Self {
        Self { kv, term: None }
    }

    pub fn kv(&self) -> &dyn Kv {
        &*self.kv
    }

    /// Becomes the one handle that may steer the store. A leader that was frozen and wakes up
    /// gets [`Error::Deposed`] from every commit.
    pub async fn lead(&self) -> Result<Self> {
        let follower = Self::new(self.kv.clone());
        let term = follower.commit(Batch::default().put(LEADER_KEY, &())).await?.ok_or(Error::Contended)?;
        Ok(Self { term: Some(term), ..follower })
    }

    /// The bytes in use, and the bytes past which new objects are refused. The last quarter of
    /// the quota is kept for deletes and drains, which must commit in a full store too.
    pub async fn usage(&self) -> Result<(u64, Option<u64>)> {
        let usage = patiently(|| self.kv.usage()).await?;
        Ok((usage.bytes, usage.quota.map(|quota| quota / 4 * 3)))
    }

    pub async fn grant(&self, ttl: Duration) -> Result<Lease> {
        patiently(|| self.kv.grant(ttl)).await
    }

    pub async fn renew(&self, lease: Lease) -> Result<bool> {
        patiently(|| self.kv.renew(lease)).await
    }

    pub async fn revoke(&self, lease: Lease) -> Result<()> {
        self.kv.revoke(lease).await
    }

    /// `None` if a condition failed. A batch is sent again when no answer comes, so its
    /// conditions must stop it from being applied twice, unless that is harmless.
    async fn commit(&self, batch: &mut Batch) -> Result<Option<Revision>> {
        batch.conditions.extend(self.term.map(|term| Condition::Unchanged(LEADER_KEY.into(), term)));
        let mut tries = 0;
        let revision = patiently(|| {
            tries += 1;
            self.kv.commit(batch)
        })
        .await?;
        if revision.is_none() {
            if let Some(term) = self.term
                && self.get::<()>(LEADER_KEY).await?.is_none_or(|leader| leader.revision != term)
            {
                return Err(Error::Deposed);
            }
            if tries > 1 {
                return Err(Error::Unsure);
            }
        }
        Ok(revision)
    }

    /// For callers that read again and start over whenever this returns `None`.
    async fn attempt(&self, batch: &mut Batch) -> Result<Option<Revision>> {
        match self.commit(batch).await {
            Err(Error::Unsure) => Ok(None),
            other => other,
        }
    }
}

async fn patiently<T, F: Future<Output = Result<T>>>(mut call: impl FnMut() -> F) -> Result<T> {
    let deadline = Instant::now() + PATIENCE;
    let mut pause = Duration::from_millis(10);
    loop {
        match call().await {
            Err(Error::Unavailable(_)) if Instant::now() < deadline => tokio::time::sleep(pause).await,
            result => return result,
        }
        pause = (pause * 2).min(Duration::from_millis(500));
    }
}
