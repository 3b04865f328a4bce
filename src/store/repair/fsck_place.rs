//! How far a check of the whole store has come, and what it has found so far. The catalog keeps that of the latest.

use std::collections::BTreeSet;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::findings::{Findings, FsckProgress};
use crate::host::{BlockId, Id, now_millis};
use crate::store::catalog::{Catalog, DAY, Result};

const NOTE: &str = "fsck";
/// What an older check has found says little of the store today.
const RESUMED_WITHIN: i64 = 7 * DAY;
/// They only serve to name some keys.
const MAX_SHORT: usize = 5000;
/// About 20 MB. The objects of further lost blocks are not counted, and the findings say so.
const MAX_LOST: usize = 1 << 20;
/// With more, the place would not fit in a record.
const MAX_LOST_KEPT: usize = 20_000;

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) enum Stage {
    Blocks {
        after: Option<BlockId>,
    },
    /// By `bucket/key`.
    Objects {
        after: String,
    },
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Place {
    run: Option<Id>,
    /// In milliseconds since 1970.
    began: i64,
    pub repair: bool,
    pub stage: Stage,
    pub findings: Findings,
    /// The blocks with too few good copies, and those with none.
    pub short: BTreeSet<BlockId>,
    pub lost: BTreeSet<BlockId>,
    #[serde(skip)]
    is_in_catalog: bool,
}

impl Place {
    /// Where a check is to begin. A check that repairs does not go on from one that did not.
    pub async fn find(catalog: &Catalog, repair: bool, run: Option<Id>, resume: bool) -> Result<Self> {
        let is_ours = |kept: &Self| run.is_some() && kept.run == run;
        let kept = catalog.note::<Option<Self>>(NOTE).await?.flatten();
        let kept = kept.filter(|kept| is_ours(kept) || now_millis() - kept.began < RESUMED_WITHIN);
        let Some(mut kept) = kept.filter(|kept| (resume || is_ours(kept)) && (kept.repair || !repair)) else {
            let (findings, short, lost) = Default::default();
            let stage = Stage::Blocks { after: None };
            return Ok(Self { run, began: now_millis(), repair, stage, findings, short, lost, is_in_catalog: false });
        };
        kept.findings.resumed_from = Timestamp::from_millisecond(kept.began).ok();
        Ok(Self { run, repair, is_in_catalog: true, ..kept })
    }

    pub fn progress(&self) -> FsckProgress {
        let share = match self.stage {
            Stage::Blocks { after } => after.map_or(0.0, |id| id.0 as f64 / u64::MAX as f64),
            Stage::Objects { .. } => 1.0,
        };
        FsckProgress { share, bytes_read: self.findings.bytes_read, objects: self.findings.objects }
    }

    pub fn note_short(&mut self, block: BlockId) {
        self.short.extend((self.short.len() < MAX_SHORT).then_some(block));
    }

    pub fn note_lost(&mut self, block: BlockId) {
        self.lost.extend((self.lost.len() < MAX_LOST).then_some(block));
    }

    /// A catalog that refuses it is no reason to end the check.
    pub async fn keep(&mut self, catalog: &Catalog) {
        if self.lost.len() > MAX_LOST_KEPT {
            return;
        }
        self.is_in_catalog = true;
        if let Err(error) = catalog.keep_note(NOTE, self).await {
            tracing::warn!(%error, "could not record how far the check of the store has come");
        }
    }

    /// A check that has ended leaves nothing to resume.
    pub async fn end(mut self, catalog: &Catalog) -> Findings {
        if self.is_in_catalog
            && let Err(error) = catalog.keep_note(NOTE, &None::<Self>).await
        {
            tracing::warn!(%error, "could not record that the check of the store has ended");
        }
        if self.lost.len() == MAX_LOST {
            let limit = format!("only the objects of the first {MAX_LOST} blocks with no good copy are counted");
            self.findings.problems.insert(0, limit);
        }
        self.findings
    }
}
