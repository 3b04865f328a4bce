//! Starts the two kinds of process that run in pods. Their flags are between the chart, the operator and this binary.

pub mod agent;
mod catalog;
pub mod health;
mod listen;
mod memory;
pub mod mounts;
pub mod operator;
mod team_keys;

pub use agent::AgentArgs;
pub use operator::OperatorArgs;
