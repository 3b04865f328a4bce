//! What all operations share.

use std::sync::Arc;

use s3s::S3Result;
use s3s::dto::*;

use super::errors::unsupported;
use super::headers;
use crate::store::catalog::Catalog;
use crate::store::gateway::Gateway;

pub struct Api {
    pub gateway: Arc<Gateway>,
}

impl Api {
    pub fn catalog(&self) -> S3Result<&Catalog> {
        Ok(self.gateway.catalog()?)
    }

    pub async fn delete_listed(&self, bucket: &str, object: &ObjectIdentifier) -> S3Result<()> {
        if object.version_id.as_ref().is_some_and(|version| version != "null")
            || object.size.is_some()
            || object.last_modified_time.is_some()
        {
            return Err(unsupported("deleting by version, size or time"));
        }
        let expect = headers::expect(object.e_tag.clone().map(ETagCondition::ETag), None)?;
        Ok(self.catalog()?.delete_object(bucket, &object.key, &expect).await?)
    }
}
