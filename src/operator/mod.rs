//! Kubernetes as a store's platform, and the process that runs a reconciler for each store.

mod catalog_link;
mod catalog_move;
mod client_settings;
mod cluster;
mod controller;
mod deletion;
mod etcd_growth;
mod etcd_maintenance;
mod eviction_note;
mod evictions;
#[cfg(test)]
pub mod fake_api;
mod imagine;
mod link;
mod nodes;
mod observation;
mod owned;
mod platform;
mod postgres;
mod requests;
mod resources;
#[cfg(test)]
mod resources_tests;
mod rotation;
mod s3_secrets;
mod s3_service;
mod secret_fields;
mod secrets;
mod teams;
mod volumes;
mod warnings;
mod workloads;

pub use controller::{OperatorOptions, WebhookOptions, run};
pub use imagine::imagine;
pub use nodes::LEAVING_TAINTS;
pub use observation::{delete_claim, delete_pod, hpa};
pub use resources::{ETCD_MEMBERS, Images, Names, PodDefaults};
pub use secrets::credentials;
