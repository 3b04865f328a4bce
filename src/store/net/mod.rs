//! Connections between the parts of a store: TLS, certificates, framing, buffers and the budget for their memory.

mod accept;
mod budget;
mod buffer;
mod buffered;
mod credentials;
pub mod framing;
mod idle;
mod pool;
mod roots;
pub mod socket;
mod tls;

pub use accept::accept_each;
pub use budget::{Budget, ClientSpeed, Exhausted, Grant, Use};
pub use buffer::Buffer;
pub use credentials::{Authority, Credentials};
pub use framing::MAX_PAYLOAD;
#[cfg(test)]
pub use framing::{receive, receive_payload, send};
pub use idle::IdleConnections;
pub use pool::Pool;
pub use roots::trusted_roots;
pub use tls::{AGENT_NAME, Inbound, Outbound, Tls, ciphers};
