//! Short measurements of a pod: what it can do, for the estimate, and what it is busy with, for the status.

mod busy;
mod costs;
mod device;
mod link;
mod meter;
mod strain;

pub use busy::BusyWatch;
pub use costs::costs;
pub use device::device;
pub use link::network;
pub use strain::strain;
