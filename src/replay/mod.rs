//! Runs a layout and an autoscaler over a trace of load.

mod geared;
mod migrating;
pub mod plot;
mod simulation;
mod store;
mod trace;

pub use simulation::{Outcome, Scaler, Setup};
pub use store::COPIES;
#[cfg(test)]
pub use trace::Demand;
pub use trace::read;
