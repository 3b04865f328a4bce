//! The S3 endpoint that every agent serves. `s3s` parses requests and checks signatures;
//! `docs/s3.md` says what is supported.

mod access;
mod api;
mod checksums;
mod endpoint;
mod errors;
mod guard;
mod headers;
mod hosts;
mod idle;
mod intake;
mod keys;
mod lifecycle;
mod listing;
mod metrics;
mod multipart;
mod objects;
mod operations;
mod parts;
mod query;
mod server;
mod tags;
mod tls;

pub use endpoint::Endpoint;
pub use keys::{Keyring, Keys};
pub use server::{Stopping, serve};
pub use tls::Certificate;
