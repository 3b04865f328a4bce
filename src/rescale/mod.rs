//! Drives agents through a plan, and proves when a pod may go.

mod commit;
mod executor;
pub mod gate;
mod journal;
mod lane;
mod migration;
mod preview;
mod rates;
mod scheduler;
mod simulation;
mod survey;
#[cfg(test)]
mod tests;
mod trim;

pub use journal::{Current, Journal, Past, Report};
pub use migration::{Ended, Goal, Migration, Order, Progress, check_fit};
pub use preview::{Preview, preview};
pub use rates::Measured;
pub use scheduler::Backlog;
pub use simulation::simulate;

use crate::agent::{Peers, Tls};
use crate::catalog::{self, Catalog, Membership};

/// A store's catalog and agents, as its leader reaches them.
#[derive(Clone)]
pub struct Store {
    pub catalog: Catalog,
    pub peers: Peers,
}

impl Store {
    /// Takes over from any earlier leader.
    pub async fn lead(catalog: &Catalog, tls: Tls) -> catalog::Result<Self> {
        Ok(Self { peers: Peers::new(Membership::follow(catalog).await?, tls), catalog: catalog.lead().await? })
    }
}
