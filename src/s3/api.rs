//! The operations that we serve. `s3s` answers all others with `NotImplemented`.

use std::sync::Arc;

use futures::{StreamExt, stream};
use s3s::dto::*;
use s3s::{S3, S3Error, S3Request, S3Response, S3Result, s3_error};

use super::errors::unsupported;
use super::headers::{self, date, etag};
use super::intake::Intake;
use super::listing::echo;
use super::multipart::upload_id;
use super::objects::{described, wanted};
use crate::agent::Gateway;
use crate::catalog::Catalog;

const MAX_DELETES: usize = 1000;
const DELETES_AT_ONCE: usize = 16;

pub struct Api {
    pub gateway: Arc<Gateway>,
}

type Reply<T> = S3Result<S3Response<T>>;

fn nothing<T: Default>() -> Reply<T> {
    Ok(S3Response::new(T::default()))
}

impl Api {
    pub fn catalog(&self) -> S3Result<&Catalog> {
        Ok(self.gateway.catalog()?)
    }

    async fn delete_listed(&self, bucket: &str, object: &ObjectIdentifier) -> S3Result<()> {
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

#[async_trait::async_trait]
impl S3 for Api {
    /// As in AWS's first region, creating a bucket that exists succeeds.
    async fn create_bucket(&self, request: S3Request<CreateBucketInput>) -> Reply<CreateBucketOutput> {
        self.gateway.check_room()?;
        self.catalog()?.create_bucket(&request.input.bucket).await?;
        Ok(S3Response::new(CreateBucketOutput { location: Some(format!("/{}", request.input.bucket)) }))
    }

    async fn head_bucket(&self, request: S3Request<HeadBucketInput>) -> Reply<HeadBucketOutput> {
        self.catalog()?.bucket(&request.input.bucket).await?;
        nothing()
    }

    async fn get_bucket_location(&self, request: S3Request<GetBucketLocationInput>) -> Reply<GetBucketLocationOutput> {
        self.catalog()?.bucket(&request.input.bucket).await?;
        nothing()
    }

    async fn get_bucket_versioning(
        &self,
        request: S3Request<GetBucketVersioningInput>,
    ) -> Reply<GetBucketVersioningOutput> {
        self.catalog()?.bucket(&request.input.bucket).await?;
        nothing()
    }

    async fn delete_bucket(&self, request: S3Request<DeleteBucketInput>) -> Reply<DeleteBucketOutput> {
        self.catalog()?.delete_bucket(&request.input.bucket).await?;
        nothing()
    }

    async fn list_buckets(&self, request: S3Request<ListBucketsInput>) -> Reply<ListBucketsOutput> {
        let ListBucketsInput { prefix, continuation_token: after, max_buckets, .. } = request.input;
        let mut all = self.catalog()?.buckets().await?;
        all.retain(|(name, _)| name.starts_with(prefix.as_deref().unwrap_or_default()) && Some(name) > after.as_ref());
        let has_more =
            all.drain(all.len().min(max_buckets.map_or(usize::MAX, |most| most.max(1) as usize))..).len() > 0;
        let continuation_token = all.last().filter(|_| has_more).map(|(name, _)| name.clone());
        let buckets = all.into_iter().map(|(name, bucket)| Bucket {
            name: Some(name),
            creation_date: date(bucket.created),
            ..Default::default()
        });
        Ok(S3Response::new(ListBucketsOutput {
            buckets: Some(buckets.collect()),
            continuation_token,
            prefix,
            ..Default::default()
        }))
    }

    async fn put_object(&self, request: S3Request<PutObjectInput>) -> Reply<PutObjectOutput> {
        self.put(request).await
    }

    async fn get_object(&self, request: S3Request<GetObjectInput>) -> Reply<GetObjectOutput> {
        self.get(request).await
    }

    async fn copy_object(&self, request: S3Request<CopyObjectInput>) -> Reply<CopyObjectOutput> {
        self.copy(request).await
    }

    async fn head_object(&self, request: S3Request<HeadObjectInput>) -> Reply<HeadObjectOutput> {
        let object = self.catalog()?.object(&request.input.bucket, &request.input.key).await?;
        let (range, content_range) = wanted(&object, &request.headers, request.input.range, request.input.part_number)?;
        let (content_length, last_modified) = (Some((range.end - range.start) as i64), date(object.modified));
        let output = HeadObjectOutput {
            content_length,
            content_range,
            last_modified,
            e_tag: etag(&object),
            ..Default::default()
        };
        Ok(S3Response::with_headers(output, described(&object, &request.headers)))
    }

    /// No object has tags, but the AWS CLI asks before it copies one.
    async fn get_object_tagging(&self, request: S3Request<GetObjectTaggingInput>) -> Reply<GetObjectTaggingOutput> {
        self.catalog()?.object(&request.input.bucket, &request.input.key).await?;
        nothing()
    }

    async fn delete_object(&self, request: S3Request<DeleteObjectInput>) -> Reply<DeleteObjectOutput> {
        let input = request.input;
        self.catalog()?.delete_object(&input.bucket, &input.key, &headers::expect(input.if_match, None)?).await?;
        nothing()
    }

    async fn delete_objects(&self, request: S3Request<DeleteObjectsInput>) -> Reply<DeleteObjectsOutput> {
        Intake::of(&request.extensions).check_xml(&request.headers)?;
        let DeleteObjectsInput { bucket, delete, .. } = request.input;
        if delete.objects.len() > MAX_DELETES {
            return Err(s3_error!(MalformedXML, "one request may delete {MAX_DELETES} objects"));
        }
        self.catalog()?.bucket(&bucket).await?;
        let bucket = &bucket;
        let deletes = stream::iter(delete.objects)
            .map(|object| async move { (self.delete_listed(bucket, &object).await, echo(object.key)) });
        let (mut deleted, mut errors) = (Vec::new(), Vec::new());
        for (result, key) in deletes.buffered(DELETES_AT_ONCE).collect::<Vec<(Result<(), S3Error>, _)>>().await {
            match result {
                Ok(()) if delete.quiet == Some(true) => {}
                Ok(()) => deleted.push(DeletedObject { key, ..Default::default() }),
                Err(cause) => errors.push(Error {
                    key,
                    code: Some(cause.code().as_str().into()),
                    message: cause.message().map(Into::into),
                    version_id: None,
                }),
            }
        }
        Ok(S3Response::new(DeleteObjectsOutput { deleted: Some(deleted), errors: Some(errors), ..Default::default() }))
    }

    async fn list_objects(&self, request: S3Request<ListObjectsInput>) -> Reply<ListObjectsOutput> {
        self.list_v1(request.input).await.map(S3Response::new)
    }

    async fn list_objects_v2(&self, request: S3Request<ListObjectsV2Input>) -> Reply<ListObjectsV2Output> {
        self.list_v2(request.input).await.map(S3Response::new)
    }

    async fn create_multipart_upload(
        &self,
        request: S3Request<CreateMultipartUploadInput>,
    ) -> Reply<CreateMultipartUploadOutput> {
        self.begin_upload(request).await
    }

    async fn upload_part(&self, request: S3Request<UploadPartInput>) -> Reply<UploadPartOutput> {
        self.put_part(request).await
    }

    async fn upload_part_copy(&self, request: S3Request<UploadPartCopyInput>) -> Reply<UploadPartCopyOutput> {
        self.copy_part(request).await.map(S3Response::new)
    }

    async fn complete_multipart_upload(
        &self,
        request: S3Request<CompleteMultipartUploadInput>,
    ) -> Reply<CompleteMultipartUploadOutput> {
        self.complete_upload(request).await.map(S3Response::new)
    }

    async fn abort_multipart_upload(
        &self,
        request: S3Request<AbortMultipartUploadInput>,
    ) -> Reply<AbortMultipartUploadOutput> {
        let input = request.input;
        self.catalog()?.abort_upload(&input.bucket, &input.key, upload_id(&input.upload_id)?).await?;
        nothing()
    }

    async fn list_parts(&self, request: S3Request<ListPartsInput>) -> Reply<ListPartsOutput> {
        self.parts(request.input).await.map(S3Response::new)
    }

    async fn list_multipart_uploads(
        &self,
        request: S3Request<ListMultipartUploadsInput>,
    ) -> Reply<ListMultipartUploadsOutput> {
        self.list_uploads(request.input).await.map(S3Response::new)
    }
}
