//! Answers the agent protocol.

use std::io;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::TryStreamExt;
use parking_lot::Mutex;
use serde_json::Value;
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::fair::FairReads;
use super::{probe, synthetic};
use crate::store::catalog::Catalog;
use crate::store::fault::{Fault, UNKNOWN_REQUEST};
use crate::store::gateway::Gateway;
use crate::store::net::{Budget, IdleConnections, Inbound, MAX_PAYLOAD, Tls, Use, accept_each, framing, socket};
use crate::store::repair::{
    FollowFsck, Fsck, FsckNews, GetOverview, GetUsage, check_store, check_store_showing, give_up, read_overview,
    read_usage,
};
use crate::store::rpc::requests::{
    Append, BackUpSoon, Confirm, ConfirmEach, EndHold, Filler, GetBackup, GetHeat, GetLoads, GetReport, GetReports,
    GetStrain, GiveUp, ListFiles, ProbeCosts, ProbeDevice, ProbeNetwork, ReadForClient, Review, Verify, VerifyBatch,
};
use crate::store::rpc::{
    self, AgentReport, Answer, Call, CatalogQuery, Handler, INVENTORY_PAGE, Method, Peers, Read, Request, SyntheticJob,
    heat, metrics, remote,
};
use crate::store::transfer::{Files, Transfers};
use crate::store::volume::{Volume, blocking};

/// Half of them may be idle, which is the two that each of a thousand pods keeps. Beyond that the longest idle is
/// closed, so that peers cannot lock the operator out. Its caller connects again when it next needs to.
const MAX_CONNECTIONS: usize = 4096;
/// About what an idle connection holds. Clients cause most of them, so it comes out of their budget.
const CONNECTION_MEMORY: usize = 12 << 10;
/// Longer than callers keep an idle connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(120);
const PAYLOAD_TIMEOUT: Duration = Duration::from_secs(15);
const PROGRESS_EVERY: Duration = Duration::from_secs(5);

pub struct Service {
    pub volume: Arc<Volume>,
    pub catalog: Catalog,
    pub peers: Peers,
    pub pod: String,
    /// Why the agent has stopped, once it has.
    pub halted: Arc<OnceLock<String>>,
    pub gateway: OnceLock<std::sync::Weak<Gateway>>,
    tls: Tls,
    transfers: Transfers,
    budget: Budget,
    pub(super) fair: FairReads,
    pub(super) busy: probe::BusyWatch,
    /// Wakes the worker that takes backups.
    pub(super) backup_wanted: Notify,
    /// A revision that the newest backup on the volume includes, if this process took it.
    pub(super) backed_up: AtomicI64,
}

impl Service {
    pub fn new(
        volume: Arc<Volume>,
        catalog: Catalog,
        peers: Peers,
        tls: Tls,
        pod: String,
        budget: Budget,
    ) -> Arc<Self> {
        let transfers = Transfers::new(peers.clone(), Arc::new(Files::new(volume.clone(), catalog.clone())));
        let service = Arc::new(Self {
            volume,
            catalog,
            peers,
            pod,
            tls,
            transfers,
            budget,
            halted: Arc::default(),
            gateway: OnceLock::new(),
            fair: FairReads::default(),
            busy: probe::BusyWatch::default(),
            backup_wanted: Notify::new(),
            backed_up: AtomicI64::new(0),
        });
        let handler = Arc::downgrade(&service);
        service.peers.serve_locally(service.volume.id, handler);
        metrics::register();
        service
    }

    pub async fn serve(self: Arc<Self>, listener: TcpListener) {
        self.serve_at_most(MAX_CONNECTIONS, listener).await;
    }

    pub(super) async fn serve_at_most(self: Arc<Self>, connections: usize, listener: TcpListener) {
        socket::tune_listener(&listener);
        let idle = Arc::new(IdleConnections::default());
        accept_each(listener, connections, |stream| {
            let service = self.clone();
            let idle = idle.clone();
            async move { service.serve_connection(stream, &idle, connections / 2).await }
        })
        .await;
    }

    async fn serve_connection(
        &self,
        stream: TcpStream,
        idle: &Arc<IdleConnections>,
        most_idle: usize,
    ) -> io::Result<()> {
        let _memory = self.budget.charge(Use::Connections, CONNECTION_MEMORY);
        let mut stream = self.tls.accept(stream).await?;
        let closing = CancellationToken::new();
        // It counts as idle only after its first call, since a caller repeats a call only on a connection that it kept.
        let mut as_idle = None;
        loop {
            let next = closing.run_until_cancelled(tokio::time::timeout(IDLE_TIMEOUT, framing::receive(&mut stream)));
            let Some(next) = next.await.filter(|_| !closing.is_cancelled()) else { return Ok(()) };
            let (call, len): (Value, _) = next??;
            drop(as_idle.take());
            let mut grant = None;
            let mut payload = Bytes::new();
            // Only appends have a payload.
            if len > 0 {
                grant = Some(self.budget.take(Use::Appends, len).await.map_err(io::Error::other)?);
                payload = tokio::time::timeout(PAYLOAD_TIMEOUT, framing::receive_payload(&mut stream, len)).await??;
                self.peers.traffic.arrived(len);
            }
            let answer = match serde_json::from_value(call) {
                Ok(Call { request: Request::Backup, .. }) => self.send_backup(&mut stream).await,
                Ok(Call { request: Request::FollowFsck { repair, run, resume }, .. })
                    if self.halted.get().is_none() =>
                {
                    self.follow_fsck(&mut stream, FollowFsck { repair, run, resume }).await
                }
                Ok(call) => tokio::select! {
                    biased;
                    answer = self.answer(call, payload) => answer,
                    // A caller that hangs up no longer wants the work done.
                    _ = stream.read_u8() => return Ok(()),
                },
                Err(error) => Err(Fault::Failed(format!("{UNKNOWN_REQUEST}: {error}"))),
            };
            drop(grant);
            let (header, payload) =
                answer.map_or_else(|fault| (Err(fault), Bytes::new()), |(value, payload)| (Ok(value), payload));
            tokio::time::timeout(IDLE_TIMEOUT, framing::send(&mut stream, &header, &payload)).await??;
            as_idle = Some(idle.add(closing.clone()));
            if idle.count() > most_idle {
                idle.close_oldest(Duration::ZERO);
            }
        }
    }

    /// Sends all but the last answer.
    async fn send_backup(&self, stream: &mut Inbound) -> Answer {
        let mut pieces = self.catalog.backup().await?;
        while let Some(piece) = pieces.try_next().await? {
            for part in piece.chunks(MAX_PAYLOAD) {
                let sent = tokio::time::timeout(IDLE_TIMEOUT, framing::send(stream, &Ok::<_, Fault>(()), part)).await;
                sent.map_err(io::Error::from)??;
            }
        }
        GetBackup::reply(())
    }

    /// Sends all but the last answer. A caller that has hung up ends the check.
    async fn follow_fsck(&self, stream: &mut Inbound, request: FollowFsck) -> Answer {
        let progress = Mutex::default();
        let mut check = Box::pin(check_store_showing(&self.catalog, &self.peers, request, &progress));
        loop {
            if let Ok(findings) = tokio::time::timeout(PROGRESS_EVERY, &mut check).await {
                return FollowFsck::reply(FsckNews::Findings(findings?));
            }
            let news = Ok::<_, Fault>(FsckNews::Progress(*progress.lock()));
            tokio::time::timeout(IDLE_TIMEOUT, framing::send(stream, &news, &[])).await.map_err(io::Error::from)??;
        }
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
            Request::Report => GetReport::reply(self.report()),
            Request::Append(Append { block, offset, replaces }) => {
                Append::reply(blocking(move || volume.append(block, offset, &payload, replaces)).await?)
            }
            Request::Confirm(Confirm { block, len }) => Confirm::reply(volume.receipt(block, len)?),
            Request::ConfirmEach(ConfirmEach { blocks }) => {
                ConfirmEach::reply(blocks.into_iter().map(|(block, len)| volume.receipt(block, len).ok()).collect())
            }
            Request::Read(Read { len, .. }) | Request::Filler(Filler { len, .. }) if len as usize > MAX_PAYLOAD => {
                Err(Fault::Failed(format!("a reply holds at most {MAX_PAYLOAD} bytes")))
            }
            Request::Read(read) if !read.background => ReadForClient::reply_with((), self.read_for_client(read).await?),
            Request::Read(_)
            | Request::AwaitArrival(_)
            | Request::Filler(_)
            | Request::Pull(_)
            | Request::Enqueue(_)
            | Request::Collect(_) => self.transfers.answer(request).await,
            Request::Strain => GetStrain::reply(probe::strain(&self.transfers, &self.peers).await),
            Request::ProbeCosts => ProbeCosts::reply(probe::costs(volume, self.tls.clone()).await?),
            Request::Verify(Verify { block, len }) => Verify::reply(volume.verify(&self.catalog, block, len).await?),
            Request::VerifyBatch(VerifyBatch { blocks }) => {
                let mut bad = Vec::new();
                for (block, len) in blocks {
                    bad.extend(volume.verify_unless_recent(&self.catalog, block, len).await.is_err().then_some(block));
                }
                VerifyBatch::reply(bad)
            }
            Request::Inventory(list) => {
                let page = move || volume.inventory(list.from, INVENTORY_PAGE, |block| list.asks_for(block));
                ListFiles::reply_with_files(blocking(page).await?)
            }
            Request::Review(Review { blocks }) => {
                volume.suspect(&blocks);
                self.peers.heat.forget(&blocks);
                Review::reply(())
            }
            Request::ProbeNetwork(ProbeNetwork { peers }) => {
                ProbeNetwork::reply(probe::network(&self.transfers, &self.peers, &peers).await?)
            }
            Request::ProbeDevice => ProbeDevice::reply(blocking(move || probe::device(&volume)).await?),
            Request::Heat => {
                let mut loads = self.peers.heat.loads();
                loads.retain(|&block, _| volume.len_of(block).is_some());
                GetHeat::reply_with((), heat::encode(loads))
            }
            Request::Backup | Request::FollowFsck { .. } => {
                Err(Fault::Failed("the request needs a connection of its own".into()))
            }
            Request::BackUpSoon => {
                self.backup_wanted.notify_one();
                BackUpSoon::reply(self.backed_up.load(Ordering::Relaxed))
            }
            Request::Usage => GetUsage::reply(read_usage(&self.catalog).await?.pods),
            Request::Overview => GetOverview::reply(read_overview(&self.catalog, &self.peers.membership.now()).await?),
            Request::Reports => GetReports::reply(self.peers.reports().await),
            Request::Loads => GetLoads::reply_with((), heat::encode(self.peers.loads().await)),
            Request::Records(query) => CatalogQuery::reply_with((), remote::answer(&self.catalog, query).await?),
            Request::Synthetic(job) => {
                let gateway = self.gateway.get().and_then(std::sync::Weak::upgrade);
                SyntheticJob::reply(synthetic::answer(job, &self.catalog, &self.peers, gateway, meant.is_none()).await?)
            }
            Request::EndHold => EndHold::reply(self.catalog.end_hold().await?),
            Request::GiveUp(GiveUp { losses }) => GiveUp::reply(give_up(&self.catalog, &self.peers, &losses).await?),
            Request::Fsck => Fsck::reply(check_store(&self.catalog, &self.peers, false).await?),
            Request::FsckAndRepair => Fsck::reply(check_store(&self.catalog, &self.peers, true).await?),
        }
    }

    fn report(&self) -> AgentReport {
        AgentReport {
            pod: self.pod.clone(),
            client_rate: self.peers.traffic.rate(),
            busy: self.busy.lately(),
            credentials: self.tls.digest(),
            halted: self.halted.get().cloned(),
            used: self.volume.used(),
            now: crate::host::now_millis(),
            served: self.peers.traffic.served(),
            written: self.peers.traffic.written(),
            moved: self.transfers.receiver.received(),
            room: Some(self.volume.room()),
            refusing: self.peers.refusals.lasting(),
            unplaced: self.peers.refusals.unplaced(),
            withheld: self.volume.withheld.load(Ordering::Relaxed),
            disk: self.volume.pace.last(),
        }
    }

    pub(super) async fn read_for_client(&self, Read { block, offset, len, dataset, .. }: Read) -> Result<Bytes, Fault> {
        self.peers.heat.note_read(block, len);
        rpc::BLOCKS_READ.inc_by(len.into());
        self.peers.traffic.sending();
        // A read from the cache takes its turn too, or its bucket would not count as reading.
        let _turn = match dataset {
            Some(dataset) => self.fair.turn(dataset).await,
            None => None,
        };
        self.volume.read_soon(block, offset, len).await
    }
}

#[async_trait]
impl Handler for Service {
    async fn answer(&self, call: Call, payload: Bytes) -> Answer {
        self.dispatch(call, payload).await
    }
}
