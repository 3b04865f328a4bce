//! The catalog's server for an agent, whose clients make many small calls at once. Those that wait together go as one.
//!
//! A call joins only a group that has not been sent yet, so a read still sees every earlier commit.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::stream::BoxStream;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::contract::{
    Batch, Condition, Entry, KeyChange, KeyRange, Kv, KvUsage, Lease, MAX_OPERATIONS, Operation, Revision,
};
use super::error::{Error, Result};

const GROUP: usize = 32;
/// A larger call goes alone, so that any group keeps within etcd's limits.
const SMALL_READ: usize = MAX_OPERATIONS / GROUP;
const SMALL_BATCH: (usize, usize) = (16, 8 << 10);
const PATIENCE: Duration = Duration::from_secs(10);

/// An engine to which each call costs a round trip.
#[async_trait]
pub trait Combining: Kv {
    /// Commits batches in one call, each on its own conditions. None may touch what an earlier one writes.
    async fn commit_each(&self, batches: &[Batch]) -> Result<Vec<Option<Revision>>>;
}

#[async_trait]
trait Call: Sized + Send + Sync + 'static {
    type Answer: Send;
    /// The groups that may be under way. Fewer make for larger ones.
    const AT_ONCE: usize;
    fn may_follow(&self, earlier: &Self) -> bool;
    async fn send(engine: &dyn Combining, calls: &[Self]) -> Result<Vec<Self::Answer>>;
}

#[async_trait]
impl Call for Vec<String> {
    type Answer = Vec<Option<Entry>>;
    const AT_ONCE: usize = 1;

    fn may_follow(&self, _: &Self) -> bool {
        true
    }

    async fn send(engine: &dyn Combining, calls: &[Self]) -> Result<Vec<Self::Answer>> {
        let mut keys = calls.concat();
        keys.sort();
        keys.dedup();
        let entries = engine.get(&keys).await?;
        let find = |key| entries[keys.binary_search(key).ok()?].clone();
        Ok(calls.iter().map(|keys| keys.iter().map(find).collect()).collect())
    }
}

/// A key, or with `true` all keys that start with it.
type Keys<'a> = (&'a str, bool);

fn written(operation: &Operation) -> Keys<'_> {
    match operation {
        Operation::Put { key, .. } | Operation::Delete(key) => (key, false),
        Operation::DeletePrefix(prefix) => (prefix, true),
    }
}

fn tested(condition: &Condition) -> Keys<'_> {
    match condition {
        Condition::Unchanged(key, _) | Condition::Exists(key) => (key, false),
        Condition::Empty(prefix) => (prefix, true),
    }
}

#[async_trait]
impl Call for Batch {
    type Answer = Option<Revision>;
    /// One can be on its way while the server syncs another.
    const AT_ONCE: usize = 2;

    /// An engine tests all conditions of a group before it applies any of its batches.
    fn may_follow(&self, earlier: &Self) -> bool {
        let covers = |(key, is_prefix): Keys, (other, _): Keys| key == other || (is_prefix && other.starts_with(key));
        let mut ours = self.conditions.iter().map(tested).chain(self.operations.iter().map(written));
        ours.all(|ours| {
            earlier.operations.iter().map(written).all(|theirs| !covers(ours, theirs) && !covers(theirs, ours))
        })
    }

    async fn send(engine: &dyn Combining, calls: &[Self]) -> Result<Vec<Self::Answer>> {
        match calls {
            [alone] => Ok(vec![engine.commit(alone).await?]),
            several => engine.commit_each(several).await,
        }
    }
}

type Waiter<C> = oneshot::Sender<Result<<C as Call>::Answer>>;

/// It holds one call for each caller, and so needs no limit of its own.
struct Queue<C: Call> {
    waiting: VecDeque<(C, Waiter<C>)>,
    senders: usize,
}

impl<C: Call> Queue<C> {
    fn new() -> Arc<Mutex<Self>> {
        Arc::new(Mutex::new(Self { waiting: VecDeque::new(), senders: 0 }))
    }

    /// `None` ends the sender that asked.
    fn next_group(&mut self) -> Option<(Vec<C>, Vec<Waiter<C>>)> {
        let mut calls = Vec::<C>::new();
        let mut waiters = Vec::new();
        for (call, waiter) in std::mem::take(&mut self.waiting).into_iter().filter(|(_, waiter)| !waiter.is_closed()) {
            if calls.len() < GROUP && calls.iter().all(|earlier| call.may_follow(earlier)) {
                calls.push(call);
                waiters.push(waiter);
            } else {
                self.waiting.push_back((call, waiter));
            }
        }
        self.senders -= usize::from(calls.is_empty());
        (!calls.is_empty()).then_some((calls, waiters))
    }
}

async fn send_all<C: Call>(engine: Arc<dyn Combining>, queue: Arc<Mutex<Queue<C>>>) {
    loop {
        // Callers that were just woken get to queue their next call first.
        tokio::task::yield_now().await;
        let Some((calls, waiters)) = queue.lock().next_group() else { return };
        match C::send(&*engine, &calls).await {
            Ok(answers) => waiters.into_iter().zip(answers).for_each(|(waiter, answer)| drop(waiter.send(Ok(answer)))),
            Err(error) => waiters.into_iter().for_each(|waiter| drop(waiter.send(Err(error.clone())))),
        }
    }
}

pub struct Batching {
    engine: Arc<dyn Combining>,
    reads: Arc<Mutex<Queue<Vec<String>>>>,
    commits: Arc<Mutex<Queue<Batch>>>,
}

impl Batching {
    pub fn new(engine: Arc<dyn Combining>) -> Self {
        Self { engine, reads: Queue::new(), commits: Queue::new() }
    }

    async fn join<C: Call>(&self, shared: &Arc<Mutex<Queue<C>>>, call: C) -> Result<C::Answer> {
        let (waiter, answer) = oneshot::channel();
        {
            let mut queue = shared.lock();
            queue.waiting.push_back((call, waiter));
            if queue.senders < C::AT_ONCE {
                queue.senders += 1;
                tokio::spawn(send_all(self.engine.clone(), shared.clone()));
            }
        }
        let answer = tokio::time::timeout(PATIENCE, answer).await.ok().and_then(Result::ok);
        answer.unwrap_or_else(|| Err(Error::Unavailable(format!("no answer in {PATIENCE:?}"))))
    }
}

#[async_trait]
impl Kv for Batching {
    async fn get(&self, keys: &[String]) -> Result<Vec<Option<Entry>>> {
        if keys.len() <= SMALL_READ { self.join(&self.reads, keys.to_vec()).await } else { self.engine.get(keys).await }
    }
    async fn commit(&self, batch: &Batch) -> Result<Option<Revision>> {
        // A lease that has run out would fail the whole group, and a mere delete must get past a full etcd.
        let is_leased = batch.operations.iter().any(|each| matches!(each, Operation::Put { lease: Some(_), .. }));
        let (count, bytes) = batch.size();
        let puts = batch.operations.iter().any(|each| matches!(each, Operation::Put { .. }));
        let is_small = count <= SMALL_BATCH.0 && bytes <= SMALL_BATCH.1 && puts && !is_leased;
        if is_small { self.join(&self.commits, batch.clone()).await } else { self.engine.commit(batch).await }
    }
    async fn range(&self, span: &KeyRange, limit: usize) -> Result<Vec<Entry>> {
        self.engine.range(span, limit).await
    }
    fn snapshot(&self) -> BoxStream<'_, Result<Vec<Entry>>> {
        self.engine.snapshot()
    }
    async fn grant(&self, ttl: Duration) -> Result<Lease> {
        self.engine.grant(ttl).await
    }
    async fn renew(&self, lease: Lease) -> Result<bool> {
        self.engine.renew(lease).await
    }
    async fn revoke(&self, lease: Lease) -> Result<()> {
        self.engine.revoke(lease).await
    }
    async fn watch(&self, prefix: &str) -> Result<BoxStream<'static, Vec<KeyChange>>> {
        self.engine.watch(prefix).await
    }
    async fn usage(&self) -> Result<KvUsage> {
        self.engine.usage().await
    }
    async fn settle(&self) -> Result<()> {
        self.engine.settle().await
    }
    async fn rollbacks(&self) -> Result<u64> {
        self.engine.rollbacks().await
    }
    fn counts_whole_ranges(&self) -> bool {
        self.engine.counts_whole_ranges()
    }
    fn is_backed_up_by_its_server(&self) -> bool {
        self.engine.is_backed_up_by_its_server()
    }
}
