//! Reads every copy of every block, while the store serves.

use std::collections::BTreeSet;

use anyhow::ensure;
use futures::future::join_all;
use futures::{StreamExt, TryStreamExt};
use jiff::Timestamp;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::host::BlockId;
use crate::model::counted;
use crate::store::catalog::{BACKUP_NOTE, Block, Catalog, Error, Result, Roster, Versioned};
use crate::store::rpc::{Method, Peers, Request};

/// The report lists this many blocks and keys, and counts the rest.
const LISTED: usize = 500;
/// One block for each pod is checked at a time, but at least so many. Their copies are spread over all pods.
const LEAST_AT_ONCE: usize = 8;

#[derive(Debug, Default, Serialize, Deserialize)]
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

fn list(items: &mut Vec<String>, item: String) {
    if items.len() < LISTED {
        items.push(item);
    }
}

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
    check_store_showing(catalog, peers, repair, &Mutex::default()).await
}

/// The same, and keeps `progress` up to date.
pub async fn check_store_showing(
    catalog: &Catalog,
    peers: &Peers,
    repair: bool,
    progress: &Mutex<FsckProgress>,
) -> Result<Findings> {
    let roster = &catalog.roster().await?;
    peers.membership.catch_up(roster).await;
    let copies = roster.settings.as_ref().map_or(1, |settings| settings.copies as usize);
    let last_backup = catalog.note(BACKUP_NOTE).await?.and_then(|millis| Timestamp::from_millisecond(millis).ok());
    let mut findings = Findings { last_backup, ..Findings::default() };
    let mut seen = Vec::new();
    let mut short = BTreeSet::new();
    let mut lost = BTreeSet::new();

    let checks = catalog.all_blocks().map(|block| async move {
        let (id, block) = block?;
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
    let mut checks = checks.buffer_unordered(roster.unparked().count().max(LEAST_AT_ONCE)).boxed();
    while let Some((id, checked, repaired)) = checks.try_next().await? {
        let Some((block, faults)) = checked else { continue };
        let parked = block.copies.iter().filter(|&&volume| roster.is_parked(volume)).count();
        let good = block.copies.len() - parked - faults.len();
        findings.parked_copies += parked as u64;
        seen.push(id);
        findings.repaired_copies += repaired as u64;
        findings.blocks += 1;
        findings.good_copies += good as u64;
        findings.bytes_read += good as u64 * u64::from(block.bytes_outside_holes());
        let share = progress.lock().share.max(id.0 as f64 / u64::MAX as f64);
        *progress.lock() = FsckProgress { share, bytes_read: findings.bytes_read, objects: 0 };
        if good + parked < copies || good == 0 {
            findings.short_blocks += 1;
            if good + parked == 0 { &mut lost } else { &mut short }.insert(id);
            let unread = if parked > 0 { format!(", and {parked} on parked volumes") } else { String::new() };
            let text = [format!("block {id} has {good} of {copies} good copies{unread}")].into_iter().chain(faults);
            list(&mut findings.problems, text.collect::<Vec<_>>().join("; "));
        }
    }

    seen.sort_unstable();
    let mut objects = catalog.all_objects();
    while let Some((name, object)) = objects.try_next().await? {
        findings.objects += 1;
        *progress.lock() = FsckProgress { share: 1.0, bytes_read: findings.bytes_read, objects: findings.objects };
        let blocks: Vec<_> = match catalog.extents(&object).await {
            Err(Error::NoSuchKey) => continue,
            extents => extents?.iter().map(|extent| extent.block).collect(),
        };
        let unseen: Vec<_> = blocks.iter().copied().filter(|block| seen.binary_search(block).is_err()).collect();
        let mut dangling = catalog.blocks(&unseen).await?.iter().any(Option::is_none);
        if dangling && let Some((bucket, key)) = name.split_once('/') {
            dangling = match catalog.object(bucket, key).await {
                Err(Error::NoSuchKey | Error::NoSuchBucket) => false,
                now => now?.version == object.version,
            };
        }
        if dangling || blocks.iter().any(|block| lost.contains(block)) {
            findings.unreadable_objects += 1;
            list(&mut findings.unreadable_keys, name);
        } else if blocks.iter().any(|block| short.contains(block)) {
            list(&mut findings.at_risk_keys, name);
        }
    }
    let mut uploads = catalog.all_uploads();
    while let Some(upload) = uploads.try_next().await?.filter(|_| !lost.is_empty()) {
        if catalog.blocks_of_upload(upload.id).await?.iter().any(|block| lost.contains(block)) {
            let name = format!("{}/{}", upload.bucket, upload.key);
            list(&mut findings.unreadable_uploads, format!("{} of {name:?}", upload.id));
        }
    }
    Ok(findings)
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
pub struct FollowFsck {
    pub repair: bool,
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
        Request::FollowFsck { repair: self.repair }
    }
}
