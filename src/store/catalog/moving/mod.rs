//! Moves a catalog from etcd to PostgreSQL while the store serves. `docs/catalog-move.md` has the steps.
//!
//! Records keep their revisions and leases, so nothing above the key-value contract notices the move. Exactly one
//! catalog is in force at any moment: etcd until one commit writes the *fence* there, and from then on the copy that the
//! fence names.

mod backlog;
mod copy;
mod fence;
mod mover;
mod moving_kv;
mod progress;
mod readiness;
#[cfg(test)]
pub mod testing;
#[cfg(test)]
mod tests;

pub use fence::call_off;
pub use mover::move_catalog;
pub use moving_kv::MovingKv;
#[cfg(test)]
pub use progress::Obstacle;
pub use progress::Progress;
