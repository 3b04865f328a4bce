//! What a check of the whole store has found.

use anyhow::ensure;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::model::counted;

/// The report lists this many blocks and keys, and counts the rest.
const LISTED: usize = 500;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Findings {
    pub objects: u64,
    pub blocks: u64,
    pub good_copies: u64,
    pub bytes_read: u64,
    /// Bad copies that were replaced, and so count as good.
    #[serde(default)]
    pub repaired_copies: u64,
    /// Copies on parked volumes. They are not read, and count if their block has a good copy online.
    #[serde(default)]
    pub parked_copies: u64,
    /// Blocks with fewer good copies than the replication factor, or with none.
    pub short_blocks: u64,
    pub unreadable_objects: u64,
    /// When the catalog was last backed up to a volume.
    #[serde(default)]
    pub last_backup: Option<Timestamp>,
    /// Set if the check went on from where an earlier one was cut short: when that one began.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resumed_from: Option<Timestamp>,
    pub problems: Vec<String>,
    /// As `bucket/key`.
    pub at_risk_keys: Vec<String>,
    pub unreadable_keys: Vec<String>,
    /// Open multipart uploads that have lost a part, each with its id and key.
    #[serde(default)]
    pub unreadable_uploads: Vec<String>,
}

impl Findings {
    pub fn is_healthy(&self) -> bool {
        self.short_blocks == 0 && self.unreadable_objects == 0
    }
}

/// How far a check has come.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct FsckProgress {
    /// The share of the blocks that is done. It goes by their ids, which are random.
    pub share: f64,
    pub bytes_read: u64,
    /// The objects are looked at once all blocks are done.
    pub objects: u64,
}

pub(super) fn list(items: &mut Vec<String>, item: String) {
    if items.len() < LISTED {
        items.push(item);
    }
}

/// Fails unless the store is healthy.
pub fn verdict(findings: &Findings) -> anyhow::Result<()> {
    let Findings { short_blocks, unreadable_objects, .. } = findings;
    ensure!(
        findings.is_healthy(),
        "good copies are lacking for {}, and {} cannot be read whole",
        counted(short_blocks, "block"),
        counted(unreadable_objects, "object")
    );
    Ok(())
}
