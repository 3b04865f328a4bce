//! Checks and repairs that both the agents and the operator run.

mod copy;
pub mod fsck;
pub mod readopt;
mod scrub;
mod usage;

pub use copy::repair_copy;
pub use fsck::{Findings, check_store, verdict};
pub use scrub::{scrub_range, scrub_volume};
pub use usage::{PodUsage, Usage, read_usage};
