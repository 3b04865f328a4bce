//! Chooses a store's size from its fill, its load and a schedule, knowing how long each rescale takes.

mod history;
mod policy;
mod restraint;
mod runner;
mod schedule;
mod spec;
#[cfg(test)]
mod tests;

pub use history::{History, Reading};
pub use policy::{Costs, POD_START, Policy, Verdict};
pub use restraint::Restraint;
pub use runner::Autoscaler;
pub use spec::Autoscaling;
