//! Reads every copy of every block, while the store serves. It then goes through the objects, to name those at risk.
//!
//! That takes hours in a large store, so the catalog keeps [its place](super::fsck_place).

use std::collections::BTreeSet;
use std::time::Duration;

use futures::future::join_all;
use futures::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

pub use super::findings::{Findings, verdict};
use super::findings::{FsckProgress, list};
use super::fsck_place::{Place, Stage};
use crate::host::{BlockId, Id};
use crate::store::catalog::{BACKUP_NOTE, Block, Catalog, Error, NamedObject, Result, Roster, Versioned};
use crate::store::rpc::{Method, Peers, Request};

/// One block for each pod is checked at a time, but at least so many. Their copies are spread over all pods.
const LEAST_AT_ONCE: usize = 8;
/// The place moves on after each page. At the end of one, some pods are idle, so it has many blocks for each.
const BLOCKS_PER_POD_AND_PAGE: usize = 64;
/// 16 MB. Any other block that an object names is looked up.
const MAX_SEEN: usize = 2 << 20;
const KEEP_PLACE_EVERY: Duration = Duration::from_secs(10);

/// The block as it was checked and what is wrong with its copies; `None` if it was deleted.
async fn check(
    catalog: &Catalog,
    peers: &Peers,
    roster: &Roster,
    id: BlockId,
    mut block: Versioned<Block>,
) -> Result<Option<(Block, Vec<String>)>> {
    loop {
        let online: Vec<_> = block.copies.iter().copied().filter(|&volume| !roster.is_parked(volume)).collect();
        let results = join_all(online.iter().map(|&volume| peers.verify(volume, id, block.len))).await;
        let place = |volume| {
            roster.volumes.get(volume).map_or(format!("volume {volume}"), |known| format!("pod {}", known.ordinal))
        };
        let faults = online
            .iter()
            .zip(results)
            .filter_map(|(volume, result)| Some(format!("{}: {}", place(volume), result.err()?)));
        let faults: Vec<_> = faults.collect();
        if faults.is_empty() {
            return Ok(Some((block.value, faults)));
        }
        // A copy that has moved since the scan is no fault.
        match catalog.block(id).await? {
            None => return Ok(None),
            Some(now) if now.copies != block.copies => block = now,
            Some(_) => return Ok(Some((block.value, faults))),
        }
    }
}

/// With `repair`, bad copies are replaced from good ones.
pub async fn check_store(catalog: &Catalog, peers: &Peers, repair: bool) -> Result<Findings> {
    check_store_showing(catalog, peers, FollowFsck { repair, ..FollowFsck::default() }, &Mutex::default()).await
}

/// The same, and keeps `progress` up to date.
pub async fn check_store_showing(
    catalog: &Catalog,
    peers: &Peers,
    request: FollowFsck,
    progress: &Mutex<FsckProgress>,
) -> Result<Findings> {
    let mut checker = Checker::begin(catalog, peers, request, progress).await?;
    let mut kept = Instant::now();
    while checker.check_page().await? {
        if kept.elapsed() >= KEEP_PLACE_EVERY {
            checker.keep_place().await;
            kept = Instant::now();
        }
    }
    checker.finish().await
}

pub struct Checker<'a> {
    catalog: &'a Catalog,
    peers: &'a Peers,
    progress: &'a Mutex<FsckProgress>,
    place: Place,
    /// Blocks that are known to have had a record, in order.
    seen: Vec<BlockId>,
}

impl<'a> Checker<'a> {
    pub async fn begin(
        catalog: &'a Catalog,
        peers: &'a Peers,
        request: FollowFsck,
        progress: &'a Mutex<FsckProgress>,
    ) -> Result<Self> {
        let place = Place::find(catalog, request.repair, request.run, request.resume).await?;
        *progress.lock() = place.progress();
        Ok(Self { catalog, peers, progress, place, seen: Vec::new() })
    }

    pub async fn keep_place(&mut self) {
        self.place.keep(self.catalog).await;
    }

    /// False once the last object is done.
    pub async fn check_page(&mut self) -> Result<bool> {
        match self.place.stage.clone() {
            Stage::Blocks { after } => {
                self.place.stage = match self.check_blocks(after).await? {
                    Some(last) => Stage::Blocks { after: Some(last) },
                    None => Stage::Objects { after: String::new() },
                };
            }
            Stage::Objects { after } => {
                let page = self.catalog.next_objects(&after).await?;
                let Some((last, _)) = page.last().cloned() else { return Ok(false) };
                self.check_objects(page).await?;
                self.place.stage = Stage::Objects { after: last };
            }
        }
        *self.progress.lock() = self.place.progress();
        Ok(true)
    }

    /// Returns the last block of the page, if there is any.
    async fn check_blocks(&mut self, after: Option<BlockId>) -> Result<Option<BlockId>> {
        let (catalog, peers, repair) = (self.catalog, self.peers, self.place.repair);
        // Pods come and go in the hours that a check takes.
        let roster = &catalog.roster().await?;
        peers.membership.catch_up(roster).await;
        let at_once = roster.unparked().count().max(LEAST_AT_ONCE);
        let page = catalog.blocks_after(after, BLOCKS_PER_POD_AND_PAGE * at_once).await?;
        let last = page.last().map(|(id, _)| *id);
        let sorted = self.seen.len();
        let checks = stream::iter(page).map(|(id, block)| async move {
            let first = check(catalog, peers, roster, id, block.clone()).await?;
            let Some((checked, faults)) = first.as_ref().filter(|(_, faults)| repair && !faults.is_empty()) else {
                return Ok::<_, Error>((id, first, 0));
            };
            for &volume in checked.copies.iter().filter(|volume| roster.live.contains(volume)) {
                super::copy::repair_copy(catalog, peers, id, volume).await;
            }
            let second = check(catalog, peers, roster, id, block).await?;
            let repaired = second.as_ref().map_or(0, |(_, left)| faults.len().saturating_sub(left.len()));
            Ok((id, second, repaired))
        });
        let mut checks = checks.buffer_unordered(at_once).boxed();
        while let Some((id, checked, repaired)) = checks.try_next().await? {
            let Some((block, faults)) = checked else { continue };
            self.seen.extend((self.seen.len() < MAX_SEEN).then_some(id));
            self.place.findings.repaired_copies += repaired as u64;
            self.count_block(roster, id, &block, faults);
            let mut progress = self.progress.lock();
            progress.share = progress.share.max(id.0 as f64 / u64::MAX as f64);
            progress.bytes_read = self.place.findings.bytes_read;
        }
        self.seen[sorted..].sort_unstable();
        Ok(last)
    }

    fn count_block(&mut self, roster: &Roster, id: BlockId, block: &Block, faults: Vec<String>) {
        let findings = &mut self.place.findings;
        let copies = roster.settings.as_ref().map_or(1, |settings| settings.copies as usize);
        let parked = block.copies.iter().filter(|&&volume| roster.is_parked(volume)).count();
        let good = block.copies.len() - parked - faults.len();
        findings.parked_copies += parked as u64;
        findings.blocks += 1;
        findings.good_copies += good as u64;
        findings.bytes_read += good as u64 * u64::from(block.bytes_outside_holes());
        if good + parked < copies || good == 0 {
            findings.short_blocks += 1;
            let unread = if parked > 0 { format!(", and {parked} on parked volumes") } else { String::new() };
            let text = [format!("block {id} has {good} of {copies} good copies{unread}")].into_iter().chain(faults);
            list(&mut findings.problems, text.collect::<Vec<_>>().join("; "));
            if good + parked == 0 { self.place.note_lost(id) } else { self.place.note_short(id) }
        }
    }

    async fn check_objects(&mut self, page: Vec<NamedObject>) -> Result<()> {
        // Only one list of extents is in memory at a time, but the blocks of small objects are looked up together.
        let small = page.iter().filter_map(|(_, object)| object.only_extent());
        let missing_of_small = self.without_record(small.map(|extent| extent.block).collect()).await?;
        for (name, object) in page {
            self.place.findings.objects += 1;
            let blocks: BTreeSet<_> = match self.catalog.extents(&object).await {
                Err(Error::NoSuchKey) => continue,
                extents => extents?.iter().map(|extent| extent.block).collect(),
            };
            let mut dangling = match object.only_extent() {
                Some(extent) => missing_of_small.contains(&extent.block),
                None => !self.without_record(blocks.clone()).await?.is_empty(),
            };
            if dangling && let Some((bucket, key)) = name.split_once('/') {
                dangling = match self.catalog.object(bucket, key).await {
                    Err(Error::NoSuchKey | Error::NoSuchBucket) => false,
                    now => now?.version == object.version,
                };
            }
            let Place { findings, lost, short, .. } = &mut self.place;
            if dangling || !blocks.is_disjoint(lost) {
                findings.unreadable_objects += 1;
                list(&mut findings.unreadable_keys, name);
            } else if !blocks.is_disjoint(short) {
                list(&mut findings.at_risk_keys, name);
            }
        }
        Ok(())
    }

    async fn without_record(&self, blocks: BTreeSet<BlockId>) -> Result<BTreeSet<BlockId>> {
        let unseen = Vec::from_iter(blocks.into_iter().filter(|block| self.seen.binary_search(block).is_err()));
        let records = self.catalog.blocks(&unseen).await?;
        Ok(unseen.into_iter().zip(records).filter(|(_, record)| record.is_none()).map(|(id, _)| id).collect())
    }

    async fn finish(mut self) -> Result<Findings> {
        let catalog = self.catalog;
        let Place { findings, lost, .. } = &mut self.place;
        let mut uploads = catalog.all_uploads();
        while !lost.is_empty()
            && let Some(upload) = uploads.try_next().await?
        {
            if catalog.blocks_of_upload(upload.id).await?.iter().any(|block| lost.contains(block)) {
                let name = format!("{}/{}", upload.bucket, upload.key);
                list(&mut findings.unreadable_uploads, format!("{} of {name:?}", upload.id));
            }
        }
        // After a move to PostgreSQL, the note is of a backup that nothing will follow.
        let backup = catalog.note(BACKUP_NOTE).await?.filter(|_| !catalog.is_backed_up_by_its_server());
        findings.last_backup = backup.and_then(|millis| Timestamp::from_millisecond(millis).ok());
        Ok(self.place.end(catalog).await)
    }
}

/// Asks any agent to check the whole store.
pub struct Fsck {
    pub repair: bool,
}

impl Method for Fsck {
    type Reply = Findings;

    fn request(self) -> Request {
        if self.repair { Request::FsckAndRepair } else { Request::Fsck }
    }
}

/// The same, but the agent answers again and again until it has the findings.
#[derive(Clone, Copy, Default)]
pub struct FollowFsck {
    pub repair: bool,
    /// A check that is asked for again under the same id goes on where it was.
    pub run: Option<Id>,
    /// It goes on from where any check was cut short.
    pub resume: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum FsckNews {
    Progress(FsckProgress),
    Findings(Findings),
}

impl Method for FollowFsck {
    type Reply = FsckNews;

    fn request(self) -> Request {
        Request::FollowFsck { repair: self.repair, run: self.run, resume: self.resume }
    }
}
