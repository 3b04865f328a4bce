//! The volume's copy of its agent's mark: the volume's id, the epoch and the count, as eight big-endian bytes each.
//!
//! It is written often, so it is overwritten in place and never synced. An older mark, or none, only notices less.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use bytes::Buf;

use crate::host::VolumeId;
use crate::store::catalog::Mark;

const FILE: &str = "mark";

/// A file that an earlier volume left in the folder does not count.
pub fn read(root: &Path, volume: VolumeId) -> Mark {
    let bytes = fs::read(root.join(FILE)).unwrap_or_default();
    let mut rest = &bytes[..];
    match [rest.try_get_u64(), rest.try_get_u64(), rest.try_get_u64()] {
        [Ok(id), Ok(epoch), Ok(count)] if id == volume.0 => Mark { epoch, count },
        _ => Mark::default(),
    }
}

pub fn write(root: &Path, volume: VolumeId, mark: Mark) -> io::Result<()> {
    let file = File::options().write(true).create(true).truncate(false).open(root.join(FILE))?;
    file.write_all_at([volume.0, mark.epoch, mark.count].map(u64::to_be_bytes).as_flattened(), 0)
}
