//! Checks and repairs that both the agents and the operator run.

mod copy;
pub mod fsck;
mod give_up;
mod hand_over;
pub mod readopt;
mod scrub;
mod space;
mod usage;

pub use copy::repair_copy;
pub use fsck::{Findings, Fsck, check_store, verdict};
pub use give_up::give_up;
pub use hand_over::hand_over;
pub use scrub::{ScrubError, scrub_page, scrub_volume};
pub use space::{GetOverview, Space, read_overview, read_space};
pub use usage::{GetUsage, PodUsage, Usage, read_usage};
