//! The records of objects, and how they are read. Nothing here names a volume.

use std::collections::BTreeMap;

use futures::Stream;
use serde::{Deserialize, Serialize};

use super::buckets::Bucket;
use super::error::{Error, Result};
use super::extent::{Extent, joined};
use super::handle::Catalog;
use super::key_samples::sample_key;
use super::keys::{OBJECTS, bucket_key, extents_key, object_key};
use super::limits::MAX_EXTENTS;
use super::record::{Versioned, revision_of};
use crate::host::{Id, now_millis};
use crate::store::kv::{Batch, KeyRange};

/// Longer lists get a record of their own, to keep listings small.
const INLINE_EXTENTS: usize = 8;

/// What the S3 endpoint says about an object. The catalog keeps it without looking inside.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Description {
    pub etag: String,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub attributes: BTreeMap<String, String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Object {
    /// Made up anew for every write, and whenever its bytes are repacked.
    pub version: Id,
    /// The version that it had before it was first repacked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) origin: Option<Id>,
    pub size: u64,
    pub modified: i64,
    #[serde(rename = "s3")]
    pub description: Description,
    pub(super) content: Content,
}

/// With its name, as `bucket/key`.
pub type NamedObject = (String, Versioned<Object>);

impl Object {
    /// The write that made it.
    pub fn origin(&self) -> Id {
        self.origin.unwrap_or(self.version)
    }

    /// Its extent, if it has just one.
    pub fn only_extent(&self) -> Option<Extent> {
        self.content.only_extent()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
pub(super) enum Content {
    Inline(Vec<Extent>),
    Spilled(Id),
}

impl Content {
    pub fn only_extent(&self) -> Option<Extent> {
        match self {
            Self::Inline(extents) if extents.len() == 1 => Some(extents[0]),
            _ => None,
        }
    }
}

/// What a write expects to replace.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Expect {
    Anything,
    Nothing,
    Something,
    Etag(String),
    /// Nothing, or an object with another ETag.
    NotEtag(String),
}

impl Expect {
    pub(super) fn check(&self, current: Option<&Object>) -> Result<()> {
        match (self, current) {
            (Self::Anything, _) | (Self::Nothing | Self::NotEtag(_), None) | (Self::Something, Some(_)) => Ok(()),
            (Self::Etag(_) | Self::Something, None) => Err(Error::NoSuchKey),
            (Self::Etag(etag), Some(object)) if object.description.etag == *etag => Ok(()),
            (Self::NotEtag(etag), Some(object)) if object.description.etag != *etag => Ok(()),
            _ => Err(Error::PreconditionFailed),
        }
    }
}

impl Batch {
    pub(super) fn keep_extents(&mut self, id: Id, extents: Vec<Extent>) -> Content {
        if extents.len() <= INLINE_EXTENTS {
            return Content::Inline(extents);
        }
        self.if_absent(extents_key(id)).put(extents_key(id), &extents);
        Content::Spilled(id)
    }

    /// Puts an object or a part at `key`, and whatever was there in the trash.
    pub(super) fn replace(
        &mut self,
        key: String,
        old: &Option<Versioned<Object>>,
        version: Id,
        extents: Vec<Extent>,
        description: Description,
    ) -> Result<Object> {
        let extents = joined(extents);
        // A trimmed extent is stored with up to half as many characters again.
        if extents.len() + extents.iter().filter(|extent| extent.is_trimmed()).count() / 2 > MAX_EXTENTS {
            return Err(Error::TooManyExtents);
        }
        let size = extents.iter().map(|extent| u64::from(extent.len)).sum();
        let content = self.keep_extents(version, extents);
        let object = Object { version, origin: None, size, modified: now_millis(), description, content };
        self.if_unchanged(&key, revision_of(old)).put(&key, &object);
        match old {
            Some(old) if key.starts_with(OBJECTS) => self.discard_overwritten(old),
            // A restore brings back no part.
            Some(old) => self.discard(old.version, &old.content),
            None => self,
        };
        if let Some(sample) = sample_key(&key).filter(|_| old.is_none()) {
            self.put(sample, &());
        }
        Ok(object)
    }

    /// Puts the object at `key` in the trash, unless it has changed.
    pub(super) fn remove(&mut self, key: &str, object: &Versioned<Object>) -> &mut Self {
        if let Some(sample) = sample_key(key) {
            self.delete(sample);
        }
        self.if_unchanged(key, object.revision).delete(key).discard(object.version, &object.content)
    }
}

impl Catalog {
    pub async fn object(&self, bucket: &str, key: &str) -> Result<Object> {
        self.current(bucket, key).await?.map(|object| object.value).ok_or(Error::NoSuchKey)
    }

    /// With its bucket, as of one moment.
    pub async fn object_in(&self, bucket: &str, key: &str) -> Result<(Bucket, Object)> {
        let (bucket, object) = self.get_pair([bucket_key(bucket), object_key(bucket, key)]).await?;
        Ok((bucket.ok_or(Error::NoSuchBucket)?.value, object.ok_or(Error::NoSuchKey)?.value))
    }

    pub(super) async fn current(&self, bucket: &str, key: &str) -> Result<Option<Versioned<Object>>> {
        match self.get_pair::<Bucket, Object>([bucket_key(bucket), object_key(bucket, key)]).await? {
            (Some(_), object) => Ok(object),
            (None, _) => Err(Error::NoSuchBucket),
        }
    }

    /// The first `limit` objects whose keys start with `prefix`, in byte order. `narrow` may cut
    /// the span further; it is given what goes before each object's key in the catalog.
    pub async fn objects(
        &self,
        bucket: &str,
        prefix: &str,
        narrow: impl FnOnce(KeyRange, &str) -> KeyRange,
        limit: usize,
    ) -> Result<Vec<(String, Object)>> {
        let root = object_key(bucket, "");
        let span = narrow(KeyRange::prefix(&object_key(bucket, prefix)), &root);
        let page = self.page_of_objects(&root, span, limit).await?;
        if page.is_empty() {
            self.bucket(bucket).await?;
        }
        Ok(page.into_iter().map(|(key, object)| (key, object.value)).collect())
    }

    /// The first `limit` objects, of all buckets, that follow this `bucket/key`.
    pub async fn objects_after(&self, name: &str, limit: usize) -> Result<Vec<NamedObject>> {
        self.page_of_objects(OBJECTS, KeyRange::prefix(OBJECTS).after(&format!("{OBJECTS}{name}")), limit).await
    }

    /// The next few thousand of those, for work that goes through all. There are none only at the end.
    pub async fn next_objects(&self, name: &str) -> Result<Vec<NamedObject>> {
        self.next_page(OBJECTS, KeyRange::prefix(OBJECTS).after(&format!("{OBJECTS}{name}"))).await
    }

    /// Each try reads from the span's start, so that the page is of one moment.
    async fn page_of_objects(&self, root: &str, span: KeyRange, limit: usize) -> Result<Vec<NamedObject>> {
        let mut page = Vec::new();
        if !span.is_empty() {
            for span in self.widening_spans(span, limit).await? {
                page = self.page(root, &span, limit).await?;
                if page.len() == limit {
                    break;
                }
            }
        }
        Ok(page)
    }

    pub fn all_objects(&self) -> impl Stream<Item = Result<NamedObject>> + Send + Unpin + use<> {
        self.scan(OBJECTS.into())
    }

    /// [`Error::NoSuchKey`] if the object has been collected since it was read.
    pub async fn extents(&self, object: &Object) -> Result<Vec<Extent>> {
        self.resolve(&object.content).await
    }

    pub(super) async fn resolve(&self, content: &Content) -> Result<Vec<Extent>> {
        match content {
            Content::Inline(extents) => Ok(extents.clone()),
            Content::Spilled(id) => Ok(self.get(extents_key(*id)).await?.ok_or(Error::NoSuchKey)?.value),
        }
    }
}
