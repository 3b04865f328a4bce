//! Says how long a probe runs, and what rate it found.

use std::time::{Duration, Instant};

use crate::model::Rate;

const LONGEST: Duration = Duration::from_millis(500);
/// A probe may end sooner with so many bytes, which are far more than any shaper lets through in a burst.
pub const ENOUGH_BYTES: u64 = 48 << 20;
/// A rate is steady if the last third of the time differs by less than this share from the third before it.
const STEADY: f64 = 0.04;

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

    /// Whether it should run on, since the rate still changes. New connections and buffers are slow at first.
    pub fn is_settling(&self) -> bool {
        self.start.elapsed() < LONGEST && !self.is_steady()
    }

    fn is_steady(&self) -> bool {
        let is_alike = |(earlier, later): (Rate, Rate)| (later.get() / earlier.get() - 1.0).abs() < STEADY;
        self.rate_in_thirds(1, 2).zip(self.rate_in_thirds(2, 3)).is_some_and(is_alike)
    }

    /// The first third of the time does not count: shapers and caches let a burst through, and a window has to open.
    pub fn rate(&self) -> Option<Rate> {
        self.rate_in_thirds(1, 3)
    }

    fn rate_in_thirds(&self, from: u32, to: u32) -> Option<Rate> {
        let end = self.steps.last()?.0;
        let step_at = |thirds| self.steps.partition_point(|step| step.0 < end * thirds / 3);
        // After a burst and a stall, all steps but the last may lie in the first third.
        let first = self.steps[step_at(from).min(self.steps.len() * from as usize / (from as usize + 1))];
        let last = self.steps[step_at(to)];
        Rate::new((last.1 - first.1) as f64 / (last.0 - first.0).as_secs_f64())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A step each millisecond, of so many bytes.
    fn meter(sizes: impl Iterator<Item = u64>) -> Meter {
        let mut meter = Meter::new(0, Duration::ZERO);
        for (millis, size) in (1..).zip(sizes) {
            meter.steps.push((Duration::from_millis(millis), meter.bytes() + size));
        }
        meter
    }

    #[test]
    fn a_slow_start_is_waited_out_and_does_not_count() {
        let ramp = |millis| meter((1..=millis).map(|step: u64| 10 * step.min(100)));
        assert!(!ramp(150).is_steady());
        assert!(ramp(300).is_steady());
        assert!((ramp(300).rate().unwrap().get() / 1e6 - 1.0).abs() < 0.001);
    }
}
