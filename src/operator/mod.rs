//! The `ElasticStore` resource and what steers a store towards it.
//!
//! The pilot observes, lets the pure `decide` pick the next step, takes it and reports. It does the
//! same on Kubernetes and on one machine; only its `Platform` differs.

mod children;
mod cluster;
mod controller;
mod crd;
mod decide;
#[cfg(test)]
mod decide_tests;
mod flight;
mod pilot;
mod platform;
mod secrets;
mod spec;
mod status;
mod workloads;

pub use controller::{Images, run};
pub use crd::{ElasticStore, definition};
pub use pilot::Pilot;
pub use platform::{Claim, Event, NeedsPerson, Observed, Platform, Pod};
pub use secrets::credentials;
pub use spec::{Spec, Wanted};
pub use status::{Phase, Status};
pub use workloads::{AGENT_PORT, GRACE, HEALTH_PORT, S3_PORT};
