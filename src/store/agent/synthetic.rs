//! Made-up objects for `bench`. Agents write and read them as they do a client's, so that no byte
//! has to pass through a port-forward.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::store::catalog::{Catalog, Description, Expect};
use crate::store::fault::Fault;
use crate::store::gateway::{Destination, Error, Gateway};
use crate::store::rpc::{Peers, SyntheticAction, SyntheticJob};

/// No S3 client can make a bucket of this name.
const BUCKET: &str = "_synthetic";
pub const MAX_KEYS: usize = 4096;
/// An object of this length still fits in one block.
pub const MAX_LEN: u32 = 4 << 20;
/// How long a pod may take for its share of a job.
pub const PATIENCE: Duration = Duration::from_secs(300);
const AT_ONCE: usize = 4;

/// The key of the object that the catalog lists as `bucket/key`.
pub fn key_of(name: &str) -> Option<u32> {
    name.strip_prefix(BUCKET)?.strip_prefix('/')?.parse().ok()
}

/// Random, in case a device compresses, and the same in every store.
fn content(key: u32, len: u32) -> Bytes {
    let mut bytes = vec![0; (len as usize).next_multiple_of(8)];
    SmallRng::seed_from_u64(key.into()).fill_bytes(&mut bytes);
    bytes.truncate(len as usize);
    bytes.into()
}

/// With `is_for_all` the job is shared out between the pods. Otherwise this pod does it, through its `gateway`.
pub async fn answer(
    job: SyntheticJob,
    catalog: &Catalog,
    peers: &Peers,
    gateway: Option<Arc<Gateway>>,
    is_for_all: bool,
) -> Result<(), Fault> {
    if job.keys.len() > MAX_KEYS || !(1..=MAX_LEN).contains(&job.len) {
        return Err(Fault::Failed(format!("a job has at most {MAX_KEYS} objects, of 1 to {MAX_LEN} bytes each")));
    }
    let buckets = catalog.buckets().await?;
    if let Some((name, _)) = buckets.iter().find(|(name, _)| name != BUCKET) {
        return Err(Fault::Failed(format!("the store has the bucket {name:?}, so it is not one for made-up data")));
    }
    if buckets.is_empty() {
        catalog.create_bucket(BUCKET).await?;
    }
    if is_for_all {
        return share_out(&job, catalog, peers).await;
    }
    let gateway = gateway.ok_or_else(|| Fault::Failed("the agent is starting or stopping".into()))?;
    let each = stream::iter(job.keys.clone()).map(|key| carry_out(&job, &gateway, key));
    each.buffer_unordered(AT_ONCE).try_collect().await.map_err(|error| Fault::Failed(error.to_string()))
}

/// Takes the pods in turn, as a Service would.
async fn share_out(job: &SyntheticJob, catalog: &Catalog, peers: &Peers) -> Result<(), Fault> {
    let roster = catalog.roster().await?;
    peers.membership.catch_up(&roster).await;
    let pods: Vec<_> = roster.members().map(|(id, _)| id).filter(|id| roster.is_writable(*id)).collect();
    if pods.is_empty() {
        return Err(Fault::Failed("no pod is running".into()));
    }
    let shares = pods.iter().take(job.keys.len()).enumerate().map(|(turn, &pod)| {
        let keys = job.keys.iter().copied().skip(turn).step_by(pods.len()).collect();
        peers.ask(pod, SyntheticJob { keys, ..*job }, PATIENCE)
    });
    try_join_all(shares).await.map(drop)
}

async fn carry_out(job: &SyntheticJob, gateway: &Gateway, key: u32) -> Result<(), Error> {
    let catalog = gateway.catalog()?;
    let name = key.to_string();
    let bytes = content(key, job.len);
    if job.action == SyntheticAction::Write {
        let body = gateway
            .write(Destination::object(BUCKET, &name), stream::iter([Ok::<_, Error>(bytes)]), u64::from(job.len))
            .await?;
        catalog.put_object(BUCKET, &name, &body, Description::default(), &Expect::Anything).await?;
        return Ok(());
    }
    let object = catalog.object(BUCKET, &name).await?;
    let found: Vec<_> = gateway.read(BUCKET, &object, 0..object.size.min(job.len.into())).await?.try_collect().await?;
    if found.concat() == bytes {
        Ok(())
    } else {
        Err(Error::Unavailable(format!("object {key} is not as it was written")))
    }
}
