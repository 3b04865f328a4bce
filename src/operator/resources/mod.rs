//! The Kubernetes objects of a store, as pure functions of its spec.

mod etcd;
mod names;
mod objects;
mod pod;
mod storage;

pub use names::{ETCD_MEMBERS, Names, ordinal};
pub use objects::{Images, all};
