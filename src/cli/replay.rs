//! `replay`: runs an autoscaler over a trace, with each rescale taking the time that the model gives it.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::ensure;
use clap::ValueEnum;
use serde::Serialize;

use super::Output;
use super::trace::{self, MINUTE};
use crate::model::{Medium, Rate, Rates, Size};
use crate::operator::autoscale::{Costs, History, POD_START, Policy, Reading, Verdict};

const COPIES: u32 = 3;
/// Unless told, the most pods carry this many times the mean load, and a grow to half of them takes so many seconds.
const PEAK_OVER_MEAN: f64 = 4.0;
const GROW_TIME: f64 = 1200.0;

#[derive(Clone, Copy, ValueEnum)]
enum Layout {
    Default,
}

#[derive(Clone, Copy, ValueEnum)]
enum Scaler {
    /// spec.autoscaling
    Model,
    /// The rule of a HorizontalPodAutoscaler
    Hpa,
    /// Always the most pods
    Fixed,
}

/// Run an autoscaler over a trace, and report what it costs
#[derive(clap::Args)]
#[command(
    after_help = "A trace has a line for each job, with tabs between its id, its start in seconds, the gap before it,
and the bytes of its input, shuffle and output.

Example:
  elasticstore replay jobs.tsv --autoscaler hpa --target-percent 40"
)]
pub struct Args {
    /// The trace; - for standard input
    trace: PathBuf,
    /// How blocks are laid out
    #[arg(long, value_enum, default_value = "default")]
    layout: Layout,
    /// What chooses the size
    #[arg(long, value_enum, default_value = "model")]
    autoscaler: Scaler,
    /// The fewest pods
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = clap::value_parser!(u32).range(3..=1000))]
    min_replicas: u32,
    /// The most pods
    #[arg(long, value_name = "N", default_value_t = 40, value_parser = clap::value_parser!(u32).range(3..=1000))]
    max_replicas: u32,
    /// The load to aim for, as a share of what a pod can carry
    #[arg(long, value_name = "P", default_value_t = 50, value_parser = clap::value_parser!(u32).range(1..=100))]
    target_percent: u32,
    /// What a pod can serve, and move beside that [default: the most pods carry four times the mean load]
    #[arg(long, value_name = "Q")]
    pod_throughput: Option<Rate>,
    /// The bytes in the store, copies included [default: a grow to half the most pods takes 20 minutes]
    #[arg(long, value_name = "Q")]
    data: Option<Size>,
    /// The HPA's stabilization window for growing
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = humantime::parse_duration)]
    hpa_up_window: Duration,
    /// The HPA's stabilization window for shrinking
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = humantime::parse_duration)]
    hpa_down_window: Duration,
}

#[derive(Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct Outcome {
    hours: f64,
    pod_hours: f64,
    ideal_pod_hours: f64,
    bytes_migrated: u64,
    seconds_under_capacity: f64,
    rescales: u32,
    pod_bytes_per_second: f64,
    data_bytes: u64,
}

/// A store whose data spreads, or gathers, evenly through each rescale.
struct Store<'a> {
    costs: Costs<'a>,
    data: f64,
    wanted: u32,
    /// The pods' worth of load that it can carry: a pod serves in proportion to what it holds.
    spread: f64,
    /// The seconds until new pods have started, and the pods a second by which `spread` then changes.
    starting: f64,
    speed: f64,
}

impl Store<'_> {
    fn pods(&self) -> u32 {
        self.wanted.max(self.spread.ceil() as u32)
    }

    fn resize(&mut self, to: u32) {
        let is_grow = f64::from(to) > self.spread;
        let from = if is_grow { self.spread.floor() } else { self.spread.ceil() } as u32;
        let moving = self.costs.seconds(from, to, self.data) - if is_grow { POD_START } else { 0.0 };
        // Pods that an earlier grow has started go on filling.
        self.starting = if is_grow && f64::from(self.wanted) <= self.spread { POD_START } else { 0.0 };
        (self.wanted, self.speed) = (to, f64::from(from.abs_diff(to)) / moving);
    }

    /// Returns the bytes moved.
    fn pass(&mut self, time: f64) -> f64 {
        let (most, before) = (self.speed * (time - self.starting).max(0.0), self.spread);
        self.starting = (self.starting - time).max(0.0);
        self.spread = f64::from(self.wanted).clamp(before - most, before + most);
        // New pods fill to their final share, and leaving pods give up what they hold now.
        (self.spread - before).abs() * self.data / f64::from(self.wanted).max(before)
    }
}

/// Kubernetes' rule for an average value, with its tolerance of a tenth and its two windows.
fn hpa(args: &Args, advice: &mut Vec<u32>, store: &Store<'_>, needed: f64) -> u32 {
    let is_close = (needed / f64::from(store.pods()) - 1.0).abs() <= 0.1;
    advice.push(if is_close { store.wanted } else { needed.ceil() as u32 });
    let within =
        |window: Duration| advice.iter().rev().take(((window.as_secs_f64() / MINUTE) as usize).max(1)).copied();
    let (least, most) = (within(args.hpa_up_window).min(), within(args.hpa_down_window).max());
    store.wanted.max(least.unwrap_or(0)).min(most.unwrap_or(0)).clamp(args.min_replicas, args.max_replicas)
}

fn simulate(args: &Args, load: &[f64]) -> Outcome {
    let (least, most) = (args.min_replicas, args.max_replicas);
    let mean = load.iter().sum::<f64>() / load.len() as f64;
    let rate = args.pod_throughput.map_or(PEAK_OVER_MEAN * mean / f64::from(most), Rate::get);
    let data = args.data.map_or(GROW_TIME * rate * f64::from(most) / 2.0, |data| data.0 as f64);
    let (target, rates) =
        (rate * f64::from(args.target_percent) / 100.0, Rates { network: Rate::new(rate), ..Rates::default() });
    let costs = Costs { copies: COPIES, medium: Medium::Disk, capacity: f64::MAX / 1e6, rates, samples: &[] };
    let policy = Policy { least, most, fill: 1.0, throughput: Rate::new(target), ..Policy::default() };
    let wanted = if matches!(args.autoscaler, Scaler::Fixed) { most } else { least.midpoint(most) };
    let mut store = Store { costs, data, wanted, spread: wanted.into(), starting: 0.0, speed: 0.0 };
    let hours = load.len() as f64 / 60.0;
    let mut outcome = Outcome { hours, pod_bytes_per_second: rate, data_bytes: data as u64, ..Outcome::default() };
    let (mut history, mut advice, mut waiting) = (History::default(), Vec::new(), 0.0);
    for (minute, arriving) in (0..).map(f64::from).zip(load) {
        // What even the most pods cannot carry waits for the next minute.
        let demand = f64::min(waiting + arriving, f64::from(most) * rate);
        waiting += arriving - demand;
        let needed = demand / rate - 1e-9;
        outcome.pod_hours += f64::from(store.pods()) / 60.0;
        outcome.ideal_pod_hours += needed.ceil().max(COPIES.into()) / 60.0;
        outcome.seconds_under_capacity += if needed > store.spread { MINUTE } else { 0.0 };
        // An autoscaler sees only what was served.
        let served = demand.min(store.spread * rate);
        history.push(Reading { at: minute * MINUTE, stored: data, load: served, in_doubt: false });
        let pods = match args.autoscaler {
            Scaler::Fixed => most,
            Scaler::Hpa => hpa(args, &mut advice, &store, served / target),
            Scaler::Model => match policy.decide(store.wanted, &history, costs) {
                Verdict::Resize(pods, _) => pods,
                _ => store.wanted,
            },
        };
        if pods != store.wanted {
            store.resize(pods);
            outcome.rescales += 1;
        }
        outcome.bytes_migrated = outcome.bytes_migrated.saturating_add(store.pass(MINUTE) as u64);
    }
    outcome
}

pub fn run(args: &Args, output: Output) -> anyhow::Result<()> {
    let Layout::Default = args.layout;
    ensure!(args.min_replicas <= args.max_replicas, "--min-replicas must be at most --max-replicas");
    output.print(&simulate(args, &trace::read(&args.trace)?), |outcome| {
        let Outcome { hours, pod_hours, ideal_pod_hours, rescales, .. } = outcome;
        let [rate, data, moved] =
            [outcome.pod_bytes_per_second as u64, outcome.data_bytes, outcome.bytes_migrated].map(Size);
        let under = outcome.seconds_under_capacity / hours / 36.0;
        Ok(format!(
            "{hours:.1} hours, with {data} stored on pods that each serve {rate}/s\n\
             {pod_hours:.0} pod-hours; the ideal is {ideal_pod_hours:.0}\n\
             Under capacity for {under:.1}% of the time\n\
             {rescales} changes of size moved {moved}"
        ))
    })
}

#[cfg(test)]
mod tests {
    use clap::{Args as _, FromArgMatches};

    use super::*;

    /// An hour at 2 pods' worth of load, and then two at 10.
    fn step_up(flags: &str) -> Outcome {
        let words = format!("replay - --pod-throughput 1M --data 12G --min-replicas 4 --max-replicas 20 {flags}");
        let matches = Args::augment_args(clap::Command::new("replay")).get_matches_from(words.split_whitespace());
        simulate(&Args::from_arg_matches(&matches).unwrap(), &[[2e6; 60], [1e7; 60], [1e7; 60]].concat())
    }

    #[test]
    fn a_fixed_store_moves_nothing_and_the_ideal_keeps_its_copies() {
        let fixed = step_up("--autoscaler fixed");
        assert_eq!((fixed.bytes_migrated, fixed.seconds_under_capacity), (0, 0.0));
        assert!((fixed.pod_hours - 60.0).abs() < 1e-6 && (fixed.ideal_pod_hours - 23.0).abs() < 1e-6, "{fixed:?}");
    }

    #[test]
    fn an_autoscaler_pays_for_a_step_with_the_time_that_its_grow_takes() {
        for autoscaler in ["hpa", "model"] {
            let outcome = step_up(&format!("--autoscaler {autoscaler}"));
            assert!((300.0..1800.0).contains(&outcome.seconds_under_capacity), "{outcome:?}");
            assert!((40.0..50.0).contains(&outcome.pod_hours) && outcome.bytes_migrated > 12e9 as u64, "{outcome:?}");
        }
    }
}
