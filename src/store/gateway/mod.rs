//! Turns the bodies of objects into blocks, and back.

mod bodies;
pub mod compaction;
mod error;
mod filler;
mod packer;
mod reader;
mod stragglers;
mod writer;

pub use bodies::{Body, Gateway};
pub use error::Error;
#[cfg(test)]
pub use packer::SMALL;
