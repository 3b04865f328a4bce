//! A replicated S3 store, and the Kubernetes operator that resizes it.
//!
//! This library exists for the `elasticstore` binary and is no API of its own.
//! Each module uses only those that CONTRIBUTING.md lists before it, and `tests/imports.py` checks for circles.
// The layout of the operator's nested futures is deeper than the default allows.
#![recursion_limit = "256"]

mod api;
mod autoscale;
mod bench;
mod cli;
mod client;
mod daemon;
#[cfg(test)]
mod fuzz;
mod host;
mod local;
mod model;
mod operator;
mod plan;
mod reconcile;
mod replay;
mod rescale;
#[cfg(test)]
mod simulation;
mod store;

pub use cli::main;
