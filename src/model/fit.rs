//! Corrects estimates by how earlier ones turned out.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::hardware::Bottleneck;
use super::limit::{Limit, Overhead};
use super::units::seconds;

/// Until there is a rescale to learn from: fencing, planning, the last commit and the gate.
const FIRST_FIXED_COST: f64 = 0.15;
/// The seconds that planning and the gate take for each block of the store, as `benches/size` finds them.
const FIXED_COST_PER_BLOCK: f64 = 5e-6;
const FIRST_SPREAD: f64 = 0.25;
const LEAST_SPREAD: f64 = 0.03;
/// The range reaches so many times as far as the mean of past errors. About half of all errors exceed their mean.
const MARGIN: f64 = 2.0;
/// Each rescale counts this much of the one after it.
const DECAY: f64 = 0.5;
/// Trust in the probe, as the seconds of a rescale that agreed with it. A rescale much shorter than
/// this says little about rates.
const PROBE_WEIGHT: f64 = 1.0;

/// One finished rescale, in seconds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Sample {
    pub bottleneck: Bottleneck,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub overhead: Option<Overhead>,
    /// The busiest pod's work at its probed rates.
    pub work: f64,
    /// The time that blocks were moving.
    pub moving: f64,
    /// The rest of the time, per step.
    pub fixed: f64,
    pub estimate: f64,
    pub actual: f64,
}

impl Sample {
    /// The least spread with which the estimate's range would have held the actual time.
    fn error(&self) -> f64 {
        let ratio = self.actual.max(1e-3) / self.estimate.max(1e-3);
        ratio.max(1.0 / ratio) - 1.0
    }
}

/// A step takes `fixed_cost` plus `slowdown` times its busiest pod's work.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Fit {
    pub fixed_cost: Duration,
    pub slowdown: f64,
    /// The share by which the estimate may well be off.
    pub spread: f64,
}

impl Fit {
    /// `history` is oldest first. Rates are refitted only from rescales that waited for the same
    /// kind of thing: one held back by a throttle says nothing about the devices.
    pub fn learn(history: &[Sample], limit: impl Into<Limit>) -> Self {
        let limit = limit.into();
        let is_alike =
            |sample: &&Sample| limit.is_like(Limit { bottleneck: sample.bottleneck, overhead: sample.overhead });
        let alike: Vec<_> = history.iter().filter(is_alike).copied().collect();
        let weighted = |samples: &[Sample], value: &dyn Fn(&Sample) -> f64| {
            samples.iter().fold(0.0, |sum, sample| sum * DECAY + value(sample))
        };

        let weight = |sample: &Sample| if sample.work > 0.0 { sample.moving } else { 0.0 };
        let ln_slowdowns =
            weighted(&alike, &|sample| weight(sample) * (sample.moving.max(1e-9) / sample.work.max(1e-9)).ln());
        let errors = weighted(&alike, &|sample| MARGIN * sample.error());
        let first = DECAY.powi(alike.len() as i32);
        // The median, because one rescale that waited for a restarting pod must not set it.
        let mut fixed: Vec<_> = history.iter().rev().take(5).map(|sample| sample.fixed).collect();
        fixed.sort_by(f64::total_cmp);
        Self {
            fixed_cost: seconds(fixed.get(fixed.len().saturating_sub(1) / 2).copied().unwrap_or(FIRST_FIXED_COST)),
            slowdown: (ln_slowdowns / (weighted(&alike, &weight) + PROBE_WEIGHT * first)).exp(),
            spread: ((errors + FIRST_SPREAD * first) / (weighted(&alike, &|_| 1.0) + first)).max(LEAST_SPREAD),
        }
    }

    /// Allows for planning and for the gate in a store of so many blocks, even if earlier rescales were of a smaller one.
    pub fn for_blocks(self, blocks: usize) -> Self {
        Self { fixed_cost: self.fixed_cost.max(seconds(FIXED_COST_PER_BLOCK * blocks as f64)), ..self }
    }

    pub fn step(&self, work: f64) -> f64 {
        self.fixed_cost.as_secs_f64() + self.slowdown * work
    }

    /// Where the actual time is likely to fall.
    pub fn range(&self, estimate: Duration) -> (Duration, Duration) {
        let estimate = estimate.as_secs_f64();
        (seconds(estimate / (1.0 + self.spread)), seconds(estimate * (1.0 + self.spread)))
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::model::hardware::Bottleneck;

    const NETWORK: Bottleneck = Bottleneck::ReceiverNetwork;

    /// Rescales on hardware that is `slowdown` times slower than its probe, with 2 s of fixed cost.
    fn history(works: &[f64], slowdown: f64) -> Vec<Sample> {
        works.iter().fold(Vec::new(), |mut history, &work| {
            let estimate = Fit::learn(&history, NETWORK).step(work);
            let moving = work * slowdown;
            history.push(Sample {
                bottleneck: NETWORK,
                overhead: None,
                work,
                moving,
                fixed: 2.0,
                estimate,
                actual: moving + 2.0,
            });
            history
        })
    }

    #[test]
    fn one_rescale_corrects_the_next_estimate() {
        let fit = Fit::learn(&history(&[100.0], 1.5), NETWORK);
        assert!((fit.step(40.0) - 62.0).abs() < 0.3, "{fit:?}");
    }

    #[test]
    fn the_range_widens_after_a_miss_and_narrows_after_hits() {
        let spread = |works: &[f64]| Fit::learn(&history(works, 2.0), NETWORK).spread;
        assert!(spread(&[100.0]) > 2.0 * spread(&[]));
        assert_eq!(spread(&[100.0; 8]), LEAST_SPREAD);
    }

    #[test]
    fn the_range_holds_most_rescales_whose_speed_varies_at_random() {
        let mut random = StdRng::seed_from_u64(1);
        let mut past = Vec::new();
        let mut within = 0;
        for _ in 0..500 {
            let fit = Fit::learn(&past[past.len().saturating_sub(20)..], NETWORK);
            let estimate = fit.step(100.0);
            let sample = Sample { estimate, ..history(&[100.0], random.random_range(1.0..1.4))[0] };
            let (low, high) = fit.range(seconds(estimate));
            within += usize::from((low..=high).contains(&seconds(sample.actual)));
            past.push(sample);
        }
        assert!(within >= 400, "{within} of 500");
    }

    #[test]
    fn a_brief_rescale_barely_moves_the_rates() {
        assert!(
            Fit::learn(
                &history(&[100.0, 0.001], 1.0).into_iter().chain(history(&[0.001], 30.0)).collect::<Vec<_>>(),
                NETWORK
            )
            .slowdown
                < 1.01
        );
    }

    #[test]
    fn a_slow_network_says_nothing_about_devices() {
        let fit = Fit::learn(&history(&[100.0], 2.0), Bottleneck::SharedDevices);
        assert_eq!((fit.slowdown, fit.fixed_cost), (1.0, Duration::from_secs(2)));
    }
}
