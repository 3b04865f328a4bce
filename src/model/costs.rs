//! What moves cost beside the time of their bytes on links and devices: processor time, syncs and commits.

use serde::{Deserialize, Serialize};

/// One pod's costs, in seconds. The default costs nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Costs {
    /// Pods with the same number share `machine_cores`.
    pub machine: u32,
    pub machine_cores: f64,
    /// What its CPU limit allows.
    pub cores: f64,
    /// Processor time for each byte, and for each block whatever its size.
    pub byte_sent: f64,
    pub byte_received: f64,
    pub block_sent: f64,
    pub block_received: f64,
    /// The device's time to make a file durable, whatever its size.
    pub block_synced: f64,
    /// That a piece of a block finds all cores in use by other work. No probe gives it: see `Busy::leave`.
    #[serde(skip)]
    pub chance_of_waiting: f64,
}

/// What it takes to enter one move in the catalog.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct CommitCost {
    pub seconds: f64,
    /// The leader's. Where pods run on it too, as with `dev`, commits and transfers take turns on its cores.
    pub machine: u32,
}

/// The seconds that `cores` need for so much processor time. Zero cores stand for an unknown number.
pub fn on_cores(processor_seconds: f64, cores: f64) -> f64 {
    if cores > 0.0 { processor_seconds / cores } else { 0.0 }
}
