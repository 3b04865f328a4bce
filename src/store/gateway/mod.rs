//! Turns the bodies of objects into blocks, and back.

mod block_size;
mod bodies;
mod compaction;
mod error;
mod filler;
mod open_blocks;
mod packer;
mod reader;
mod stragglers;
mod waste;
mod writer;

pub use block_size::BlockSize;
pub use bodies::{Body, Gateway};
pub use compaction::Compactor;
pub use error::Error;
#[cfg(test)]
pub use packer::SMALL;
pub use waste::Room;
