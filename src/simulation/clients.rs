//! Clients that write, clone, read and delete through any pod. Each key has one, which knows what it may hold.

use std::sync::Arc;
use std::time::Duration;

use futures::{TryStreamExt, stream};
use tokio::task::JoinSet;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::random::{millis, one_in, pick};
use super::world::World;
use crate::store::agent::testing::{BUCKET, LARGE, content};
use crate::store::catalog::{self, Catalog, Cloned, Description, Expect, Incoming};
use crate::store::gateway::{Destination, Error, Gateway};

const CLIENTS: u64 = 2;
const KEYS_EACH: u64 = 3;
/// These are written once, before the faults.
const COLD_KEYS: u64 = 6;

pub struct Clients(CancellationToken, JoinSet<()>);

impl Clients {
    pub async fn stop(self) {
        self.0.cancel();
        self.1.join_all().await;
    }
}

/// `None` if the pod is not ready, or is killed meanwhile.
async fn through<T>(
    world: &World,
    ordinal: u32,
    request: impl AsyncFnOnce(&Gateway) -> Result<T, Error>,
) -> Option<Result<T, Error>> {
    let (process, agent) = world.cluster.lock().running(ordinal)?;
    let gateway = agent.upgrade().filter(|agent| agent.unready().is_none())?.gateway.clone();
    process.ended.run_until_cancelled(request(&gateway)).await
}

fn any_pod(world: &World) -> u32 {
    pick(0..world.cluster.lock().size.max(1).into()) as u32
}

/// An ETag is a number and the length, which together say what the bytes are. A clone's adds `@START..END`.
fn bytes_of(etag: &str) -> bytes::Bytes {
    if let Some((source, range)) = etag.rsplit_once('@') {
        let (start, end) = range.split_once("..").unwrap();
        return bytes_of(source).slice(start.parse::<usize>().unwrap()..end.parse().unwrap());
    }
    content(etag, etag.rsplit('-').next().unwrap().parse().unwrap())
}

async fn write(world: &World, key: &str, etag: Option<String>) -> bool {
    write_through(world, any_pod(world), key, etag).await
}

/// Deletes the key if `etag` is `None`. Returns whether that was acknowledged.
pub async fn write_through(world: &World, ordinal: u32, key: &str, etag: Option<String>) -> bool {
    let request = async |gateway: &Gateway| {
        let Some(etag) = etag.clone() else {
            return Ok(gateway.catalog()?.delete_object(BUCKET, key, &Expect::Anything).await?);
        };
        let bytes = bytes_of(&etag);
        let body = gateway
            .write(Destination::object(BUCKET, key), stream::iter([Ok::<_, Error>(bytes.clone())]), bytes.len() as u64)
            .await?;
        let description = Description { etag, ..Description::default() };
        Ok(gateway.catalog()?.put_object(BUCKET, key, &body, description, &Expect::Anything).await.map(drop)?)
    };
    change(world, ordinal, key, etag.clone(), request).await
}

/// Makes the key a clone of the source, or of a range of it.
async fn clone(world: &World, source_key: &str, key: &str) -> bool {
    let look_up = async |gateway: &Gateway| Ok(gateway.catalog()?.object(BUCKET, source_key).await?);
    let Some(Ok(source)) = through(world, any_pod(world), look_up).await else { return false };
    let start = if one_in(2) { 0 } else { pick(0..source.size) };
    let end = if one_in(2) { source.size } else { pick(start..source.size) + 1 };
    let etag = format!("{}@{start}..{end}", source.description.etag);
    let request = async |gateway: &Gateway| {
        let write = gateway.begin()?;
        let cloned = Cloned::new(write.id, (BUCKET, source_key), &source, start..end);
        let description = Description { etag: etag.clone(), ..Description::default() };
        let commit =
            gateway.catalog()?.put_object(BUCKET, key, Incoming::Cloned(&cloned), description, &Expect::Anything);
        Ok(commit.await.map(drop)?)
    };
    change(world, any_pod(world), key, Some(etag.clone()), request).await
}

/// Sends a request that gives the key this ETag, and notes what the key may hold during it and after it.
async fn change(
    world: &World,
    ordinal: u32,
    key: &str,
    etag: Option<String>,
    request: impl AsyncFnOnce(&Gateway) -> Result<(), Error>,
) -> bool {
    let doubts = {
        let mut possible = world.possible.lock();
        let possible = possible.entry(key.into()).or_insert(vec![None]);
        possible.push(etag.clone());
        possible[1..possible.len() - 1].to_vec()
    };
    let is_acknowledged = matches!(through(world, ordinal, request).await, Some(Ok(())));
    if is_acknowledged {
        // A put that got no answer may yet land, but only on a key that does not exist.
        let doubts = doubts.into_iter().filter(Option::is_some);
        world.possible.lock().insert(key.into(), [etag].into_iter().chain(doubts).collect());
    }
    is_acknowledged
}

/// Returns whether it got an answer. A wrong one fails the run.
pub async fn read(world: &World, ordinal: u32, key: &str) -> bool {
    let request = async |gateway: &Gateway| {
        let object = match gateway.catalog()?.object(BUCKET, key).await {
            Err(catalog::Error::NoSuchKey) => return Ok(None),
            object => object?,
        };
        let bytes = gateway.read(BUCKET, &object, 0..object.size).await?.try_collect::<Vec<_>>().await?.concat();
        Ok(Some((object.description.etag, bytes)))
    };
    let Some(Ok(found)) = through(world, ordinal, request).await else { return false };
    let (etag, is_intact) = found.map_or((None, true), |(etag, bytes)| (Some(etag.clone()), bytes == bytes_of(&etag)));
    if !is_intact || !world.possible.lock().get(key).map_or(etag.is_none(), |possible| possible.contains(&etag)) {
        world.fail(format!("key {key} read back as {etag:?}, intact: {is_intact}"));
    }
    true
}

pub fn new_etag() -> Option<String> {
    Some(format!("{}-{}", pick(0..1 << 32), if one_in(12) { LARGE as u64 } else { pick(1..3000) }))
}

/// With large blocks, most objects are large enough to leave a hole.
fn etag_for(world: &World) -> Option<String> {
    if world.cluster.lock().wanted.block_size.is_none() || one_in(4) {
        return new_etag();
    }
    Some(format!("{}-{}", pick(0..1 << 32), if one_in(4) { LARGE as u64 } else { pick(5000..40_000) }))
}

pub async fn start(world: &Arc<World>) -> Clients {
    Catalog::new(world.engine.clone()).create_bucket(BUCKET).await.unwrap();
    for key in 0..COLD_KEYS {
        assert!(write(world, &format!("cold-{key}"), etag_for(world)).await, "a store with no faults refused a write");
    }
    let stop = CancellationToken::new();
    let mut tasks = JoinSet::new();
    for client in 0..CLIENTS {
        let world = world.clone();
        let stop = stop.clone();
        tasks.spawn(async move {
            while !stop.is_cancelled() {
                let key = format!("{client}-{}", pick(0..KEYS_EACH));
                match pick(0..10) {
                    0..4 => write(&world, &key, etag_for(&world)).await,
                    4 => write(&world, &key, None).await,
                    5 => read(&world, any_pod(&world), &format!("cold-{}", pick(0..COLD_KEYS))).await,
                    // Another client may be replacing the source.
                    6..8 => clone(&world, &format!("{}-{}", pick(0..CLIENTS), pick(0..KEYS_EACH)), &key).await,
                    _ => read(&world, any_pod(&world), &key).await,
                };
                sleep(millis(0..1500)).await;
            }
        });
    }
    Clients(stop, tasks)
}

/// Every key reads, a write succeeds, every copy is good, and all counts are right.
pub async fn verify(world: &World) {
    let keys: Vec<_> = world.possible.lock().keys().cloned().collect();
    for key in keys {
        if !read(world, any_pod(world), &key).await {
            world.fail(format!("key {key} cannot be read at the end"));
        }
    }
    let etag = new_etag();
    if !write(world, "last", etag.clone()).await && !is_written_after_reclaim(world, etag).await {
        world.fail("the store takes no write at the end".into());
    }
    let agent = world.cluster.lock().running(0).and_then(|(_, agent)| agent.upgrade()).expect("pod 0 is not running");
    let findings = agent.fsck().await.unwrap();
    if !findings.is_healthy() {
        world.fail(format!("{findings:?}"));
    }
    if let Err(why) = Catalog::new(world.engine.clone()).audit().await {
        world.fail(why);
    }
}

/// A volume may be all but full of copies that its brake withholds. The status must then name `reclaim`, and that must
/// make the write succeed.
async fn is_written_after_reclaim(world: &World, etag: Option<String>) -> bool {
    let mut has_reclaimed = false;
    for _ in 0..120 {
        sleep(Duration::from_secs(1)).await;
        has_reclaimed = has_reclaimed || world.reclaim_if_asked().await;
        if write(world, "last", etag.clone()).await {
            world.converge().await;
            return has_reclaimed;
        }
    }
    false
}

/// Adds objects of 1 MiB, until the store has no more room or holds so many.
pub async fn fill(world: &World, objects: u64) {
    for key in 0..objects {
        if !write(world, &format!("large-{key}"), Some(format!("{key}-{}", 1 << 20))).await {
            return;
        }
    }
}
