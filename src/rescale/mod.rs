//! Drives agents through a plan, and proves when a pod may go.

mod absences;
mod balance;
#[cfg(test)]
mod balance_tests;
mod batches;
mod commit;
mod devices;
#[cfg(test)]
mod early_tests;
mod executor;
mod feeder;
pub mod gate;
#[cfg(test)]
mod gear_tests;
mod hindrance;
mod journal;
mod lane;
mod migration;
mod order;
mod preview;
mod proof;
mod rates;
mod scheduler;
mod simulation;
mod survey;
#[cfg(test)]
mod tests;
mod trim;
#[cfg(test)]
mod upset_tests;
#[cfg(test)]
mod wide;

pub use balance::{Balance, Balanced};
pub use journal::{Current, Deadline, Journal, Past, Report};
pub use migration::{Ended, Migration, Progress, check_fit, cover};
pub use order::{Gear, Goal, Order};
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
