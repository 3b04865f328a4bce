//! A bucket's lifecycle rules, as they are stored.

use serde::{Deserialize, Serialize};

pub const DAY: i64 = 24 * 3600 * 1000;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Rule {
    pub id: String,
    pub prefix: String,
    pub enabled: bool,
    /// The client gave the prefix outside a filter, and expects it back there.
    pub bare_prefix: bool,
    pub expiry: Option<Expiry>,
    pub upload_days: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Expiry {
    Days(u32),
    /// A midnight in UTC, in milliseconds since 1970.
    Date(i64),
}

impl Expiry {
    /// As on AWS, an age is rounded up to the next midnight in UTC.
    pub(super) fn of(self, made: i64) -> i64 {
        match self {
            Self::Days(days) => (made.div_euclid(DAY) + 1 + i64::from(days)).saturating_mul(DAY),
            Self::Date(date) => date,
        }
    }
}
