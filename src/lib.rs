//! A replicated S3 store, and the Kubernetes operator that resizes it.
//!
//! This library exists for the `elasticstore` binary and is no API of its own.
//! Each module uses only those listed before it; `docs/architecture.md` says how they fit.

#[cfg(test)]
mod fuzz;

mod host;

mod model;

mod plan;

mod catalog;

mod agent;

mod s3;

mod rescale;

mod operator;

mod cli;

pub use cli::main;

#[cfg(test)]
use fuzz::seeded;
