//! The key-value contract on PostgreSQL. `sql/` has the tables, and all that the server does.
//!
//! Each call is one unnamed statement, and leaves nothing behind in its session. So it works through PgBouncer in
//! transaction mode, and a client that freezes holds no lock.

mod address;
mod batches;
mod connections;
mod engine;
mod errors;
mod hosts;
mod import;
mod locks;
mod login;
mod owner;
mod setup;
mod watch;
mod writers;

pub use address::PostgresAddress;
pub use engine::Postgres;
pub use import::Import;
pub use login::PostgresLogin;
pub use owner::SchemaOwner;
