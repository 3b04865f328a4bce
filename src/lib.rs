//! A replicated S3 store, and the Kubernetes operator that resizes it.
//!
//! This library exists for the `elasticstore` binary and is no API of its own.
//! Each module uses only those listed before it; `docs/architecture.md` says how they fit.

mod model;

mod plan;

mod catalog;

mod agent;

mod s3;

mod rescale;

mod operator;

mod cli;

pub use cli::main;

/// Property tests that run the same cases every time.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { cases, rng_seed, failure_persistence: None, ..Default::default() }
}
