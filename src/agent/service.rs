//! Answers the agent protocol.

use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::{BufMut, Bytes};
use futures::future::BoxFuture;
use futures::{FutureExt, TryStreamExt};
use serde_json::Value;
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use super::fair::Fair;
use super::peers::Peers;
use super::tls::{Inbound, Tls};
use super::transfer::Transfers;
use super::transfer::storage::Files;
use super::volume::{Volume, blocking};
use super::wire::{self, Answer, Call, Fault, MAX_PAYLOAD, Read, Report, Request, UNKNOWN_REQUEST, reply};
use super::{census, fsck, heat, metrics, probe, remote, socket};
use crate::catalog::Catalog;

pub const INVENTORY_PAGE: usize = 100_000;
const MAX_CONNECTIONS: usize = 4096;
/// Appends wait while this many bytes of others are in memory.
const APPEND_BUDGET: usize = 24 << 20;
/// Longer than callers keep an idle connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(120);
const PAYLOAD_TIMEOUT: Duration = Duration::from_secs(15);

pub struct Service {
    pub volume: Arc<Volume>,
    pub catalog: Catalog,
    pub peers: Peers,
    pub pod: String,
    /// Why the agent has stopped, once it has.
    pub halted: OnceLock<String>,
    pub gateway: OnceLock<std::sync::Weak<super::Gateway>>,
    transfers: Transfers,
    append_budget: Semaphore,
    fair: Fair,
}

impl Service {
    pub fn new(volume: Arc<Volume>, catalog: Catalog, peers: Peers, pod: String) -> Arc<Self> {
        let transfers = Transfers::new(peers.clone(), Arc::new(Files::new(volume.clone())));
        let append_budget = Semaphore::new(APPEND_BUDGET);
        let (halted, gateway, fair) = Default::default();
        let service = Arc::new(Self { volume, catalog, peers, pod, halted, gateway, transfers, append_budget, fair });
        service.peers.serve_locally(&service);
        metrics::register();
        service
    }

    pub async fn serve(self: Arc<Self>, listener: TcpListener, tls: Tls) {
        socket::tune_listener(&listener);
        accept_each(listener, MAX_CONNECTIONS, |stream| {
            let (service, tls) = (self.clone(), tls.clone());
            async move { service.converse(stream, &tls).await }
        })
        .await;
    }

    async fn converse(&self, stream: TcpStream, tls: &Tls) -> io::Result<()> {
        let mut stream = tls.accept(stream).await?;
        loop {
            let (call, len): (Value, _) = tokio::time::timeout(IDLE_TIMEOUT, wire::receive(&mut stream)).await??;
            let (mut budget, mut payload) = (None, Bytes::new());
            // Only appends have a payload.
            if len > 0 {
                budget = self.append_budget.acquire_many(len as u32).await.ok();
                payload = tokio::time::timeout(PAYLOAD_TIMEOUT, wire::receive_payload(&mut stream, len)).await??;
                self.peers.traffic.arrived(len);
            }
            let answer = match serde_json::from_value(call) {
                Ok(Call { request: Request::Backup, .. }) => self.send_backup(&mut stream).await,
                Ok(call) => tokio::select! {
                    biased;
                    answer = self.answer(call, payload) => answer,
                    // A caller that hangs up no longer wants the work done.
                    _ = stream.read_u8() => return Ok(()),
                },
                Err(error) => Err(Fault::Failed(format!("{UNKNOWN_REQUEST}: {error}"))),
            };
            drop(budget);
            let (header, payload) =
                answer.map_or_else(|fault| (Err(fault), Bytes::new()), |(value, payload)| (Ok(value), payload));
            tokio::time::timeout(IDLE_TIMEOUT, wire::send(&mut stream, &header, &payload)).await??;
        }
    }

    /// Sends all but the last answer.
    async fn send_backup(&self, stream: &mut Inbound) -> Answer {
        let mut pieces = self.catalog.backup().await?;
        while let Some(piece) = pieces.try_next().await? {
            for part in piece.chunks(MAX_PAYLOAD) {
                let sent = tokio::time::timeout(IDLE_TIMEOUT, wire::send(stream, &Ok::<_, Fault>(()), part)).await;
                sent.map_err(io::Error::from)??;
            }
        }
        reply(())
    }

    /// Boxed because an answer may call this agent again.
    pub fn answer(&self, call: Call, payload: Bytes) -> BoxFuture<'_, Answer> {
        self.dispatch(call, payload).boxed()
    }

    async fn dispatch(&self, Call { volume: meant, request }: Call, payload: Bytes) -> Answer {
        let volume = self.volume.clone();
        if meant.map_or(!request.is_for_any_agent(), |meant| meant != volume.id) {
            return Err(Fault::Unreachable(format!("volume {} is at that address now", volume.id)));
        }
        if let Some(reason) = self.halted.get().filter(|_| !matches!(request, Request::Report)) {
            return Err(Fault::Failed(reason.clone()));
        }
        match request {
            Request::Report => reply(Report {
                pod: self.pod.clone(),
                client_rate: self.peers.traffic.rate(),
                credentials: self.peers.tls.digest(),
                halted: self.halted.get().cloned(),
                used: volume.used(),
                now: crate::host::now_millis(),
                served: self.peers.traffic.served(),
                written: self.peers.traffic.written(),
                moved: self.transfers.receiver.received(),
            }),
            Request::Append { block, offset, replaces } => {
                reply(blocking(move || volume.append(block, offset, &payload, replaces)).await?)
            }
            Request::Confirm { block, len } => reply(volume.receipt(block, len)?),
            Request::ConfirmEach { blocks } => {
                reply(blocks.into_iter().map(|(block, len)| volume.receipt(block, len).ok()).collect::<Vec<_>>())
            }
            Request::Read(Read { len, .. }) | Request::Filler { len, .. } if len as usize > MAX_PAYLOAD => {
                Err(Fault::Failed(format!("a reply holds at most {MAX_PAYLOAD} bytes")))
            }
            Request::Read(read) if !read.background => Ok((Value::Null, self.read_for_client(read).await?)),
            Request::Read(_)
            | Request::Filler { .. }
            | Request::Pull { .. }
            | Request::Enqueue(_)
            | Request::Collect { .. } => self.transfers.answer(request).await,
            Request::Strain => reply(probe::strain(&self.transfers, &self.peers).await),
            Request::ProbeCosts => reply(probe::costs(volume, self.peers.tls.clone()).await?),
            Request::Verify { block, len } => reply(blocking(move || volume.verify(block, len)).await?),
            Request::Vouch { blocks } => {
                let bad = move || {
                    Ok(blocks
                        .into_iter()
                        .filter(|&(block, len)| volume.vouch(block, len).is_err())
                        .map(|(block, _)| block)
                        .collect::<Vec<_>>())
                };
                reply(blocking(bad).await?)
            }
            Request::Inventory { from, strays } => {
                let mut page = Vec::new();
                let is_wanted =
                    move |block| strays.as_ref().is_none_or(|(layout, pod)| !layout.home(block).contains(pod));
                for (block, len) in blocking(move || volume.inventory(from, INVENTORY_PAGE, is_wanted)).await? {
                    page.put_u64(block.0);
                    page.put_u32(len);
                }
                Ok((Value::Null, page.into()))
            }
            Request::Review { blocks } => {
                volume.suspect(&blocks);
                self.peers.heat.forget(&blocks);
                reply(())
            }
            Request::ProbeNetwork { peers } => reply(probe::network(&self.transfers, &self.peers, &peers).await?),
            Request::ProbeDevice => reply(blocking(move || probe::device(&volume)).await?),
            Request::Heat => {
                let mut loads = self.peers.heat.loads();
                loads.retain(|&block, _| volume.len_of(block).is_some());
                Ok((Value::Null, heat::encode(loads)))
            }
            Request::Backup => Err(Fault::Failed("a backup needs a connection of its own".into())),
            Request::Census => reply(census::run(&self.catalog).await?.pods),
            Request::Reports => reply(self.peers.reports().await),
            Request::Loads => Ok((Value::Null, heat::encode(self.peers.loads().await))),
            Request::Records(query) => Ok((Value::Null, remote::answer(&self.catalog, query).await?)),
            Request::Synthetic(job) => reply(job.answer(self, meant.is_none()).await?),
            Request::Fsck => reply(fsck::run(&self.catalog, &self.peers, false).await?),
            Request::FsckAndRepair => reply(fsck::run(&self.catalog, &self.peers, true).await?),
        }
    }

    async fn read_for_client(&self, Read { block, offset, len, dataset, .. }: Read) -> Result<Bytes, Fault> {
        self.peers.heat.note_read(block, len);
        metrics::BLOCKS_READ.inc_by(len.into());
        self.peers.traffic.sending();
        // A read from the cache takes its turn too, or its bucket would not count as reading.
        let _turn = match dataset {
            Some(dataset) => self.fair.turn(dataset).await,
            None => None,
        };
        self.volume.read_soon(block, offset, len).await
    }
}

/// Handles each connection in a task, `limit` at a time. Dropping the future ends them all.
pub async fn accept_each<F>(listener: TcpListener, limit: usize, mut handle: impl FnMut(TcpStream) -> F)
where
    F: Future<Output = io::Result<()>> + Send + 'static,
{
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            accepted = listener.accept(), if connections.len() < limit => match accepted {
                Ok((stream, _)) => drop(connections.spawn(handle(stream))),
                Err(error) => {
                    tracing::warn!(%error, "could not accept a connection");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            },
            Some(ended) = connections.join_next() => {
                if let Ok(Err(error)) = ended {
                    tracing::trace!(%error, "a connection ended");
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::agent::fair::Dataset;
    use crate::agent::testing::Rig;

    #[tokio::test]
    async fn a_bucket_that_reads_from_the_cache_makes_others_take_turns() {
        let rig = Rig::new(1, 1).await;
        rig.fill(1).await;
        let (block, _) = rig.locate("0").await;
        let service = &rig.agents[&0].service;
        // A bucket counts as reading for a second, which a paused clock keeps from passing.
        tokio::time::pause();
        service.read_for_client(Read::for_client(block, 0, 64, Some(Dataset::of("cached")))).await.unwrap();
        assert!(service.fair.turn(Dataset::of("other")).await.is_some());
    }
}
