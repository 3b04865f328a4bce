//! A store with the default layout. Its data spreads, or gathers, evenly in the time that the model gives a rescale.

use super::store::{COPIES, Need, ReplayedStore};
use super::trace::MINUTE;
use crate::autoscale::{AutoscalePolicy, History, POD_START, RescaleCosts, Verdict};
use crate::model::{Medium, Rate, Rates};

pub struct MigratingStore {
    costs: RescaleCosts<'static>,
    data: f64,
    wanted: u32,
    /// The pods' worth of load that it can carry: a pod serves in proportion to what it holds.
    spread: f64,
    /// The seconds until new pods have started, and the pods a second by which `spread` then changes.
    starting: f64,
    speed: f64,
}

impl MigratingStore {
    pub fn new(pods: u32, rate: f64, data: f64) -> Self {
        let rates = Rates { network: Rate::new(rate), ..Rates::default() };
        let costs =
            RescaleCosts { copies: COPIES, medium: Medium::Disk, capacity: f64::MAX / 1e6, rates, samples: &[] };
        Self { costs, data, wanted: pods, spread: pods.into(), starting: 0.0, speed: 0.0 }
    }
}

impl ReplayedStore for MigratingStore {
    fn pods(&self) -> u32 {
        self.wanted.max(self.spread.ceil() as u32)
    }

    fn wanted(&self) -> u32 {
        self.wanted
    }

    fn capacity(&self, _: Need) -> f64 {
        self.spread
    }

    fn decide(&self, policy: &AutoscalePolicy, history: &History) -> Verdict {
        policy.decide(self.wanted, history, self.costs)
    }

    fn resize(&mut self, to: u32) {
        let is_grow = f64::from(to) > self.spread;
        let from = if is_grow { self.spread.floor() } else { self.spread.ceil() } as u32;
        let moving = self.costs.seconds(from, to, self.data) - if is_grow { POD_START } else { 0.0 };
        // Pods that an earlier grow has started go on filling.
        self.starting = if is_grow && f64::from(self.wanted) <= self.spread { POD_START } else { 0.0 };
        self.wanted = to;
        self.speed = f64::from(from.abs_diff(to)) / moving;
    }

    fn foresee(&mut self, need: Need, least: u32) {
        let to = least.max(need.pods.ceil() as u32);
        if to != self.wanted {
            self.resize(to);
            self.starting = 0.0;
        }
    }

    fn pass(&mut self, _: Need) -> f64 {
        let most = self.speed * (MINUTE - self.starting).max(0.0);
        let before = self.spread;
        self.starting = (self.starting - MINUTE).max(0.0);
        self.spread = f64::from(self.wanted).clamp(before - most, before + most);
        // New pods fill to their final share, and leaving pods give up what they hold now.
        (self.spread - before).abs() * self.data / f64::from(self.wanted).max(before)
    }
}
