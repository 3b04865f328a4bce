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
    /// In the trash, or left in blocks beside their holes.
    pub dead_bytes: u64,
    /// Of the parts of multipart uploads that are still open.
    pub upload_bytes: u64,
}

impl fmt::Display for Space {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [live, dead, uploads] = [self.live_bytes, self.dead_bytes, self.upload_bytes].map(Size);
        write!(out, "{live} live, {dead} dead, {uploads} in unfinished uploads")
    }
}

/// The blocks, the trash and the uploads are read one after another, so in a busy store the figures are near, not exact.
pub async fn read_space(catalog: &Catalog, usage: &Usage) -> Result<Space> {
    let trashed: u64 = catalog.trashed().await?.into_values().map(u64::from).sum();
    let upload_bytes = catalog.bytes_in_uploads().await?;
    let live_bytes = usage.referenced.saturating_sub(trashed + upload_bytes);
    Ok(Space { live_bytes, dead_bytes: usage.unreferenced + trashed, upload_bytes })
}
