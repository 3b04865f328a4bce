//! `demo`: the whole job on one machine, in a temporary folder.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{bail, ensure};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use indicatif::{ProgressBar, ProgressStyle};
use tokio_util::sync::CancellationToken;

use super::control::State;
use super::local::{Local, Rig};
use super::{fsck, on_signal, say, scale, spec_file, status};
use crate::agent::{self, Peers};
use crate::catalog::{self, Description, Expect, Membership};
use crate::model::{Size, Span, seconds};

/// On one machine the pods share all hardware, so a throttle stands in for a link of their own.
const SPEC: &str = "
apiVersion: elasticstore.dev/v1alpha1
kind: ElasticStore
metadata: {name: demo}
spec:
  replicas: 6
  replicationFactor: 3
  storage: {size: 256Mi}
  rescale: {bandwidthLimit: 8Mi}
";
const BUCKET: &str = "demo";
const OBJECTS: u32 = 320;
/// Live traffic rewrites only these, so that it leaves the amount to move about as it is.
const SMALL_FROM: u32 = 120;

/// Each key's version, or `None` once it is deleted.
type Expected = BTreeMap<u32, Option<u32>>;

fn content(key: u32, version: u32) -> Bytes {
    let len = if key < SMALL_FROM { 1 << 20 } else { 1024 + key as usize * 16 };
    format!("{key:08}:{version:07}").repeat(len / 16).into()
}

async fn put(store: &Local, key: u32, version: u32) -> anyhow::Result<()> {
    let (gateway, bytes) = (store.pods.gateway()?, content(key, version));
    let size = bytes.len() as u64;
    let body = gateway.write(stream::iter([Ok::<_, agent::Error>(bytes)]), size).await?;
    gateway.catalog()?.put_object(BUCKET, &key.to_string(), &body, Description::default(), &Expect::Anything).await?;
    Ok(())
}

async fn check(store: &Local, key: u32, version: Option<u32>) -> anyhow::Result<()> {
    let gateway = store.pods.gateway()?;
    let found = match gateway.catalog()?.object(BUCKET, &key.to_string()).await {
        Ok(object) => Some(gateway.read(&object, 0..object.size).await?.try_collect::<Vec<_>>().await?.concat()),
        Err(catalog::Error::NoSuchKey) => None,
        Err(error) => return Err(error.into()),
    };
    ensure!(
        found.as_deref() == version.map(|version| content(key, version)).as_deref(),
        "object {key} is not as it was last written"
    );
    Ok(())
}

/// Reads, overwrites and deletes until told to stop. Returns how often.
async fn traffic(store: &Local, expected: &mut Expected, stop: &CancellationToken) -> anyhow::Result<u32> {
    let mut count = 0;
    while !stop.is_cancelled() {
        let (any, small) = (rand::random_range(0..OBJECTS), rand::random_range(SMALL_FROM..OBJECTS));
        count += 1;
        match count % 10 {
            0 => {
                store.catalog.delete_object(BUCKET, &small.to_string(), &Expect::Anything).await?;
                expected.insert(small, None);
            }
            1..4 => {
                put(store, small, count).await?;
                expected.insert(small, Some(count));
            }
            _ => check(store, any, expected[&any]).await?,
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    Ok(count)
}

async fn rescales(store: &Local) -> anyhow::Result<String> {
    let mut summary = format!("{:<8} {:>9} {:>7} {:>6} {:>10}", "RESCALE", "ESTIMATE", "ACTUAL", "BOUND", "MOVED");
    for replicas in [4, 8] {
        say(format!("\nScaling to {replicas} pods, while a client reads, overwrites and deletes"));
        store.scale(replicas)?;
        let look = async || Ok(State { replicas, generation: store.wanted().1, status: store.status.borrow().clone() });
        let last =
            scale::follow(replicas, Duration::from_millis(50), look).await?.status.last_rescale.unwrap_or_default();
        say(status::table(&agent::census(&store.catalog).await?));
        let [estimate, actual, bound] = [last.estimate_seconds, last.actual_seconds.unwrap_or(0.0), last.bound_seconds]
            .map(|time| Span(seconds(time)).to_string());
        let (sizes, moved) = (format!("{} → {}", last.from, last.to), Size(last.bytes_moved).to_string());
        summary += &format!("\n{sizes:<8} {estimate:>9} {actual:>7} {bound:>6} {moved:>10}");
    }
    Ok(summary)
}

async fn show(store: &Arc<Local>) -> anyhow::Result<()> {
    say("Starting 6 pods with 3 copies of each block, each throttled to 8 MiB/s as if by a slow link");
    store.started().await?;
    store.catalog.create_bucket(BUCKET).await?;
    let bar =
        ProgressBar::new(OBJECTS.into()).with_style(ProgressStyle::with_template("{bar:36} {pos} of {len} objects")?);
    stream::iter(0..OBJECTS)
        .map(|key| put(store, key, 0))
        .buffer_unordered(8)
        .inspect(|_| bar.inc(1))
        .try_collect::<()>()
        .await?;
    bar.finish_and_clear();
    say(format!("Loaded {OBJECTS} objects\n{}", status::table(&agent::census(&store.catalog).await?)));

    let (mut expected, done) = ((0..OBJECTS).map(|key| (key, Some(0))).collect(), CancellationToken::new());
    let rescales = async {
        let _stop_traffic = done.drop_guard_ref();
        rescales(store).await
    };
    let (summary, requests) = tokio::try_join!(rescales, traffic(store, &mut expected, &done))?;

    for (&key, &version) in &expected {
        check(store, key, version).await?;
    }
    let peers = Peers::new(Membership::follow(&store.catalog).await?, store.tls.clone());
    let findings = agent::fsck(&store.catalog, &peers, false).await?;
    fsck::verdict(&findings)?;
    let deleted = expected.values().filter(|version| version.is_none()).count();
    say(format!(
        "\n{requests} requests ran meanwhile, with no error. Every object reads back, and the {deleted} deleted ones are gone."
    ));
    say(format!("fsck: {}\n{summary}", fsck::text(&findings)?));
    Ok(())
}

pub async fn run() -> anyhow::Result<()> {
    let (stop, folder) = (on_signal()?, tempfile::Builder::new().prefix("elasticstore-demo").tempdir()?);
    let store = Local::open(folder.path(), spec_file::parse(SPEC)?.spec, None, Rig::default())?;
    let pilot = store.steer(drop);
    let result = stop.run_until_cancelled(show(&store)).await;
    drop(pilot);
    store.pods.stop_from(0).await;
    match result {
        Some(result) => result,
        None => bail!("interrupted"),
    }
}
