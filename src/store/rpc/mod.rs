//! Calls to agents: the messages, the client, and what it counts.

#[cfg(test)]
pub mod fake_transport;
pub mod heat;
pub mod messages;
pub mod metrics;
mod missed_hints;
mod peers;
mod refusals;
pub mod remote;
pub mod requests;
mod traffic;
mod transport;

pub use heat::Loads;
#[cfg(test)]
pub use heat::MEMORY;
pub use messages::{
    AgentReport, COLLECT_WAIT, CatalogQuery, Collected, Dataset, DeviceRates, Enqueue, INVENTORY_PAGE, MAX_QUEUED,
    Outcome, Prepared, Pulled, QueuedMove, Read, SourceState, Strain, SyntheticAction, SyntheticJob, Waits,
};
pub use metrics::{BLOCKS_READ, MOVED, SERVED};
pub use peers::{MovedPiece, Peers};
pub use remote::{Connection, Remote};
#[cfg(test)]
pub use transport::Reply;
pub use transport::{Handler, Tcp, Transport};

pub use requests::{Answer, Call, Method, Request};
