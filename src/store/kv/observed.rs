//! A store that counts what is read from it, and can pass for one that its server backs up. For tests.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;

use super::contract::{Batch, Entry, KeyChange, KeyRange, Kv, KvUsage, Lease, Operation, Revision};
use super::error::Result;

/// Its clones share all of this.
#[derive(Clone)]
pub struct Observed {
    inner: Arc<dyn Kv>,
    /// By the first part of the key.
    read: Arc<Mutex<BTreeMap<String, usize>>>,
    is_backed_up: Arc<AtomicBool>,
    pub time_to_settle: Arc<Mutex<Duration>>,
    /// The most records that one commit has deleted by prefix.
    pub longest_deletion: Arc<AtomicUsize>,
    pub commits: Arc<AtomicUsize>,
}

impl Observed {
    pub fn around(inner: Arc<dyn Kv>) -> Arc<Self> {
        let (read, is_backed_up, time_to_settle, longest_deletion, commits) = Default::default();
        Arc::new(Self { inner, read, is_backed_up, time_to_settle, longest_deletion, commits })
    }

    /// As a move to PostgreSQL does.
    pub fn have_server_back_up(&self) {
        self.is_backed_up.store(true, Ordering::Relaxed);
    }

    /// How many records of each kind were read since the last call.
    pub fn take_reads(&self) -> BTreeMap<String, usize> {
        std::mem::take(&mut self.read.lock())
    }

    /// The same for one kind.
    pub fn take_reads_of(&self, kind: &str) -> usize {
        self.take_reads().remove(kind).unwrap_or(0)
    }

    fn count<'a>(&self, entries: impl IntoIterator<Item = &'a Entry>) {
        let mut read = self.read.lock();
        for entry in entries {
            *read.entry(entry.key.split('/').next().unwrap().into()).or_default() += 1;
        }
    }
}

#[async_trait]
impl Kv for Observed {
    async fn get(&self, keys: &[String]) -> Result<Vec<Option<Entry>>> {
        self.inner.get(keys).await.inspect(|entries| self.count(entries.iter().flatten()))
    }

    async fn range(&self, span: &KeyRange, limit: usize) -> Result<Vec<Entry>> {
        self.inner.range(span, limit).await.inspect(|entries| self.count(entries))
    }

    fn snapshot(&self) -> BoxStream<'_, Result<Vec<Entry>>> {
        self.inner.snapshot().inspect_ok(|entries| self.count(entries)).boxed()
    }

    async fn commit(&self, batch: &Batch) -> Result<Option<Revision>> {
        self.commits.fetch_add(1, Ordering::Relaxed);
        for operation in &batch.operations {
            if let Operation::DeletePrefix(prefix) = operation {
                let deleted = self.inner.range(&KeyRange::prefix(prefix), usize::MAX).await?.len();
                self.longest_deletion.fetch_max(deleted, Ordering::Relaxed);
            }
        }
        self.inner.commit(batch).await
    }

    async fn grant(&self, ttl: Duration) -> Result<Lease> {
        self.inner.grant(ttl).await
    }

    async fn renew(&self, lease: Lease) -> Result<bool> {
        self.inner.renew(lease).await
    }

    async fn revoke(&self, lease: Lease) -> Result<()> {
        self.inner.revoke(lease).await
    }

    async fn watch(&self, prefix: &str) -> Result<BoxStream<'static, Vec<KeyChange>>> {
        self.inner.watch(prefix).await
    }

    async fn usage(&self) -> Result<KvUsage> {
        self.inner.usage().await
    }

    async fn settle(&self) -> Result<()> {
        let time = *self.time_to_settle.lock();
        tokio::time::sleep(time).await;
        self.inner.settle().await
    }

    fn is_backed_up_by_its_server(&self) -> bool {
        self.is_backed_up.load(Ordering::Relaxed)
    }
}
