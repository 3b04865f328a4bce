//! Estimates each way to reach the wanted size, and takes the cheapest.
//!
//! Every way sends data only to pods that stay to the end, so all move the same bytes. They differ
//! in when pods go, and so in which pods are left to read from. A deadline leaves one safe way.

use std::fmt;
use std::time::Duration;

use super::forecast::{End, Forecast};
use super::moves::Band;
use super::policy::{PlacementPolicy, Release};
use super::refusal::DoesNotFit;
use super::snapshot::{Plan, PodIndex, Snapshot};
use crate::model::{Bottleneck, Fit, Limit, Rate, Sample, seconds};

/// Costs closer than this are equal for all that an estimate can tell, and the faster way wins.
pub(super) const TIE: f64 = 1.03;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Strategy {
    AllAtOnce,
    RollingRelease,
    /// So many pods a step, with rolling release in each. A step starts when the last has ended.
    Steps(u16),
    /// Blocks with the fewest copies on staying pods move first, and pods go when empty.
    Protective,
    /// The same order, but pods go once each block has so many.
    EarlyRelease(u16),
    /// Pods go and their volumes stay.
    Park,
    /// Pods serve as soon as they have started, and what was written for them follows.
    Reintegrate,
}

/// What the spec says about every plan.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct RescaleOptions {
    pub max_step: Option<Duration>,
    pub throttle: Option<Rate>,
    pub policy: PlacementPolicy,
    /// The copies on staying pods with which the others may go, if that is fewer than all.
    pub keep: Option<u16>,
    /// How long leaving pods have.
    pub deadline: Option<Duration>,
}

/// What to do about the fill when no pod leaves and no copy is missing.
#[derive(Clone, Copy, Debug)]
pub enum FillGoal {
    AsItIs,
    Even,
    Within(Band),
}

impl Strategy {
    /// The copies with which pods go, if that is before they are empty.
    pub fn early(self) -> Option<u16> {
        if let Self::EarlyRelease(copies) = self { Some(copies) } else { None }
    }
}

impl fmt::Display for Strategy {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AllAtOnce => out.write_str("all at once"),
            Self::RollingRelease => out.write_str("rolling release"),
            Self::Steps(1) => out.write_str("one pod a step"),
            Self::Steps(pods) => write!(out, "{pods} pods a step"),
            Self::Protective => out.write_str("least protected data first"),
            Self::EarlyRelease(1) => out.write_str("early release with one copy"),
            Self::EarlyRelease(copies) => write!(out, "early release with {copies} copies"),
            Self::Park => out.write_str("parking"),
            Self::Reintegrate => out.write_str("waking"),
        }
    }
}

#[derive(Clone, Debug)]
pub struct StrategyEstimate {
    pub strategy: Strategy,
    pub estimate: Duration,
    /// Until the last leaving pod may go.
    pub release: Duration,
    /// If it makes one copy after another: when each block has its first on staying pods, its second and so on.
    pub copies_after: Vec<Duration>,
    pub steps: usize,
    pub longest_step: Duration,
    /// Of all pods, staying and leaving, until it ends.
    pub pod_seconds: f64,
    pub within_limit: bool,
    /// The busiest pods' seconds at their probed rates, in all steps and in the first.
    pub work: f64,
    pub first_work: f64,
    pub limit: Limit,
    pub busiest: PodIndex,
    pub fit: Fit,
}

#[derive(Clone, Debug)]
pub struct Choice {
    pub plan: Plan,
    pub chosen: StrategyEstimate,
    pub alternatives: Vec<StrategyEstimate>,
}

/// The evening out that follows a drain or a repair, before the store is at rest.
#[derive(Clone, Copy, Debug, Default)]
pub struct FollowUp {
    pub bytes: u64,
    pub estimate: Duration,
    pub work: f64,
    pub limit: Limit,
}

impl FollowUp {
    /// Nothing if the plan is itself the one that evens out.
    pub fn of(snapshot: &Snapshot, plan: &Plan, history: &[Sample], options: RescaleOptions) -> Self {
        if plan.empty_after.is_empty() && plan.moves.first().is_none_or(|step| step.stage > 0) {
            return Self::default();
        }
        match choose(&snapshot.after(plan).without_leaving(), FillGoal::Even, history, options) {
            Ok(Choice { plan, chosen, .. }) if !plan.moves.is_empty() => {
                Self { bytes: plan.bytes(), estimate: chosen.estimate, work: chosen.work, limit: chosen.limit }
            }
            _ => Self::default(),
        }
    }
}

struct Estimator<'a> {
    snapshot: &'a Snapshot,
    history: &'a [Sample],
    options: RescaleOptions,
}

/// Drains the leaving pods if there are any, else restores missing copies, else levels the fill.
/// Growing in one step is always fastest, so that has no alternatives.
pub fn choose(
    snapshot: &Snapshot,
    level: FillGoal,
    history: &[Sample],
    options: RescaleOptions,
) -> Result<Choice, DoesNotFit> {
    let estimator = Estimator { snapshot, history, options };
    let is_drain = !snapshot.leaving().is_empty();
    let mut plan = Plan::drain(snapshot, Release::Together)?;
    if is_drain {
        let safe = options.deadline.and_then(|_| estimator.keeping(snapshot.copies as u16));
        let safe = safe.unwrap_or_else(|| estimator.cheapest(plan));
        return Ok(match options.keep.and_then(|keep| estimator.keeping(keep)) {
            Some(early) => estimator.better(safe, early),
            None => safe,
        });
    }
    if plan.moves.is_empty() {
        plan = match level {
            FillGoal::AsItIs => plan,
            FillGoal::Even => {
                options.policy.plan(snapshot, Release::Together).unwrap_or_else(|| Plan::even_out(snapshot))
            }
            FillGoal::Within(band) => Plan::balance(snapshot, band),
        };
    }
    Ok(estimator.all_at_once(plan))
}

/// The estimate of a plan that is made in one step.
pub(super) fn estimate(
    snapshot: &Snapshot,
    plan: Plan,
    strategy: Strategy,
    history: &[Sample],
    options: RescaleOptions,
) -> Choice {
    let chosen = Estimator { snapshot, history, options }.way(strategy, &Forecast::new(snapshot, &plan).steps(1));
    Choice { plan, chosen, alternatives: Vec::new() }
}

impl Estimator<'_> {
    fn all_at_once(&self, plan: Plan) -> Choice {
        estimate(self.snapshot, plan, Strategy::AllAtOnce, self.history, self.options)
    }

    /// Of the ways in which a pod goes only when it is empty.
    fn cheapest(&self, together: Plan) -> Choice {
        let snapshot = self.snapshot;
        let policy = self.options.policy;
        let leaving = self.snapshot.leaving().len();
        let together = self.all_at_once(policy.plan(snapshot, Release::Together).unwrap_or(together));
        // In a nearly full store one order may fit where another does not.
        let rolling =
            || policy.plan(snapshot, Release::Rolling).or_else(|| Plan::drain(snapshot, Release::Rolling).ok());
        let Some(rolling) = (leaving > 1).then(rolling).flatten() else { return together };
        let forecast = Forecast::new(snapshot, &rolling);
        let mut sizes: Vec<_> = (2..=leaving).map(|steps| leaving.div_ceil(steps)).collect();
        sizes.dedup();
        let in_steps = |pods| self.way(Strategy::Steps(pods as u16), &forecast.steps(pods));
        // More steps only add fixed costs, so the largest that is short enough is the one to consider.
        let smaller = sizes.into_iter().map(in_steps).find(|way| way.within_limit).unwrap_or_else(|| in_steps(1));
        let mut ways = vec![together.chosen, self.way(Strategy::RollingRelease, &forecast.steps(leaving)), smaller];

        let allowed = || (0..ways.len()).filter(|&way| ways[way].within_limit);
        let least = allowed().map(|way| ways[way].pod_seconds).fold(f64::INFINITY, f64::min);
        let cheapest =
            allowed().filter(|&way| ways[way].pod_seconds <= least * TIE).min_by_key(|&way| ways[way].estimate);
        let chosen = ways.remove(cheapest.unwrap_or(ways.len() - 1));
        let plan = if chosen.strategy == Strategy::AllAtOnce { together.plan } else { rolling };
        Choice { plan, chosen, alternatives: ways }
    }

    fn keeping(&self, copies: u16) -> Option<Choice> {
        let plan = Plan::drain(self.snapshot, Release::Keeping(copies)).ok()?;
        let is_early = usize::from(copies) < self.snapshot.copies;
        // A receiver ends one stage before it starts the next, so their times add up.
        let mut stages = Forecast::new(self.snapshot, &plan).steps(1).concat();
        let busiest = stages.iter().copied().max_by(|a, b| a.seconds.total_cmp(&b.seconds))?;
        let mut elapsed = 0.0;
        for end in &mut stages {
            elapsed += end.seconds;
            *end = End { seconds: elapsed, ..busiest };
        }
        let strategy = if is_early { Strategy::EarlyRelease(copies) } else { Strategy::Protective };
        Some(Choice { plan, chosen: self.way(strategy, &[stages]), alternatives: Vec::new() })
    }

    /// Redundancy is given up only for a saving in pod-seconds, or for a deadline that the safe way would miss.
    fn better(&self, safe: Choice, early: Choice) -> Choice {
        let slow = &safe.chosen;
        let fast = &early.chosen;
        let saves = match self.options.deadline {
            Some(deadline) => slow.release > deadline && fast.release < slow.release,
            None => fast.pod_seconds * TIE < slow.pod_seconds && (fast.within_limit || !slow.within_limit),
        };
        let (mut better, other) = if saves { (early, safe) } else { (safe, early) };
        better.alternatives.extend([other.chosen].into_iter().chain(other.alternatives));
        better
    }

    fn way(&self, strategy: Strategy, steps: &[Vec<End>]) -> StrategyEstimate {
        let ends: Vec<_> = steps.iter().map(|stages| stages.last().copied().unwrap_or_default()).collect();
        let End { seconds: most, mut limit, pod } =
            ends.iter().copied().max_by(|a, b| a.seconds.total_cmp(&b.seconds)).unwrap_or_default();
        let on_network = matches!(limit.bottleneck, Bottleneck::ReceiverNetwork | Bottleneck::SenderNetwork);
        if on_network
            && self.options.throttle.is_some()
            && self.snapshot.pod(pod).rates.network == self.options.throttle
        {
            limit.bottleneck = Bottleneck::BandwidthLimit;
        }
        let fit = Fit::learn(self.history, limit).for_blocks(self.snapshot.blocks.len());
        let mut elapsed = 0.0;
        let mut released = 0.0;
        for (stages, end) in steps.iter().zip(&ends) {
            released += stages.iter().map(|stage| elapsed + fit.step(stage.seconds)).sum::<f64>();
            elapsed += fit.step(end.seconds);
        }
        let copies_after: Vec<_> = match strategy {
            Strategy::Protective | Strategy::EarlyRelease(_) => {
                steps.concat().iter().map(|stage| seconds(fit.step(stage.seconds))).collect()
            }
            _ => Vec::new(),
        };
        let release = strategy.early().map_or(seconds(elapsed), |copies| copies_after[usize::from(copies) - 1]);
        let leaving = self.snapshot.leaving().len();
        if !matches!(strategy, Strategy::RollingRelease | Strategy::Steps(_)) {
            released = leaving as f64 * release.as_secs_f64();
        }
        let pod_seconds = (self.snapshot.pods.len() - leaving) as f64 * elapsed + released;
        let longest_step = seconds(fit.step(most));
        StrategyEstimate {
            strategy,
            estimate: seconds(elapsed),
            release,
            copies_after,
            steps: steps.len(),
            longest_step,
            pod_seconds,
            within_limit: self.options.max_step.is_none_or(|limit| longest_step <= limit),
            work: ends.iter().map(|end| end.seconds).sum(),
            first_work: ends.first().map_or(0.0, |end| end.seconds),
            limit,
            busiest: pod,
            fit,
        }
    }
}
