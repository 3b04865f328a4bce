//! Takes the steps that `decide` picks, and keeps what one leader knows between them.

mod gearing;
mod removal;
mod state;

pub use state::{LeaderState, Next};
