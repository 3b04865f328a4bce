//! Runs the workers side by side.

use std::sync::Arc;

use tokio::sync::watch;

use super::lease::renew_lease;
use super::{backup, block_garbage, catalog_garbage, hints, scrub};
use crate::store::agent::service::Service;
use crate::store::catalog;
use crate::store::gateway::Gateway;
use crate::store::kv::Lease;

/// Does all that an agent does unasked, until the catalog turns out to be the wrong one.
pub async fn run_workers(
    service: Arc<Service>,
    gateway: Arc<Gateway>,
    record: catalog::VolumeRecord,
    lease: watch::Sender<Lease>,
    was_parked: bool,
) {
    let reason = tokio::select! {
        biased;
        reason = renew_lease(&service, &record, &lease) => reason,
        reason = block_garbage::run(&service.catalog, &service.volume, &service.peers.membership, was_parked) => reason,
        () = hints::deliver(&service.peers) => return,
        () = scrub::run(&service) => return,
        () = backup::run(&service) => return,
        () = catalog_garbage::run(&service, &gateway, record.session, lease.subscribe()) => return,
    };
    tracing::error!(reason, "the agent has stopped");
    service.halted.get_or_init(|| reason);
}
