//! A handle on the catalog, and how it commits a batch.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::error::{Error, Result};
use super::keys::LEADER_KEY;
use super::quota_record::RememberedQuotas;
use super::tally::IdleTallies;
use super::witness::Witness;
use crate::store::kv::{self, Batch, Condition, Kv, Lease, MAX_OPERATIONS, Revision};

/// Long enough for etcd to elect a new leader and for us to find it.
const PATIENCE: Duration = Duration::from_secs(12);

#[derive(Clone)]
pub struct Catalog {
    pub(super) kv: Arc<dyn Kv>,
    /// Set on a leader's handle: its commits hold only until the next leader takes over.
    term: Option<Revision>,
    /// Set on an agent's handle.
    witness: Option<Arc<Witness>>,
    pub(super) idle_tallies: Arc<IdleTallies>,
    pub(super) remembered_quotas: Arc<RememberedQuotas>,
}

impl Catalog {
    pub fn new(kv: Arc<dyn Kv>) -> Self {
        Self { kv, term: None, witness: None, idle_tallies: Arc::default(), remembered_quotas: Arc::default() }
    }

    /// A handle that tells the witness of each of its commits.
    pub fn witnessed_by(self, witness: Arc<Witness>) -> Self {
        Self { witness: Some(witness), ..self }
    }

    pub fn witness(&self) -> Option<&Witness> {
        self.witness.as_deref()
    }

    pub fn kv(&self) -> &dyn Kv {
        &*self.kv
    }

    /// Becomes the one handle that may commit as the leader. A leader that was frozen and wakes up
    /// gets [`Error::NotLeader`] from every commit.
    pub async fn lead(&self) -> Result<Self> {
        let follower = Self::new(self.kv.clone());
        let term = follower.commit(Batch::default().put(LEADER_KEY, &())).await?.ok_or(Error::Contended)?;
        Ok(Self { term: Some(term), ..follower })
    }

    /// The bytes in use, and the bytes past which new objects are refused. The last quarter of
    /// the quota is kept for deletes and drains, which must commit in a full store too.
    pub async fn usage(&self) -> Result<(u64, Option<u64>)> {
        let usage = with_retry(|| self.kv.usage()).await?;
        Ok((usage.bytes, usage.quota.map(|quota| quota / 4 * 3)))
    }

    pub async fn grant(&self, ttl: Duration) -> Result<Lease> {
        with_retry(|| self.kv.grant(ttl)).await
    }

    pub async fn renew(&self, lease: Lease) -> Result<bool> {
        with_retry(|| self.kv.renew(lease)).await
    }

    pub async fn revoke(&self, lease: Lease) -> Result<()> {
        Ok(self.kv.revoke(lease).await?)
    }

    /// `None` if a condition failed. A batch is sent again when no answer comes, so its
    /// conditions must stop it from being applied twice, unless that is harmless.
    pub(super) async fn commit(&self, batch: &mut Batch) -> Result<Option<Revision>> {
        batch.conditions.extend(self.term.map(|term| Condition::Unchanged(LEADER_KEY.into(), term)));
        debug_assert!(batch.conditions.len() < MAX_OPERATIONS, "etcd's fence needs one condition more");
        let witness = self.witness().map(|witness| (witness, witness.latest()));
        let mut tries = 0;
        let revision = with_retry(|| {
            tries += 1;
            self.kv.commit(batch)
        })
        .await?;
        if let Some(((witness, before), revision)) = witness.zip(revision) {
            witness.note_commit(batch, revision, before);
        }
        if revision.is_none() {
            if let Some(term) = self.term
                && self.get::<()>(LEADER_KEY).await?.is_none_or(|leader| leader.revision != term)
            {
                return Err(Error::NotLeader);
            }
            if tries > 1 {
                return Err(Error::Indeterminate);
            }
        }
        Ok(revision)
    }

    /// For callers that read again and start over whenever this returns `None`.
    pub(super) async fn attempt(&self, batch: &mut Batch) -> Result<Option<Revision>> {
        none_if_indeterminate(self.commit(batch).await)
    }
}

pub(super) fn none_if_indeterminate(outcome: Result<Option<Revision>>) -> Result<Option<Revision>> {
    match outcome {
        Err(Error::Indeterminate) => Ok(None),
        other => other,
    }
}

/// Repeats a call for as long as the store may only be electing a leader.
pub(super) async fn with_retry<T, F: Future<Output = kv::Result<T>>>(mut call: impl FnMut() -> F) -> Result<T> {
    let deadline = Instant::now() + PATIENCE;
    let mut pause = Duration::from_millis(10);
    loop {
        match call().await {
            Err(kv::Error::Unavailable(_)) if Instant::now() < deadline => tokio::time::sleep(pause).await,
            result => return Ok(result?),
        }
        pause = (pause * 2).min(Duration::from_millis(500));
    }
}
