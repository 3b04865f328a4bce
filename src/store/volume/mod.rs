//! Block files on one disk, or in one pod's memory.

mod files;
pub mod frame;
mod label;
mod pace;
mod shared_sync;

pub use files::{
    Advice, COMMIT_GRACE, Receipt, Reservation, Volume, advise, blocking, footprint, read_at, remove_if_there,
    repacking_margin,
};
pub use frame::{Damaged, FIRST_OFFSET, MAGIC, PAYLOAD, Unstamped, Verifier, framed_len, least_file_len};
pub use label::{Label, block_files};
pub use pace::DiskPace;
