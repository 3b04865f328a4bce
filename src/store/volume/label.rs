//! What a volume says about itself. It can be read without an agent.

use std::path::Path;
use std::{fs, io};

use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize};

use crate::host::{BlockId, Id, VolumeId, write_durably};
use crate::store::catalog::Epoch;

const FIRST_FORMAT: u32 = 1;
/// A release that knows no holes would take the copies that have some for damaged, so it must not open the volume.
const WITH_HOLES: u32 = 2;
const FILE: &str = "volume.json";

#[derive(Serialize, Deserialize)]
pub struct Label {
    format: u32,
    pub id: VolumeId,
    pub store: Id,
    /// The catalog has reached at least this epoch for the volume.
    pub epoch: Epoch,
}

impl Label {
    pub fn new(id: VolumeId, store: Id, epoch: Epoch, has_holes: bool) -> Self {
        Self { format: if has_holes { WITH_HOLES } else { FIRST_FORMAT }, id, store, epoch }
    }

    /// `None` if the volume was never formatted.
    pub fn read(root: &Path) -> anyhow::Result<Option<Self>> {
        let label: Self = match fs::read(root.join(FILE)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            json => serde_json::from_slice(&json?).with_context(|| format!("{FILE} is damaged"))?,
        };
        let is_known = [FIRST_FORMAT, WITH_HOLES].contains(&label.format);
        ensure!(is_known, "it has format {}, which only a newer release can open", label.format);
        Ok(Some(label))
    }

    pub fn has_holes(&self) -> bool {
        self.format == WITH_HOLES
    }

    pub fn write(&self, root: &Path) -> io::Result<()> {
        let path = root.join(FILE);
        write_durably(&path, &serde_json::to_vec(self)?)?;
        // Holds room for the next draft, since a full file system is freed only after a new epoch.
        let _ = fs::write(path.with_extension("draft"), [0; 4096]);
        Ok(())
    }
}

/// The volume's block files and their lengths.
pub fn block_files(root: &Path) -> io::Result<Vec<(BlockId, u32)>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(root.join("blocks"))? {
        let entry = entry?;
        if let Some(block) = entry.file_name().to_str().and_then(|name| name.parse().ok()) {
            files.push((block, entry.metadata()?.len().try_into().unwrap_or(u32::MAX)));
        }
    }
    Ok(files)
}
