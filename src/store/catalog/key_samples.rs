//! A sparse index of the objects' keys, which tells a listing about where its page will end.
//!
//! etcd counts all keys of a range, whatever its limit. So a listing asks for a range that ends a few samples on.
//! Samples are only hints: one that is missing or left over changes no answer.

use super::error::Result;
use super::handle::{Catalog, with_retry};
use super::keys::{OBJECTS, SAMPLES};
use crate::store::kv::KeyRange;

/// One key in so many is a sample. Its checksum decides, so whoever deletes the object knows that too.
const ONE_IN: usize = 256;
/// If the first range has too few objects, the next has so many times its samples.
const WIDENING: usize = 4;
/// From so many objects on, the samples tell their number to within about a tenth.
const COUNTED_EXACTLY: usize = 20_000;

/// The key of the sample for an object's key in the catalog, if it has one.
pub(super) fn sample_key(object_key: &str) -> Option<String> {
    let name = object_key.strip_prefix(OBJECTS)?;
    let checksum = crc_fast::checksum(crc_fast::CrcAlgorithm::Crc32Iscsi, name.as_bytes());
    (checksum as usize).is_multiple_of(ONE_IN).then(|| format!("{SAMPLES}{name}"))
}

/// Puts one root in the place of another, which the key starts with.
fn reroot(key: &[u8], from: &str, to: &str) -> Vec<u8> {
    [to.as_bytes(), &key[from.len()..]].concat()
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ObjectCount {
    pub objects: usize,
    pub is_exact: bool,
    /// How many records were read for it.
    pub cost: usize,
}

impl Catalog {
    /// Adds up the buckets' counts. While those are not known, as beside an earlier release, it reads the objects of a
    /// small store and the samples of a large one.
    pub async fn count_objects(&self) -> Result<ObjectCount> {
        if let Some(buckets) = self.sums_of_tallies().await? {
            let objects = buckets.values().map(|usage| usage.objects as usize).sum();
            // A large store's count is shown rounded, so that not every write changes the status.
            return Ok(ObjectCount { objects, is_exact: objects <= COUNTED_EXACTLY, cost: buckets.len() });
        }
        let samples = self.count_keys(SAMPLES, usize::MAX).await?;
        let estimate = samples * ONE_IN;
        if estimate > 2 * COUNTED_EXACTLY {
            return Ok(ObjectCount { objects: estimate, is_exact: false, cost: samples });
        }
        let read = self.count_keys(OBJECTS, COUNTED_EXACTLY + 1).await?;
        let is_exact = read <= COUNTED_EXACTLY;
        Ok(ObjectCount { objects: if is_exact { read } else { estimate.max(read) }, is_exact, cost: samples + read })
    }

    async fn count_keys(&self, prefix: &str, most: usize) -> Result<usize> {
        const PAGE: usize = 1000;
        let mut span = KeyRange::prefix(prefix);
        let mut count = 0;
        loop {
            let page = with_retry(|| self.kv.range(&span, PAGE.min(most - count))).await?;
            count += page.len();
            match page.last() {
                Some(last) if count < most => span = span.after(&last.key),
                _ => return Ok(count),
            }
        }
    }

    /// Ever longer parts of a span of objects, the last being all of it. The first nearly always has `limit` objects.
    pub(super) async fn widening_spans(&self, span: KeyRange, limit: usize) -> Result<Vec<KeyRange>> {
        if !self.kv.counts_whole_ranges() {
            return Ok(vec![span]);
        }
        let enough = 2 * (limit / ONE_IN) + 6;
        // A range that starts right after a key would be taken for the next page of a scan, and be read in steps.
        let start = span.start.strip_suffix(&[0]).unwrap_or(&span.start);
        let sampled = KeyRange { start: reroot(start, OBJECTS, SAMPLES), end: reroot(&span.end, OBJECTS, SAMPLES) };
        let samples = with_retry(|| self.kv.range(&sampled, WIDENING * enough)).await?;
        let ends = [enough, WIDENING * enough].into_iter().filter_map(|count| samples.get(count - 1));
        let ends = ends.map(|sample| reroot(sample.key.as_bytes(), SAMPLES, OBJECTS));
        Ok(ends.chain([span.end.clone()]).map(|end| KeyRange { start: span.start.clone(), end }).collect())
    }
}
