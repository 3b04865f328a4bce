//! The parts of the spec that say how blocks move. Doc comments here are what `kubectl explain` shows.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::validation::{Invalid, LEAST_BANDWIDTH, Quantity, at_least, duration, is_duration, require};
use crate::model::Rate;
use crate::plan::{self, Band, MAX_COPIES, PlacementPolicy, RescaleOptions};

const MAX_WEIGHT: f64 = 1000.0;
const MAX_CONCURRENT_MOVES: u32 = 64;
const NO_COPY: &str = "must be at least 1, or data would go with the pods";
const NO_WEIGHT: &str = "at least one weight must be above zero";
const TWO_POLICIES: &str = "have no effect with placement Random; remove one of the two";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "!has(self.weights) || self.?placement.orValue('Balanced') != 'Random'",
    "fieldPath": ".weights",
    "message": TWO_POLICIES,
}]))]
pub struct RescaleSpec {
    /// The bytes a second that each pod may send, and may receive, to move blocks. Clients are not limited.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(extend("x-kubernetes-validations" = at_least(LEAST_BANDWIDTH)))]
    pub bandwidth_limit: Option<Quantity>,
    /// A shrink that would take longer, such as 5m or 1h30m, is cut into steps that do not.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 24), extend("x-kubernetes-validations" = is_duration()))]
    pub max_step_duration: Option<String>,
    /// Trades safety for time: in a shrink, pods go once each block has this many copies on the others, and the rest
    /// are made straight after. Losing that many staying pods meanwhile loses data. If left out, all copies come first.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(max = MAX_COPIES), extend("x-kubernetes-validations" = [{"rule": "self >= 1", "message": NO_COPY}]))]
    pub reduce_redundancy_to: Option<u32>,
    /// How long pods last once a shrink or a node's drain begins, such as 2m on spot nodes. The least protected data
    /// then moves first, and the status says beforehand how far it will get. No pod is released because time is up.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 24), extend("x-kubernetes-validations" = is_duration()))]
    pub deadline: Option<String>,
    /// How a shrink picks receivers. Balanced, the default, has all end together. Random is slower, and is there to compare with.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub placement: Option<Placement>,
    /// Makes rescales even out the clients' reads too. `weights: {}` counts all three aims alike.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(extend("x-kubernetes-validations" = [{
        "rule": "double(self.load) + double(self.data) + double(self.duration) > 0.0",
        "message": NO_WEIGHT,
    }]))]
    pub weights: Option<WeightsSpec>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Placement {
    Balanced,
    Random,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct WeightsSpec {
    /// How much it counts that pods serve equal load, for their speed.
    #[schemars(range(min = 0, max = MAX_WEIGHT))]
    pub load: f64,
    /// How much it counts that pods end equally full.
    #[schemars(range(min = 0, max = MAX_WEIGHT))]
    pub data: f64,
    /// How much it counts that the rescale is short.
    #[schemars(range(min = 0, max = MAX_WEIGHT))]
    pub duration: f64,
}

impl Default for WeightsSpec {
    fn default() -> Self {
        Self { load: 1.0, data: 1.0, duration: 1.0 }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct BalanceSpec {
    /// How far a pod's fill may be from the store's, in percentage points.
    #[schemars(range(min = 0, max = 100))]
    pub threshold: f64,
    /// The most blocks that a pod sends and receives at a time for this. rescale.bandwidthLimit holds too.
    #[schemars(range(min = 1, max = MAX_CONCURRENT_MOVES))]
    pub max_concurrent_moves: u32,
}

impl Default for BalanceSpec {
    fn default() -> Self {
        Self { threshold: 10.0, max_concurrent_moves: 5 }
    }
}

impl BalanceSpec {
    pub fn band(&self) -> Result<Band, Invalid> {
        let Self { threshold, max_concurrent_moves: at_once } = *self;
        let problem = format!("must be from 0 to 100 points, not {threshold}");
        require((0.0..=100.0).contains(&threshold), "balance.threshold", problem)?;
        let problem = format!("must be from 1 to {MAX_CONCURRENT_MOVES}, not {at_once}");
        require((1..=MAX_CONCURRENT_MOVES).contains(&at_once), "balance.maxConcurrentMoves", problem)?;
        Ok(Band { threshold, at_once })
    }
}

impl WeightsSpec {
    fn checked(&self) -> Result<plan::Weights, Invalid> {
        let Self { load, data, duration } = *self;
        for (weight, field) in
            [(load, "rescale.weights.load"), (data, "rescale.weights.data"), (duration, "rescale.weights.duration")]
        {
            require(
                (0.0..=MAX_WEIGHT).contains(&weight),
                field,
                format!("must be from 0 to {MAX_WEIGHT}, not {weight}"),
            )?;
        }
        require(load + data + duration > 0.0, "rescale.weights", NO_WEIGHT)?;
        Ok(plan::Weights { load, data, duration })
    }
}

impl RescaleSpec {
    pub fn options(&self, copies: u32) -> Result<RescaleOptions, Invalid> {
        let limit =
            self.bandwidth_limit.as_ref().map(|limit| limit.at_least(LEAST_BANDWIDTH, "rescale.bandwidthLimit"));
        let time = |text: &Option<String>, field| text.as_ref().map(|text| duration(text, field)).transpose();
        let keep = self.reduce_redundancy_to.unwrap_or(copies);
        let field = "rescale.reduceRedundancyTo";
        require(keep >= 1, field, NO_COPY)?;
        require(keep <= copies, field, format!("must be at most replicationFactor, which is {copies}"))?;
        let is_random = self.placement == Some(Placement::Random);
        require(!is_random || self.weights.is_none(), "rescale.weights", TWO_POLICIES)?;
        Ok(RescaleOptions {
            max_step: time(&self.max_step_duration, "rescale.maxStepDuration")?,
            throttle: limit.transpose()?.and_then(|limit| Rate::new(limit.0 as f64)),
            policy: match &self.weights {
                Some(weights) => PlacementPolicy::Weighted(weights.checked()?),
                None if is_random => PlacementPolicy::Random,
                None => PlacementPolicy::Balanced,
            },
            keep: (keep < copies).then_some(keep as u16),
            deadline: time(&self.deadline, "rescale.deadline")?,
        })
    }
}
