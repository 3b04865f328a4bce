//! Carries out a checked plan: pulls as the scheduler says, and commits beside them.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, MissedTickBehavior};

use super::Store;
use super::commit::{BATCH, NewCopy, commit};
use super::scheduler::{Backlog, MoveIndex, Scheduler};
use crate::agent::wire::Pulled;
use crate::agent::{Fault, mend};
use crate::catalog::Result;
use crate::plan::{BlockId, Plan, Snapshot, VolumeId};

const TICK: Duration = Duration::from_millis(100);
const COMMITS_AT_ONCE: usize = 8;
/// While this many copies wait for the catalog, no more are started.
const MAX_UNCOMMITTED: usize = 16_384;

#[derive(Clone, Debug, Default)]
pub struct Tally {
    pub bytes_moved: u64,
    pub bytes_left: u64,
    pub seconds_left: f64,
    pub receivers: Vec<Backlog>,
    /// All moves of the stages before this one are committed.
    pub open_stage: Option<u16>,
    pub failures: usize,
    pub last_failure: Option<String>,
}

struct Run<'a> {
    snapshot: &'a Snapshot,
    lens: &'a [u32],
    scheduler: Scheduler,
    /// The moves of each stage that are not committed.
    open: BTreeMap<u16, usize>,
    uncommitted: VecDeque<(MoveIndex, NewCopy)>,
    /// How many of those were there at the last tick, or when a stage's last copy came.
    due: usize,
    /// The moves of each stage that are still to be pulled.
    unpulled: BTreeMap<u16, usize>,
    /// Those on volumes that go on being used.
    bad_copies: Vec<(BlockId, VolumeId)>,
    /// Leaving pods keep their volumes.
    parks: bool,
    tally: Tally,
}

/// Dropping the future stops all transfers. Moves that fail are counted, and left to the next plan.
pub async fn execute(
    store: &Store,
    snapshot: &Arc<Snapshot>,
    lens: &[u32],
    plan: Plan,
    mut report: impl FnMut(&Tally),
) -> Result<Tally> {
    let mut open = BTreeMap::new();
    plan.moves.iter().for_each(|step| *open.entry(step.stage).or_default() += 1);
    let parks = plan.manner.parked_from.is_some();
    let scheduler = Scheduler::new(snapshot.clone(), plan);
    let mut run = Run {
        snapshot,
        lens,
        scheduler,
        unpulled: open.clone(),
        open,
        due: 0,
        uncommitted: VecDeque::new(),
        bad_copies: Vec::new(),
        parks,
        tally: Tally::default(),
    };
    let (mut pulls, mut commits) = (FuturesUnordered::new(), FuturesUnordered::new());
    let (start, mut ticks) = (Instant::now(), tokio::time::interval(TICK));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let now = || start.elapsed().as_secs_f64();
    loop {
        if run.uncommitted.len() < MAX_UNCOMMITTED {
            for index in run.scheduler.starts(now()) {
                let (copy, source) = (run.copy(index), snapshot.pod(run.scheduler.get(index).source).volume);
                pulls.push(async move { (index, store.peers.pull(copy.to, copy.block, copy.len, source).await) });
            }
        }
        while commits.len() < COMMITS_AT_ONCE
            && let Some((indices, copies)) = run.next_batch(commits.is_empty())
        {
            commits.push(async move { (indices, commit(store, copies).await) });
        }
        if pulls.is_empty() && commits.is_empty() && run.uncommitted.is_empty() {
            break;
        }
        tokio::select! {
            biased;
            _ = ticks.tick() => {
                run.scheduler.tick(now());
                run.due = run.uncommitted.len();
                report(run.tally(now()));
            }
            Some((indices, settled)) = commits.next() => {
                let stages = run.open.len();
                indices.into_iter().zip(settled?).for_each(|(index, settled)| run.committed(index, settled));
                if run.open.len() < stages {
                    report(run.tally(now()));
                }
            }
            Some((index, result)) = pulls.next() => run.pulled(index, result, now()),
        }
    }
    for &(block, volume) in &run.bad_copies {
        mend(&store.catalog, &store.peers, block, volume).await;
    }
    Ok(run.tally(now()).clone())
}

impl Run<'_> {
    fn copy(&self, index: MoveIndex) -> NewCopy {
        let (step, volume) = (self.scheduler.get(index), |pod| self.snapshot.pod(pod).volume);
        let (block, len) = (self.snapshot.blocks[step.block as usize].id, self.lens[step.block as usize]);
        NewCopy { block, len, to: volume(step.to), from: step.from.map(volume), receipt: None }
    }

    fn pulled(&mut self, index: MoveIndex, result: Result<Pulled, Fault>, now: f64) {
        let (step, copy) = (self.scheduler.get(index), self.copy(index));
        match result {
            Ok(Pulled { receipt, fetched }) => {
                self.scheduler.succeeded(index, now);
                self.tally.bytes_moved += if fetched { step.size.into() } else { 0 };
                self.queue(index, NewCopy { receipt: Some(receipt.epoch), ..copy });
            }
            Err(fault) => {
                let (source, to) = (self.snapshot.pod(step.source), self.snapshot.pod(step.to).ordinal);
                tracing::debug!(block = %copy.block, source = source.ordinal, to, %fault, "a pull failed");
                if matches!(&fault, Fault::Source(fault) if fault.is_bad_copy()) && (self.parks || !source.leaving) {
                    self.bad_copies.push((copy.block, source.volume));
                }
                if !self.scheduler.failed(index, matches!(fault, Fault::Source(_)), now) {
                    self.tally.last_failure =
                        Some(format!("block {} from pod {} to pod {to}: {fault}", copy.block, source.ordinal));
                    // The commit will find out whether it was only deleted meanwhile.
                    self.queue(index, copy);
                }
            }
        }
    }

    fn queue(&mut self, index: MoveIndex, copy: NewCopy) {
        self.uncommitted.push_back((index, copy));
        let unpulled = self.unpulled.entry(self.scheduler.get(index).stage).or_insert(1);
        *unpulled -= 1;
        if *unpulled == 0 {
            self.due = self.uncommitted.len();
        }
    }

    /// A commit costs etcd as much as a block costs its agents, so copies wait for company unless a pod waits for them.
    fn next_batch(&mut self, is_idle: bool) -> Option<(Vec<MoveIndex>, Vec<NewCopy>)> {
        let len = self.uncommitted.len().min(BATCH);
        (len == BATCH || (is_idle && self.due > 0)).then(|| {
            self.due = self.due.saturating_sub(len);
            self.uncommitted.drain(..len).unzip()
        })
    }

    fn committed(&mut self, index: MoveIndex, settled: bool) {
        let stage = self.scheduler.get(index).stage;
        if !settled {
            self.tally.failures += 1;
        } else if let Some(open @ 2..) = self.open.get_mut(&stage) {
            *open -= 1;
        } else {
            self.open.remove(&stage);
        }
    }

    fn tally(&mut self, now: f64) -> &Tally {
        (self.tally.bytes_left, self.tally.seconds_left) = self.scheduler.left(now);
        self.tally.receivers = self.scheduler.backlogs(now);
        self.tally.open_stage = self.open.keys().next().copied();
        &self.tally
    }
}
