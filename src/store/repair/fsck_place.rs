//! How far a check of the whole store has come, and what it has found so far. The catalog keeps that of the latest.

use std::collections::BTreeSet;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::findings::{Findings, FsckProgress};
use super::fsck::FollowFsck;
use crate::host::{BlockId, Id, now_millis};
use crate::store::catalog::{Catalog, Result};

const NOTE: &str = "fsck";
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
    /// Where the request is to begin. A check that repairs does not go on from one that did not.
    pub async fn find(catalog: &Catalog, FollowFsck { repair, run, resume }: FollowFsck) -> Result<Self> {
        let is_ours = |kept: &Self| run.is_some() && kept.run == run;
        let kept = catalog.note::<Option<Self>>(NOTE).await?.flatten();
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

#[cfg(test)]
mod tests {
    use parking_lot::Mutex;

    use super::*;
    use crate::store::agent::testing::Rig;
    use crate::store::repair::fsck::{Checker, check_store_showing};

    #[tokio::test]
    async fn a_check_that_is_cut_short_goes_on_with_what_it_has_found_but_only_if_asked() {
        let rig = Rig::new(1, 1).await;
        rig.fill(3).await;
        let (block, _) = rig.locate("1").await;
        let first = FollowFsck { run: Some(Id(1)), ..FollowFsck::default() };
        let progress = Mutex::default();
        let check = async |request| check_store_showing(&rig.catalog, &rig.peers, request, &progress).await.unwrap();
        // After the blocks, before the objects, and after those.
        for pages in 1..=3 {
            rig.damage(0, block);
            let mut checker = Checker::begin(&rig.catalog, &rig.peers, first, &progress).await.unwrap();
            for _ in 0..pages {
                assert!(checker.check_page().await.unwrap());
            }
            checker.place.keep(&rig.catalog).await;
            // That undoes the damage, so only a check that does not read the block again reports it.
            rig.damage(0, block);
            let other = FollowFsck { run: Some(Id(2)), ..first };
            assert!(check(other).await.is_healthy());
            assert!(check(FollowFsck { repair: true, resume: true, ..other }).await.is_healthy());

            let again = if pages == 1 { first } else { FollowFsck { resume: true, ..other } };
            let findings = check(again).await;
            assert_eq!((findings.blocks, findings.objects, findings.unreadable_objects), (3, 3, 1));
            assert!(findings.unreadable_keys == ["bucket/1"] && findings.resumed_from.is_some());
            assert!(check(again).await.is_healthy(), "nothing is left to resume");
        }
    }
}
