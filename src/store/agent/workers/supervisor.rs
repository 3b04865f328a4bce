//! Runs an agent's workers, each in a task of its own.
//!
//! An agent that has lost a worker must not go on: without its lease it takes no writes, and without its sweep it
//! fills up. So the first worker to end halts the agent, whose process then exits and is started again.

use std::panic::AssertUnwindSafe;
use std::path::PathBuf;
use std::sync::Arc;

use futures::FutureExt;
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::lease::renew_lease;
use super::{backup, backup_upload, block_garbage, carried_review, catalog_garbage, disk_check, scrub};
use crate::store::agent::service::Service;
use crate::store::catalog::VolumeRecord;
use crate::store::gateway::Gateway;
use crate::store::kv::Lease;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Halt {
    /// Starting again does not help until the catalog is restored.
    #[error("{0}")]
    WrongCatalog(String),
    #[error("the agent's worker for {0} has crashed; please report this with the pod's log")]
    Crashed(&'static str),
}

/// What the volume was before this agent joined with it.
#[derive(Clone, Copy, PartialEq)]
pub enum Start {
    /// No block lists it yet.
    New,
    /// It was parked. Waking must be cheap, and the operator scrubs parked volumes by itself.
    Woken,
    Restarted,
}

/// Dropping it stops them all.
#[derive(Default)]
pub struct Workers(JoinSet<Halt>);

impl Workers {
    pub fn start(
        service: &Arc<Service>,
        gateway: Arc<Gateway>,
        record: VolumeRecord,
        lease: watch::Sender<Lease>,
        start: Start,
        backup_secret: Option<PathBuf>,
    ) -> Self {
        let mut workers = Self::default();
        let session = record.session;
        let current_lease = lease.subscribe();

        let own = service.clone();
        let lease_for_report = lease.subscribe();
        workers.add_endless("the check of the disk", async move { disk_check::run(&own, lease_for_report).await });
        let own = service.clone();
        workers.add("the lease", async move { Some(renew_lease(&own, &record, &lease).await) });
        let own = service.clone();
        workers.add("garbage on the volume", async move {
            Some(block_garbage::run(&own.catalog, &own.volume, &own.peers.membership, start == Start::Woken).await)
        });
        let own = service.clone();
        workers.add_endless("garbage in the catalog", async move {
            catalog_garbage::run(&own, &gateway, session, current_lease).await;
        });
        let own = service.clone();
        workers.add_endless("hints to absent volumes", async move { own.peers.deliver_missed_hints().await });
        let own = service.clone();
        workers.add_endless("the scrub", async move { scrub::run(&own).await });
        let own = service.clone();
        workers.add_endless("backups", async move { backup::run(&own).await });
        let own = service.clone();
        workers.add_endless("the watch on the processors", async move { own.busy.run().await });
        let own = service.clone();
        workers.add_endless("the sending of backups", async move {
            backup_upload::run(&own, backup_secret.as_deref()).await;
        });
        let own = service.clone();
        workers.add_endless("the review across restarts", async move {
            carried_review::run(&own.catalog, &own.volume, start == Start::Restarted).await;
            std::future::pending().await
        });
        workers
    }

    /// The worker returns only if it finds the catalog to be the wrong one, with the reason.
    fn add(&mut self, name: &'static str, worker: impl Future<Output = Option<String>> + Send + 'static) {
        self.0.spawn(AssertUnwindSafe(worker).catch_unwind().map(move |ended| match ended {
            Ok(Some(reason)) => Halt::WrongCatalog(reason),
            Ok(None) | Err(_) => Halt::Crashed(name),
        }));
    }

    fn add_endless(&mut self, name: &'static str, worker: impl Future<Output = ()> + Send + 'static) {
        self.add(name, worker.map(|()| None));
    }

    /// Waits for the first worker to end, and stops the others. `None` if the runtime is shutting down.
    pub async fn first_to_end(mut self) -> Option<Halt> {
        self.0.join_next().await?.ok()
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::oneshot;

    use super::*;

    #[tokio::test]
    async fn a_worker_that_panics_is_named_and_the_others_are_stopped() {
        let (held, dropped) = oneshot::channel::<()>();
        let mut workers = Workers::default();
        workers.add_endless("the lease", async move {
            std::future::pending::<()>().await;
            drop(held);
        });
        workers.add_endless("backups", async { panic!("injected") });
        assert_eq!(workers.first_to_end().await, Some(Halt::Crashed("backups")));
        assert!(dropped.await.is_err());
    }

    #[tokio::test]
    async fn a_worker_that_returns_has_crashed_too() {
        let mut workers = Workers::default();
        workers.add_endless("the scrub", async {});
        assert_eq!(workers.first_to_end().await, Some(Halt::Crashed("the scrub")));
    }
}
