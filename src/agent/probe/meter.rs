//! Says how long a probe runs, and what rate it found.

use std::time::{Duration, Instant};

use crate::model::Rate;

const LONGEST: Duration = Duration::from_millis(500);
/// A probe may end sooner with so many bytes, which are far more than any shaper lets through in a burst.
pub const ENOUGH_BYTES: u64 = 48 << 20;

pub struct Meter {
    start: Instant,
    enough: (u64, Duration),
    /// When each step ended, and the bytes up to then.
    steps: Vec<(Duration, u64)>,
}

impl Meter {
    /// It ends early once it has counted `bytes` and has run for `time`.
    pub fn new(bytes: u64, time: Duration) -> Self {
        Self { start: Instant::now(), enough: (bytes, time), steps: Vec::new() }
    }

    pub fn bytes(&self) -> u64 {
        self.steps.last().map_or(0, |step| step.1)
    }

    pub fn is_running(&self) -> bool {
        let elapsed = self.start.elapsed();
        let has_enough = self.bytes() >= self.enough.0 && elapsed >= self.enough.1;
        !has_enough && (elapsed < LONGEST || self.steps.len() < 3)
    }

    pub fn count(&mut self, bytes: u64) {
        self.steps.push((self.start.elapsed(), self.bytes() + bytes));
    }

    /// The first quarter of the time does not count: shapers and caches let a burst through, and a window has to open.
    pub fn rate(&self) -> Option<Rate> {
        let last = self.steps.last()?;
        let first = self.steps[self.steps.partition_point(|step| step.0 < last.0 / 4).min(self.steps.len() / 2)];
        Rate::new((last.1 - first.1) as f64 / (last.0 - first.0).as_secs_f64())
    }
}
