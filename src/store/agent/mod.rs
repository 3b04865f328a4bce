//! One per pod: keeps block files on its volume, copies them when told to, and stores and fetches
//! object bodies for the S3 endpoint.

#[cfg(test)]
mod at_rest_tests;
mod backup_files;
#[cfg(test)]
mod backup_tests;
#[cfg(test)]
mod block_garbage_tests;
#[cfg(test)]
mod brake_tests;
#[cfg(test)]
mod catalog_move_tests;
#[cfg(test)]
mod clone_tests;
#[cfg(test)]
mod expiry_tests;
mod fair;
#[cfg(test)]
mod fsck_tests;
#[cfg(test)]
mod healing_tests;
#[cfg(test)]
mod hole_tests;
#[cfg(test)]
mod large_block_tests;
mod mark_file;
#[cfg(test)]
mod merging_tests;
#[cfg(test)]
mod overwrite_tests;
mod probe;
mod process;
mod recovery_mode;
#[cfg(test)]
mod repacking_tests;
#[cfg(test)]
mod restore_window_tests;
#[cfg(test)]
mod rollback_tests;
mod service;
#[cfg(test)]
mod service_tests;
pub mod synthetic;
#[cfg(test)]
mod synthetic_tests;
#[cfg(test)]
pub mod testing;
#[cfg(test)]
mod tests;
mod workers;

pub use process::{Agent, AgentConfig};
pub use recovery_mode::{CatalogDescription, RecoveryMode, RecoveryRequest, VolumeDescription};
pub use synthetic::{MAX_KEYS, MAX_LEN, PATIENCE};
