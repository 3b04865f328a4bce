//! The changes that etcd has reported and that the copy does not have yet.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use crate::store::catalog::keys::MOVE;
use crate::store::kv::{Error, Etcd, LeasedChange, Result, Revision};

/// With more than this, the watch is left unread until the copy has taken them. That is some ten seconds of a busy store.
const MAX_BYTES: usize = 32 << 20;
const WHEN_FULL: Duration = Duration::from_millis(20);

#[derive(Default)]
struct Waiting {
    /// Only each key's last change counts.
    changes: BTreeMap<String, LeasedChange>,
    bytes: usize,
    revision: Revision,
    /// Changes have been taken, and are not known to be in the copy.
    is_unconfirmed: bool,
}

pub(super) struct Backlog {
    waiting: Arc<Mutex<Waiting>>,
    watch: AbortOnDropHandle<()>,
}

impl Backlog {
    /// Gathers all changes from now on.
    pub async fn start(etcd: &Etcd) -> Result<Self> {
        let mut changes = etcd.watch_leased("").await?;
        let waiting = Arc::<Mutex<Waiting>>::default();
        let shared = waiting.clone();
        let watch = tokio::spawn(async move {
            while let Some(changes) = changes.next().await {
                shared.lock().extend(changes);
                while shared.lock().bytes > MAX_BYTES {
                    tokio::time::sleep(WHEN_FULL).await;
                }
            }
        });
        Ok(Self { waiting, watch: AbortOnDropHandle::new(watch) })
    }

    /// The changes since the last call, and the revision up to which none is missing. etcd never splits a revision.
    /// It fails for good unless the last ones were confirmed, since the copy would go on without them.
    pub fn take(&self) -> Result<(Vec<LeasedChange>, Revision)> {
        if self.watch.is_finished() {
            return Err(Error::Unavailable("etcd has ended the watch on its changes".into()));
        }
        let mut waiting = self.waiting.lock();
        if std::mem::replace(&mut waiting.is_unconfirmed, true) {
            return Err(Error::Rejected("the copy has missed some changes".into()));
        }
        waiting.bytes = 0;
        Ok((std::mem::take(&mut waiting.changes).into_values().collect(), waiting.revision))
    }

    /// Says that the copy has the changes that were taken last.
    pub fn confirm(&self) {
        self.waiting.lock().is_unconfirmed = false;
    }
}

impl Waiting {
    fn extend(&mut self, changes: Vec<LeasedChange>) {
        for leased in changes {
            self.revision = leased.change.revision;
            if !leased.change.key.starts_with(MOVE) {
                self.bytes += leased.bytes();
                self.changes.insert(leased.change.key.clone(), leased);
            }
        }
    }
}
