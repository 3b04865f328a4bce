//! `spec.layout`. Doc comments here are what `kubectl explain` shows.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::validation::{Invalid, MAX_PODS, require};
use crate::model::Medium;
use crate::plan::{InvalidLayout, Layout, LayoutKind};

const MAX_GEARS: usize = 64;
pub const NEEDS_DISK: &str = "needs storage.medium Disk, since a parked pod's memory would be lost";
pub const NO_BALANCE: &str =
    "cannot be used with a layout, which fills pods unevenly on purpose; remove one of the two";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "!has(self.minSize) || self.minSize <= self.fullSize",
    "fieldPath": ".minSize",
    "message": "must be at most fullSize",
}, {
    "rule": "!has(self.gears) || (self.gears.isSorted() && self.gears.max() == self.fullSize && self.gears[0] == self.?minSize.orValue(self.gears[0]))",
    "fieldPath": ".gears",
    "message": "must ascend from minSize to fullSize",
}]))]
pub struct LayoutSpec {
    /// Where copies go. springfs suits most loads; `elasticstore replay` compares them on yours.
    pub kind: LayoutKind,
    /// The most pods. The layout spreads the data over so many volumes.
    #[schemars(range(max = MAX_PODS))]
    pub full_size: u32,
    /// The fewest pods. Their volumes must have room for one copy of everything. Each kind has its own default.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(max = MAX_PODS))]
    pub min_size: Option<u32>,
    /// The sizes that the layout is tuned for, from minSize to fullSize. The store runs at those in between too.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = MAX_GEARS), inner(range(max = MAX_PODS)), extend("x-kubernetes-list-type" = "set"))]
    pub gears: Option<Vec<u32>>,
}

impl LayoutSpec {
    pub fn layout(&self, medium: Medium, has_balance: bool, copies: u32) -> Result<Layout, Invalid> {
        let Self { kind, full_size, min_size, gears } = self.clone();
        require(medium == Medium::Disk, "layout", NEEDS_DISK)?;
        require(!has_balance, "balance", NO_BALANCE)?;
        require(full_size <= MAX_PODS, "layout.fullSize", format!("must be at most {MAX_PODS}, not {full_size}"))?;
        let is_short = gears.as_ref().is_none_or(|gears| gears.len() <= MAX_GEARS);
        require(is_short, "layout.gears", format!("may have {MAX_GEARS} sizes"))?;
        Layout::new(kind, full_size, min_size, gears, copies).map_err(|InvalidLayout { field, problem }| {
            let field = match field {
                "full" => "layout.fullSize",
                "min" => "layout.minSize",
                "gears" => "layout.gears",
                _ => "replicationFactor",
            };
            Invalid { field, problem }
        })
    }
}
