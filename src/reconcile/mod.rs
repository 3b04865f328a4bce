//! One store's control loop, on any platform.
//!
//! The reconciler observes, lets the pure `decide` pick the next step, takes it and reports. It does the same on
//! Kubernetes and on one machine; only its `Platform` differs.

mod autoscaler;
#[cfg(test)]
mod autoscaling_tests;
mod balancer;
mod decide;
mod dry_run;
mod error;
mod gear_status;
mod leader;
mod messages;
mod metrics;
mod monitor;
mod parked_volumes;
#[cfg(test)]
mod parked_volumes_tests;
mod platform;
mod reconciler;
mod refusals;
mod status;
#[cfg(test)]
mod status_tests;

pub use messages::{planned, span};
pub use metrics::{MetricsRegistry, StoreMetrics};
pub use platform::{Claim, Deletion, NeedsPerson, Node, Observed, ObservedPod, Platform};
pub use reconciler::Reconciler;

pub use dry_run::{DryRun, dry_run};
