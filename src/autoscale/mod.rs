//! Chooses a store's size from its fill, its load and a schedule, knowing how long each rescale takes. Pure.

mod history;
mod policy;
mod schedule;

pub use history::{History, Reading};
pub use policy::{AutoscalePolicy, POD_START, RescaleCosts, Verdict};
pub use schedule::{Schedule, ScheduledChange};
