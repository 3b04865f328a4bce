//! The gate: the only way to a smaller StatefulSet, or to the deletion of a volume's pod or claim.
//!
//! It takes no one's word that a drain has finished. It reads the fence, then the whole block map,
//! then asks every other agent what is on its volume. An error or silence keeps it shut.
//! Its verdict is the volume's retirement in the catalog, which nothing undoes; so an operator that
//! acts on it late, or twice, still removes only a volume that nothing needs. Parking
//! removes no volume, so that verdict may be undone.

mod blocked;
mod permit;
pub mod proof;
mod reading;
mod requirement;
#[cfg(test)]
mod stand_in_tests;
#[cfg(test)]
mod testing;

pub use blocked::RemovalBlocked;
pub use permit::{Proof, Removal, RemovalPermit, Slot, examine};
pub use reading::KeptReading;
#[cfg(test)]
pub use testing::{park, release, release_early, vacate};
