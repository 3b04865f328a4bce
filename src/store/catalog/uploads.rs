//! Multipart uploads. A part's blocks are like any others, so an open upload holds up no drain.

use std::collections::BTreeMap;

use futures::TryStreamExt;
use serde::{Deserialize, Serialize};

use super::buckets::Bucket;
use super::claims::Incoming;
use super::error::{Error, Result};
use super::handle::Catalog;
use super::keys::{
    ENDED, PARTS, UPLOADS, bucket_key, extents_key, object_key, part_key, parts_root, upload_key, uploads_root,
};
use super::limits::ATTEMPTS;
use super::objects::{Content, Description, Expect, Object};
use super::record::{Versioned, parse_key};
use super::tally::Tally;
use crate::host::{BlockId, Id, now_millis};
use crate::store::kv::{Batch, Condition, KeyRange};

/// An upload takes two operations of a batch.
const UPLOADS_PER_BATCH: usize = 60;
/// Each has up to 10,000 parts in memory meanwhile.
const CLEARED_AT_ONCE: usize = 8;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Upload {
    pub id: Id,
    pub bucket: String,
    pub key: String,
    pub created: i64,
    /// When it began or last got a part.
    pub touched: i64,
    pub attributes: BTreeMap<String, String>,
}

pub type Part = Object;

impl Batch {
    pub(super) fn end_upload(&mut self, upload: &Versioned<Upload>, kept: &[u16]) -> &mut Self {
        let key = upload_key(&upload.bucket, &upload.key, upload.id);
        self.if_unchanged(&key, upload.revision).delete(key).put(format!("{ENDED}{}", upload.id), &kept)
    }
}

impl Catalog {
    pub async fn create_upload(&self, bucket: &str, key: &str, attributes: BTreeMap<String, String>) -> Result<Id> {
        let id = Id::random();
        let now = now_millis();
        let upload = Upload { id, bucket: bucket.into(), key: key.into(), created: now, touched: now, attributes };
        let mut batch = Batch::default();
        // A delayed duplicate must not revive the upload while its parts belong to an object.
        batch.if_absent(format!("{ENDED}{id}"));
        batch.require(Condition::Exists(bucket_key(bucket))).put(upload_key(bucket, key, id), &upload);
        self.commit(&mut batch).await?.map(|_| id).ok_or(Error::NoSuchBucket)
    }

    pub async fn upload(&self, bucket: &str, key: &str, id: Id) -> Result<Versioned<Upload>> {
        match self.get_pair::<Bucket, Upload>([bucket_key(bucket), upload_key(bucket, key, id)]).await? {
            (Some(_), upload) => upload.ok_or(Error::NoSuchUpload),
            (None, _) => Err(Error::NoSuchBucket),
        }
    }

    /// As [`Catalog::objects`]. In the catalog an upload's key is followed by a zero byte and its id.
    pub async fn uploads(
        &self,
        bucket: &str,
        prefix: &str,
        narrow: impl FnOnce(KeyRange, &str) -> KeyRange,
        limit: usize,
    ) -> Result<Vec<Upload>> {
        self.bucket(bucket).await?;
        let root = uploads_root(bucket);
        let page = self.page(&root, &narrow(KeyRange::prefix(&format!("{root}{prefix}")), &root), limit).await?;
        Ok(page.into_iter().map(|(_, upload)| upload.value).collect())
    }

    pub fn all_uploads(&self) -> impl futures::Stream<Item = Result<Upload>> + Send + Unpin + use<> {
        self.scan(UPLOADS.into()).map_ok(|(_, upload)| upload.value)
    }

    pub async fn bytes_in_uploads(&self) -> Result<u64> {
        Ok(self.upload_bytes_by_bucket(|_| true).await?.values().sum())
    }

    /// An upload that has ended may still have records of its parts, which do not count.
    pub(super) async fn upload_bytes_by_bucket(
        &self,
        is_wanted: impl Fn(&str) -> bool,
    ) -> Result<BTreeMap<String, u64>> {
        let mut open: BTreeMap<_, _> =
            self.all_uploads().map_ok(|upload| (upload.id, upload.bucket)).try_collect().await?;
        open.retain(|_, bucket| is_wanted(bucket));
        let mut bytes = BTreeMap::new();
        if open.is_empty() {
            return Ok(bytes);
        }
        let mut parts = self.scan::<Part>(PARTS.into());
        while let Some((key, part)) = parts.try_next().await? {
            if let Some(bucket) = open.get(&parse_key(key.split('/').next().unwrap_or_default())?) {
                *bytes.entry(bucket.clone()).or_default() += part.size;
            }
        }
        Ok(bytes)
    }

    pub async fn blocks_of_upload(&self, upload: Id) -> Result<Vec<BlockId>> {
        let mut parts = self.scan::<Part>(parts_root(upload));
        let mut blocks = Vec::new();
        while let Some((_, part)) = parts.try_next().await? {
            match self.extents(&part).await {
                Err(Error::NoSuchKey) => {}
                extents => blocks.extend(extents?.iter().map(|extent| extent.block)),
            }
        }
        Ok(blocks)
    }

    pub async fn put_part(
        &self,
        upload: &Upload,
        number: u16,
        incoming: impl Into<Incoming<'_>>,
        description: Description,
    ) -> Result<Part> {
        let key = upload_key(&upload.bucket, &upload.key, upload.id);
        let claim = self.prepare_claim(incoming.into()).await?;
        for attempt in 0..ATTEMPTS {
            let (open, old) = self.get_pair::<Upload, Part>([key.clone(), part_key(upload.id, number)]).await?;
            let open = open.ok_or(Error::NoSuchUpload)?;
            if let Some(ours) = old.as_ref().filter(|old| old.version == claim.id.write) {
                return Ok(ours.value.clone());
            }
            if attempt > 0 {
                self.check_still_staged(&claim).await?;
            }
            let (mut batch, extents) = self.take_over(&claim, None).await?;
            // Rewriting the upload fails a completion that read the parts before this one.
            batch.require(Condition::Exists(key.clone())).put(&key, &Upload { touched: now_millis(), ..open.value });
            let part =
                batch.replace(part_key(upload.id, number), &old, claim.id.write, extents, description.clone())?;
            self.check_quota(&upload.bucket, (Tally::of([&part]) - Tally::of(old.as_deref())).bytes).await?;
            if self.attempt(&mut batch).await?.is_some() {
                return Ok(part);
            }
        }
        Err(Error::Contended)
    }

    pub async fn parts(&self, upload: Id) -> Result<BTreeMap<u16, Part>> {
        let numbered = |(number, part): (String, Versioned<Part>)| async move { Ok((parse_key(&number)?, part.value)) };
        self.scan(parts_root(upload)).and_then(numbered).try_collect().await
    }

    /// Joins parts into the object. `choose` sees the parts as they are, and returns the numbers of
    /// those to join and the object's description.
    pub async fn complete_upload<E: From<Error>>(
        &self,
        (bucket, key, id): (&str, &str, Id),
        expect: &Expect,
        choose: impl Fn(&Upload, &BTreeMap<u16, Part>) -> Result<(Vec<u16>, Description), E>,
    ) -> Result<Object, E> {
        for _ in 0..ATTEMPTS {
            let old = self.current(bucket, key).await?;
            // The object takes the upload's id as its version, so a repeated request finds it.
            if let Some(ours) = old.as_ref().filter(|old| old.origin() == id) {
                return Ok(ours.value.clone());
            }
            let upload = self.upload(bucket, key, id).await?;
            let mut parts = self.parts(id).await?;
            let (numbers, description) = choose(&upload, &parts)?;
            expect.check(old.as_deref())?;
            let mut extents = Vec::new();
            for number in &numbers {
                // Taken out, so that no part's extents can get two owners.
                let part = parts
                    .remove(number)
                    .ok_or_else(|| Error::Rejected(format!("part {number} is missing or given twice")))?;
                extents.extend(self.extents(&part).await?);
            }
            let mut batch = Batch::default();
            let object =
                batch.end_upload(&upload, &numbers).replace(object_key(bucket, key), &old, id, extents, description)?;
            let growth = Tally::of([&object]) - Tally::of(old.as_deref());
            if self.attempt_counted(&mut batch, bucket, growth).await?.is_some() {
                return Ok(object);
            }
        }
        Err(Error::Contended.into())
    }

    pub async fn abort_upload(&self, bucket: &str, key: &str, id: Id) -> Result<()> {
        for _ in 0..ATTEMPTS {
            let upload = self.upload(bucket, key, id).await?;
            if self.attempt(Batch::default().end_upload(&upload, &[])).await?.is_some() {
                return Ok(());
            }
        }
        Err(Error::Contended)
    }

    #[cfg(test)]
    pub async fn backdate(&self, upload: Upload, touched: i64) {
        let key = upload_key(&upload.bucket, &upload.key, upload.id);
        self.commit(Batch::default().put(key, &Upload { touched, ..upload })).await.unwrap();
    }

    /// Returns when the idlest of those that stay was last touched, if any stays.
    pub async fn abort_uploads_idle_since(&self, millis: i64) -> Result<Option<i64>> {
        let mut idlest = None::<i64>;
        let is_idle = |upload: &Upload| {
            if upload.touched >= millis {
                idlest = Some(upload.touched.min(idlest.unwrap_or(i64::MAX)));
            }
            upload.touched < millis
        };
        let has_aborted_all = self.abort_uploads(UPLOADS.into(), &Batch::default(), is_idle).await?;
        Ok(if has_aborted_all { idlest } else { Some(millis) })
    }

    /// Aborts the uploads under `root` that `is_due` picks, in commits that have the conditions of `guard`. False if
    /// it has left one, because that has changed or the conditions have failed.
    pub(super) async fn abort_uploads(
        &self,
        root: String,
        guard: &Batch,
        mut is_due: impl FnMut(&Upload) -> bool,
    ) -> Result<bool> {
        let due = self.scan::<Upload>(root).try_filter(|(_, upload)| std::future::ready(is_due(upload)));
        let mut groups = due.try_chunks(UPLOADS_PER_BATCH);
        let mut has_aborted_all = true;
        while let Some(group) = groups.try_next().await.map_err(|error| error.1)? {
            if self.end_uploads(&group, guard).await? {
                continue;
            }
            if !self.end_uploads(&[], guard).await? {
                return Ok(false);
            }
            // One that keeps getting parts must not shield the others.
            for one in group.chunks(1) {
                has_aborted_all &= self.end_uploads(one, guard).await?;
            }
        }
        Ok(has_aborted_all)
    }

    async fn end_uploads(&self, uploads: &[(String, Versioned<Upload>)], guard: &Batch) -> Result<bool> {
        let mut batch = guard.clone();
        uploads.iter().for_each(|(_, upload)| _ = batch.end_upload(upload, &[]));
        Ok(self.attempt(&mut batch).await?.is_some())
    }

    /// Removes the part records of ended uploads. Parts that the object did not take go to the trash.
    pub async fn clear_ended_uploads(&self) -> Result<()> {
        let ended = self.scan::<Vec<u16>>(ENDED.into());
        ended.try_for_each_concurrent(CLEARED_AT_ONCE, |(id, kept)| self.clear_ended_upload(id, kept.value)).await
    }

    async fn clear_ended_upload(&self, id: String, kept: Vec<u16>) -> Result<()> {
        let root = parts_root(parse_key(&id)?);
        let parts: Vec<(String, Versioned<Part>)> = self.scan(root.clone()).try_collect().await?;
        for parts in parts.chunks(50) {
            let mut batch = Batch::default();
            for (number, part) in parts {
                batch.if_unchanged(format!("{root}{number}"), part.revision).delete(format!("{root}{number}"));
                if !kept.contains(&parse_key(number)?) {
                    batch.discard(part.version, &part.content);
                } else if let Content::Spilled(list) = part.content {
                    batch.delete(extents_key(list));
                }
            }
            self.attempt(&mut batch).await?;
        }
        self.attempt(Batch::default().require(Condition::Empty(root)).delete(format!("{ENDED}{id}"))).await.map(drop)
    }
}
