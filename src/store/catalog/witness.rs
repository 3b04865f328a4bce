//! What an agent remembers of the catalog, so that it can tell when the catalog has forgotten a change.
//!
//! Only the agent that made a commit knows that it was made. Soon after each one that a client is told of, it therefore
//! raises its *mark*: a counter that is kept both in the catalog and on the volume. A catalog with a lower mark was
//! rolled back. Until the mark is raised, the agent relies on the rule that revisions never fall.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use super::blocks::Epoch;
use super::error::Result;
use super::handle::Catalog;
use super::keys::{BUCKETS, OBJECTS, UPLOADS, epoch_key, mark_key};
use super::record::{Versioned, revision_of};
use crate::host::VolumeId;
use crate::store::kv::{Batch, Operation, Revision};

/// The epoch counts first, so a restore leaves every mark behind by entering a later epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Mark {
    pub epoch: Epoch,
    pub count: u64,
}

#[derive(Default)]
pub struct Witness {
    mark: Mutex<Mark>,
    latest: AtomicI64,
    has_seen_revisions_fall: AtomicBool,
    wants_mark: Notify,
}

impl Witness {
    pub fn new(mark: Mark) -> Arc<Self> {
        Arc::new(Self { mark: mark.into(), ..Self::default() })
    }

    /// The catalog has reached at least this.
    pub fn mark(&self) -> Mark {
        *self.mark.lock()
    }

    pub fn set_mark(&self, mark: Mark) {
        *self.mark.lock() = mark;
    }

    pub fn has_seen_revisions_fall(&self) -> bool {
        self.has_seen_revisions_fall.load(Ordering::SeqCst)
    }

    /// Returns once there is a commit that no mark has followed.
    pub async fn wants_mark(&self) {
        self.wants_mark.notified().await;
    }

    /// The least revision at which this batch can be committed, if it is sent after this call.
    pub(super) fn least_revision(&self, batch: &Batch) -> Revision {
        // In etcd, a batch that only deletes what is not there makes no new revision.
        let puts = batch.operations.iter().any(|operation| matches!(operation, Operation::Put { .. }));
        self.latest.load(Ordering::SeqCst) + Revision::from(puts)
    }

    pub(super) fn note_commit(&self, batch: &Batch, revision: Revision, least: Revision) {
        if revision < least {
            self.has_seen_revisions_fall.store(true, Ordering::SeqCst);
        }
        self.latest.fetch_max(revision, Ordering::SeqCst);
        if batch.operations.iter().any(is_told_to_a_client) {
            self.wants_mark.notify_one();
        }
    }
}

fn is_told_to_a_client(operation: &Operation) -> bool {
    let (Operation::Put { key, .. } | Operation::Delete(key) | Operation::DeletePrefix(key)) = operation;
    [OBJECTS, BUCKETS, UPLOADS].iter().any(|prefix| key.starts_with(prefix))
}

impl Catalog {
    /// A volume's epoch and the count of its mark, as of one moment.
    pub async fn epoch_and_count(&self, id: VolumeId) -> Result<(Option<Versioned<Epoch>>, Option<Versioned<u64>>)> {
        self.get_pair([epoch_key(id), mark_key(id)]).await
    }

    /// Returns the new count, or `None` if the count is no longer `current`.
    pub async fn raise_mark(&self, id: VolumeId, current: &Option<Versioned<u64>>) -> Result<Option<u64>> {
        let count = current.as_ref().map_or(0, |count| count.value).saturating_add(1);
        let mut batch = Batch::default();
        batch.if_unchanged(mark_key(id), revision_of(current)).put(mark_key(id), &count);
        Ok(self.attempt(&mut batch).await?.map(|_| count))
    }
}
