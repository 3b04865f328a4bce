//! One run of a hollow agent: it joins, keeps its lease, answers calls and drops the copies that have moved away.

use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::Context;
use async_trait::async_trait;
use parking_lot::Mutex;
use serde_json::json;
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, sleep_until};

use super::fleet::Fleet;
use super::volume::{CAPACITY, LINK, TURN, ZONES, volume_id};
use crate::host::{BlockId, Id, VolumeId, now_millis};
use crate::model::{Costs, Rate};
use crate::store::catalog::{Catalog, Joining, NEWEST_FORMAT, VolumeRecord, VolumeState};
use crate::store::fault::{Fault, UNKNOWN_REQUEST};
use crate::store::kv::{Lease, Revision};
use crate::store::net::{accept_each, framing};
use crate::store::repair::{GetOverview, read_overview};
use crate::store::rpc::requests::{
    Collect, ConfirmEach, GetReport, GetReports, GetStrain, ListFiles, ProbeCosts, ProbeDevice, ProbeNetwork, Review,
};
use crate::store::rpc::{
    Answer, Call, CatalogQuery, DeviceRates, Enqueue, INVENTORY_PAGE, Method, Pulled, QueuedMove, Request, remote,
};
use crate::store::transfer::{Puller, Queues};
use crate::store::volume::Receipt;

/// These are as in a real agent.
const LEASE: Duration = Duration::from_secs(10);
const SWEEP_EVERY: Duration = Duration::from_secs(1);
/// Bytes a second. It is an NVMe device, which is faster than the link.
const DEVICE: f64 = 10e9;
const MAX_CONNECTIONS: usize = 256;

struct HollowAgent {
    fleet: Arc<Fleet>,
    catalog: Catalog,
    id: VolumeId,
    pod: String,
    /// It never advances, so no receipt becomes void.
    epoch: Revision,
    hints: Mutex<Vec<BlockId>>,
}

/// Runs until `stopped`, or until it fails.
pub async fn run(fleet: Arc<Fleet>, ordinal: u32, pod: String, stopped: impl Future) -> anyhow::Result<()> {
    let connection = fleet.source.connect()?;
    let catalog = &connection.catalog;
    let id = volume_id(ordinal);
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let record = VolumeRecord {
        state: VolumeState::Active,
        ordinal,
        capacity: CAPACITY,
        node: ordinal.to_string(),
        zone: (ordinal % ZONES).to_string(),
        address: listener.local_addr()?,
        pod: pod.clone(),
        claim: None,
        session: Id::random(),
        holes: true,
        format: Some(NEWEST_FORMAT),
    };
    let store = catalog.settings().await?.context("the catalog has no settings")?.store;
    catalog.join(store, id, record, Joining::First).await?;
    let epoch = catalog.epoch_revisions(&[id]).await?[0];
    let agent = Arc::new(HollowAgent {
        fleet: fleet.clone(),
        catalog: catalog.clone(),
        id,
        pod,
        epoch,
        hints: Mutex::default(),
    });
    let queues = Arc::new(Queues::new(agent.clone()));
    let set_running = |is_running| fleet.volumes[ordinal as usize].lock().is_running = is_running;
    set_running(true);
    let mut lease = None;
    let keep_lease = async {
        loop {
            let current = *lease.insert(catalog.grant(LEASE).await?);
            catalog.announce(id, current).await?;
            agent.keep_renewing(current).await;
            fleet.lost_leases.fetch_add(1, Ordering::Relaxed);
        }
    };
    let serve = accept_each(listener, MAX_CONNECTIONS, |stream| agent.clone().serve(queues.clone(), stream));
    let outcome = tokio::select! {
        _ = stopped => Ok(()),
        () = serve => Ok(()),
        () = fleet.source.keep_watching(&connection) => Ok(()),
        failed = keep_lease => failed,
        failed = agent.keep_sweeping() => failed,
    };
    set_running(false);
    if let Some(lease) = lease {
        // If this fails, the lease runs out by itself.
        let _ = catalog.revoke(lease).await;
    }
    outcome
}

impl HollowAgent {
    /// Returns once the lease has run out. Before each renewal it reads the settings, as a real agent's check does.
    async fn keep_renewing(&self, lease: Lease) {
        loop {
            sleep(LEASE / 4).await;
            let renew = async {
                self.catalog.settings().await?;
                self.catalog.renew(lease).await
            };
            match renew.await {
                Ok(true) => {}
                Ok(false) => return,
                Err(_) => _ = self.fleet.failed_renewals.fetch_add(1, Ordering::Relaxed),
            }
        }
    }

    async fn keep_sweeping(&self) -> anyhow::Result<()> {
        loop {
            sleep(SWEEP_EVERY).await;
            let blocks = std::mem::take(&mut *self.hints.lock());
            let records = self.catalog.blocks(&blocks).await?;
            let mut volume = self.fleet.running(self.id)?;
            for (block, record) in blocks.into_iter().zip(records) {
                if record.is_none_or(|record| !record.copies.contains(&self.id)) {
                    volume.remove(block);
                }
            }
        }
    }

    async fn serve(self: Arc<Self>, queues: Arc<Queues>, stream: TcpStream) -> io::Result<()> {
        let mut stream = self.fleet.tls.accept(stream).await?;
        loop {
            let (Call { request, .. }, _) = framing::receive(&mut stream).await?;
            let answer = tokio::select! {
                biased;
                answer = self.answer(&queues, request) => answer,
                _ = stream.read_u8() => return Ok(()),
            };
            match answer {
                Ok((header, payload)) => framing::send(&mut stream, &Ok::<_, Fault>(header), &payload).await?,
                Err(fault) => framing::send(&mut stream, &Err::<(), _>(fault), &[]).await?,
            }
        }
    }

    async fn answer(&self, queues: &Queues, request: Request) -> Answer {
        let catalog = &self.catalog;
        let Fleet { peers, first_move, .. } = &*self.fleet;
        let volume = || self.fleet.running(self.id);
        match request {
            Request::Report => {
                let used = volume()?.used;
                let report = json!({"pod": self.pod, "clientRate": 0.0, "used": used, "now": now_millis()});
                GetReport::reply(serde_json::from_value(report).map_err(io::Error::other)?)
            }
            Request::Enqueue(moves) => {
                first_move.get_or_init(now_millis);
                Enqueue::reply(queues.enqueue(moves)?)
            }
            Request::Collect(Collect { queue, after }) => Collect::reply(queues.collect(queue, after).await?),
            Request::ConfirmEach(ConfirmEach { blocks }) => {
                let volume = volume()?;
                let receipt = Receipt { epoch: self.epoch, used: volume.used };
                ConfirmEach::reply(blocks.iter().map(|(id, _)| volume.files.get(id).map(|_| receipt)).collect())
            }
            Request::Inventory(list) => {
                let volume = volume()?;
                let file = |(id, len): (&BlockId, &u32)| (*id, *len);
                match &list.only {
                    Some(only) => ListFiles::reply_with_files(
                        only.iter().filter_map(|id| volume.files.get_key_value(id)).map(file),
                    ),
                    None => ListFiles::reply_with_files(volume.files.range(list.from..).take(INVENTORY_PAGE).map(file)),
                }
            }
            Request::Review(Review { blocks }) => {
                volume()?.last_hint = now_millis();
                self.hints.lock().extend(blocks);
                Review::reply(())
            }
            Request::ProbeNetwork(_) => ProbeNetwork::reply(Rate::new(LINK)),
            Request::ProbeDevice => {
                ProbeDevice::reply(DeviceRates { read: Rate::new(DEVICE), write: Rate::new(DEVICE) })
            }
            Request::ProbeCosts => ProbeCosts::reply(Costs::default()),
            Request::Strain => GetStrain::reply(Default::default()),
            // These three are answered by the same code as in a real agent.
            Request::Overview => GetOverview::reply(read_overview(catalog, &peers.membership.now()).await?),
            Request::Reports => GetReports::reply(peers.reports().await),
            Request::Records(query) => CatalogQuery::reply_with((), remote::answer(catalog, query).await?),
            _ => Err(Fault::Failed(format!("{UNKNOWN_REQUEST}: a hollow agent has no bytes"))),
        }
    }
}

#[async_trait]
impl Puller for HollowAgent {
    /// A move ends when both the source's link and ours have carried it.
    async fn pull_queued(&self, step: QueuedMove, count: &(dyn Fn(u64) + Sync)) -> Result<Pulled, Fault> {
        let QueuedMove { block, len, source, .. } = step;
        let source = || self.fleet.running(source).map_err(|fault| Fault::Source(fault.into()));
        if !source()?.files.contains_key(&block) {
            return Err(Fault::Source(Fault::Missing.into()));
        }
        for offset in (0..len).step_by(TURN as usize) {
            let bytes = TURN.min(len - offset);
            let sent = source()?.outbound.carry(bytes);
            let received = self.fleet.running(self.id)?.inbound.carry(bytes);
            sleep_until(sent.max(received)).await;
            count(bytes.into());
        }
        let mut volume = self.fleet.running(self.id)?;
        volume.add(block, len);
        Ok(Pulled { receipt: Receipt { epoch: self.epoch, used: volume.used }, fetched: true })
    }

    fn set_least_rate(&self, _: Option<Rate>) {}
}
