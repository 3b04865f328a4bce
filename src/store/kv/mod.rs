//! The ordered key-value store below the catalog: its contract, and the engines that keep it.

mod batching;
mod contract;
mod embedded;
mod error;
mod etcd;
mod etcd_export;
mod etcd_space;
mod etcd_wire;
#[cfg(test)]
pub mod faulty;
#[cfg(test)]
pub mod memory;
mod metrics;
#[cfg(test)]
pub mod observed;
mod page_sizer;
mod postgres;
#[cfg(test)]
mod schema_owner_tests;
#[cfg(test)]
pub mod test_etcd;
#[cfg(test)]
pub mod test_postgres;

pub use batching::{Batching, Combining};
#[cfg(test)]
pub use contract::SNAPSHOT_PAGE;
pub use contract::{
    Batch, Condition, Entry, KeyChange, KeyRange, Kv, KvUsage, Lease, MAX_BATCH_BYTES, MAX_OPERATIONS, Operation,
    Revision,
};
pub use embedded::Embedded;
pub use error::{Error, Result};
pub use etcd::{Etcd, Guard, LeasedChange};
pub use etcd_export::ExportedPage;
pub use postgres::Import;
pub use postgres::{Postgres, PostgresAddress, PostgresLogin, SchemaOwner};
