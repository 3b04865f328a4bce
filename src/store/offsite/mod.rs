//! Copies of the catalog's backups in an S3 bucket outside the store.

mod client;
mod generations;
mod upload;

pub use client::Secret;
pub use generations::Generations;
