//! Sizes, rates and times: read as Kubernetes writes them, and shown as people read them.

use std::fmt;
use std::ops::Mul;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A number of bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

/// Bytes a second: finite, and above zero.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Serialize, Deserialize)]
#[serde(try_from = "f64")]
pub struct Rate(f64);

/// A duration, to show.
#[derive(Clone, Copy, Debug)]
pub struct Span(pub Duration);

pub fn seconds(seconds: f64) -> Duration {
    Duration::try_from_secs_f64(seconds.max(0.0)).unwrap_or(Duration::MAX)
}

impl Rate {
    pub fn new(bytes_per_second: f64) -> Option<Self> {
        (bytes_per_second.is_finite() && bytes_per_second > 0.0).then_some(Self(bytes_per_second))
    }

    pub fn get(self) -> f64 {
        self.0
    }

    pub fn time_for(self, bytes: u64) -> Duration {
        seconds(bytes as f64 / self.0)
    }

    pub fn bytes_in(self, time: Duration) -> f64 {
        self.0 * time.as_secs_f64()
    }
}

impl TryFrom<f64> for Rate {
    type Error = &'static str;
    fn try_from(rate: f64) -> Result<Self, Self::Error> {
        Self::new(rate).ok_or("a rate must be above zero")
    }
}

impl Mul<f64> for Rate {
    type Output = Self;
    fn mul(self, factor: f64) -> Self {
        Self::new(self.0 * factor).unwrap_or(self)
    }
}

fn quantity(text: &str) -> Result<f64, String> {
    let malformed = || format!("{text:?} is not a quantity; write a number with an optional unit, such as 500Mi or 2G");
    let is_digit = |c: char| c.is_ascii_digit() || c == '.' || c == '+';
    let (digits, unit) = text.split_at(text.find(|c| !is_digit(c)).unwrap_or(text.len()));
    let number: f64 = digits.parse().map_err(|_| malformed())?;
    let power =
        |letters: &str, prefix: &str| letters.find(prefix).filter(|_| prefix.len() == 1).map(|index| index as i32 + 1);
    let factor = if unit.is_empty() {
        1.0
    } else if let Some(power) = power("kMGTPE", unit) {
        1000f64.powi(power)
    } else if let Some(power) = unit.strip_suffix('i').and_then(|prefix| power("KMGTPE", prefix)) {
        1024f64.powi(power)
    } else if let Some(exponent) = unit.strip_prefix(['e', 'E']).and_then(|exponent| exponent.parse().ok()) {
        10f64.powi(exponent)
    } else if unit == "m" {
        return Err(format!("{text:?} means thousandths of a byte; did you mean {digits}Mi?"));
    } else {
        let letter = unit
            .trim_start()
            .chars()
            .next()
            .map(|letter| letter.to_ascii_uppercase())
            .filter(|letter| "KMGTPE".contains(*letter));
        return Err(letter.map_or_else(malformed, |letter| {
            format!("{text:?} has a unit that Kubernetes does not know; did you mean {digits}{letter}i?")
        }));
    };
    Some(number * factor)
        .filter(|value| *value < i64::MAX as f64)
        .ok_or_else(|| format!("{text:?} is too large; the most is 7Ei"))
}

impl FromStr for Size {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        Ok(Self(quantity(text)?.ceil() as u64))
    }
}

/// A quantity of bytes a second, or of bits as in `10Gbit`.
impl FromStr for Rate {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let per_second = text.strip_suffix("/s").unwrap_or(text);
        if let Some(bits) = per_second.strip_suffix("bps").or(per_second.strip_suffix('b')) {
            return Err(format!(
                "{text:?} could mean bits or bytes; write {bits}bit for bits a second, or {bits} for bytes"
            ));
        }
        let rate =
            per_second.strip_suffix("bit").map_or_else(|| quantity(per_second), |bits| Ok(quantity(bits)? / 8.0))?;
        Self::new(rate)
            .filter(|rate| rate.0 >= 1.0)
            .ok_or_else(|| format!("{text:?} is less than a byte a second; leave a rate out to make it unlimited"))
    }
}

impl fmt::Display for Size {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.max(1).ilog(1024) {
            0 => write!(out, "{} B", self.0),
            power => write!(
                out,
                "{:.1} {}iB",
                self.0 as f64 / 1024f64.powi(power as i32),
                b" KMGTPE"[power as usize] as char
            ),
        }
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}/s", Size(self.0 as u64))
    }
}

impl fmt::Display for Span {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.as_secs_f64().round() as u64 {
            ..20 => write!(out, "{:.1}s", self.0.as_secs_f64()),
            whole @ ..60 => write!(out, "{whole}s"),
            whole @ ..3600 => write!(out, "{}m{:02}s", whole / 60, whole % 60),
            whole => write!(out, "{}h{:02}m", whole / 3600, whole / 60 % 60),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn quantities_read_as_in_kubernetes() {
        for (text, bytes) in [
            ("100Gi", 100 << 30),
            ("1.5Ki", 1536),
            ("2G", 2_000_000_000),
            ("1e3", 1000),
            ("1E", 10u64.pow(18)),
            ("7", 7),
        ] {
            assert_eq!(text.parse(), Ok(Size(bytes)), "{text}");
        }
        assert_eq!("10Gbit".parse(), Ok(Rate(1.25e9)));
        assert_eq!("500Mi/s".parse(), Ok(Rate(500.0 * 1048576.0)));
    }

    #[test]
    fn a_mistaken_unit_gets_the_likely_intention() {
        for (text, advice) in
            [("2GB", "2Gi?"), ("500m", "500Mi?"), ("4 gib", "4Gi?"), ("-1Gi", "such as"), ("9Ei", "too large")]
        {
            assert!(text.parse::<Size>().unwrap_err().contains(advice), "{text}");
        }
        assert!("10Gbps".parse::<Rate>().unwrap_err().contains("10Gbit"));
        assert!("0".parse::<Rate>().unwrap_err().contains("unlimited"));
    }

    #[test]
    fn values_show_in_fitting_units() {
        assert_eq!([0, 1536, 3 << 30].map(|bytes| Size(bytes).to_string()), ["0 B", "1.5 KiB", "3.0 GiB"]);
        assert_eq!(
            [0.25, 59.7, 125.0, 7260.0].map(|time| Span(seconds(time)).to_string()),
            ["0.2s", "1m00s", "2m05s", "2h01m"]
        );
    }

    proptest! {
        #![proptest_config(crate::fuzz::seeded(512))]

        #[test]
        fn whatever_parses_is_in_range(text in "[0-9.+eE-]{0,6}\\PC{0,4}") {
            prop_assert!(text.parse::<Size>().map_or(true, |size| size.0 <= i64::MAX as u64));
            prop_assert!(text.parse::<Rate>().map_or(true, |rate| rate.0 >= 1.0 && rate.0.is_finite()));
        }
    }
}
