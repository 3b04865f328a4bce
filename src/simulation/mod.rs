//! The shipped reconciler, executor and agents on a made-up cluster, under faults that a seed picks.
//!
//! All of it runs on one thread under a paused clock, so a seed repeats its run exactly.
//! `SEEDS=7..8` picks the seeds, and `RUST_LOG=elasticstore=debug` tells what happened. On PostgreSQL,
//! `POSTGRES_SEEDS` picks them.

mod agreement;
mod clients;
mod disk_tests;
mod evidence;
mod faults;
mod frozen_tests;
mod hand_over_tests;
mod invariants;
mod kubelet;
mod leader_tests;
mod links;
mod maintenance_tests;
mod platform;
mod postgres;
mod postgres_tests;
mod random;
mod refusal_tests;
mod space_tests;
mod tests;
mod wide;
mod world;
