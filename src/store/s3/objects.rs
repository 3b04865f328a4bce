//! Object bodies in and out.

use std::ops::Range;

use bytes::Bytes;
use futures::stream::{self, BoxStream, Stream, StreamExt, TryStreamExt};
use parking_lot::Mutex;
use s3s::dto::{GetObjectInput, GetObjectOutput, PutObjectInput, PutObjectOutput, StreamingBlob};
use s3s::{S3Error, S3Request, S3Response, S3Result, s3_error};

use super::api::Api;
use super::checksums::{self, Algorithm, Checks};
use super::conditions::Conditions;
use super::errors::WithField;
use super::headers::{self, date, etag};
use super::intake::Intake;
use super::payload::{Length, Payload};
use super::reads::wanted;
use super::{lifecycle, tags};
use crate::store::catalog::{self, Description, Object};
use crate::store::gateway::{self, Body, Destination};

/// The most that one request may write.
pub(super) const MAX_BODY: u64 = 5 << 30;
/// How often a read starts over because its object was replaced.
const LOOKUPS: usize = 4;

type Chunks = BoxStream<'static, Result<Bytes, gateway::Error>>;

/// An object, and some of its bytes on their way.
pub struct Opened {
    pub object: Object,
    expiration: Option<String>,
    pub len: u64,
    pub chunks: Chunks,
}

fn too_large() -> S3Error {
    s3_error!(EntityTooLarge, "one request may write 5 GiB; use a multipart upload")
        .with_field("MaxSizeAllowed", MAX_BODY)
}

fn wrong_length(declared: u64) -> S3Error {
    s3_error!(IncompleteBody, "the body does not have the {declared} bytes that were declared")
}

/// Fails as soon as there are more bytes than were declared, or than one request may write.
fn limited(
    chunks: impl Stream<Item = S3Result<Bytes>> + Unpin,
    declared: Option<u64>,
) -> impl Stream<Item = S3Result<Bytes>> + Unpin {
    let mut left = declared.unwrap_or(MAX_BODY);
    chunks.map(move |chunk| {
        let chunk = chunk?;
        left = left.checked_sub(chunk.len() as u64).ok_or_else(|| declared.map_or_else(too_large, wrong_length))?;
        Ok(chunk)
    })
}

impl Api {
    /// Stores a body, and holds it to its length if that is exact.
    async fn store(
        &self,
        chunks: impl Stream<Item = S3Result<Bytes>> + Unpin,
        length: Length,
        destination: Destination,
        checks: &mut Checks,
    ) -> S3Result<Body> {
        let declared = if let Length::Exact(len) = length { Some(len) } else { None };
        if let Some(len) = declared.filter(|len| *len > MAX_BODY) {
            return Err(too_large().with_field("ProposedSize", len));
        }
        let checked = limited(chunks, declared).inspect_ok(|chunk| checks.update(chunk));
        let body = self.gateway.write(destination, checked, length.most().map(|len| len.min(MAX_BODY))).await?;
        declared.filter(|len| *len != body.size()).map_or(Ok(body), |len| Err(wrong_length(len)))
    }

    /// Stores a request's body, and checks it against all that the request claims.
    pub async fn receive<T>(
        &self,
        request: &S3Request<T>,
        destination: Destination,
        algorithm: Option<Algorithm>,
    ) -> S3Result<(Body, Description)> {
        let headers = &request.headers;
        // HTTP would take that for an empty body, but it is more likely a mistake that would empty an object.
        if !headers.contains_key("content-length") && !headers.contains_key("transfer-encoding") {
            return Err(s3_error!(MissingContentLength, "give Content-Length, or Transfer-Encoding: chunked"));
        }
        let payload = Intake::of(&request.extensions).payload.lock().take();
        let Payload { bytes, length, trailers } = payload.ok_or_else(|| s3_error!(InternalError))?;
        let mut checks = Checks::new(headers, algorithm)?;
        let body = self.store(bytes, length, destination, &mut checks).await?;
        Ok((body, checks.finish(headers, trailers.get_or_init(Default::default))?))
    }

    /// Finds an object and starts to read the range that `choose` picks. The first piece is fetched
    /// here, since a failure after the reply's headers can only cut the connection.
    pub async fn open<T>(
        &self,
        (bucket, key): (&str, &str),
        choose: impl Fn(&Object) -> S3Result<(Range<u64>, T)>,
    ) -> S3Result<(Opened, T)> {
        for _ in 0..LOOKUPS {
            let (home, object) = self.catalog()?.object_in(bucket, key).await?;
            let expiration = lifecycle::announce(&home, key, &object);
            let (range, chosen) = choose(&object)?;
            let len = range.end - range.start;
            let started = async {
                let mut rest = self.gateway.read(bucket, &object, range).await?;
                Ok(stream::iter(rest.try_next().await?.map(Ok)).chain(rest).boxed())
            };
            match started.await {
                // That version has been collected, but the key may have another.
                Err(gateway::Error::Catalog(catalog::Error::NoSuchKey)) => {}
                chunks => return Ok((Opened { object, expiration, len, chunks: chunks? }, chosen)),
            }
        }
        Err(catalog::Error::Contended.into())
    }

    pub async fn put(&self, request: S3Request<PutObjectInput>) -> S3Result<S3Response<PutObjectOutput>> {
        let mut attributes = headers::stored(&request.headers)?;
        attributes.extend(tags::requested(&request.headers)?);
        let PutObjectInput { bucket, key, content_length, .. } = &request.input;
        let conditions = Conditions::of_change(&request.headers)?;
        // The commit checks the bucket and its quota anyway, but a large body should not be taken in for nothing.
        if content_length.is_none_or(|len| len > 1 << 20) {
            let length = Intake::of(&request.extensions).payload.lock().as_ref().map(|payload| payload.length);
            let least = if let Some(Length::Exact(len)) = length { len } else { 0 };
            self.catalog()?.check_put(bucket, key, least).await?;
        }
        let (body, mut description) = self.receive(&request, Destination::object(bucket, key), None).await?;
        let checksum = headers::reply(&description.attributes);
        let checksum_type = checksums::kind(&description.attributes).map(|kind| kind.to_owned().into());
        description.attributes.append(&mut attributes);
        let expect = self.expectation(bucket, key, &conditions).await?;
        let (record, object) = self.catalog()?.put_object(bucket, key, &body, description, &expect).await?;
        let e_tag = etag(&object);
        let expiration = lifecycle::announce(&record, key, &object);
        let output = PutObjectOutput { e_tag, expiration, checksum_type, ..Default::default() };
        Ok(S3Response::with_headers(output, checksum))
    }

    pub async fn get(&self, request: S3Request<GetObjectInput>) -> S3Result<S3Response<GetObjectOutput>> {
        let input = request.input;
        let choose = |object: &Object| wanted(object, &request.headers, &request.uri, input.part_number);
        let (Opened { object, expiration, len, chunks }, reply) =
            self.open((&input.bucket, &input.key), choose).await?;
        let output = GetObjectOutput {
            body: Some(self.blob(chunks)),
            content_length: Some(len as i64),
            expiration,
            e_tag: etag(&object),
            last_modified: date(object.modified),
            ..Default::default()
        };
        Ok(S3Response::with_headers(output, reply))
    }

    /// It holds the gateway, which tells whoever would stop the agent that a reply is under way.
    fn blob(&self, bytes: Chunks) -> StreamingBlob {
        let shared = Mutex::new((bytes, self.gateway.clone()));
        let bytes = stream::poll_fn(move |context| shared.lock().0.poll_next_unpin(context));
        StreamingBlob::wrap(
            bytes.inspect_err(|cause| tracing::warn!(%cause, "a read failed after its reply had begun")),
        )
    }
}

#[cfg(test)]
mod tests {
    use s3s::S3ErrorCode;

    use super::*;

    #[tokio::test]
    async fn a_body_of_unknown_length_is_cut_off_just_past_5_gib() {
        static MIB: [u8; 1 << 20] = [0; 1 << 20];
        let endless = stream::repeat_with(|| Ok(Bytes::from_static(&MIB)));
        let passed: Vec<_> = limited(endless, None).take(5 * 1024 + 1).collect().await;
        let (last, others) = passed.split_last().unwrap();
        assert!(others.iter().all(Result::is_ok));
        assert_eq!(*last.as_ref().unwrap_err().code(), S3ErrorCode::EntityTooLarge);
    }
}
