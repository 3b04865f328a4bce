//! What a pod's load, data and transfers cost. Squares make the pod that is furthest off count most.

use std::ops::{Add, Sub};

use crate::model::{Rates, time};
use crate::plan::policy::Weights;
use crate::plan::snapshot::Snapshot;

/// A pod that is off its share by no more than this counts as on it.
const CLOSE_ENOUGH: f64 = 0.001;
/// The cost of receiving a pod's worth of data, even with time to spare. It stops moves that gain next to nothing.
const TOLL: f64 = 0.004;
/// The share of the toll that is due even if the duration has no weight.
const LEAST_TOLL: f64 = 0.1;

/// What a pod ends with, and the bytes that it receives and gives away to get there.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub load: f64,
    pub data: f64,
    pub received: f64,
    pub sent: f64,
}

impl Tally {
    fn with(self, other: Self, combine: impl Fn(f64, f64) -> f64) -> Self {
        Self {
            load: combine(self.load, other.load),
            data: combine(self.data, other.data),
            received: combine(self.received, other.received),
            sent: combine(self.sent, other.sent),
        }
    }
}

impl Add for Tally {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        self.with(other, f64::add)
    }
}

impl Sub for Tally {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        self.with(other, f64::sub)
    }
}

/// A pod's part of the load or of the data.
#[derive(Clone, Copy)]
struct Share {
    fair: f64,
    price: f64,
}

impl Share {
    /// Prices are such that a byte costs the same on any two pods that are off by the same fraction.
    fn of(total: f64, parts: &[f64], weight: f64) -> Vec<Self> {
        let whole = parts.iter().sum::<f64>();
        let pods = parts.iter().filter(|&&part| part > 0.0).count();
        let share = |part: &f64| match total * part / whole {
            fair if fair > 0.0 => Self { fair, price: weight * pods as f64 / (fair * total) },
            _ => Self { fair: 0.0, price: 0.0 },
        };
        parts.iter().map(share).collect()
    }

    fn cost(self, amount: f64, minds_less: bool) -> f64 {
        let off = if minds_less { (amount - self.fair).abs() } else { amount - self.fair };
        self.price * most(off - CLOSE_ENOUGH * self.fair, 0.0).powi(2)
    }
}

/// Seconds a byte.
#[derive(Clone, Copy)]
struct Pace {
    link: f64,
    read: f64,
    write: f64,
}

impl Pace {
    fn all(snapshot: &Snapshot) -> Vec<Self> {
        let pace = |Rates { network, read, write }| Self {
            link: time(1.0, network),
            read: time(1.0, read),
            write: time(1.0, write),
        };
        let mut all: Vec<_> = snapshot.pods.iter().map(|pod| pace(pod.rates)).collect();
        // A pod with no known limit is taken to be like the fastest that has one.
        let fastest = all.iter().map(|pace| pace.serving()).filter(|&pace| pace > 0.0).reduce(f64::min);
        all.iter_mut().filter(|pace| pace.serving() == 0.0).for_each(|pace| pace.link = fastest.unwrap_or(1e-12));
        all
    }

    fn serving(self) -> f64 {
        self.link.max(self.read)
    }

    fn seconds(self, received: f64, sent: f64) -> f64 {
        most(most(received, sent) * self.link, received * self.write + sent * self.read)
    }
}

/// `f64::max` spends time on NaN, and this is the search's inner loop.
fn most(a: f64, b: f64) -> f64 {
    if a > b { a } else { b }
}

#[derive(Clone, Copy)]
pub struct CostModel {
    load: Share,
    data: Share,
    pace: Pace,
    free_seconds: f64,
    overtime_price: f64,
    toll: f64,
    room: f64,
    /// Whether less than its share costs a pod as much as more does.
    pub minds_less: bool,
}

impl CostModel {
    /// Each pod's, given the tallies of the fastest drain.
    pub fn all(snapshot: &Snapshot, weights: Weights, tallies: &[Tally]) -> Vec<Self> {
        let heaviest = weights.load.max(weights.data).max(weights.duration);
        let [load, data, duration] = [weights.load, weights.data, weights.duration].map(|weight| weight / heaviest);
        let paces = Pace::all(snapshot);
        let used = snapshot.used();
        let pods = || 0..snapshot.pods.len();
        let total = tallies.iter().fold(Tally::default(), |sum, &tally| sum + tally);
        let parts = |part: &dyn Fn(usize) -> f64| -> Vec<_> {
            pods().map(|pod| if snapshot.pods[pod].leaving { 0.0 } else { part(pod) }).collect()
        };
        let loads = Share::of(total.load, &parts(&|pod| 1.0 / paces[pod].serving()), load);
        let datas = Share::of(total.data, &parts(&|pod| snapshot.pods[pod].capacity.max(1) as f64), data);

        // Time is measured against what the rescale would take with no weights.
        let longest = |seconds: &dyn Fn(usize) -> f64| pods().map(seconds).fold(0.0, f64::max);
        let draining = longest(&|pod| paces[pod].seconds(tallies[pod].received, tallies[pod].sent));
        let is_grow = snapshot.leaving().is_empty();
        let evening = longest(&|pod| {
            let lack = if is_grow { datas[pod].fair - used[pod] as f64 } else { 0.0 };
            paces[pod].seconds(lack.max(0.0), (-lack).max(0.0))
        });
        let largest = snapshot.blocks.iter().map(|block| block.size).max().unwrap_or(0).max(1);
        let usual = draining.max(evening).max(longest(&|pod| paces[pod].seconds(largest.into(), 0.0)));
        // A drain takes what it takes, but a grow is cut short when the duration outweighs both balances.
        let free_seconds = draining.max(usual * load.max(data));

        let staying = snapshot.pods.iter().filter(|pod| !pod.leaving).count();
        let cost_model = |pod: usize| Self {
            load: loads[pod],
            data: datas[pod],
            pace: paces[pod],
            free_seconds,
            overtime_price: duration / (usual * usual),
            toll: TOLL * duration.max(LEAST_TOLL) * staying as f64 / total.data.max(1.0),
            room: snapshot.pods[pod].capacity.saturating_sub(used[pod]) as f64,
            minds_less: false,
        };
        pods().map(cost_model).collect()
    }

    pub fn cost(&self, tally: Tally) -> f64 {
        // Copies that a pod gives away free their room only later.
        if tally.received > self.room {
            return f64::INFINITY;
        }
        self.load.cost(tally.load, self.minds_less)
            + self.data.cost(tally.data, self.minds_less)
            + self.overtime_price * self.overtime(tally).powi(2)
            + self.toll * tally.received
    }

    /// How much the pod would like to be rid of load, of data and of transfers, each on the same scale.
    pub fn pressures(&self, tally: Tally) -> [f64; 3] {
        let pressure = |share: Share, amount: f64| share.price.sqrt() * (amount - share.fair);
        let overtime = self.overtime_price.sqrt() * self.overtime(tally);
        [pressure(self.load, tally.load), pressure(self.data, tally.data), overtime]
    }

    fn overtime(&self, tally: Tally) -> f64 {
        most(self.pace.seconds(tally.received, tally.sent) - self.free_seconds, 0.0)
    }
}
