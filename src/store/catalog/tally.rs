//! One of the records whose sum is a bucket's usage, and those that a process keeps for its next commits.

use std::collections::{BTreeMap, VecDeque};
use std::ops::{Add, Neg, Sub};
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::keys::usage_root;
use crate::host::Id;
use crate::store::kv::Revision;

/// Well under the time after which the collector folds a tally. Using a folded one only costs a retry.
const REUSED_WITHIN: Duration = Duration::from_secs(5);
const MAX_IDLE: usize = 1024;

/// Either may be negative.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Tally {
    pub objects: i64,
    pub bytes: i64,
}

impl Add for Tally {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self { objects: self.objects.wrapping_add(other.objects), bytes: self.bytes.wrapping_add(other.bytes) }
    }
}

impl Neg for Tally {
    type Output = Self;
    fn neg(self) -> Self {
        Self { objects: self.objects.wrapping_neg(), bytes: self.bytes.wrapping_neg() }
    }
}

impl Sub for Tally {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        self + -other
    }
}

/// New tallies, one for each bucket, that take off the objects which a restore or a recovery leaves out.
#[derive(Default)]
pub(super) struct Corrections(BTreeMap<String, (String, Tally)>);

impl Corrections {
    /// The object's name is `bucket/key`. Returns the key and the new value of its bucket's tally.
    pub fn take_off(&mut self, name: &str, size: u64) -> (&str, Tally) {
        let root = usage_root(name.split('/').next().unwrap_or_default());
        let (key, tally) =
            self.0.entry(root).or_insert_with_key(|root| (format!("{root}{}", <Id>::random()), Tally::default()));
        *tally = *tally - Tally { objects: 1, bytes: size as i64 };
        (key, *tally)
    }

    pub fn all(&self) -> impl Iterator<Item = &(String, Tally)> {
        self.0.values()
    }
}

/// A tally's record, as this process last wrote it.
pub(super) struct OwnTally {
    pub key: String,
    pub value: Tally,
    pub revision: Revision,
    pub written: Instant,
}

/// Those that no commit is using, the oldest first.
#[derive(Default)]
pub(super) struct IdleTallies(Mutex<VecDeque<OwnTally>>);

impl IdleTallies {
    /// Takes the newest, so that the others go idle and are folded.
    pub fn take(&self, bucket: &str) -> OwnTally {
        let root = usage_root(bucket);
        let mut idle = self.0.lock();
        let position = idle.iter().rposition(|tally| tally.key.starts_with(&root));
        let found = position.and_then(|at| idle.remove(at)).filter(|tally| tally.written.elapsed() < REUSED_WITHIN);
        found.unwrap_or_else(|| OwnTally {
            key: format!("{root}{}", <Id>::random()),
            value: Tally::default(),
            revision: 0,
            written: Instant::now(),
        })
    }

    pub fn give_back(&self, tally: OwnTally) {
        let mut idle = self.0.lock();
        if idle.len() == MAX_IDLE {
            idle.pop_front();
        }
        idle.push_back(tally);
    }
}
