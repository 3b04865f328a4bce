//! A real store with faults injected, for tests.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use futures::future::{BoxFuture, OptionFuture};
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;

use super::contract::{Batch, Entry, KeyChange, KeyRange, Kv, KvUsage, Lease, Operation, Revision};
use super::error::{Error, Result};

enum Fault {
    Before(BoxFuture<'static, ()>),
    After(BoxFuture<'static, ()>),
    LoseAnswer(BoxFuture<'static, ()>),
}

pub struct Faulty {
    pub inner: Arc<dyn Kv>,
    /// Each strikes the next commit that puts a key with its prefix.
    faults: Mutex<Vec<(&'static str, Fault)>>,
    /// It runs before the next `get` gives its answer, which may therefore be out of date.
    pub after_get: Mutex<Option<BoxFuture<'static, ()>>>,
    /// Each answer of a watch comes so late.
    pub watch_delay: Arc<Mutex<Duration>>,
    /// How many ranges have been read.
    pub ranges: AtomicUsize,
    /// So many of the next snapshots fail, as they do when etcd compacts its history.
    pub failing_snapshots: Mutex<usize>,
}

impl Faulty {
    pub fn new(inner: impl Kv + 'static) -> Arc<Self> {
        Self::around(Arc::new(inner))
    }

    pub fn around(inner: Arc<dyn Kv>) -> Arc<Self> {
        let (faults, after_get, watch_delay, ranges, failing_snapshots) = Default::default();
        Arc::new(Self { inner, faults, after_get, watch_delay, ranges, failing_snapshots })
    }

    /// Holds the commit back until `action` has run.
    pub fn before_put(&self, prefix: &'static str, action: impl Future<Output = ()> + Send + 'static) {
        self.faults.lock().push((prefix, Fault::Before(action.boxed())));
    }

    /// Holds its answer back instead.
    pub fn after_put(&self, prefix: &'static str, action: impl Future<Output = ()> + Send + 'static) {
        self.faults.lock().push((prefix, Fault::After(action.boxed())));
    }

    /// Applies the commit, but reports a timeout.
    pub fn lose_answer(&self, prefix: &'static str) {
        self.lose_answer_then(prefix, async {});
    }

    /// The same, and runs `action` before the commit can be sent again.
    pub fn lose_answer_then(&self, prefix: &'static str, action: impl Future<Output = ()> + Send + 'static) {
        self.faults.lock().push((prefix, Fault::LoseAnswer(action.boxed())));
    }

    pub fn all_struck(&self) -> bool {
        self.faults.lock().is_empty()
    }

    pub async fn entries(&self, prefix: &str) -> Vec<Entry> {
        self.inner.range(&KeyRange::prefix(prefix), usize::MAX).await.unwrap()
    }

    /// Puts the catalog back to `entries`, as restoring a backup would.
    pub async fn restore(&self, entries: Vec<Entry>) {
        let puts = entries.into_iter().map(|Entry { key, value, .. }| Operation::Put { key, value, lease: None });
        let operations = [Operation::DeletePrefix(String::new())].into_iter().chain(puts).collect();
        self.inner.commit(&Batch { conditions: vec![], operations }).await.unwrap();
    }
}

#[async_trait]
impl Kv for Faulty {
    async fn commit(&self, batch: &Batch) -> Result<Option<Revision>> {
        let puts = |prefix| {
            batch
                .operations
                .iter()
                .any(|operation| matches!(operation, Operation::Put { key, .. } if key.starts_with(prefix)))
        };
        let fault = self.faults.lock().extract_if(.., |fault| puts(fault.0)).next();
        match fault {
            Some((_, Fault::Before(action))) => action.await,
            Some((_, Fault::After(action))) => {
                let answer = self.inner.commit(batch).await;
                action.await;
                return answer;
            }
            Some((_, Fault::LoseAnswer(action))) => {
                self.inner.commit(batch).await?;
                action.await;
                return Err(Error::Unavailable("injected".into()));
            }
            None => {}
        }
        self.inner.commit(batch).await
    }

    async fn get(&self, keys: &[String]) -> Result<Vec<Option<Entry>>> {
        let answer = self.inner.get(keys).await;
        let action = self.after_get.lock().take();
        OptionFuture::from(action).await;
        answer
    }

    async fn range(&self, span: &KeyRange, limit: usize) -> Result<Vec<Entry>> {
        self.ranges.fetch_add(1, Ordering::Relaxed);
        self.inner.range(span, limit).await
    }

    fn snapshot(&self) -> BoxStream<'_, Result<Vec<Entry>>> {
        let mut failing = self.failing_snapshots.lock();
        if *failing == 0 {
            return self.inner.snapshot();
        }
        *failing -= 1;
        Box::pin(futures::stream::iter([Err(Error::Compacted)]))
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
        let delay = self.watch_delay.clone();
        let late = move |changes| {
            let delay = Some(*delay.lock()).filter(|delay| !delay.is_zero());
            OptionFuture::from(delay.map(tokio::time::sleep)).map(|_| changes)
        };
        Ok(self.inner.watch(prefix).await?.then(late).boxed())
    }

    async fn usage(&self) -> Result<KvUsage> {
        self.inner.usage().await
    }

    async fn settle(&self) -> Result<()> {
        self.inner.settle().await
    }

    async fn rollbacks(&self) -> Result<u64> {
        self.inner.rollbacks().await
    }

    fn is_backed_up_by_its_server(&self) -> bool {
        self.inner.is_backed_up_by_its_server()
    }
}
