//! Rescales on links that no test machine can fill, on a simulated clock.
//!
//! The planner, executor, queues, pacer and commits are the shipped ones. Links and volumes are made up, and
//! processors and the catalog take no time.

mod clients;
mod clock;
mod network;
mod tests;
