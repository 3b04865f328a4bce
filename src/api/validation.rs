//! The checks that several parts of the spec share.

use std::time::Duration;

use schemars::{JsonSchema, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::model::{Rate, Size};

pub const MAX_PODS: u32 = 1000;
pub const LEAST_BANDWIDTH: Least = Least { quantity: "64Ki", is_rate: true };

/// The least that a field may hold. It also says whether the field is a rate, since `500MB` gets other advice there.
#[derive(Clone, Copy)]
pub struct Least {
    quantity: &'static str,
    is_rate: bool,
}

/// A bare quantity is the least of a size.
impl From<&'static str> for Least {
    fn from(quantity: &'static str) -> Self {
        Self { quantity, is_rate: false }
    }
}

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

const QUANTITY_RULE: &str =
    "string(self).matches('^[+]?[0-9.]+([KMGTPE]i|[kMGTPE]|[eE][0-9]+)?$') && isQuantity(string(self))";

pub fn at_least(least: impl Into<Least>) -> Value {
    let least = least.into().quantity;
    let range = format!(
        "!quantity(string(self)).isLessThan(quantity('{least}')) && quantity(string(self)).isLessThan(quantity('1Ei'))"
    );
    json!([{"rule": format!("{QUANTITY_RULE} && {range}"), "message": format!("must be a quantity of at least {least}, such as 500Mi or 100Gi")}])
}

pub fn between([least, most]: [&str; 2]) -> Value {
    let range = format!(
        "!quantity(string(self)).isLessThan(quantity('{least}')) && !quantity(string(self)).isGreaterThan(quantity('{most}'))"
    );
    json!([{"rule": format!("{QUANTITY_RULE} && {range}"), "message": format!("must be a quantity from {least} to {most}")}])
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
    pub fn at_least(&self, least: impl Into<Least>, field: &'static str) -> Result<Size, Invalid> {
        let least = least.into();
        let text = match self {
            Self::Number(number) => number.to_string(),
            Self::Text(text) => text.clone(),
        };
        let problem = match text.parse() {
            Ok(size) => return least.check(size, &text, field),
            Err(problem) => problem,
        };
        let guess = if least.is_rate { Rate::guess(&text) } else { Size::guess(&text) };
        let Some(guess) = guess else { return Err(Invalid { field, problem }) };
        // A suggestion that is out of range would only be refused in its turn.
        least.check(guess.bytes, &text, field)?;
        Err(Invalid { field, problem: guess.advice })
    }

    pub fn between(&self, [least, most]: [&'static str; 2], field: &'static str) -> Result<Size, Invalid> {
        let fits = |size| most.parse().is_ok_and(|most: Size| size <= most);
        let too_large = |size| format!("it is {size}; the most is {most}");
        // A suggestion that is too large would only be refused in its turn.
        if let Self::Text(text) = self
            && text.parse::<Size>().is_err()
            && let Some(guess) = Size::guess(text)
        {
            require(fits(guess.bytes), field, too_large(guess.bytes))?;
        }
        let size = self.at_least(least, field)?;
        require(fits(size), field, too_large(size)).map(|()| size)
    }
}

impl Least {
    fn check(self, size: Size, text: &str, field: &'static str) -> Result<Size, Invalid> {
        let least = self.quantity;
        let per_second = if self.is_rate { "/s" } else { "" };
        let too_small = format!("{text:?} is only {size}{per_second}; the least is {least}");
        require(least.parse().is_ok_and(|least| size >= least), field, too_small)?;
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

#[cfg(test)]
mod tests {
    use super::*;

    const LEAST_SIZE: Least = Least { quantity: "16Mi", is_rate: false };

    fn check(text: &str, least: Least) -> Result<Size, String> {
        Quantity::Text(text.into()).at_least(least, "field").map_err(|invalid| invalid.problem)
    }

    fn assert_suggests(text: &str, least: Least, suggestion: &str, bytes: u64) {
        let problem = check(text, least).unwrap_err();
        assert!(problem.contains(&format!("did you mean {suggestion}?")), "{problem}");
        assert_eq!(check(suggestion, least), Ok(Size(bytes)), "{text}");
    }

    #[test]
    fn a_rate_in_bits_gets_the_equal_rate_in_bytes() {
        for text in ["10Gbit", "10Gbps", "10Gb/s", "10Gb", "10gbit", "10GBit/s", "10GbE", "10 gigabits per second"] {
            assert_suggests(text, LEAST_BANDWIDTH, "1250M", 1_250_000_000);
        }
        assert_suggests("100Mbit", LEAST_BANDWIDTH, "12500k", 12_500_000);
        assert_suggests("25 Gbit/s", LEAST_BANDWIDTH, "3125M", 3_125_000_000);
        assert_suggests("2.5Gbps", LEAST_BANDWIDTH, "312500k", 312_500_000);
        assert_suggests("40Gbit", LEAST_BANDWIDTH, "5G", 5_000_000_000);
        assert_suggests("1Gibit", LEAST_BANDWIDTH, "128Mi", 128 << 20);
    }

    #[test]
    fn a_rate_in_bytes_keeps_its_value() {
        for text in ["500MB/s", "500MBps", "500 MB", "500M/s", "500 Mbyte/sec"] {
            assert_suggests(text, LEAST_BANDWIDTH, "500M", 500_000_000);
        }
        assert_suggests("500MiB/s", LEAST_BANDWIDTH, "500Mi", 500 << 20);
        assert_suggests("100KB/s", LEAST_BANDWIDTH, "100k", 100_000);
    }

    #[test]
    fn a_rate_that_may_be_bits_or_bytes_gets_both() {
        let problem = check("800mb/s", LEAST_BANDWIDTH).unwrap_err();
        assert!(problem.ends_with("did you mean 100M? If you meant bytes, write 800M"), "{problem}");
    }

    #[test]
    fn a_size_is_taken_for_bytes_unless_it_spells_out_bits() {
        for text in ["10GB", "10Gb", "10 gib", "10 gigabytes"] {
            assert_suggests(text, LEAST_SIZE, "10Gi", 10 << 30);
        }
        assert_suggests("10Gbit", LEAST_SIZE, "1250M", 1_250_000_000);
    }

    #[test]
    fn a_size_with_an_upper_limit_names_it() {
        let check =
            |text: &str| Quantity::Text(text.into()).between(["4Mi", "1Gi"], "field").map_err(|why| why.problem);
        assert_eq!([check("4Mi"), check("1Gi")], [Ok(Size(4 << 20)), Ok(Size(1 << 30))]);
        for (text, expected) in
            [("2Gi", "the most is 1Gi"), ("2GB", "the most is 1Gi"), ("4M", "the least is 4Mi"), ("64MB", "mean 64Mi?")]
        {
            assert!(check(text).unwrap_err().contains(expected), "{:?}", check(text));
        }
    }

    #[test]
    fn nothing_is_suggested_that_would_be_refused_or_wrong() {
        for (text, least, expected) in [
            ("100kbit", LEAST_BANDWIDTH, "is only 12.2 KiB/s; the least is 64Ki"),
            ("99Ebit", LEAST_BANDWIDTH, "is too large"),
            ("1Gi/min", LEAST_BANDWIDTH, "is not a quantity"),
            ("1MB", LEAST_SIZE, "is only 1.0 MiB; the least is 16Mi"),
            ("500MB/s", LEAST_SIZE, "is a rate, not a size"),
        ] {
            let problem = check(text, least).unwrap_err();
            assert!(problem.contains(expected), "{problem}");
        }
    }
}
