//! The `ElasticStore` resource and what steers a store towards it.
//!
//! The pilot observes, lets the pure `decide` pick the next step, takes it and reports. It does the
//! same on Kubernetes and on one machine; only its `Platform` differs.

pub mod autoscale;
mod balancer;
mod children;
mod cluster;
mod controller;
mod crd;
mod decide;
#[cfg(test)]
mod decide_tests;
mod etcd_members;
mod flight;
mod gear_status;
mod geared;
mod gears;
#[cfg(test)]
mod gears_tests;
mod lookout;
mod metrics;
mod moves;
mod nodes;
mod pilot;
mod platform;
mod rotation;
mod secrets;
#[cfg(test)]
mod simulation;
mod spec;
mod status;
#[cfg(test)]
mod status_tests;
mod upkeep;
#[cfg(test)]
mod upkeep_tests;
mod views;
mod waker;
mod workloads;
#[cfg(test)]
mod workloads_tests;
#[cfg(test)]
mod world;

pub use balancer::BalanceRequest;
pub use controller::{Images, Options, run};
pub use crd::{ElasticStore, definition};
pub use metrics::{Board, Gauges};
pub use moves::Placement;
pub use pilot::Pilot;
pub use platform::{Claim, Deletion, Event, NeedsPerson, Observed, Platform, Pod};
pub use secrets::credentials;
pub use spec::{Spec, Wanted};
pub use status::{LIMITED, Phase, Status, planned, span};
pub use workloads::{AGENT_PORT, GRACE, HEALTH_PORT, S3_PORT};
