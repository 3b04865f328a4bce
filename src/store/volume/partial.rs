//! Files that are still being written. They lie in a folder of their own, which is emptied when the volume is opened.

use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use tempfile::NamedTempFile;

pub const FOLDER: &str = "partial";

/// It vanishes unless it is given a name.
pub fn create(root: &Path) -> io::Result<NamedTempFile> {
    tempfile::Builder::new().permissions(PermissionsExt::from_mode(0o660)).tempfile_in(root.join(FOLDER))
}
