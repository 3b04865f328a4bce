//! A request for a balance, and its outcome.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::rescale;
use crate::host::Id;
use crate::plan::Band;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct BalanceGoal {
    pub band: Band,
    /// Names the `elasticstore balance` that asked for it, if one did.
    pub request: Option<Id>,
}

/// A balance that has ended.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Balanced {
    /// The last `elasticstore balance` that was answered.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request: Option<String>,
    /// Whether every pod ended within the threshold.
    pub balanced: bool,
    /// How it ended, and why if it stopped short.
    pub message: String,
    /// The bytes that it moved.
    pub bytes_moved: u64,
    /// The duration foreseen before any byte moved.
    pub estimate_seconds: f64,
    /// The time that blocks were moving.
    pub actual_seconds: f64,
}

/// What `elasticstore balance` asks for. It stands until the command takes it back.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct BalanceRequest {
    pub id: Id,
    pub threshold: Option<f64>,
}

impl BalanceRequest {
    /// On a cluster it is JSON in this annotation of the store.
    pub const ANNOTATION: &str = "elasticstore.dev/balance";

    /// `standing` is what `spec.balance` says. `None` if the threshold is out of range.
    pub fn balance(&self, standing: Option<Band>) -> Option<BalanceGoal> {
        let Band { threshold, at_once } = standing.or(rescale::BalanceSpec::default().band().ok())?;
        let asked =
            rescale::BalanceSpec { threshold: self.threshold.unwrap_or(threshold), max_concurrent_moves: at_once };
        Some(BalanceGoal { band: asked.band().ok()?, request: Some(self.id) })
    }
}
