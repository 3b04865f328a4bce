//! Steps a store and its autoscaler through a trace, a minute at a time.

use std::time::Duration;

use serde::Serialize;

use super::geared::Geared;
use super::migrating::Migrating;
use super::trace::{Demand, MINUTE};
use super::{Args, COPIES, Scaler};
use crate::model::Rate;
use crate::operator::autoscale::{History, Policy, Reading, Verdict};
use crate::plan::Layout;

/// Unless told, the most pods carry this many times the mean load, and a grow to half of them takes so many seconds.
const PEAK_OVER_MEAN: f64 = 4.0;
const GROW_TIME: f64 = 1200.0;

pub struct Setup<'a> {
    pub args: &'a Args,
    pub least: u32,
    pub most: u32,
    pub layout: Option<Layout>,
}

/// A minute's load, in pods' worth.
#[derive(Clone, Copy)]
pub struct Need {
    pub pods: f64,
    pub written_share: f64,
}

pub trait Store {
    /// The pods that are paid for.
    fn pods(&self) -> u32;
    fn wanted(&self) -> u32;
    /// The pods' worth of such load that it can carry. It need not be exact above the need.
    fn capacity(&self, need: Need) -> f64;
    fn decide(&self, policy: &Policy, history: &History) -> Verdict;
    fn resize(&mut self, to: u32);
    /// Asks for the size that the need calls for, with new pods started already.
    fn foresee(&mut self, need: Need, least: u32);
    /// Lets a minute go by, and returns the bytes moved.
    fn pass(&mut self, need: Need) -> f64;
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

impl Setup<'_> {
    /// Kubernetes' rule for an average value, with its tolerance of a tenth and its two windows.
    fn hpa(&self, advice: &mut Vec<u32>, store: &dyn Store, needed: f64) -> u32 {
        let is_close = (needed / f64::from(store.pods()) - 1.0).abs() <= 0.1;
        advice.push(if is_close { store.wanted() } else { needed.ceil() as u32 });
        let within =
            |window: Duration| advice.iter().rev().take(((window.as_secs_f64() / MINUTE) as usize).max(1)).copied();
        let (least, most) = (within(self.args.hpa_up_window).min(), within(self.args.hpa_down_window).max());
        store.wanted().max(least.unwrap_or(0)).min(most.unwrap_or(0)).clamp(self.least, self.most)
    }

    pub fn simulate(&self, load: &[Demand]) -> Outcome {
        let Self { args, least, most, .. } = *self;
        let mean = load.iter().map(|minute| minute.total).sum::<f64>() / load.len() as f64;
        let rate = args.pod_throughput.map_or(PEAK_OVER_MEAN * mean / f64::from(most), Rate::get);
        let data = args.data.map_or(GROW_TIME * rate * f64::from(most) / 2.0, |data| data.0 as f64);
        let target = rate * f64::from(args.target_percent) / 100.0;
        let policy = Policy { least, most, fill: 1.0, throughput: Rate::new(target), ..Policy::default() };
        let start = if args.autoscaler == Scaler::Fixed { most } else { least.midpoint(most) };
        let mut store: Box<dyn Store> = match &self.layout {
            Some(layout) => Box::new(Geared::new(layout, start, rate, data)),
            None => Box::new(Migrating::new(start, rate, data)),
        };
        let hours = load.len() as f64 / 60.0;
        let mut outcome = Outcome { hours, pod_bytes_per_second: rate, data_bytes: data as u64, ..Outcome::default() };
        let (mut history, mut advice, mut waiting, mut written_share) = (History::default(), Vec::new(), 0.0, 0.0);
        for (minute, arriving) in (0..).map(f64::from).zip(load) {
            if arriving.total > 0.0 {
                written_share = (waiting * written_share + arriving.written) / (waiting + arriving.total);
            }
            // What even the most pods cannot carry waits for the next minute.
            let demand = f64::min(waiting + arriving.total, f64::from(most) * rate);
            waiting += arriving.total - demand;
            let (need, before) = (Need { pods: demand / rate - 1e-9, written_share }, store.wanted());
            if args.autoscaler == Scaler::Oracle {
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
            let pods = match args.autoscaler {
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
