//! Reads a workload as the bytes that clients move in each minute.

mod bytes;
mod file;
mod jobs;
mod minutes;
mod series;
mod table;
#[cfg(test)]
mod tests;
mod times;

pub use file::read;
pub use minutes::{Demand, MINUTE};
