//! Carries out a plan that has been checked.

mod absences;
mod batches;
pub mod commit;
mod delay;
mod devices;
pub mod executor;
mod pod_queue;
mod queue_client;
mod scheduler;
mod simulated;

pub use commit::{BATCH, COMMITS_AT_ONCE};
#[cfg(test)]
pub use commit::{NewCopy, commit};
pub use delay::DelaySuspects;
pub use executor::{Tally, execute};
pub use scheduler::Backlog;
pub use simulated::simulate;
