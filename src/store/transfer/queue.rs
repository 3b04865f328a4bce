//! The moves that a leader has handed to this agent, and their outcomes until the leader has them.
//!
//! A call may be sent twice and a reply may be lost, so moves and outcomes are both counted: a call says how many
//! came before it. A queue lives in memory, and only as long as its leader keeps asking. That is safe, since a
//! copy that is never committed is only garbage.

use std::collections::{BTreeMap, VecDeque};
use std::panic::AssertUnwindSafe;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use futures::FutureExt;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout_at};

use crate::host::Id;
use crate::model::Rate;
use crate::store::fault::Fault;
use crate::store::rpc::{COLLECT_WAIT, Collected, Enqueue, MAX_QUEUED, Outcome, Pulled, QueuedMove};

/// One leader has one. The others are for those of a predecessor, which may not have ended yet.
const MAX_QUEUES: usize = 4;
/// A queue that nobody has asked about for so long is dropped.
const ABANDONED_AFTER: Duration = COLLECT_WAIT.saturating_mul(3);
/// An outcome waits at most this long for others to be reported with.
const LINGER: Duration = Duration::from_millis(20);
/// A device that hangs would otherwise keep a move under way for ever, and nobody would be told.
const LONGEST_STANDSTILL: Duration = Duration::from_secs(3600);

/// What makes the copies that a queue is asked for.
#[async_trait]
pub trait Puller: Send + Sync {
    /// It tells `count` of the bytes as they arrive.
    async fn pull_queued(&self, step: QueuedMove, count: &(dyn Fn(u64) + Sync)) -> Result<Pulled, Fault>;
    /// Below this rate it no longer gives way to clients.
    fn set_least_rate(&self, rate: Option<Rate>);
}

type Table = Mutex<BTreeMap<Id, Queue>>;

pub struct Queues {
    receiver: Arc<dyn Puller>,
    table: Arc<Table>,
}

struct Queue {
    /// The moves ever taken, and the outcomes that the leader is known to have.
    taken: u64,
    collected: u64,
    outcomes: VecDeque<Outcome>,
    /// The bytes that have arrived of the moves that are running.
    partial_bytes: Arc<AtomicU64>,
    asked: Instant,
    changed: Arc<Notify>,
    tasks: JoinSet<()>,
}

impl Queue {
    /// The moves that are running, or whose outcomes are here.
    fn in_hand(&self) -> usize {
        (self.taken - self.collected) as usize
    }

    /// The leader sends more only as it hears of these, so it must hear well before the rest have ended.
    fn is_report_due(&self) -> bool {
        self.outcomes.len() >= (self.in_hand() / 4).max(1)
    }
}

impl Queues {
    pub fn new(receiver: Arc<dyn Puller>) -> Self {
        Self { receiver, table: Arc::default() }
    }

    pub fn enqueue(&self, Enqueue { queue: id, after, moves, least_rate }: Enqueue) -> Result<(), Fault> {
        let mut table = self.table.lock();
        if after == 0 && !table.contains_key(&id) {
            if table.len() == MAX_QUEUES {
                return Err(Fault::Failed(format!("the agent has {MAX_QUEUES} queues of moves already")));
            }
            table.insert(id, self.open(id));
        }
        let queue = table.get_mut(&id).filter(|queue| after <= queue.taken).ok_or_else(gone)?;
        let new = moves.get((queue.taken - after) as usize..).unwrap_or_default();
        if queue.in_hand() + new.len() > 2 * MAX_QUEUED {
            return Err(Fault::Failed(format!("a queue holds at most {MAX_QUEUED} moves")));
        }
        self.receiver.set_least_rate(least_rate);
        while queue.tasks.try_join_next().is_some() {}
        for &step in new {
            queue.taken += 1;
            let partial_bytes = queue.partial_bytes.clone();
            queue.tasks.spawn(run(self.receiver.clone(), step, partial_bytes, Arc::downgrade(&self.table), id));
        }
        Ok(())
    }

    fn open(&self, id: Id) -> Queue {
        let mut tasks = JoinSet::new();
        tasks.spawn(drop_when_abandoned(self.receiver.clone(), Arc::downgrade(&self.table), id));
        Queue {
            taken: 0,
            collected: 0,
            outcomes: VecDeque::new(),
            partial_bytes: Arc::default(),
            asked: Instant::now(),
            changed: Arc::default(),
            tasks,
        }
    }

    /// The outcomes that follow the first `after`. It waits for some, and a caller that hangs up ends the queue.
    pub async fn collect(&self, id: Id, after: u64) -> Result<Collected, Fault> {
        let changed = self.with(id, |queue| {
            let known = (after.saturating_sub(queue.collected) as usize).min(queue.outcomes.len());
            queue.outcomes.drain(..known);
            queue.collected += known as u64;
            queue.asked = Instant::now();
            queue.changed.clone()
        })?;
        let hang_up = HangUp(self, id);
        let mut deadline = Instant::now() + COLLECT_WAIT;
        loop {
            let notified = changed.notified();
            let (has_some, is_due) = self.with(id, |queue| (!queue.outcomes.is_empty(), queue.is_report_due()))?;
            if has_some {
                deadline = deadline.min(Instant::now() + LINGER);
            }
            if is_due || timeout_at(deadline, notified).await.is_err() {
                std::mem::forget(hang_up);
                return self.with(id, |queue| Collected {
                    outcomes: queue.outcomes.iter().cloned().collect(),
                    partial_bytes: queue.partial_bytes.load(Ordering::Relaxed),
                });
            }
        }
    }

    fn with<T>(&self, id: Id, work: impl FnOnce(&mut Queue) -> T) -> Result<T, Fault> {
        self.table.lock().get_mut(&id).map(work).ok_or_else(gone)
    }
}

fn gone() -> Fault {
    Fault::Unreachable("the agent has restarted, or has dropped its queue of moves".into())
}

/// Ends a queue and its transfers, unless it is forgotten.
struct HangUp<'a>(&'a Queues, Id);

impl Drop for HangUp<'_> {
    fn drop(&mut self) {
        let Self(queues, id) = self;
        close(&*queues.receiver, &mut queues.table.lock(), *id);
    }
}

fn close(receiver: &dyn Puller, table: &mut BTreeMap<Id, Queue>, id: Id) {
    table.remove(&id);
    if table.is_empty() {
        receiver.set_least_rate(None);
    }
}

async fn run(receiver: Arc<dyn Puller>, step: QueuedMove, partial_bytes: Arc<AtomicU64>, table: Weak<Table>, id: Id) {
    let arrived = AtomicU64::new(0);
    let count = |bytes| {
        arrived.fetch_add(bytes, Ordering::Relaxed);
        partial_bytes.fetch_add(bytes, Ordering::Relaxed);
    };
    // The leader would wait for ever for a move that has no outcome.
    let pull = AssertUnwindSafe(receiver.pull_queued(step, &count)).catch_unwind();
    let result = tokio::select! {
        biased;
        result = pull => result.unwrap_or_else(|_| Err(Fault::Failed("the pull crashed; please report this".into()))),
        () = standstill(&arrived) => Err(Fault::Failed("the pull stood still for an hour; check the pod's device".into())),
    };
    if let Some(table) = table.upgrade()
        && let Some(queue) = table.lock().get_mut(&id)
    {
        // Under the lock, so that no reply counts these bytes twice or not at all.
        partial_bytes.fetch_sub(arrived.load(Ordering::Relaxed), Ordering::Relaxed);
        queue.outcomes.push_back(Outcome { number: step.number, result });
        queue.changed.notify_waiters();
    }
}

/// Returns once the count has stopped rising. A large block may take many hours under a bandwidth limit.
async fn standstill(count: &AtomicU64) {
    loop {
        let before = count.load(Ordering::Relaxed);
        sleep(LONGEST_STANDSTILL).await;
        if count.load(Ordering::Relaxed) == before {
            return;
        }
    }
}

async fn drop_when_abandoned(receiver: Arc<dyn Puller>, table: Weak<Table>, id: Id) {
    loop {
        sleep(COLLECT_WAIT).await;
        let Some(table) = table.upgrade() else { return };
        let mut table = table.lock();
        if table.get(&id).is_some_and(|queue| queue.asked.elapsed() >= ABANDONED_AFTER) {
            return close(&*receiver, &mut table, id);
        }
    }
}
