//! One per pod: keeps block files on its volume, copies them when told to, and stores and fetches
//! object bodies for the S3 endpoint.

mod backups;
mod buffer;
mod census;
mod collector;
#[cfg(test)]
mod expiry_tests;
mod fair;
mod frame;
mod fsck;
mod gateway;
#[cfg(test)]
mod healing_tests;
mod heat;
mod label;
mod mend;
mod metrics;
mod packer;
mod parked;
mod peers;
mod pool;
mod probe;
mod reader;
mod remote;
mod repack;
pub mod rescue;
mod salvage;
mod scrub;
mod service;
mod shared_sync;
mod socket;
mod sweep;
#[cfg(test)]
mod sweep_tests;
pub mod synthetic;
#[cfg(test)]
pub mod testing;
#[cfg(test)]
mod tests;
mod tls;
mod traffic;
mod transfer;
mod volume;
pub mod wire;
mod writer;

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
pub use census::{Census, Holding, run as census};
pub use fsck::{Findings, run as fsck};
pub use gateway::{Body, Error, Gateway};
pub use heat::Loads;
pub use mend::mend;
pub use peers::Peers;
pub use remote::{Connection, Remote};
pub use scrub::whole as scrub;
use service::Service;
pub use service::accept_each;
use sweep::Stop;
pub use tls::{AGENT_NAME, Tls, ciphers};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinSet;
use volume::Volume;
pub use volume::{footprint, write_durably};
pub use wire::Fault;

use crate::catalog::{self, Catalog, Lease, Membership, VolumeState};
use crate::plan::Id;

/// A pod that dies stops being chosen for writes after this long.
const LEASE: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Config {
    pub folder: PathBuf,
    /// The most bytes to keep in the folder.
    pub size: u64,
    pub ordinal: u32,
    /// Where other agents reach this one.
    pub ip: IpAddr,
    pub node: String,
    pub zone: String,
    pub pod: String,
}

/// A running agent. Dropping it is like a crash; [`Agent::leave`] first tells the others.
pub struct Agent {
    pub gateway: Arc<Gateway>,
    service: Arc<Service>,
    lease: watch::Receiver<Lease>,
    _tasks: JoinSet<()>,
}

impl Agent {
    /// Waits for the store to be created in the catalog, opens the volume and joins.
    pub async fn start(config: Config, catalog: Catalog, tls: Tls, listener: TcpListener) -> anyhow::Result<Self> {
        let mut membership = Membership::follow(&catalog).await?;
        let store = loop {
            match &membership.now().settings {
                Some(settings) => break settings.store,
                None => membership.changed().await,
            }
        };
        let (folder, size) = (config.folder.clone(), config.size);
        let volume = crate::host::off_thread(move || Volume::open(&folder, size, store)).await?;
        let volume =
            Arc::new(volume.with_context(|| format!("cannot open the volume at {}", config.folder.display()))?);
        sweep::check_catalog(&catalog, &volume).await?;

        let session = Id::random();
        let record = catalog::Volume {
            state: VolumeState::Active,
            ordinal: config.ordinal,
            capacity: volume.capacity,
            node: config.node,
            zone: config.zone,
            address: (config.ip, listener.local_addr()?.port()).into(),
            pod: config.pod.clone(),
            claim: None,
            session,
            parked: false,
        };
        let was_parked = membership.now().is_parked(volume.id);
        catalog.join(store, volume.id, record.clone()).await?;
        sweep::advance_epoch(&catalog, &volume).await?;

        let service = Service::new(volume, catalog, Peers::new(membership.clone(), tls.clone()), config.pod);
        let mut tasks = JoinSet::new();
        tasks.spawn(service.clone().serve(listener, tls));
        let (renewed, lease) = watch::channel(announce(&service).await?);
        let gateway = Arc::new(Gateway::new(service.clone(), session, lease.clone()));
        service.gateway.get_or_init(|| Arc::downgrade(&gateway));
        tasks.spawn(keep_house(service.clone(), gateway.clone(), record, renewed, was_parked));
        // Whoever is told that we have started may count on our own roster to show us.
        while membership.now().volumes.get(&service.volume.id).is_none_or(|volume| volume.session != session) {
            membership.changed().await;
        }
        tracing::info!(volume = %service.volume.id, ordinal = config.ordinal, "joined the store");
        Ok(Self { gateway, service, lease, _tasks: tasks })
    }

    /// Why clients should go to another pod, if they should.
    pub fn unready(&self) -> Option<String> {
        let is_member = self.service.peers.membership.now().has_member(self.service.volume.id);
        self.service.halted.get().cloned().or_else(|| (!is_member).then(|| "the volume has left the store".into()))
    }

    /// Returns once the agent has stopped because of its catalog, with the reason.
    pub async fn halted(&self) -> String {
        loop {
            match self.service.halted.get() {
                Some(reason) => return reason.clone(),
                None => tokio::time::sleep(LEASE / 10).await,
            }
        }
    }

    /// The share of its volume's capacity that is in use.
    pub fn fill(&self) -> f64 {
        self.service.volume.used() as f64 / self.service.volume.capacity.max(1) as f64
    }

    /// Whether anyone but the agent and its housekeeping has the gateway.
    pub fn is_in_use(&self) -> bool {
        Arc::strong_count(&self.gateway) > 2
    }

    pub async fn leave(&self) {
        let lease = *self.lease.borrow();
        // If this fails, the lease runs out by itself.
        let _ = self.service.catalog.revoke(lease).await;
    }
}

async fn announce(service: &Service) -> catalog::Result<Lease> {
    let lease = service.catalog.grant(LEASE).await?;
    service.catalog.announce(service.volume.id, lease).await?;
    Ok(lease)
}

/// Does all that an agent does unasked, until the catalog turns out to be the wrong one.
async fn keep_house(
    service: Arc<Service>,
    gateway: Arc<Gateway>,
    record: catalog::Volume,
    lease: watch::Sender<Lease>,
    was_parked: bool,
) {
    let reason = tokio::select! {
        biased;
        reason = stay_live(&service, &record, &lease) => reason,
        reason = sweep::run(&service.catalog, &service.volume, &service.peers.membership, was_parked) => reason,
        () = parked::deliver(&service.peers) => return,
        () = scrub::run(&service) => return,
        () = backups::run(&service) => return,
        () = collector::run(&service, &gateway, record.session, lease.subscribe()) => return,
    };
    tracing::error!(reason, "the agent has stopped");
    service.halted.get_or_init(|| reason);
}

async fn stay_live(service: &Service, record: &catalog::Volume, lease: &watch::Sender<Lease>) -> String {
    loop {
        tokio::time::sleep(LEASE / 4).await;
        let current = *lease.borrow();
        let renew = async {
            sweep::check_catalog(&service.catalog, &service.volume).await?;
            if !service.catalog.renew(current).await? {
                lease.send_replace(announce(service).await?);
            }
            // We were given up for silent, or whatever took our ordinal was a pod's last gasp.
            let Volume { store, id, .. } = *service.volume;
            if service
                .peers
                .membership
                .now()
                .volumes
                .get(&id)
                .is_some_and(|ours| matches!(ours.state, VolumeState::Lost | VolumeState::Absent))
            {
                service.catalog.join(store, id, record.clone()).await?;
                service.volume.suspect_all();
            }
            Ok(())
        };
        match renew.await {
            Ok(()) => {}
            Err(stop @ Stop::WrongCatalog(_)) => return stop.to_string(),
            Err(error) => tracing::warn!(?error, "could not renew the lease"),
        }
    }
}
