//! Kubernetes as a store's platform, and the process that runs a reconciler for each store.

mod controller;
mod etcd_maintenance;
#[cfg(test)]
pub mod fake_api;
mod nodes;
mod observation;
mod owned;
mod platform;
mod requests;
mod resources;
#[cfg(test)]
mod resources_tests;
mod rotation;
mod secret_fields;
mod secrets;

pub use controller::OperatorOptions;
pub use resources::{ETCD_MEMBERS, Images, Names};
pub use secrets::credentials;

pub use controller::run;

pub use observation::{delete_claim, delete_pod, hpa};
