//! Gives a copy its bytes. It clones the source's where it can, and otherwise writes them again.

use std::ops::Range;

use futures::{StreamExt, TryStreamExt};
use http::HeaderMap;
use s3s::{S3Error, S3Result, s3_error};

use super::api::Api;
use super::checksums::{Algorithm, Checks};
use super::errors::WithField;
use super::headers::Attributes;
use super::objects::MAX_BODY;
use super::parts;
use crate::store::catalog::{self, Bucket, Catalog, Cloned, Description, Expect, Incoming, Object, Upload};
use crate::store::gateway::{self, Destination};

/// A clone fails if its source is replaced meanwhile. Writing the bytes again does not, so that is the last resort.
const CLONE_TRIES: usize = 3;

pub enum Target<'a> {
    Object { bucket: &'a str, key: &'a str, expect: &'a Expect },
    Part(&'a Upload, u16),
}

/// What a copy is to be, given its source.
pub struct Recipe {
    pub range: Range<u64>,
    pub algorithm: Option<Algorithm>,
    /// All but its checksum.
    pub attributes: Attributes,
}

/// An object with its bucket, or a part.
type Copied = (Option<Bucket>, Object);

impl Target<'_> {
    fn destination(&self) -> Destination {
        match *self {
            Self::Object { bucket, key, .. } => Destination::object(bucket, key),
            Self::Part(upload, number) => Destination::part(&upload.bucket, &upload.key, number),
        }
    }

    async fn commit(
        &self,
        catalog: &Catalog,
        bytes: Incoming<'_>,
        description: Description,
    ) -> catalog::Result<Copied> {
        match *self {
            Self::Object { bucket, key, expect } => {
                let (bucket, object) = catalog.put_object(bucket, key, bytes, description, expect).await?;
                Ok((Some(bucket), object))
            }
            Self::Part(upload, number) => Ok((None, catalog.put_part(upload, number, bytes, description).await?)),
        }
    }
}

impl Recipe {
    fn within_limit(self) -> S3Result<Self> {
        if self.range.end - self.range.start > MAX_BODY {
            return Err(s3_error!(EntityTooLarge, "one request may copy 5 GiB; copy ranges into a multipart upload"));
        }
        Ok(self)
    }

    /// The copy's ETag and checksum, if they are the source's. A multipart object's ETag is not the MD5 of its bytes.
    fn digests_from(&self, source: &Object) -> Option<Description> {
        if self.range != (0..source.size) || parts::count(source).is_some() {
            return None;
        }
        let mut attributes = Attributes::new();
        if let Some(name) = self.algorithm.map(Algorithm::header) {
            attributes.insert(name.clone(), source.description.attributes.get(&name)?.clone());
        }
        Some(Description { etag: source.description.etag.clone(), attributes })
    }
}

impl Api {
    pub async fn copy_to(
        &self,
        target: &Target<'_>,
        source: (&str, &str),
        recipe: impl Fn(&Object) -> S3Result<Recipe>,
    ) -> S3Result<Copied> {
        let recipe = |object: &Object| recipe(object)?.within_limit();
        for _ in 0..CLONE_TRIES {
            let missing = |error| S3Error::from(error).with_field("BucketName", source.0).with_field("Key", source.1);
            let object = self.catalog()?.object(source.0, source.1).await.map_err(missing)?;
            let recipe = recipe(&object)?;
            if !self.gateway.may_clone(&object, &recipe.range).await? {
                break;
            }
            if let Some(copied) = self.clone_to(target, source, &object, recipe).await? {
                return Ok(copied);
            }
        }
        let (opened, mut recipe) =
            self.open(source, |object| recipe(object).map(|recipe| (recipe.range.clone(), recipe))).await?;
        let none = HeaderMap::new();
        let mut checks = Checks::new(&none, recipe.algorithm)?;
        let chunks = opened.chunks.inspect_ok(|chunk| checks.update(chunk)).err_into::<S3Error>().boxed();
        let body = self.gateway.write(target.destination(), chunks, opened.len).await?;
        let mut description = checks.finish(&none, &none)?;
        description.attributes.append(&mut recipe.attributes);
        Ok(target.commit(self.catalog()?, Incoming::Staged(&body), description).await?)
    }

    /// `None` if the source is replaced or deleted meanwhile.
    async fn clone_to(
        &self,
        target: &Target<'_>,
        name: (&str, &str),
        source: &Object,
        mut recipe: Recipe,
    ) -> S3Result<Option<Copied>> {
        let write = self.gateway.begin()?;
        let mut description = if let Some(digests) = recipe.digests_from(source) {
            digests
        } else {
            let none = HeaderMap::new();
            let mut checks = Checks::new(&none, recipe.algorithm)?;
            match self.read_into(&mut checks, name.0, source, recipe.range.clone()).await {
                Err(gateway::Error::Catalog(catalog::Error::NoSuchKey)) => return Ok(None),
                read => read?,
            }
            checks.finish(&none, &none)?
        };
        description.attributes.append(&mut recipe.attributes);
        let cloned = Cloned::new(write.id, name, source, recipe.range);
        match target.commit(self.catalog()?, Incoming::Cloned(&cloned), description).await {
            Err(catalog::Error::Contended) => Ok(None),
            copied => Ok(Some(copied?)),
        }
    }

    async fn read_into(
        &self,
        checks: &mut Checks,
        bucket: &str,
        object: &Object,
        range: Range<u64>,
    ) -> Result<(), gateway::Error> {
        let mut chunks = self.gateway.read(bucket, object, range).await?;
        while let Some(chunk) = chunks.try_next().await? {
            checks.update(&chunk);
        }
        Ok(())
    }
}
