//! Each bucket's objects and bytes, as the sum of [its tallies](super::tallying), and the upkeep of those.

use std::collections::BTreeMap;

use futures::TryStreamExt;

use super::buckets::Bucket;
use super::error::{Error, Result};
use super::handle::Catalog;
use super::keys::{BUCKETS, COUNTED_NOTE, OBJECTS, USAGE, bucket_key, note_key, usage_root};
use super::objects::Object;
use super::record::{Versioned, decode, revision_of};
use super::tally::Tally;
use crate::host::Id;
use crate::store::kv::{Batch, MAX_OPERATIONS, Revision};

/// The name of the tally into which the others are folded.
const FOLDED: &str = "folded";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BucketUsage {
    pub objects: u64,
    /// The objects' sizes. A clone counts in full, and unfinished uploads do not count.
    pub bytes: u64,
    pub quota: Option<u64>,
}

/// By their keys.
type Tallies = BTreeMap<String, Versioned<Tally>>;

fn sum<'a>(tallies: impl IntoIterator<Item = &'a Versioned<Tally>>) -> Tally {
    tallies.into_iter().fold(Tally::default(), |sum, tally| sum + tally.value)
}

/// Of a key that goes on with `BUCKET/…` after the root.
fn bucket_in<'a>(key: &'a str, root: &str) -> Option<&'a str> {
    Some(key.strip_prefix(root)?.split_once('/')?.0)
}

impl Catalog {
    /// It is empty until the objects that an earlier release or a restore has left are counted.
    pub async fn bucket_usage(&self) -> Result<BTreeMap<String, BucketUsage>> {
        let Some(sums) = self.sums_of_tallies().await? else { return Ok(BTreeMap::new()) };
        let quotas = self.quotas().await?;
        let usage = |(name, _): (String, Bucket)| {
            let quota = quotas.get(&name).map(|quota| quota.bytes);
            let usage = BucketUsage { quota, ..sums.get(&name).copied().unwrap_or_default() };
            (name, usage)
        };
        Ok(self.buckets().await?.into_iter().map(usage).collect())
    }

    /// By bucket, without the quotas. `None` until the buckets are counted.
    pub(super) async fn sums_of_tallies(&self) -> Result<Option<BTreeMap<String, BucketUsage>>> {
        if !self.are_buckets_counted().await? {
            return Ok(None);
        }
        let usage = |(bucket, tallies): (String, Tallies)| {
            let Tally { objects, bytes } = sum(tallies.values());
            // A reading of several pages is not of one moment, so it can fall below zero.
            (bucket, BucketUsage { objects: objects.max(0) as u64, bytes: bytes.max(0) as u64, quota: None })
        };
        Ok(Some(self.tallies().await?.into_iter().map(usage).collect()))
    }

    async fn tallies(&self) -> Result<BTreeMap<String, Tallies>> {
        let mut by_bucket = BTreeMap::<String, Tallies>::new();
        let mut scan = self.scan(USAGE.into());
        while let Some((name, tally)) = scan.try_next().await? {
            let bucket = bucket_in(&name, "").unwrap_or_default().into();
            by_bucket.entry(bucket).or_default().insert(format!("{USAGE}{name}"), tally);
        }
        Ok(by_bucket)
    }

    /// Folds the tallies that have not changed since the revision `idle`. Returns the revision of the newest.
    pub async fn fold_tallies(&self, idle: Revision) -> Result<Revision> {
        let mut newest = idle;
        for (bucket, mut tallies) in self.tallies().await? {
            let folded_key = format!("{}{FOLDED}", usage_root(&bucket));
            let mut folded = tallies.remove(&folded_key);
            newest = tallies.values().map(|tally| tally.revision).fold(newest, Revision::max);
            tallies.retain(|_, tally| tally.revision <= idle);
            for group in Vec::from_iter(tallies).chunks(MAX_OPERATIONS - 2) {
                let value = sum(group.iter().map(|(_, tally)| tally).chain(&folded));
                let mut batch = Batch::default();
                batch.if_unchanged(&folded_key, revision_of(&folded)).put(&folded_key, &value);
                for (key, tally) in group {
                    batch.if_unchanged(key, tally.revision).delete(key);
                }
                let Some(revision) = self.attempt(&mut batch).await? else { break };
                folded = Some(Versioned { value, revision });
            }
        }
        Ok(newest)
    }

    pub async fn are_buckets_counted(&self) -> Result<bool> {
        Ok(self.note(COUNTED_NOTE).await? == Some(true))
    }

    /// For when some agent changes objects without counting. It also ends a count that is under way.
    pub async fn distrust_tallies(&self) -> Result<()> {
        if self.note::<bool>(COUNTED_NOTE).await?.is_some() {
            self.commit(Batch::default().forget_what_old_agents_spoil()).await?;
        }
        Ok(())
    }

    /// Reads the whole catalog as of one moment, and gives each bucket a tally that makes its sum right. Clients may
    /// write meanwhile, through agents that count.
    pub async fn count_buckets(&self) -> Result<()> {
        let note = note_key(COUNTED_NOTE);
        // Two counts at once would each add the correction, so only the one that began last may.
        let mut begun = self.commit(Batch::default().put(&note, &false)).await?.ok_or(Error::Contended)?;
        let mut created = BTreeMap::new();
        let mut corrections = BTreeMap::<String, Tally>::new();
        let mut pages = self.kv.snapshot();
        while let Some(page) = pages.try_next().await? {
            for entry in &page {
                let (bucket, missing) = if let Some(bucket) = bucket_in(&entry.key, OBJECTS) {
                    (bucket, Tally::of([&decode::<Object>(entry)?.value]))
                } else if let Some(bucket) = bucket_in(&entry.key, USAGE) {
                    (bucket, -decode::<Tally>(entry)?.value)
                } else {
                    if let Some(bucket) = entry.key.strip_prefix(BUCKETS) {
                        created.insert(bucket.to_owned(), decode::<Bucket>(entry)?.created);
                    }
                    continue;
                };
                let correction = corrections.entry(bucket.into()).or_default();
                *correction = *correction + missing;
            }
        }
        drop(pages);
        for (bucket, correction) in corrections.into_iter().filter(|(_, tally)| *tally != Tally::default()) {
            let now = self.get::<Bucket>(bucket_key(&bucket)).await?;
            // A bucket that was deleted since took its tallies along.
            if created.get(&bucket).is_some_and(|&then| now.as_ref().is_none_or(|now| now.created != then)) {
                continue;
            }
            let key = format!("{}{}", usage_root(&bucket), <Id>::random());
            let mut batch = Batch::default();
            batch.if_unchanged(&note, begun).if_unchanged(bucket_key(&bucket), revision_of(&now));
            // The note is written too, since a repeat of this batch must fail even after the tally is folded.
            begun = self.commit(batch.put(key, &correction).put(&note, &false)).await?.ok_or(Error::Contended)?;
        }
        self.commit(Batch::default().if_unchanged(&note, begun).put(note, &true))
            .await?
            .map(drop)
            .ok_or(Error::Contended)
    }
}
