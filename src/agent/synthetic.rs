//! Made-up objects for `bench`. Agents write and read them as they do a client's, so that no byte
//! has to pass through a port-forward.

use std::sync::Weak;
use std::time::Duration;

use bytes::Bytes;
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use serde::{Deserialize, Serialize};

use super::service::Service;
use super::wire::{Fault, Request};
use super::{Error, Gateway};
use crate::catalog::{Description, Expect};

/// No S3 client can make a bucket of this name.
const BUCKET: &str = "_synthetic";
pub const MAX_KEYS: usize = 4096;
/// An object of this length still fits in one block.
pub const MAX_LEN: u32 = 4 << 20;
/// How long a pod may take for its share of a job.
pub const PATIENCE: Duration = Duration::from_secs(300);
const AT_ONCE: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Action {
    Write,
    /// Also checks the bytes.
    Read,
}

/// Writes or reads the first `len` bytes of an object for each key.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Job {
    pub action: Action,
    pub keys: Vec<u32>,
    pub len: u32,
}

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

impl Job {
    pub(super) async fn answer(self, service: &Service, is_for_all: bool) -> Result<(), Fault> {
        if self.keys.len() > MAX_KEYS || !(1..=MAX_LEN).contains(&self.len) {
            return Err(Fault::Failed(format!("a job has at most {MAX_KEYS} objects, of 1 to {MAX_LEN} bytes each")));
        }
        let buckets = service.catalog.buckets().await?;
        if let Some((name, _)) = buckets.iter().find(|(name, _)| name != BUCKET) {
            return Err(Fault::Failed(format!("the store has the bucket {name:?}, so it is not one for made-up data")));
        }
        if buckets.is_empty() {
            service.catalog.create_bucket(BUCKET).await?;
        }
        if is_for_all {
            return self.share_out(service).await;
        }
        let gateway = service.gateway.get().and_then(Weak::upgrade);
        let gateway = gateway.ok_or_else(|| Fault::Failed("the agent is starting or stopping".into()))?;
        let each = stream::iter(self.keys.clone()).map(|key| self.carry_out(&gateway, key));
        each.buffer_unordered(AT_ONCE).try_collect().await.map_err(|error| Fault::Failed(error.to_string()))
    }

    /// Takes the pods in turn, as a Service would.
    async fn share_out(&self, service: &Service) -> Result<(), Fault> {
        let roster = service.catalog.roster().await?;
        service.peers.membership.catch_up(&roster).await;
        let pods: Vec<_> = roster.members().map(|(id, _)| id).filter(|id| roster.is_writable(*id)).collect();
        if pods.is_empty() {
            return Err(Fault::Failed("no pod is running".into()));
        }
        let shares = pods.iter().take(self.keys.len()).enumerate().map(|(turn, &pod)| {
            let keys = self.keys.iter().copied().skip(turn).step_by(pods.len()).collect();
            service.peers.ask::<()>(pod, Request::Synthetic(Self { keys, ..*self }), PATIENCE)
        });
        try_join_all(shares).await.map(drop)
    }

    async fn carry_out(&self, gateway: &Gateway, key: u32) -> Result<(), Error> {
        let (catalog, name, bytes) = (gateway.catalog()?, key.to_string(), content(key, self.len));
        if self.action == Action::Write {
            let body = gateway.write(stream::iter([Ok::<_, Error>(bytes)]), self.len.into()).await?;
            catalog.put_object(BUCKET, &name, &body, Description::default(), &Expect::Anything).await?;
            return Ok(());
        }
        let object = catalog.object(BUCKET, &name).await?;
        let found: Vec<_> =
            gateway.read(BUCKET, &object, 0..object.size.min(self.len.into())).await?.try_collect().await?;
        if found.concat() == bytes {
            Ok(())
        } else {
            Err(Error::Unavailable(format!("object {key} is not as it was written")))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::agent::testing::{self, LARGE, Rig};
    use crate::agent::wire::Call;

    async fn ask(rig: &Rig, action: Action, keys: impl IntoIterator<Item = u32>, len: u32) -> Result<(), String> {
        let request = Request::Synthetic(Job { action, keys: keys.into_iter().collect(), len });
        let answer = rig.agents[&0].answer(Call { volume: None, request }, Bytes::new()).await;
        answer.map(drop).map_err(|fault| fault.to_string())
    }

    #[tokio::test]
    async fn every_pod_writes_its_share_and_all_reads_back() {
        let (rig, len) = (Rig::new(3, 2).await, LARGE as u32);
        rig.catalog.delete_bucket(testing::BUCKET).await.unwrap();
        ask(&rig, Action::Write, 0..6, len).await.unwrap();
        let served: Vec<_> = rig.peers.reports().await.values().map(|report| report.served).collect();
        assert_eq!(served, [2 * u64::from(len); 3]);
        let findings = rig.fsck().await;
        assert_eq!((findings.objects, findings.good_copies), (6, 12));

        ask(&rig, Action::Read, [5, 0, 0, 3], 1001).await.unwrap();
        assert!(ask(&rig, Action::Read, [1], len + 1).await.unwrap_err().contains("not as it was written"));
        assert!(ask(&rig, Action::Read, [6], len).await.is_err());
    }

    #[tokio::test]
    async fn a_store_in_use_and_a_job_over_the_limits_are_refused() {
        let rig = Rig::new(1, 1).await;
        assert!(ask(&rig, Action::Write, [0], 1).await.unwrap_err().contains("not one for made-up data"));
        assert_eq!(rig.catalog.buckets().await.unwrap().len(), 1);
        for (keys, len) in [(1, 0), (1, MAX_LEN + 1), (MAX_KEYS as u32 + 1, 1)] {
            assert!(ask(&rig, Action::Write, 0..keys, len).await.unwrap_err().contains("at most"));
        }
    }
}
