//! Keeps the lease that tells the others that this agent is alive.

use std::time::Duration;

use tokio::sync::watch;

use super::catalog_check::{Stop, check_catalog};
use crate::store::agent::service::Service;
use crate::store::catalog::{self, Joining, VolumeState};
use crate::store::kv::Lease;
use crate::store::volume::Volume;

/// A pod that dies stops being chosen for writes after this long.
pub const LEASE: Duration = Duration::from_secs(10);

pub async fn take_lease(service: &Service) -> catalog::Result<Lease> {
    let lease = service.catalog.grant(LEASE).await?;
    service.catalog.announce(service.volume.id, lease).await?;
    Ok(lease)
}

pub async fn renew_lease(service: &Service, record: &catalog::VolumeRecord, lease: &watch::Sender<Lease>) -> String {
    loop {
        tokio::time::sleep(LEASE / 4).await;
        let current = *lease.borrow();
        let renew = async {
            check_catalog(&service.catalog, &service.volume).await?;
            if !service.catalog.renew(current).await? {
                lease.send_replace(take_lease(service).await?);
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
                service.catalog.join(store, id, record.clone(), Joining::Again).await?;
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
