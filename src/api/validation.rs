//! The checks that several parts of the spec share.

use std::time::Duration;

use schemars::{JsonSchema, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::model::Size;

pub const MAX_PODS: u32 = 1000;
pub const LEAST_BANDWIDTH: &str = "64Ki";

/// A Kubernetes quantity, kept as it was written.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged, expecting = "expected a quantity, such as 100Gi")]
pub enum Quantity {
    Number(i64),
    Text(String),
}

impl JsonSchema for Quantity {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        "StoreQuantity".into()
    }

    fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
        json_schema!({"x-kubernetes-int-or-string": true, "maxLength": 24})
    }
}

pub fn fixed() -> Value {
    json!([{"rule": "self == oldSelf", "message": "cannot be changed; create another store and copy the data to it"}])
}

pub fn is_duration() -> Value {
    json!([{
        "rule": "self.matches('^([0-9]+(ms|s|m|h))+$') && duration(self) > duration('0s')",
        "message": "must be a duration above zero in whole h, m, s or ms, such as 5m or 1h30m",
    }])
}

pub fn at_least(least: &str) -> Value {
    let form = "string(self).matches('^[+]?[0-9.]+([KMGTPE]i|[kMGTPE]|[eE][0-9]+)?$') && isQuantity(string(self))";
    let range = format!(
        "!quantity(string(self)).isLessThan(quantity('{least}')) && quantity(string(self)).isLessThan(quantity('1Ei'))"
    );
    json!([{"rule": format!("{form} && {range}"), "message": format!("must be a quantity of at least {least}, such as 500Mi or 100Gi")}])
}

#[derive(Debug, thiserror::Error)]
#[error("spec.{field}: {problem}")]
pub struct Invalid {
    pub(super) field: &'static str,
    pub(super) problem: String,
}

pub fn require(holds: bool, field: &'static str, problem: impl Into<String>) -> Result<(), Invalid> {
    if holds { Ok(()) } else { Err(Invalid { field, problem: problem.into() }) }
}

impl Quantity {
    pub fn at_least(&self, least: &str, field: &'static str) -> Result<Size, Invalid> {
        let text = match self {
            Self::Number(number) => number.to_string(),
            Self::Text(text) => text.clone(),
        };
        let size: Size = text.parse().map_err(|problem| Invalid { field, problem })?;
        require(
            least.parse().is_ok_and(|least| size >= least),
            field,
            format!("{text:?} is only {size}; the least is {least}"),
        )?;
        require(size.0 < 1 << 60, field, format!("{text:?} is too large; it must be below 1Ei"))?;
        Ok(size)
    }
}

pub fn duration(text: &str, field: &'static str) -> Result<Duration, Invalid> {
    let mut units = text.split(|c: char| c.is_ascii_digit()).filter(|unit| !unit.is_empty());
    let parsed = humantime::parse_duration(text)
        .ok()
        .filter(|time| !time.is_zero() && units.all(|unit| ["ms", "s", "m", "h"].contains(&unit)));
    let problem = || format!("{text:?} is not a duration above zero in whole h, m, s or ms, such as 5m or 1h30m");
    parsed.ok_or_else(|| Invalid { field, problem: problem() })
}
