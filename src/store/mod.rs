//! The data plane. It knows nothing of Kubernetes or of rescales.

pub mod agent;
pub mod catalog;
pub mod fault;
pub mod gateway;
pub mod kv;
pub mod net;
pub mod offsite;
pub mod repair;
pub mod rpc;
pub mod s3;
pub mod transfer;
pub mod volume;
