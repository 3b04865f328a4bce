//! Steps a store and its autoscaler through a trace, a minute at a time.

use std::time::Duration;

use clap::ValueEnum;
use serde::Serialize;

use super::geared::GearedStore;
use super::migrating::MigratingStore;
use super::store::{COPIES, Need, ReplayedStore};
use super::trace::{Demand, MINUTE};
use crate::autoscale::{AutoscalePolicy, History, Reading, Verdict};
use crate::model::{Rate, Size};
use crate::plan::Layout;

/// Unless told, the most pods carry this many times the mean load, and a grow to half of them takes so many seconds.
const PEAK_OVER_MEAN: f64 = 4.0;
const GROW_TIME: f64 = 1200.0;

pub struct Setup {
    pub autoscaler: Scaler,
    /// The load to aim for, as a share of what a pod can carry.
    pub target_percent: u32,
    pub pod_throughput: Option<Rate>,
    /// Copies included.
    pub data: Option<Size>,
    pub hpa_up_window: Duration,
    pub hpa_down_window: Duration,
    pub least: u32,
    pub most: u32,
    pub layout: Option<Layout>,
}

#[derive(Clone, Copy, Debug)]
pub struct Minute {
    pub pods: u32,
    pub ideal: u32,
    pub is_short: bool,
}

#[derive(Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Outcome {
    pub hours: f64,
    pub pod_hours: f64,
    pub ideal_pod_hours: f64,
    pub bytes_migrated: u64,
    pub seconds_under_capacity: f64,
    pub rescales: u32,
    pub pod_bytes_per_second: f64,
    pub data_bytes: u64,
    #[serde(skip)]
    pub minutes: Vec<Minute>,
}

impl Setup {
    /// Kubernetes' rule for an average value, with its tolerance of a tenth and its two windows.
    fn hpa(&self, advice: &mut Vec<u32>, store: &dyn ReplayedStore, needed: f64) -> u32 {
        let is_close = (needed / f64::from(store.pods()) - 1.0).abs() <= 0.1;
        advice.push(if is_close { store.wanted() } else { needed.ceil() as u32 });
        let within =
            |window: Duration| advice.iter().rev().take(((window.as_secs_f64() / MINUTE) as usize).max(1)).copied();
        let least = within(self.hpa_up_window).min();
        let most = within(self.hpa_down_window).max();
        store.wanted().max(least.unwrap_or(0)).min(most.unwrap_or(0)).clamp(self.least, self.most)
    }

    pub fn simulate(&self, load: &[Demand]) -> Outcome {
        let Self { least, most, .. } = *self;
        let mean = load.iter().map(|minute| minute.total).sum::<f64>() / load.len() as f64;
        let rate = self.pod_throughput.map_or(PEAK_OVER_MEAN * mean / f64::from(most), Rate::get);
        let data = self.data.map_or(GROW_TIME * rate * f64::from(most) / 2.0, |data| data.0 as f64);
        let target = rate * f64::from(self.target_percent) / 100.0;
        let policy =
            AutoscalePolicy { least, most, fill: 1.0, throughput: Rate::new(target), ..AutoscalePolicy::default() };
        let start = if self.autoscaler == Scaler::Fixed { most } else { least.midpoint(most) };
        let mut store: Box<dyn ReplayedStore> = match &self.layout {
            Some(layout) => Box::new(GearedStore::new(layout, start, rate, data)),
            None => Box::new(MigratingStore::new(start, rate, data)),
        };
        let hours = load.len() as f64 / 60.0;
        let mut outcome = Outcome { hours, pod_bytes_per_second: rate, data_bytes: data as u64, ..Outcome::default() };
        let mut history = History::default();
        let mut advice = Vec::new();
        let mut waiting = 0.0;
        let mut written_share = 0.0;
        for (minute, arriving) in (0..).map(f64::from).zip(load) {
            if arriving.total > 0.0 {
                written_share = (waiting * written_share + arriving.written) / (waiting + arriving.total);
            }
            // What even the most pods cannot carry waits for the next minute.
            let demand = f64::min(waiting + arriving.total, f64::from(most) * rate);
            waiting += arriving.total - demand;
            let need = Need { pods: demand / rate - 1e-9, written_share };
            let before = store.wanted();
            if self.autoscaler == Scaler::Oracle {
                store.foresee(need, least);
            }
            let capacity = store.capacity(need);
            let now = Minute {
                pods: store.pods(),
                ideal: COPIES.max(need.pods.ceil() as u32),
                is_short: need.pods > capacity,
            };
            outcome.pod_hours += f64::from(now.pods) / 60.0;
            outcome.ideal_pod_hours += f64::from(now.ideal) / 60.0;
            outcome.seconds_under_capacity += if now.is_short { MINUTE } else { 0.0 };
            outcome.minutes.push(now);
            // An autoscaler sees only what was served.
            let served = demand.min(capacity * rate);
            history.push(Reading { at: minute * MINUTE, stored: data, load: served, in_doubt: false });
            let pods = match self.autoscaler {
                Scaler::Fixed | Scaler::Oracle => store.wanted(),
                Scaler::Hpa => self.hpa(&mut advice, &*store, served / target),
                Scaler::Model => match store.decide(&policy, &history) {
                    Verdict::Resize(pods, _) => pods,
                    _ => store.wanted(),
                },
            };
            if pods != store.wanted() {
                store.resize(pods);
            }
            outcome.rescales += u32::from(pods != before);
            outcome.bytes_migrated = outcome.bytes_migrated.saturating_add(store.pass(need) as u64);
        }
        outcome
    }
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Scaler {
    /// spec.autoscaling
    Model,
    /// The rule of a HorizontalPodAutoscaler
    Hpa,
    /// Always the most pods
    Fixed,
    /// Knows each minute's load beforehand and keeps nothing spare, to show what the layout alone costs
    Oracle,
}
