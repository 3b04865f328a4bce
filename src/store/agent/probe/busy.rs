//! How busy a pod's processors are while nothing moves. The estimate gives moves only the rest.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;

use crate::host::{ProcessorUsage, is_simulated};
use crate::model::Busy;
use crate::store::rpc::MOVED;

const SAMPLE_TIME: Duration = Duration::from_secs(1);
const SAMPLES: usize = 12;
/// Low, since the start of pods fills a machine for some seconds just before a grow is estimated.
const RANK: f64 = 0.25;

#[derive(Default)]
pub struct BusyWatch(Mutex<VecDeque<Busy>>);

impl BusyWatch {
    /// It never returns.
    pub async fn run(&self) {
        if is_simulated() {
            return std::future::pending().await;
        }
        let moved = || MOVED.sent.get() + MOVED.received.get();
        loop {
            let moved_before = moved();
            let usage = ProcessorUsage::start();
            tokio::time::sleep(SAMPLE_TIME).await;
            if moved() == moved_before {
                self.note(Busy { pod: usage.own_share(), machine: usage.machine_share() });
            }
        }
    }

    fn note(&self, sample: Busy) {
        let mut samples = self.0.lock();
        if samples.len() == SAMPLES {
            samples.pop_front();
        }
        samples.push_back(sample);
    }

    /// `None` while the agent has seen little but its own start.
    pub fn lately(&self) -> Option<Busy> {
        let mut samples = self.0.lock();
        (samples.len() == SAMPLES).then(|| Busy::quantile(samples.make_contiguous(), RANK))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steady_work_counts_and_a_burst_does_not() {
        let watch = BusyWatch::default();
        let after = |seconds, share| {
            (0..seconds).for_each(|_| watch.note(Busy { pod: 0.0, machine: share }));
            watch.lately().map(|busy| busy.machine)
        };
        assert_eq!(after(4, 1.0), None);
        assert_eq!(after(8, 0.1), Some(0.1));
        assert_eq!(after(6, 0.9), Some(0.1));
        assert_eq!(after(6, 0.9), Some(0.9));
    }
}
