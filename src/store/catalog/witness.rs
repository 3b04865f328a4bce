//! What an agent remembers of the catalog, so that it can tell when the catalog has forgotten a change.
//!
//! Only the agent that made a commit knows that it was made. Soon after each one that a client is told of, it therefore
//! raises its *mark*: a counter that is kept both in the catalog and on the volume. A catalog with a lower mark was
//! rolled back. Until the mark is raised, the agent relies on the rule that revisions never fall, and on
//! what the engine itself can tell.

use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use tokio::sync::Notify;

use super::keys::{BUCKETS, OBJECTS, UPLOADS};
use crate::store::kv::{Batch, Operation, Revision};

/// The epoch counts first, so a restore leaves every mark behind by entering a later epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mark {
    pub epoch: u64,
    pub count: u64,
}

#[derive(Default)]
pub struct Witness {
    inherited: Mark,
    count: AtomicU64,
    latest: AtomicI64,
    has_seen_rollback: AtomicBool,
    /// The rollbacks that the engine had found before this agent started.
    earlier_rollbacks: OnceLock<u64>,
    wants_mark: Notify,
}

impl Witness {
    pub fn new(inherited: Mark) -> Arc<Self> {
        Arc::new(Self { inherited, ..Self::default() })
    }

    /// The mark that the volume had when its agent started.
    pub fn inherited(&self) -> Mark {
        self.inherited
    }

    /// The count to which this agent has raised the mark. No restore comes while an agent runs, so a later epoch does
    /// not excuse a lower count.
    pub fn count(&self) -> u64 {
        self.count.load(Ordering::SeqCst)
    }

    pub(super) fn note_count(&self, count: u64) {
        self.count.fetch_max(count, Ordering::SeqCst);
    }

    pub fn has_seen_rollback(&self) -> bool {
        self.has_seen_rollback.load(Ordering::SeqCst)
    }

    pub(super) fn note_rollbacks(&self, count: u64) {
        self.has_seen_rollback.fetch_or(count > *self.earlier_rollbacks.get_or_init(|| count), Ordering::SeqCst);
    }

    /// Returns once there is a commit that no mark has followed.
    pub async fn wants_mark(&self) {
        self.wants_mark.notified().await;
    }

    /// The revision of the agent's last commit.
    pub(super) fn latest(&self) -> Revision {
        self.latest.load(Ordering::SeqCst)
    }

    /// `before` is what [`Witness::latest`] gave before the batch was sent.
    pub(super) fn note_commit(&self, batch: &Batch, revision: Revision, before: Revision) {
        // In etcd, any other batch may make no new revision, and an empty one may be answered by a member that lags.
        let puts = batch.operations.iter().any(|operation| matches!(operation, Operation::Put { .. }));
        if puts && revision <= before {
            self.has_seen_rollback.store(true, Ordering::SeqCst);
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
