//! Sizes, rates and times: read as Kubernetes writes them, and shown as people read them.

use std::fmt;
use std::ops::Mul;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Kubernetes's units, by their power of 1000 or of 1024.
const DECIMAL_UNITS: [&str; 7] = ["", "k", "M", "G", "T", "P", "E"];
const BINARY_UNITS: [&str; 7] = ["", "Ki", "Mi", "Gi", "Ti", "Pi", "Ei"];
/// How people write each of those powers, in lower case. `Go` is French for `GB`.
const SPELLINGS: [&[&str]; 7] = [
    &[""],
    &["k", "ki", "ko", "kilo", "kibi"],
    &["m", "mi", "mo", "mega", "mebi", "meg", "megs"],
    &["g", "gi", "go", "giga", "gibi", "gig", "gigs"],
    &["t", "ti", "to", "tera", "tebi"],
    &["p", "pi", "peta", "pebi"],
    &["e", "ei", "exa", "exbi"],
];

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

/// Splits `1.5Gi` into `1.5` and `Gi`.
fn split_number(text: &str) -> (&str, &str) {
    let is_digit = |c: char| c.is_ascii_digit() || c == '.' || c == '+';
    text.split_at(text.find(|c| !is_digit(c)).unwrap_or(text.len()))
}

/// The value of a Kubernetes quantity.
fn quantity(text: &str) -> Option<f64> {
    let (digits, unit) = split_number(text);
    let number: f64 = digits.parse().ok()?;
    let power = |units: [&str; 7]| units.iter().position(|known| *known == unit).map(|power| power as i32);
    let factor = if let Some(power) = power(DECIMAL_UNITS) {
        1000f64.powi(power)
    } else if let Some(power) = power(BINARY_UNITS) {
        1024f64.powi(power)
    } else {
        10f64.powi(unit.strip_prefix(['e', 'E'])?.parse().ok()?)
    };
    Some(number * factor)
}

fn not_too_large(value: f64, text: &str) -> Result<f64, String> {
    if value < i64::MAX as f64 { Ok(value) } else { Err(format!("{text:?} is too large; the most is 7Ei")) }
}

fn malformed(text: &str) -> String {
    format!("{text:?} is not a quantity; write a number with an optional unit, such as 500Mi or 2G")
}

/// What was probably meant by a quantity whose unit Kubernetes does not know.
pub struct Guess {
    /// The value of the quantity that the advice suggests. A caller with limits checks it before giving the advice.
    pub bytes: Size,
    pub advice: String,
}

/// What a unit counts.
#[derive(Clone, Copy, PartialEq)]
enum Counts {
    Bytes,
    Bits,
    /// A lone `b` means bits, but is often typed for bytes.
    PerhapsBits,
}

/// An amount as people write it outside Kubernetes, such as `2GB` or `25 Gbit/s`.
#[derive(Clone, Copy)]
struct Informal<'a> {
    text: &'a str,
    /// 1 for kilo, 2 for mega, and so on.
    power: usize,
    is_binary: bool,
    counts: Counts,
    is_per_second: bool,
}

impl<'a> Informal<'a> {
    fn read(text: &'a str) -> Option<Self> {
        let (digits, written) = split_number(text);
        digits.parse::<f64>().ok()?;
        let unit = written.replace(char::is_whitespace, "").to_ascii_lowercase();
        let amount = ["/s", "/sec", "/second", "persecond", "ps"].iter().find_map(|ending| unit.strip_suffix(ending));
        let is_per_second = amount.is_some();
        let amount = amount.unwrap_or(&unit);
        let noun = ["bytes", "byte", "bits", "bit", "be", "b"].into_iter().find(|noun| amount.ends_with(noun));
        let counts = match noun {
            // As in 10GbE, which names a speed of Ethernet.
            Some("bits" | "bit" | "be") => Counts::Bits,
            // In 10GBPS, the capital B says nothing.
            Some("b") if !written.contains('B') || written.ends_with("BPS") => Counts::PerhapsBits,
            _ => Counts::Bytes,
        };
        let prefix = amount.strip_suffix(noun.unwrap_or_default())?;
        let power = SPELLINGS.iter().position(|spellings| spellings.contains(&prefix))?;
        Some(Self { text, power, is_binary: prefix.ends_with('i'), counts, is_per_second })
    }

    fn units(self) -> [&'static str; 7] {
        if self.is_binary { BINARY_UNITS } else { DECIMAL_UNITS }
    }

    /// The same number with Kubernetes's unit: `500M` for `500MB`.
    fn respelt(self) -> String {
        let (digits, _) = split_number(self.text);
        format!("{digits}{}", self.units()[self.power])
    }

    /// An eighth of the number, in the largest unit that leaves it whole: `1250M` for `10Gbit`.
    fn bits_as_bytes(self) -> Option<String> {
        let base = if self.is_binary { 1024 } else { 1000 };
        let mut number = (quantity(&self.respelt())? / 8.0).round() as u64;
        let mut power = 0;
        while number >= base && number.is_multiple_of(base) {
            number /= base;
            power += 1;
        }
        Some(format!("{number}{}", self.units().get(power)?))
    }

    fn suggest(self, problem: &str, suggestion: &str) -> Option<Guess> {
        let bytes = Size(quantity(suggestion)?.ceil() as u64);
        Some(Guess { bytes, advice: format!("{:?} {problem}; did you mean {suggestion}?", self.text) })
    }

    fn suggest_respelt(self) -> Option<Guess> {
        let problem = match split_number(self.text) {
            (_, "m") => "means thousandths of a byte",
            _ => "has a unit that Kubernetes does not know",
        };
        self.suggest(problem, &self.respelt())
    }
}

impl Size {
    /// Volumes and memory come in powers of two, so `2GB` and `2gb` are both taken for `2Gi`.
    pub fn guess(text: &str) -> Option<Guess> {
        let informal = Informal::read(text).filter(|informal| !informal.is_per_second)?;
        match informal.counts {
            Counts::Bits => informal.suggest("counts bits, but a size is in bytes", &informal.bits_as_bytes()?),
            Counts::Bytes | Counts::PerhapsBits => Informal { is_binary: true, ..informal }.suggest_respelt(),
        }
    }
}

impl Rate {
    /// Links are rated in powers of ten, so the guess is the equal rate: `500M` for `500MB/s`, `1250M` for `10Gbit`.
    pub fn guess(text: &str) -> Option<Guess> {
        let informal = Informal::read(text)?;
        if informal.counts == Counts::Bytes {
            return informal.suggest_respelt();
        }
        let mut guess = informal.suggest("counts bits, but a rate is in bytes a second", &informal.bits_as_bytes()?)?;
        if informal.counts == Counts::PerhapsBits {
            guess.advice += &format!(" If you meant bytes, write {}", informal.respelt());
        }
        Some(guess)
    }
}

impl FromStr for Size {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        if let Some(bytes) = quantity(text) {
            return Ok(Self(not_too_large(bytes, text)?.ceil() as u64));
        }
        if Informal::read(text).is_some_and(|informal| informal.is_per_second) {
            return Err(format!("{text:?} is a rate, not a size; write a number of bytes, such as 100Gi"));
        }
        let guess = Self::guess(text).ok_or_else(|| malformed(text))?;
        not_too_large(guess.bytes.0 as f64, text)?;
        Err(guess.advice)
    }
}

/// A quantity of bytes a second, or of bits as in `10Gbit`.
impl FromStr for Rate {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let in_range = |rate| {
            Self::new(not_too_large(rate, text)?)
                .filter(|rate| rate.0 >= 1.0)
                .ok_or_else(|| format!("{text:?} is less than a byte a second; leave a rate out to make it unlimited"))
        };
        let per_second = text.strip_suffix("/s").unwrap_or(text);
        let bits = per_second.strip_suffix("bit").and_then(quantity);
        if let Some(rate) = bits.map(|bits| bits / 8.0).or_else(|| quantity(per_second)) {
            return in_range(rate);
        }
        if let Some(bits) = per_second.strip_suffix("bps").or(per_second.strip_suffix('b'))
            && quantity(bits).is_some()
        {
            return Err(format!(
                "{text:?} could mean bits or bytes; write {bits}bit for bits a second, or {bits} for bytes"
            ));
        }
        let guess = Self::guess(text).ok_or_else(|| malformed(text))?;
        in_range(guess.bytes.0 as f64)?;
        Err(guess.advice)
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
    fn a_mistaken_rate_gets_the_equal_one() {
        for (text, advice) in [("25 Gbit/s", "3125M?"), ("100mbit", "12500k?"), ("500MB/s", "500M?")] {
            assert!(text.parse::<Rate>().unwrap_err().ends_with(advice), "{text}");
        }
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
