//! What the stored bytes are: objects, unfinished uploads, or what is left of deleted ones.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::usage::Usage;
use crate::model::Size;
use crate::store::catalog::{Catalog, Result};

/// All bytes are those of one copy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Space {
    /// Of objects, and of PUTs that are under way.
    pub live_bytes: u64,
    /// In the trash, retained, or left in blocks beside their holes.
    pub dead_bytes: u64,
    /// Of the parts of multipart uploads that are still open.
    pub upload_bytes: u64,
    /// The part of the dead bytes that is kept for the restore window.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub retained_bytes: u64,
}

fn is_zero(bytes: &u64) -> bool {
    *bytes == 0
}

/// Says what they are, and how to free them.
pub struct RetainedBytes(pub u64);

impl fmt::Display for RetainedBytes {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            out,
            "the old bytes of compacted objects, {}, are kept for restores, and a shorter \
             spec.catalog.postgres.restoreWindow frees their blocks",
            Size(self.0)
        )
    }
}

impl fmt::Display for Space {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [live, dead, uploads] = [self.live_bytes, self.dead_bytes, self.upload_bytes].map(Size);
        write!(out, "{live} live, {dead} dead, {uploads} in unfinished uploads")?;
        if self.retained_bytes > 0 {
            write!(out, "; {}", RetainedBytes(self.retained_bytes))?;
        }
        Ok(())
    }
}

/// The blocks, the trash and the uploads are read one after another, so in a busy store the figures are near, not exact.
pub async fn read_space(catalog: &Catalog, usage: &Usage) -> Result<Space> {
    let trashed: u64 = catalog.trashed().await?.into_values().map(u64::from).sum();
    let upload_bytes = catalog.bytes_in_uploads().await?;
    let retained_bytes = catalog.retained_bytes().await?;
    let live_bytes = usage.referenced.saturating_sub(trashed + retained_bytes + upload_bytes);
    Ok(Space { live_bytes, dead_bytes: usage.unreferenced + trashed + retained_bytes, upload_bytes, retained_bytes })
}
