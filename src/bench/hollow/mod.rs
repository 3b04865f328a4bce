//! A store of any size on one machine, for `benches/size`.
//!
//! Its agents are *hollow*. They speak the real protocol and use the real catalog, but keep only the ids and lengths of
//! their blocks, and a move only takes the time that its bytes would.

mod agent;
mod blocks;
mod command;
mod connections;
mod fleet;
mod volume;

pub use command::{HollowArgs, run};
