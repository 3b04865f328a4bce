//! Connections between the parts of a store: TLS, certificates, framing and buffers.

mod accept;
mod buffer;
mod credentials;
pub mod framing;
mod pool;
pub mod socket;
mod tls;

pub use accept::accept_each;
pub use buffer::Buffer;
pub use credentials::{Authority, Credentials};
pub use framing::MAX_PAYLOAD;
#[cfg(test)]
pub use framing::{receive, receive_payload, send};
pub use pool::Pool;
pub use tls::{AGENT_NAME, Inbound, Outbound, Tls, ciphers};
