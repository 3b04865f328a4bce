//! Checks and repairs that both the agents and the operator run.

mod copy;
mod findings;
pub mod fsck;
mod fsck_place;
mod give_up;
mod hand_over;
mod overview;
pub mod readopt;
mod scrub;
mod space;
mod usage;

pub use copy::repair_copy;
pub use findings::{Findings, FsckProgress, verdict};
pub use fsck::{FollowFsck, Fsck, FsckNews, check_store, check_store_showing};
pub use give_up::give_up;
pub use hand_over::hand_over;
pub use overview::{GetOverview, LeadersCount, read_overview};
pub use scrub::{ScrubError, scrub_copies, scrub_volume};
pub use space::{RetainedBytes, Space, read_space};
pub use usage::{GetUsage, PodUsage, Usage, followed_usage, read_usage, usage_by};
