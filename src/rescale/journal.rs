//! What a leader must remember about rescales, kept in the catalog for its successor.

use std::collections::BTreeMap;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::hindrance::Hindrance;
use super::{Balanced, Order, Store};
use crate::catalog::{Catalog, Result};
use crate::model::{Bottleneck, Bound, Limit, Overhead, Sample, seconds};
use crate::plan::{Choice, Sequel, Snapshot, VolumeId, Way};

const SAMPLES: usize = 20;
const HISTORY: usize = 100;

/// A rescale: the way that was chosen, its estimate, and how it is going or went.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Report {
    /// Pods before.
    pub from: u32,
    /// Pods after.
    pub to: u32,
    /// The way that costs the fewest pod-seconds, of those that keep within maxStepDuration.
    pub strategy: String,
    /// How many steps it takes.
    pub steps: u32,
    /// False if no way keeps within maxStepDuration.
    pub within_max_step_duration: bool,
    /// The link or device that needs the most time. It sets the duration, unless overhead is set.
    pub bottleneck: Bottleneck,
    /// Set if processor time or the catalog's commits need more time than that, and so set the duration.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub overhead: Option<Overhead>,
    /// The ordinal of the pod with the most to do.
    pub busiest_pod: u32,
    /// The duration foreseen before any byte moved: the plan at the pods' measured rates.
    pub estimate_seconds: f64,
    /// The low end of the likely range, going by earlier estimates.
    pub estimate_low_seconds: f64,
    /// The high end of the likely range.
    pub estimate_high_seconds: f64,
    /// The least that equal pods with perfect placement would need.
    pub bound_seconds: f64,
    /// The estimated cost: the seconds of all pods until it ends.
    pub pod_seconds: f64,
    /// The ways that were not chosen.
    pub alternatives: Vec<Alternative>,
    /// The bytes that the plan moves.
    pub bytes_planned: u64,
    /// The bytes moved so far.
    pub bytes_moved: u64,
    /// The bytes yet to move, while it runs. Blocks that were deleted since the plan was made count as neither.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bytes_left: Option<u64>,
    /// Set while it is on course to take a quarter longer than its estimate.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub held_back_by: Option<Hindrance>,
    /// The time left at the present speed, while it runs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub seconds_left: Option<f64>,
    /// The time that it took, once it has ended. Waiting for new pods to start does not count.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub actual_seconds: Option<f64>,
    /// Set if pods go before they are empty. The other times are then until every block has all its copies again.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub early_release: Option<EarlyRelease>,
    /// True if reduceRedundancyTo is set but would gain nothing, so that pods go only when they are empty.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub early_release_declined: bool,
    /// What is foreseen for rescale.deadline, if that is set.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deadline: Option<Deadline>,
}

/// The release of pods that are not yet empty.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct EarlyRelease {
    /// The copies that each block has on staying pods by then.
    pub copies: u16,
    /// The time until the release, as foreseen before any byte moved.
    pub estimate_seconds: f64,
    /// The least that equal pods with perfect placement would need.
    pub bound_seconds: f64,
    /// The time that it took.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub actual_seconds: Option<f64>,
}

/// How far a drain will have come at its deadline.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Deadline {
    /// The time that there is.
    pub seconds: f64,
    /// Whether the leaving pods will have been released.
    pub met: bool,
    /// The fewest copies that any block will have on staying pods.
    pub copies: u16,
    /// The data that will have none, and is lost if the leaving pods end then.
    pub bytes_at_risk: u64,
}

impl Deadline {
    fn foresee(deadline: Duration, Choice { plan, chosen, .. }: &Choice) -> Option<Self> {
        // A stage with no moves is done from the start.
        let bytes =
            |stage| plan.moves.iter().filter(|step| step.stage == stage).map(|step| f64::from(step.size)).sum::<f64>();
        let stages = (1..).zip(&chosen.copies_after);
        let copies = stages.take_while(|&(stage, end)| *end <= deadline || bytes(stage) == 0.0).count() as u16;
        let first = chosen.copies_after.first()?.saturating_sub(chosen.fit.fixed_cost).as_secs_f64();
        let done = deadline.saturating_sub(chosen.fit.fixed_cost).as_secs_f64() / first.max(1e-9);
        let bytes_at_risk = if copies == 0 { (bytes(1) * (1.0 - done)).ceil() as u64 } else { 0 };
        Some(Self { seconds: Report::rounded(deadline), met: chosen.release <= deadline, copies, bytes_at_risk })
    }
}

/// A way to reach the wanted size.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Alternative {
    /// Its name.
    pub strategy: String,
    /// How long it would take in all.
    pub estimate_seconds: f64,
    /// How long its longest step would take.
    pub longest_step_seconds: f64,
    /// The seconds of all pods until it would end.
    pub pod_seconds: f64,
    /// Whether each of its steps would keep within maxStepDuration.
    pub within_max_step_duration: bool,
}

impl Report {
    /// Seconds as a report gives them, to the millisecond.
    pub fn rounded(time: Duration) -> f64 {
        time.as_millis() as f64 / 1000.0
    }

    pub fn limit(&self) -> Limit {
        Limit { bottleneck: self.bottleneck, overhead: self.overhead }
    }

    /// The bytes that it will have moved in the end, as far as is known now.
    pub fn bytes_in_all(&self) -> u64 {
        self.bytes_left.map_or(self.bytes_planned.max(self.bytes_moved), |left| self.bytes_moved + left)
    }

    pub(super) fn new(choice: &Choice, sequel: Sequel, snapshot: &Snapshot, order: &Order) -> Self {
        let Choice { plan, chosen, alternatives } = choice;
        let kept = chosen.strategy.early();
        let bound = match plan.manner.parked_from {
            // The layout leaves no choice of receivers, so no plan could be faster.
            Some(_) => Bound { stable: seconds(chosen.work), ..Bound::default() },
            None => order.bound(snapshot, kept),
        };
        let alternative = |way: &Way| Alternative {
            strategy: way.strategy.to_string(),
            estimate_seconds: Self::rounded(way.estimate + sequel.estimate),
            longest_step_seconds: Self::rounded(way.longest_step),
            pod_seconds: (way.pod_seconds * 10.0).round() / 10.0,
            within_max_step_duration: way.within_limit,
        };
        let (Alternative { strategy, estimate_seconds, pod_seconds, .. }, range) =
            (alternative(chosen), chosen.fit.range(chosen.estimate + sequel.estimate));
        let Limit { bottleneck, overhead } = if sequel.work > chosen.work { sequel.limit } else { chosen.limit };
        Self {
            strategy,
            steps: chosen.steps as u32,
            within_max_step_duration: chosen.within_limit,
            bottleneck,
            overhead,
            busiest_pod: snapshot.pod(chosen.busiest).ordinal,
            estimate_seconds,
            estimate_low_seconds: Self::rounded(range.0),
            estimate_high_seconds: Self::rounded(range.1),
            bound_seconds: Self::rounded(bound.stable),
            pod_seconds,
            alternatives: alternatives.iter().map(alternative).collect(),
            bytes_planned: plan.bytes() + sequel.bytes,
            early_release: kept.map(|copies| EarlyRelease {
                copies,
                estimate_seconds: Self::rounded(chosen.release),
                bound_seconds: Self::rounded(bound.release),
                actual_seconds: None,
            }),
            early_release_declined: alternatives.iter().any(|way| way.strategy.early().is_some()),
            deadline: order.terms.deadline.and_then(|deadline| Deadline::foresee(deadline, choice)),
            ..Self::default()
        }
    }
}

/// The rescale under way.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Current {
    pub from: u32,
    pub to: u32,
    /// The fill must be evened out before it ends, because pods came or a drain was called off.
    pub even_out: bool,
    /// A goal that this one replaced had begun to move blocks.
    pub has_moved: bool,
    /// Milliseconds since 1970 at which all its pods were there.
    pub started: Option<i64>,
    /// Set when it is first planned.
    pub report: Option<Report>,
}

impl Current {
    /// The rescale that takes this one's place when the store, now of size `from`, is to have another.
    pub fn replaced_by(&self, from: u32, to: u32) -> Self {
        // A drain or a grow that is called off leaves pods part empty.
        let has_moved = self.has_moved || self.report.is_some();
        let even_out = to > from || self.even_out || (has_moved && to > self.to);
        Self { from, to, even_out, has_moved, ..Self::default() }
    }
}

/// A rescale that has ended.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Past {
    pub finished: jiff::Timestamp,
    #[serde(flatten)]
    pub report: Report,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Journal {
    pub current: Option<Current>,
    pub last: Option<Report>,
    /// Oldest first.
    pub samples: Vec<Sample>,
    #[serde(default)]
    pub history: Vec<Past>,
    /// A pod was replaced or lost, so the fill is to be evened out once all are there.
    #[serde(default)]
    pub uneven: bool,
    /// The replication factor has changed, and some blocks may still have the old one.
    #[serde(default)]
    pub recopy: bool,
    #[serde(default)]
    pub balanced: Option<Balanced>,
    /// When each volume was first parked since it was last read whole, in milliseconds since 1970.
    #[serde(default)]
    pub unscrubbed: BTreeMap<VolumeId, i64>,
    /// The size that was wanted when spare pods were added, until they have gone again.
    #[serde(default)]
    pub without_spares: Option<u32>,
}

impl Journal {
    pub const NOTE: &str = "journal";

    pub async fn load(catalog: &Catalog) -> Result<Self> {
        Ok(catalog.note(Self::NOTE).await?.unwrap_or_default())
    }

    /// Changes the journal here only once the catalog has the change.
    pub async fn update(&mut self, store: &Store, change: impl FnOnce(&mut Self)) -> Result<()> {
        let mut next = self.clone();
        change(&mut next);
        next.samples.drain(..next.samples.len().saturating_sub(SAMPLES));
        next.history.drain(..next.history.len().saturating_sub(HISTORY));
        store.catalog.keep_note(Self::NOTE, &next).await?;
        *self = next;
        Ok(())
    }
}
