//! The next step towards the wanted store. Pure: wanted and seen in, one step out.
//!
//! Every step is safe to repeat and is chosen afresh from what is seen, so an operator that dies
//! between two steps is simply followed by one that decides the next.

pub mod budget;
#[cfg(test)]
mod budget_tests;
#[cfg(test)]
pub mod fixture;
pub mod gears;
#[cfg(test)]
mod gears_tests;
mod input;
#[cfg(test)]
mod rescale_tests;
mod rules;
mod step;

pub use budget::PodAction;
pub use input::{DecisionInput, FitCheck, GearTarget, Overdue, WakeReason};
pub use rules::decide;
pub use step::{Reason, Step};
