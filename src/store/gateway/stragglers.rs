//! Works around a pod that has frozen, long before its lease runs out.
//!
//! A *straggler* is a volume whose answer is far later than is usual for a call of that kind and size. "Usual" is
//! learnt as TCP learns its retransmission timeout (RFC 6298), so a narrow link or a busy store makes no stragglers.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use crate::host::VolumeId;
use crate::store::fault::Fault;

/// No answer is overdue sooner. A request that waits this long for one pod still ends within a second.
const LEAST_WAIT: Duration = Duration::from_millis(500);
/// A straggler is avoided for this long, and then tried again. By then a frozen agent has lost its lease.
const AVOID_FOR: Duration = Duration::from_secs(10);
/// Calls with fewer bytes than this all take about as long.
const SMALLEST_CLASS: usize = 16 << 10;

/// The calls whose times are compared with each other.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Class {
    is_write: bool,
    log_bytes: u32,
}

impl Class {
    fn of(is_write: bool, bytes: usize) -> Self {
        Self { is_write, log_bytes: bytes.max(SMALLEST_CLASS).ilog2() }
    }
}

struct UsualTime {
    mean: Duration,
    deviation: Duration,
}

impl UsualTime {
    fn learn(&mut self, time: Duration) {
        self.deviation = (3 * self.deviation + self.mean.abs_diff(time)) / 4;
        self.mean = (7 * self.mean + time) / 8;
    }
}

pub type Answers<T> = Vec<(VolumeId, Result<T, Fault>)>;

pub struct Stragglers {
    /// Its answers cross no network, so they say nothing about how long the others should take.
    local: VolumeId,
    usual: Mutex<BTreeMap<Class, UsualTime>>,
    /// With when each was last found late.
    late: Mutex<BTreeMap<VolumeId, Instant>>,
}

impl Stragglers {
    pub fn new(local: VolumeId) -> Self {
        Self { local, usual: Mutex::default(), late: Mutex::default() }
    }

    /// The volumes to use only if no others will do.
    pub fn current(&self) -> BTreeSet<VolumeId> {
        let mut late = self.late.lock();
        late.retain(|_, since| since.elapsed() < AVOID_FOR);
        late.keys().copied().collect()
    }

    /// Reads from the first volume that answers well, and adds the failures before that to `faults`.
    /// The next volume is asked when one fails or is overdue. An overdue one may still be the first to answer.
    pub async fn read_any<T, F: Future<Output = Result<T, Fault>>>(
        &self,
        mut volumes: Vec<VolumeId>,
        bytes: usize,
        faults: &mut Vec<(VolumeId, Fault)>,
        read: impl Fn(VolumeId) -> F,
    ) -> Option<T> {
        let class = Class::of(false, bytes);
        let avoided = self.current();
        volumes.sort_by_key(|volume| avoided.contains(volume));
        let mut unasked = volumes.into_iter();
        let mut unanswered = Vec::new();
        let mut calls = FuturesUnordered::new();
        loop {
            if let Some(volume) = unasked.next() {
                unanswered.push(volume);
                calls.push(self.timed(class, volume, read(volume)));
            }
            let may_hedge = unasked.len() > 0;
            let Some(next) = self.unless_overdue(may_hedge, class, calls.next()).await else { continue };
            match next? {
                (volume, Ok(answer)) => {
                    let overtaken = unanswered.into_iter().take_while(|earlier| *earlier != volume);
                    overtaken.for_each(|earlier| self.note_late(earlier));
                    return Some(answer);
                }
                (volume, Err(fault)) => {
                    unanswered.retain(|other| *other != volume);
                    faults.push((volume, fault));
                }
            }
        }
    }

    /// Writes to all the volumes. It returns without the last answer once that is overdue, if it `may_leave` that volume.
    /// While several answers are missing it waits, since the cause is then more likely to be on our side.
    pub async fn write_all<T, F: Future<Output = Result<T, Fault>>>(
        &self,
        volumes: &[VolumeId],
        bytes: usize,
        may_leave: impl Fn(VolumeId) -> bool,
        write: impl Fn(VolumeId) -> F,
    ) -> Answers<T> {
        let class = Class::of(true, bytes);
        let mut calls: FuturesUnordered<_> =
            volumes.iter().map(|&volume| self.timed(class, volume, write(volume))).collect();
        let mut answers = Answers::new();
        let mut unanswered = volumes.to_vec();
        while !unanswered.is_empty() {
            let next = match self.unless_overdue(unanswered.len() == 1, class, calls.next()).await {
                Some(next) => next,
                // Asked only now, since it looks at every pod of the store.
                None if may_leave(unanswered[0]) => None,
                None => calls.next().await,
            };
            let Some((volume, answer)) = next else { break };
            unanswered.retain(|other| *other != volume);
            answers.push((volume, answer));
        }
        unanswered.into_iter().for_each(|volume| self.note_late(volume));
        answers
    }

    /// `None` if the wait `has_limit`, and the answer is overdue.
    async fn unless_overdue<T>(&self, has_limit: bool, class: Class, answer: impl Future<Output = T>) -> Option<T> {
        if !has_limit {
            return Some(answer.await);
        }
        let usual = self.usual.lock().get(&class).map_or(Duration::ZERO, |usual| usual.mean + 4 * usual.deviation);
        timeout(usual.max(LEAST_WAIT), answer).await.ok()
    }

    async fn timed<T>(
        &self,
        class: Class,
        volume: VolumeId,
        call: impl Future<Output = Result<T, Fault>>,
    ) -> (VolumeId, Result<T, Fault>) {
        let start = Instant::now();
        let answer = call.await;
        if answer.is_ok() && volume != self.local {
            let time = start.elapsed();
            let first = UsualTime { mean: time, deviation: time / 2 };
            self.usual.lock().entry(class).and_modify(|usual| usual.learn(time)).or_insert(first);
        }
        (volume, answer)
    }

    fn note_late(&self, volume: VolumeId) {
        tracing::debug!(%volume, "a volume is far slower than usual, and is avoided for a while");
        self.late.lock().insert(volume, Instant::now());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::Id;

    const VOLUMES: [VolumeId; 3] = [Id(0), Id(1), Id(2)];
    const FROZEN: u64 = 15_000;

    async fn answer_after(millis: [u64; 3], volume: VolumeId) -> Result<u64, Fault> {
        tokio::time::sleep(Duration::from_millis(millis[volume.0 as usize])).await;
        Ok(volume.0)
    }

    /// Which volume served it, and after how many milliseconds of the paused clock.
    async fn read(stragglers: &Stragglers, millis: [u64; 3]) -> (u64, u128) {
        let start = Instant::now();
        let call = |volume| answer_after(millis, volume);
        let served_by = stragglers.read_any(VOLUMES.into(), 100, &mut Vec::new(), call).await.unwrap();
        (served_by, start.elapsed().as_millis())
    }

    /// How many volumes were waited for.
    async fn write(stragglers: &Stragglers, may_leave_one: bool, millis: [u64; 3]) -> usize {
        stragglers.write_all(&VOLUMES, 100, |_| may_leave_one, |volume| answer_after(millis, volume)).await.len()
    }

    #[tokio::test(start_paused = true)]
    async fn one_read_waits_for_a_frozen_volume_and_the_next_ones_avoid_it_for_a_while() {
        let stragglers = Stragglers::new(Id(9));
        assert_eq!(read(&stragglers, [FROZEN, 2, 2]).await, (1, 502));
        assert_eq!(read(&stragglers, [FROZEN, 2, 2]).await, (1, 2));
        tokio::time::sleep(AVOID_FOR).await;
        assert_eq!(read(&stragglers, [2, 2, 2]).await, (0, 2));
    }

    #[tokio::test(start_paused = true)]
    async fn a_late_volume_still_serves_a_read_that_the_others_fail() {
        let stragglers = Stragglers::new(Id(9));
        let call =
            async |volume| if volume == Id(0) { answer_after([3000; 3], volume).await } else { Err(Fault::Missing) };
        let mut faults = Vec::new();
        assert_eq!(stragglers.read_any(VOLUMES.into(), 100, &mut faults, call).await, Some(0));
        assert_eq!(faults, [(Id(1), Fault::Missing), (Id(2), Fault::Missing)]);
        assert!(stragglers.current().is_empty());
    }

    #[tokio::test(start_paused = true)]
    async fn a_store_that_is_slow_throughout_has_no_stragglers() {
        let stragglers = Stragglers::new(Id(9));
        assert_eq!(read(&stragglers, [2000; 3]).await, (0, 2000));
        assert_eq!(read(&stragglers, [3000, 2, 2]).await, (0, 3000));
        assert_eq!(write(&stragglers, true, [2000, 3000, 5000]).await, 3);
        assert!(stragglers.current().is_empty());
    }

    #[tokio::test(start_paused = true)]
    async fn a_write_leaves_only_one_volume_and_only_if_it_may() {
        assert_eq!(write(&Stragglers::new(Id(9)), false, [2, 2, FROZEN]).await, 3);
        assert_eq!(write(&Stragglers::new(Id(9)), true, [2, FROZEN, FROZEN + 100]).await, 3);
        let stragglers = Stragglers::new(Id(9));
        assert_eq!(write(&stragglers, true, [2, FROZEN, 2]).await, 2);
        assert_eq!(stragglers.current(), [Id(1)].into());
    }
}
