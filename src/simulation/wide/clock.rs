//! Timers finer than the runtime's, which count in milliseconds. A piece crosses a wide link in a tenth of one.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::Instant;

const STEP: Duration = Duration::from_micros(10);

pub struct Clock {
    start: Instant,
    /// By the number of the step that ends the wait.
    waiting: Mutex<BTreeMap<u64, Vec<oneshot::Sender<()>>>>,
}

impl Clock {
    /// The runtime to make a clock in. It runs every task that is ready before it lets time pass.
    pub fn runtime() -> tokio::runtime::Runtime {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        builder.enable_time().start_paused(true).event_interval(u32::MAX).build().unwrap()
    }

    pub fn new() -> Self {
        Self { start: Instant::now(), waiting: Mutex::default() }
    }

    fn step_of(&self, time: Instant) -> u64 {
        ((time - self.start).as_nanos() as u64).div_ceil(STEP.as_nanos() as u64)
    }

    pub async fn sleep_until(&self, time: Instant) {
        let (wake, woken) = oneshot::channel();
        self.waiting.lock().entry(self.step_of(time)).or_default().push(wake);
        let _ = woken.await;
    }

    /// Lets time pass until the task has ended, or `limit` has.
    pub async fn run<T>(&self, task: JoinHandle<T>, limit: Duration) -> Option<T> {
        let end = Instant::now() + limit;
        while !task.is_finished() {
            if Instant::now() >= end {
                return None;
            }
            let next = self.step_of(Instant::now() + STEP);
            let due: Vec<_> = self.waiting.lock().extract_if(..=next, |_, _| true).collect();
            // They run when this task yields, which is after the clock has advanced.
            for wake in due.into_iter().flat_map(|(_, wakes)| wakes) {
                let _ = wake.send(());
            }
            tokio::time::advance(STEP).await;
        }
        Some(task.await.unwrap())
    }
}
