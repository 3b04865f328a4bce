//! Receivers that weigh the balance of load, the balance of data and the time that the moves take.
//!
//! It starts from the fastest drain, which settles whether there is room, and lets pairs of pods swap
//! copies while that lowers their cost. Only the outcome is a plan, so a copy moves once however often it is swapped.

mod cost;
mod planner;
mod swaps;
#[cfg(test)]
mod tests;

pub use planner::receivers;
