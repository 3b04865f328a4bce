//! A process's way to the catalog and to agents: slow, sometimes cut, and not always answering.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::{BoxStream, StreamExt};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;

use super::random::{millis, one_in};
use super::world::{Link, Process, World};
use crate::store::catalog::Catalog;
use crate::store::fault::Fault;
use crate::store::kv::{Batch, Entry, Error, KeyChange, KeyRange, Kv, KvUsage, Lease, Result, Revision};
use crate::store::rpc::fake_transport::transport_from;
use crate::store::rpc::{Call, Reply, Request, Transport};

/// As the etcd client, and as TCP's keepalive.
const CATALOG_TIMEOUT: Duration = Duration::from_secs(5);
const DEAD_PEER: Duration = Duration::from_secs(25);

fn lasts(until: Option<Instant>) -> Option<Instant> {
    until.filter(|until| *until > Instant::now())
}

/// One way over a link. What is sent while it is cut arrives when it heals.
pub async fn cross(link: &Link, to_agent: bool) {
    let is_slow = lasts(link.lock().slow).is_some();
    sleep(if is_slow { millis(1..1500) } else { millis(1..12) }).await;
    let cut = || {
        let weather = link.lock();
        lasts(weather.cut.max(weather.cut_from_agents.filter(|_| to_agent)))
    };
    while let Some(until) = cut() {
        sleep_until(until).await;
    }
}

impl Process {
    pub fn new(world: &Arc<World>, link: Link) -> Self {
        Self { world: world.clone(), link, ended: CancellationToken::new() }
    }

    pub fn connect(&self) -> (Catalog, Arc<dyn Transport>) {
        let process = self.clone();
        let transport = transport_from(move |address, call, payload| process.clone().call(address, call, payload));
        (Catalog::new(Arc::new(self.clone())), transport)
    }

    async fn call(self, address: SocketAddr, call: Call, payload: Bytes) -> Result<Reply, Fault> {
        let gone = || Fault::Unreachable("simulated".into());
        // They time real bytes on a real device.
        if self.ended.is_cancelled()
            || matches!(
                call.request,
                Request::ProbeDevice | Request::ProbeNetwork(_) | Request::ProbeCosts | Request::Strain
            )
        {
            return Err(gone());
        }
        let (mut reply, answer) = oneshot::channel();
        // In a task, since a request that was sent arrives even if its caller has given up or died.
        tokio::spawn(async move {
            cross(&self.link, true).await;
            let IpAddr::V4(ip) = address.ip() else { return None };
            let (process, agent) = self.world.cluster.lock().running(ip.octets()[3].into())?;
            cross(&process.link, true).await;
            let work = agent.upgrade()?.answer(call, payload);
            let result = tokio::select! {
                biased;
                () = process.ended.cancelled() => return None,
                result = work => result,
                () = reply.closed() => return None,
            };
            cross(&process.link, true).await;
            cross(&self.link, true).await;
            reply.send(result).ok().filter(|()| !self.ended.is_cancelled())
        });
        timeout(DEAD_PEER, answer).await.map_err(|_| gone())?.map_err(|_| gone())?.map(Reply::from)
    }

    async fn ask<T: Send + 'static, F>(&self, work: impl FnOnce(Arc<dyn Kv>) -> F + Send + 'static) -> Result<T>
    where
        F: Future<Output = Result<T>> + Send,
    {
        let process = self.clone();
        let dead = || Error::Rejected("the process has ended".into());
        if self.ended.is_cancelled() {
            return Err(dead());
        }
        let exchange = tokio::spawn(async move {
            let catalog_link = process.world.cluster.lock().catalog_link.clone();
            cross(&process.link, false).await;
            let (is_down, is_flaky) = {
                let weather = catalog_link.lock();
                (lasts(weather.cut).is_some(), lasts(weather.slow).is_some())
            };
            let unavailable = || Err(Error::Unavailable("simulated".into()));
            if is_down {
                return unavailable();
            }
            let result = work(process.world.engine.clone()).await;
            cross(&process.link, false).await;
            if is_flaky && one_in(4) { unavailable() } else { result }
        });
        let result = timeout(CATALOG_TIMEOUT, exchange).await.map_err(|_| Error::Unavailable("no answer".into()));
        if self.ended.is_cancelled() { Err(dead()) } else { result?.map_err(|_| dead())? }
    }
}

#[async_trait]
impl Kv for Process {
    async fn get(&self, keys: &[String]) -> Result<Vec<Option<Entry>>> {
        let keys = keys.to_vec();
        self.ask(|kv| async move { kv.get(&keys).await }).await
    }

    async fn range(&self, span: &KeyRange, limit: usize) -> Result<Vec<Entry>> {
        let span = span.clone();
        self.ask(move |kv| async move { kv.range(&span, limit).await }).await
    }

    fn snapshot(&self) -> BoxStream<'_, Result<Vec<Entry>>> {
        self.world.engine.snapshot()
    }

    async fn commit(&self, batch: &Batch) -> Result<Option<Revision>> {
        let batch = batch.clone();
        self.ask(|kv| async move { kv.commit(&batch).await }).await
    }

    async fn grant(&self, ttl: Duration) -> Result<Lease> {
        self.ask(move |kv| async move { kv.grant(ttl).await }).await
    }

    async fn renew(&self, lease: Lease) -> Result<bool> {
        self.ask(move |kv| async move { kv.renew(lease).await }).await
    }

    async fn revoke(&self, lease: Lease) -> Result<()> {
        self.ask(move |kv| async move { kv.revoke(lease).await }).await
    }

    /// Its delay makes every roster that follows it stale.
    async fn watch(&self, prefix: &str) -> Result<BoxStream<'static, Vec<KeyChange>>> {
        let prefix = prefix.to_owned();
        let link = self.link.clone();
        let changes = self.ask(|kv| async move { kv.watch(&prefix).await }).await?;
        let delay = move |changes| {
            let link = link.clone();
            async move {
                sleep(if one_in(10) { millis(0..2000) } else { Duration::ZERO }).await;
                cross(&link, false).await;
                changes
            }
        };
        Ok(changes.then(delay).boxed())
    }

    async fn usage(&self) -> Result<KvUsage> {
        let usage = self.ask(|kv| async move { kv.usage().await }).await?;
        Ok(KvUsage { quota: self.world.cluster.lock().catalog_quota, ..usage })
    }

    /// This and the next call cross no link, since `Memory` answers them without being asked.
    async fn settle(&self) -> Result<()> {
        self.world.engine.settle().await
    }

    async fn rollbacks(&self) -> Result<u64> {
        self.world.engine.rollbacks().await
    }

    fn is_backed_up_by_its_server(&self) -> bool {
        self.world.engine.is_backed_up_by_its_server()
    }
}
