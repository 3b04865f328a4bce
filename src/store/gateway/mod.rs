//! Turns the bodies of objects into blocks, and back.

mod block_size;
mod bodies;
mod compaction;
mod error;
mod filler;
mod intake;
mod merging;
mod open_blocks;
mod packer;
mod reader;
mod stragglers;
mod unnamed_blocks;
mod waste;
mod writer;

pub use block_size::BlockSize;
pub use bodies::{Body, Gateway};
pub use compaction::Compactor;
pub use error::Error;
pub use intake::Destination;
pub use merging::{is_worth_merging, merge_some};
#[cfg(test)]
pub use packer::SMALL;
#[cfg(test)]
pub use unnamed_blocks::SEARCH_SLICE;
pub use waste::Room;
