//! Estimates each way to reach the wanted size, and takes the cheapest.
//!
//! Every way sends data only to pods that stay to the end, so all move the same bytes. They differ
//! in when pods go, and so in which pods are left to read from.

use std::fmt;
use std::time::Duration;

use super::forecast::{End, Forecast};
use super::{DoesNotFit, Plan, PodIndex, Release, Snapshot};
use crate::model::{Bottleneck, Fit, Rate, Sample, seconds};

/// Costs closer than this are equal for all that an estimate can tell, and the faster way wins.
const TIE: f64 = 1.03;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Strategy {
    AllAtOnce,
    RollingRelease,
    /// So many pods a step, with rolling release in each. A step starts when the last has ended.
    Steps(u16),
}

impl fmt::Display for Strategy {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AllAtOnce => out.write_str("all at once"),
            Self::RollingRelease => out.write_str("rolling release"),
            Self::Steps(1) => out.write_str("one pod a step"),
            Self::Steps(pods) => write!(out, "{pods} pods a step"),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Way {
    pub strategy: Strategy,
    pub estimate: Duration,
    pub steps: usize,
    pub longest_step: Duration,
    /// Of all pods, staying and leaving, until it ends.
    pub pod_seconds: f64,
    pub within_limit: bool,
    /// The busiest pods' seconds at their probed rates, in all steps and in the first.
    pub work: f64,
    pub first_work: f64,
    pub bottleneck: Bottleneck,
    pub busiest: PodIndex,
    pub fit: Fit,
}

#[derive(Clone, Debug)]
pub struct Choice {
    pub plan: Plan,
    pub chosen: Way,
    pub alternatives: Vec<Way>,
}

struct Estimator<'a> {
    snapshot: &'a Snapshot,
    history: &'a [Sample],
    max_step: Option<Duration>,
    throttle: Option<Rate>,
}

/// Drains the leaving pods if there are any, else restores missing copies, else evens out the fill
/// if `even_out` is set. Growing in one step is always fastest, so that has no alternatives.
pub fn choose(
    snapshot: &Snapshot,
    even_out: bool,
    history: &[Sample],
    max_step: Option<Duration>,
    throttle: Option<Rate>,
) -> Result<Choice, DoesNotFit> {
    let estimator = Estimator { snapshot, history, max_step, throttle };
    let leaving = snapshot.leaving().len();
    let mut together = Plan::drain(snapshot, Release::Together)?;
    if even_out && leaving == 0 && together.moves.is_empty() {
        together = Plan::even_out(snapshot);
    }
    let all_at_once = estimator.way(Strategy::AllAtOnce, &Forecast::new(snapshot, &together).steps(1));
    // In a nearly full store one order may fit where another does not.
    let Some(rolling) = (leaving > 1).then(|| Plan::drain(snapshot, Release::Rolling).ok()).flatten() else {
        return Ok(Choice { plan: together, chosen: all_at_once, alternatives: Vec::new() });
    };
    let forecast = Forecast::new(snapshot, &rolling);
    let mut sizes: Vec<_> = (2..=leaving).map(|steps| leaving.div_ceil(steps)).collect();
    sizes.dedup();
    let in_steps = |pods| estimator.way(Strategy::Steps(pods as u16), &forecast.steps(pods));
    // More steps only add fixed costs, so the largest that is short enough is the one to consider.
    let smaller = sizes.into_iter().map(in_steps).find(|way| way.within_limit).unwrap_or_else(|| in_steps(1));
    let mut ways = vec![all_at_once, estimator.way(Strategy::RollingRelease, &forecast.steps(leaving)), smaller];

    let allowed = || (0..ways.len()).filter(|&way| ways[way].within_limit);
    let least = allowed().map(|way| ways[way].pod_seconds).fold(f64::INFINITY, f64::min);
    let cheapest = allowed().filter(|&way| ways[way].pod_seconds <= least * TIE).min_by_key(|&way| ways[way].estimate);
    let chosen = ways.remove(cheapest.unwrap_or(ways.len() - 1));
    Ok(Choice {
        plan: if chosen.strategy == Strategy::AllAtOnce { together } else { rolling },
        chosen,
        alternatives: ways,
    })
}

impl Estimator<'_> {
    fn way(&self, strategy: Strategy, steps: &[Vec<End>]) -> Way {
        let ends: Vec<_> = steps.iter().map(|stages| stages.last().copied().unwrap_or_default()).collect();
        let End { seconds: most, mut bottleneck, pod } =
            ends.iter().copied().max_by(|a, b| a.seconds.total_cmp(&b.seconds)).unwrap_or_default();
        let on_network = matches!(bottleneck, Bottleneck::ReceiverNetwork | Bottleneck::SenderNetwork);
        if on_network && self.throttle.is_some() && self.snapshot.pod(pod).rates.network == self.throttle {
            bottleneck = Bottleneck::BandwidthLimit;
        }
        let fit = Fit::learn(self.history, bottleneck);
        let (mut elapsed, mut released) = (0.0, 0.0);
        for (stages, end) in steps.iter().zip(&ends) {
            released += stages.iter().map(|stage| elapsed + fit.step(stage.seconds)).sum::<f64>();
            elapsed += fit.step(end.seconds);
        }
        let pods = self.snapshot.pods.len();
        let pod_seconds = match strategy {
            Strategy::AllAtOnce => pods as f64 * elapsed,
            _ => (pods - self.snapshot.leaving().len()) as f64 * elapsed + released,
        };
        let longest_step = seconds(fit.step(most));
        Way {
            strategy,
            estimate: seconds(elapsed),
            steps: steps.len(),
            longest_step,
            pod_seconds,
            within_limit: self.max_step.is_none_or(|limit| longest_step <= limit),
            work: ends.iter().map(|end| end.seconds).sum(),
            first_work: ends.first().map_or(0.0, |end| end.seconds),
            bottleneck,
            busiest: pod,
            fit,
        }
    }
}
