//! The process that runs all hollow agents. `benches/sizing.py` drives it.
//!
//! A pod is a connection to its port: one line gives the ordinal and the UID, and the agent runs until the connection
//! ends. Each line of JSON on standard input is a question, and gets one line as its answer.

use std::collections::BTreeMap;
use std::io;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use anyhow::Context;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

use super::connections::{CatalogArgs, CatalogSource};
use super::fleet::Fleet;
use super::volume::{LINK, ZONES, volume_id};
use super::{agent, blocks};
use crate::host::now_millis;
use crate::store::catalog::{Epoch, Membership};
use crate::store::net::{Credentials, Tls, accept_each};
use crate::store::rpc::{Peers, Tcp};
use crate::store::volume::Label;

#[derive(clap::Args)]
pub struct HollowArgs {
    #[arg(long, value_parser = clap::value_parser!(u32).range(i64::from(ZONES)..=10_000))]
    pods: u32,
    /// Of objects, in one copy
    #[arg(long)]
    bytes: u64,
    #[command(flatten)]
    catalog: CatalogArgs,
    #[arg(long)]
    tls: PathBuf,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
enum Question {
    /// Makes a folder into a real volume for this pod, with sparse files of at least its blocks and `bytes` in all.
    MakeVolume {
        ordinal: u32,
        folder: PathBuf,
        bytes: u64,
    },
    /// When moves began, and when each pod last lost a copy and was last stopped.
    Times,
    WholeBlocks,
    /// How many leases have run out, and how many renewals and watches have failed.
    Troubles,
}

/// By ordinal, in milliseconds since 1970.
type Stops = Arc<Mutex<BTreeMap<u32, i64>>>;

pub async fn run(HollowArgs { pods, bytes, catalog, tls }: HollowArgs) -> anyhow::Result<Value> {
    let credentials = Credentials::read(&tls)?;
    let source = CatalogSource::open(catalog, &credentials).await?;
    let tls = Tls::new(&credentials)?;
    let blocks = blocks::make_up(pods, bytes);
    blocks::enter(&source.shared, &blocks).await?;
    let peers = Peers::new(Membership::follow(&source.shared).await?, Tcp::start(tls.clone()));
    let fleet = Arc::new(Fleet::new(source, tls, peers, pods, &blocks));
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let used: Vec<_> = fleet.volumes.iter().map(|volume| volume.lock().used).collect();
    println!("{}", json!({"port": listener.local_addr()?.port(), "blocks": blocks.len(), "used": used, "link": LINK}));
    drop(blocks);

    let stops = Stops::default();
    let shared = (fleet.clone(), stops.clone());
    tokio::spawn(accept_each(listener, 2 * pods as usize, move |pod| run_pod(shared.0.clone(), shared.1.clone(), pod)));
    while let Some(line) = tokio::task::spawn_blocking(|| io::stdin().lines().next()).await? {
        println!("{}", answer(&fleet, &stops, serde_json::from_str(&line?)?).await?);
    }
    Ok(Value::Null)
}

async fn run_pod(fleet: Arc<Fleet>, stops: Stops, connection: TcpStream) -> io::Result<()> {
    let mut connection = BufReader::new(connection);
    let mut line = String::new();
    connection.read_line(&mut line).await?;
    let (ordinal, pod) = line.trim().split_once(' ').unwrap_or_default();
    let ordinal = ordinal.parse().ok().filter(|&ordinal: &u32| (ordinal as usize) < fleet.volumes.len());
    let ordinal = ordinal.ok_or(io::ErrorKind::InvalidData)?;
    let stopped = async {
        let _ = connection.read_u8().await;
        stops.lock().insert(ordinal, now_millis());
    };
    if let Err(error) = agent::run(fleet, ordinal, pod.into(), stopped).await {
        eprintln!("the agent of pod {ordinal} has failed: {error:#}");
    }
    Ok(())
}

async fn answer(fleet: &Fleet, stops: &Stops, question: Question) -> anyhow::Result<Value> {
    Ok(match question {
        Question::MakeVolume { ordinal, folder, bytes } => make_volume(fleet, ordinal, &folder, bytes).await?.into(),
        Question::Times => {
            let last_hints: Vec<_> = fleet.volumes.iter().map(|volume| volume.lock().last_hint).collect();
            json!({"firstMove": fleet.first_move.get(), "lastHints": last_hints, "stops": *stops.lock()})
        }
        Question::WholeBlocks => fleet.count_whole_blocks().await?.into(),
        Question::Troubles => json!({
            "lostLeases": fleet.lost_leases.load(Ordering::Relaxed),
            "failedRenewals": fleet.failed_renewals.load(Ordering::Relaxed),
            "brokenWatches": fleet.source.broken_watches.load(Ordering::Relaxed),
        }),
    })
}

/// Returns how many files it has.
async fn make_volume(fleet: &Fleet, ordinal: u32, folder: &Path, bytes: u64) -> anyhow::Result<usize> {
    let store = fleet.source.shared.settings().await?.context("the catalog has no settings")?.store;
    let listed = fleet.volumes.get(ordinal as usize).context("there is no such pod")?.lock().files.clone();
    let root = folder.to_owned();
    let files =
        tokio::task::spawn_blocking(move || blocks::write_sparse(&root, Vec::from_iter(listed), bytes)).await??;
    Label::new(volume_id(ordinal), store, Epoch::default(), false).write(folder)?;
    Ok(files)
}
