//! Picks the receiver and the source of each move.

pub mod balance;
pub mod drain;
pub mod even;
mod receivers;
pub mod sources;
mod trim;

pub use balance::Band;
pub use receivers::Distance;
pub use trim::trim;
