//! The weighted planner on made-up stores. `benches/weights` runs it.

use std::f64::consts::TAU;
use std::time::Instant;

use anyhow::ensure;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use crate::plan::{PlacementPolicy, Plan, PodIndex, Release, Snapshot, SyntheticStore, Weights, check};

/// The set-up of the Pufferscale experiments.
const BUCKETS: usize = 8192;
const MEAN_SIZE: f64 = (512 << 20) as f64;
const DEVIATION: f64 = 0.4;
const SERVERS: std::ops::RangeInclusive<u32> = 128..=2048;
const WARM_UP: usize = 25;
const SCENARIOS: [(u32, u32); 4] = [(2048, 128), (320, 256), (256, 320), (128, 2048)];

#[derive(clap::Subcommand)]
pub enum WeightsMeasurement {
    /// Repeat the experiments of Pufferscale, each so many times
    Pufferscale {
        runs: usize,
        /// Make the rescales before each measured one with equal weights
        #[arg(long)]
        from_balance: bool,
        #[command(flatten)]
        aims: Aims,
    },
    /// Plan one rescale of a store whose blocks are read by Zipf's law
    Zipf {
        from: u16,
        to: u16,
        blocks: usize,
        exponent: f32,
        seed: u64,
        #[command(flatten)]
        aims: Aims,
    },
}

#[derive(clap::Args)]
pub struct Aims {
    /// Without them, the default planner runs
    #[arg(long, num_args = 3, value_names = ["LOAD", "DATA", "DURATION"])]
    weights: Vec<f64>,
}

impl Aims {
    fn policy(&self) -> anyhow::Result<PlacementPolicy> {
        let [load, data, duration] = self.weights[..] else { return Ok(PlacementPolicy::Balanced) };
        let sum = load + data + duration;
        ensure!(load.min(data).min(duration) >= 0.0 && sum.is_normal(), "weights are 0 or more, and not all 0");
        Ok(PlacementPolicy::Weighted(Weights { load, data, duration }))
    }
}

pub fn run(what: WeightsMeasurement) -> anyhow::Result<Value> {
    match what {
        WeightsMeasurement::Pufferscale { runs, from_balance, aims } => {
            let policy = aims.policy()?;
            let even = PlacementPolicy::Weighted(Weights { load: 1.0, data: 1.0, duration: 1.0 });
            pufferscale(policy, if from_balance { even } else { policy }, runs)
        }
        WeightsMeasurement::Zipf { from, to, blocks, exponent, seed, aims } => zipf(
            SyntheticStore { blocks, seed, ..SyntheticStore::new(from.into(), to.into()) },
            exponent,
            aims.policy()?,
        ),
    }
}

/// Plans the snapshot's rescale, checks it, and makes the moves in the snapshot. All pods must be alike.
fn rescale(snapshot: &mut Snapshot, from: u32, to: u32, policy: PlacementPolicy) -> anyhow::Result<Value> {
    snapshot.pods = SyntheticStore { blocks: 0, ..SyntheticStore::new(from, to) }.snapshot().pods;
    snapshot.pods.iter_mut().for_each(|pod| pod.capacity = 1 << 50);
    let start = Instant::now();
    let plan = match policy.plan(snapshot, Release::Together) {
        Some(plan) => plan,
        None if to < from => Plan::drain(snapshot, Release::Together)?,
        None => Plan::even_out(snapshot),
    };
    let seconds = start.elapsed().as_secs_f64();
    let violations = check(snapshot, &plan);
    ensure!(violations.is_empty(), "{violations:?}");

    let [mut sent, mut received, mut load] = [(); 3].map(|()| vec![0.0; snapshot.pods.len()]);
    for step in &plan.moves {
        sent[usize::from(step.source)] += f64::from(step.size);
        received[usize::from(step.to)] += f64::from(step.size);
        let holders = &mut snapshot.blocks[step.block as usize].holders;
        holders.retain(|pod| Some(*pod) != step.from);
        holders.push(step.to);
    }
    for (block, &heat) in snapshot.blocks.iter().zip(&snapshot.loads) {
        block.holders.iter().for_each(|&pod| load[usize::from(pod)] += f64::from(heat));
    }
    let data: Vec<_> = snapshot.used().into_iter().map(|bytes| bytes as f64).collect();
    let most = |amounts: &[f64]| amounts.iter().copied().fold(0.0, f64::max);
    let peak = |amounts: &[f64]| most(amounts) * f64::from(to) / amounts.iter().sum::<f64>();
    // From one even fill to another: what each pod that comes or goes holds, and what each of the others gains or loses.
    let total = data.iter().sum::<f64>();
    let few = f64::from(from.min(to));
    let many = f64::from(from.max(to));
    let whole = total / many;
    let difference = total / few - total / many;
    let busiest = if snapshot.copies > 1 && to < from { difference } else { whole.max(difference) };
    Ok(json!({
        "load": peak(&load),
        "data": peak(&data),
        "duration": most(&sent).max(most(&received)) / busiest,
        "moved": plan.bytes() as f64 / (whole * (many - few)),
        "planSeconds": seconds,
    }))
}

/// A normal variate around 1, drawn again until it is positive.
fn varied(random: &mut StdRng) -> f64 {
    loop {
        let radius = (-2.0 * (1.0 - random.random::<f64>()).ln()).sqrt();
        let angle = TAU * random.random::<f64>();
        let value = 1.0 + DEVIATION * radius * angle.cos();
        if value > 0.0 {
            return value;
        }
    }
}

/// Each scenario's results, from one store that `usual` has rescaled all along.
fn pufferscale(policy: PlacementPolicy, usual: PlacementPolicy, runs: usize) -> anyhow::Result<Value> {
    let mut random = StdRng::seed_from_u64(1);
    let mut servers = *SERVERS.start();
    let mut snapshot =
        SyntheticStore { copies: 1, blocks: BUCKETS, ..SyntheticStore::new(servers, servers) }.snapshot();
    snapshot.blocks.iter_mut().for_each(|block| block.size = (MEAN_SIZE * varied(&mut random)) as u32);
    snapshot.loads = (0..BUCKETS).map(|_| varied(&mut random) as f32).collect();
    let mut go_to = |size: Option<u32>, policy| {
        // The highest ordinals leave, so numbering the servers anew makes that a random choice.
        let mut numbers: Vec<_> = (0..servers as PodIndex).collect();
        numbers.shuffle(&mut random);
        snapshot
            .blocks
            .iter_mut()
            .flat_map(|block| &mut block.holders)
            .for_each(|pod| *pod = numbers[usize::from(*pod)]);
        let to = size.unwrap_or_else(|| random.random_range(SERVERS));
        rescale(&mut snapshot, std::mem::replace(&mut servers, to), to, policy)
    };
    (0..WARM_UP).try_for_each(|_| go_to(None, usual).map(drop))?;
    let mut results = serde_json::Map::new();
    for (from, to) in SCENARIOS {
        let run = |_| go_to(None, usual).and_then(|_| go_to(Some(from), usual)).and_then(|_| go_to(Some(to), policy));
        results.insert(format!("{from} to {to}"), (0..runs).map(run).collect::<anyhow::Result<_>>()?);
    }
    Ok(results.into())
}

/// One rescale of a store with three copies, whose blocks are read by Zipf's law.
fn zipf(store: SyntheticStore, exponent: f32, policy: PlacementPolicy) -> anyhow::Result<Value> {
    ensure!(store.from.min(store.to) >= 3 && store.from != store.to, "it must change size, with three pods or more");
    let loads = (1..=store.blocks).map(|rank| 1e6 / (rank as f32).powf(exponent)).collect();
    rescale(&mut Snapshot { loads, ..store.snapshot() }, store.from, store.to, policy)
}
