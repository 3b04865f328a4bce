//! The Kubernetes objects of a store, as pure functions of its spec.

mod etcd;
mod names;
mod objects;
mod pod;
mod setup;
mod storage;

pub use names::{ETCD_MEMBERS, Names, ordinal};
pub use objects::{all, s3_service};
pub use setup::{EtcdSize, Images, PodDefaults, Setup};
pub use storage::set as storage_set;
