//! Deletes what lifecycle rules say is due, and reads as little as it can to find that.
//!
//! No index sorts objects by age, so a rule's prefix must be read whole. Each such pass notes when the next object
//! there falls due, and the prefix is not read again before then. A pass goes in slices, and the catalog keeps its
//! place, so the next collector goes on from there.

use std::collections::BTreeSet;

use futures::TryStreamExt;
use serde::{Deserialize, Serialize};

use super::buckets::Bucket;
use super::error::Result;
use super::handle::Catalog;
use super::keys::{BUCKETS, bucket_key, expiry_key, object_key, uploads_root};
use super::limits::ATTEMPTS;
use super::objects::{NamedObject, Object};
use super::record::{PAGE, Versioned};
use super::rules::{DAY, Expiry};
use super::tally::Tally;
use crate::host::now_millis;
use crate::store::kv::{Batch, KeyRange, Revision};

/// An object takes up to three operations of a batch.
const OBJECTS_PER_BATCH: usize = 40;
/// The objects that one call reads of a bucket.
pub(super) const SLICE: usize = 4 * PAGE;
/// An object that a pass has missed may be dated so much before its start, by a slow commit or a slow clock.
const BACKDATING: i64 = 3600 * 1000;

/// What one call has done.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Expired {
    pub objects: usize,
    /// Some pass is under way, so the next call should come soon.
    pub has_more: bool,
}

/// All times are midnights, in milliseconds since 1970.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Schedule {
    /// That of the bucket's record. Any other rules start afresh.
    revision: Revision,
    /// When each of [`Bucket::expiring_prefixes`] must next be read.
    prefixes_due: Vec<i64>,
    uploads_due: i64,
    pass: Option<Pass>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Pass {
    /// A position in `prefixes_due`.
    prefix: usize,
    /// The catalog's key of the last object that it has been through.
    after: String,
    /// When the first of those that it has left falls due, or one that is written after its start.
    next_due: i64,
    /// The first after its start. The next pass begins no sooner.
    first_midnight: i64,
}

impl Bucket {
    fn expiring_prefixes(&self) -> Vec<&str> {
        let rules = self.rules.iter().filter(|rule| rule.enabled && rule.expiry.is_some());
        Vec::from_iter(rules.map(|rule| &*rule.prefix).collect::<BTreeSet<_>>())
    }

    /// A rule for a longer prefix does not count, so that a short life under `tmp/` has only `tmp/` read every day.
    fn due_by_rules_of(&self, prefix: &str, made: i64) -> i64 {
        let rules = self.rules.iter().filter(|rule| rule.enabled && rule.prefix == prefix);
        rules.filter_map(|rule| Some(rule.expiry?.of(made))).min().unwrap_or(i64::MAX)
    }
}

/// One bucket's rules at one time. All that it commits holds only while the bucket's record is unchanged.
struct Expirer<'a> {
    catalog: &'a Catalog,
    name: &'a str,
    bucket: &'a Versioned<Bucket>,
    now: i64,
    expired: usize,
}

impl Expirer<'_> {
    /// Returns whether it has left work that is due.
    async fn run(&mut self) -> Result<bool> {
        let prefixes = self.bucket.expiring_prefixes();
        let noted = self.catalog.get::<Schedule>(expiry_key(self.name)).await?.map(|schedule| schedule.value);
        // Uploads are due every day, so a later date was noted by a clock that was ahead.
        let holds = |it: &Schedule| it.revision == self.bucket.revision && it.uploads_due <= self.next_midnight() + DAY;
        let mut schedule = noted.clone().filter(holds).unwrap_or_else(|| Schedule {
            revision: self.bucket.revision,
            // Under a rule with a date, not even the oldest object is due before then.
            prefixes_due: prefixes.iter().map(|prefix| self.bucket.due_by_rules_of(prefix, 0)).collect(),
            ..Schedule::default()
        });
        let mut read = 0;
        while read < SLICE
            && let Some(mut pass) = schedule.pass.take().or_else(|| self.next_pass(&schedule, &prefixes))
            && let Some((prefix, due)) = prefixes.get(pass.prefix).zip(schedule.prefixes_due.get_mut(pass.prefix))
        {
            let Some(objects) = self.expire_page(prefix, &mut pass).await? else { return Ok(false) };
            read += objects;
            if objects == PAGE {
                schedule.pass = Some(pass);
            } else {
                *due = pass.next_due.max(pass.first_midnight);
            }
        }
        if schedule.uploads_due <= self.now && self.abort_uploads().await? {
            schedule.uploads_due = self.next_midnight();
        }
        if noted.as_ref() != Some(&schedule) {
            self.commit(Batch::default().put(expiry_key(self.name), &schedule), Tally::default()).await?;
        }
        Ok(read >= SLICE)
    }

    fn next_midnight(&self) -> i64 {
        Expiry::Days(0).of(self.now)
    }

    /// The prefix that has waited longest, so that one that takes over a day does not starve the others.
    fn next_pass(&self, schedule: &Schedule, prefixes: &[&str]) -> Option<Pass> {
        let (_, prefix) = schedule.prefixes_due.iter().zip(0..).filter(|(due, _)| **due <= self.now).min()?;
        let next_due = self.bucket.due_by_rules_of(prefixes.get(prefix)?, self.now.min(now_millis()) - BACKDATING);
        Some(Pass { prefix, after: String::new(), next_due, first_midnight: self.next_midnight() })
    }

    /// Returns how many objects it read, or `None` if the rules have changed.
    async fn expire_page(&mut self, prefix: &str, pass: &mut Pass) -> Result<Option<usize>> {
        let span = KeyRange::prefix(&object_key(self.name, prefix)).after(&pass.after);
        let page = self.catalog.next_page::<Object>("", span).await?;
        let read = page.len();
        let mut due = Vec::new();
        for (key, object) in page {
            pass.after.clone_from(&key);
            match self.bucket.due_by_rules_of(prefix, object.modified) {
                when if when <= self.now => due.push((key, object)),
                when => pass.next_due = pass.next_due.min(when),
            }
        }
        for group in due.chunks(OBJECTS_PER_BATCH) {
            if self.delete(group).await? {
                continue;
            }
            let bucket = self.catalog.get::<Bucket>(bucket_key(self.name)).await?;
            if bucket.is_none_or(|bucket| bucket.revision != self.bucket.revision) {
                return Ok(None);
            }
            // An object that keeps changing must not shield the others.
            for (key, object) in group {
                if !self.delete_as_it_is_now(key, object).await? {
                    pass.next_due = self.now;
                }
            }
        }
        Ok(Some(read))
    }

    /// A new tag or a repacking leaves an object due, and a new write does not. False if it is still there and due.
    async fn delete_as_it_is_now(&mut self, key: &str, due: &Object) -> Result<bool> {
        for _ in 0..ATTEMPTS {
            let current = self.catalog.get::<Object>(key).await?;
            let Some(same) = current.filter(|current| current.origin() == due.origin()) else { return Ok(true) };
            if self.delete(&[(key.into(), same)]).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn delete(&mut self, due: &[NamedObject]) -> Result<bool> {
        let mut batch = Batch::default();
        for (key, object) in due {
            batch.remove(key, object);
        }
        let is_deleted = self.commit(&mut batch, -Tally::of(due.iter().map(|(_, object)| &object.value))).await?;
        self.expired += if is_deleted { due.len() } else { 0 };
        Ok(is_deleted)
    }

    async fn commit(&self, batch: &mut Batch, growth: Tally) -> Result<bool> {
        batch.if_unchanged(bucket_key(self.name), self.bucket.revision);
        Ok(self.catalog.attempt_counted(batch, self.name, growth).await?.is_some())
    }

    /// False if it has left one that is due.
    async fn abort_uploads(&self) -> Result<bool> {
        if !self.bucket.rules.iter().any(|rule| rule.enabled && rule.upload_days.is_some()) {
            return Ok(true);
        }
        let mut guard = Batch::default();
        guard.if_unchanged(bucket_key(self.name), self.bucket.revision);
        let is_due = |when: Option<(i64, _)>| when.is_some_and(|(when, _)| when <= self.now);
        self.catalog
            .abort_uploads(uploads_root(self.name), &guard, |it| is_due(self.bucket.upload_expiry(&it.key, it.created)))
            .await
    }
}

impl Catalog {
    /// Deletes objects and aborts uploads that are due at `now`, in one slice of each bucket.
    pub async fn expire(&self, now: i64) -> Result<Expired> {
        let mut buckets = self.scan::<Bucket>(BUCKETS.into());
        let mut expired = Expired::default();
        while let Some((name, bucket)) = buckets.try_next().await? {
            if bucket.rules.iter().any(|rule| rule.enabled) {
                let mut expirer = Expirer { catalog: self, name: &name, bucket: &bucket, now, expired: 0 };
                expired.has_more |= expirer.run().await?;
                expired.objects += expirer.expired;
            }
        }
        Ok(expired)
    }
}
