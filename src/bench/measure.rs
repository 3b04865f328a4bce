//! The parts of the benchmarks that need this crate's insides. `benches/limits` runs them.

use std::fs::File;
use std::hint::black_box;
use std::io::{Read, Write};
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use anyhow::ensure;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::fill::{self, FillArgs};
use super::hollow::{self, HollowArgs};
use super::measure_weights::WeightsMeasurement;
use crate::plan::{FillGoal, Plan, PodIndex, Release, RescaleOptions, Snapshot, SyntheticStore, check, choose};
use crate::rescale::simulate;
use crate::store::net::{AGENT_NAME, Authority, Tls};

#[derive(clap::Subcommand)]
pub enum Measurement {
    /// Time the planner, and a baseline that sends each copy to a random legal pod
    Planner { from: u32, to: u32, blocks: usize },
    /// Run the planner and the scheduler on a simulated network, or on simulated disks
    Simulation {
        from: u32,
        to: u32,
        blocks: usize,
        #[arg(long)]
        disk: bool,
    },
    #[command(flatten)]
    Weighted(WeightsMeasurement),
    /// Run the hollow agents of `benches/size`
    Hollow(HollowArgs),
    /// Add small objects to a stopped store, for `benches/s3 millions`
    Fill(FillArgs),
    /// Copy a file through TLS on loopback, with nothing else
    TlsCopy { from: PathBuf, to: PathBuf },
}

pub async fn run(what: Measurement) -> anyhow::Result<Value> {
    Ok(match what {
        Measurement::Planner { from, to, blocks } => {
            planner(SyntheticStore { blocks, mixed_sizes: true, ..SyntheticStore::new(from, to) })?
        }
        Measurement::Simulation { from, to, blocks, disk } => {
            let store = SyntheticStore { blocks, ..SyntheticStore::new(from, to) };
            simulation(if disk { store.on_disks() } else { store })?
        }
        Measurement::Weighted(what) => super::measure_weights::run(what)?,
        Measurement::Hollow(args) => hollow::run(args).await?,
        Measurement::Fill(args) => tokio::task::spawn_blocking(|| fill::run(args)).await??,
        Measurement::TlsCopy { from, to } => tls_copy(&from, to).await?,
    })
}

/// The median seconds of five runs, and the last result.
fn timed<T>(work: impl Fn() -> T) -> (f64, T) {
    let once = || {
        let start = Instant::now();
        let result = black_box(work());
        (start.elapsed().as_secs_f64(), result)
    };
    let mut times = [(); 4].map(|()| once().0).to_vec();
    let (last, result) = once();
    times.push(last);
    times.sort_by(f64::total_cmp);
    (times[2], result)
}

fn baseline(snapshot: &Snapshot, staying: PodIndex) -> Vec<(u32, PodIndex)> {
    let mut order: Vec<_> = snapshot.blocks.iter().map(|block| block.size).zip(0u32..).collect();
    order.sort_unstable_by(|a, b| b.cmp(a));
    let mut random = SmallRng::seed_from_u64(1);
    let mut moves = Vec::new();
    for (_, block) in order {
        let mut holders = snapshot.blocks[block as usize].holders.clone();
        for copy in 0..holders.len() {
            if holders[copy] >= staying {
                holders[copy] = std::iter::repeat_with(|| random.random_range(0..staying))
                    .find(|pod| !holders.contains(pod))
                    .unwrap_or(0);
                moves.push((block, holders[copy]));
            }
        }
    }
    moves
}

fn planner(store: SyntheticStore) -> anyhow::Result<Value> {
    ensure!((3..store.from).contains(&store.to), "it must be a shrink to three pods or more");
    let snapshot = store.snapshot();
    let (seconds, plan) = timed(|| Plan::drain(&snapshot, Release::Rolling));
    let plan = plan?;
    let (baseline, _) = timed(|| baseline(&snapshot, store.to as PodIndex));
    let (checking, violations) = timed(|| check(&snapshot, &plan));
    ensure!(violations.is_empty(), "{violations:?}");
    let (choosing, _) = timed(|| choose(&snapshot, FillGoal::AsItIs, &[], RescaleOptions::default()));
    let mut received = vec![0; store.to as usize];
    plan.moves.iter().for_each(|step| received[usize::from(step.to)] += u64::from(step.size));
    let busiest = received.into_iter().max().unwrap_or(0) as f64 * f64::from(store.to) / plan.bytes() as f64;
    Ok(
        json!({"seconds": seconds, "baselineSeconds": baseline, "checkSeconds": checking, "allWaysSeconds": choosing, "busiestOverMean": busiest}),
    )
}

fn simulation(store: SyntheticStore) -> anyhow::Result<Value> {
    let snapshot = Arc::new(store.snapshot());
    let choice = choose(&snapshot, FillGoal::Even, &[], RescaleOptions::default())?;
    let outcome = simulate(&snapshot, choice.plan, |_, _| store.rates);
    let violations = check(&snapshot, &outcome.made);
    ensure!(violations.is_empty(), "{violations:?}");
    let bound = store.bound(&snapshot);
    let predicted = choice.chosen.estimate.as_secs_f64();
    Ok(
        json!({"seconds": outcome.seconds, "boundSeconds": bound, "predictedSeconds": predicted, "foreseenSeconds": outcome.foreseen}),
    )
}

async fn tls_copy(from: &Path, to: PathBuf) -> anyhow::Result<Value> {
    const BUFFER: usize = 256 << 10;
    let tls = Tls::new(&Authority::generate("copy")?.issue("copy", vec![AGENT_NAME.into()])?)?;
    let listener = tokio::net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let address = listener.local_addr()?;
    let acceptor = tls.clone();
    let receiver = tokio::spawn(async move {
        let mut stream = acceptor.accept(listener.accept().await?.0).await?;
        let mut file = File::create(to)?;
        let mut buffer = vec![0; BUFFER];
        let mut filled = 0;
        loop {
            let got = stream.read(&mut buffer[filled..]).await?;
            filled += got;
            if got == 0 || filled == BUFFER {
                file.write_all(&buffer[..std::mem::take(&mut filled)])?;
            }
            if got == 0 {
                return file.sync_all().and(file.metadata());
            }
        }
    });
    let mut stream = tls.connect(address).await?;
    let mut file = File::open(from)?;
    let mut buffer = vec![0; BUFFER];
    while let got @ 1.. = file.read(&mut buffer)? {
        stream.write_all(&buffer[..got]).await?;
    }
    stream.shutdown().await?;
    Ok(json!({"bytes": receiver.await??.len()}))
}
