//! What `s3s` lets through and must not get further.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use futures::stream;
use http::{HeaderMap, Method, Request};
use http_body::Body as _;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Incoming;
use percent_encoding::percent_decode_str;
use s3s::{Body, S3Result, s3_error};

use super::errors::unsupported;

const MAX_CHUNK: usize = 16 << 20;
const BODY_IDLE: Duration = Duration::from_secs(60);

/// Headers that ask for something that we would otherwise silently not do, and their harmless values.
const UNSUPPORTED: [(&str, &[&str]); 13] = [
    ("x-amz-acl", &["private", "bucket-owner-full-control"]),
    ("x-amz-grant-", &[]),
    ("x-amz-server-side-encryption", &[]),
    ("x-amz-copy-source-server-side-encryption", &[]),
    ("x-amz-object-lock-", &[]),
    ("x-amz-bucket-object-lock-enabled", &["false"]),
    ("x-amz-storage-class", &["STANDARD"]),
    ("x-amz-tagging-directive", &["COPY", "REPLACE"]),
    ("x-amz-tagging", &[""]),
    ("x-amz-website-redirect-location", &[]),
    ("x-amz-write-offset-bytes", &[]),
    ("x-amz-if-match-", &[]),
    ("x-amz-mfa", &[]),
];

pub fn check<B>(request: &Request<B>) -> S3Result<()> {
    let headers = request.headers();
    let decode = |text| percent_decode_str(text).decode_utf8_lossy();
    let pairs =
        request.uri().query().unwrap_or_default().split('&').map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    for (name, value) in pairs.map(|(name, value)| (decode(name), decode(value))) {
        match &*name {
            "X-Amz-SignedHeaders" => check_signed(headers, &value)?,
            "versionId" if value != "null" => return Err(unsupported("versioning")),
            _ => {}
        }
    }
    for authorization in headers.get_all("authorization") {
        for list in String::from_utf8_lossy(authorization.as_bytes()).split("SignedHeaders=").skip(1) {
            check_signed(headers, list.split([',', ' ']).next().unwrap_or_default())?;
        }
    }
    for (name, value) in headers {
        let rule = UNSUPPORTED.iter().find(|(prefix, _)| name.as_str().starts_with(prefix));
        if rule.is_some_and(|(_, harmless)| {
            !harmless.iter().any(|harmless| value.as_bytes().eq_ignore_ascii_case(harmless.as_bytes()))
        }) {
            return Err(unsupported(format!("the header {name}; send the request without it")));
        }
    }
    // `s3s` would hold the whole form in memory.
    let is_form = |value: &http::HeaderValue| {
        value.as_bytes().to_ascii_lowercase().trim_ascii().starts_with(b"multipart/form-data")
    };
    if request.method() == Method::POST && headers.get_all("content-type").iter().any(is_form) {
        return Err(unsupported("uploads from HTML forms; use a presigned PUT"));
    }
    Ok(())
}

/// Else whoever has a signed request, or a presigned URL, could add a header that changes its meaning.
fn check_signed(headers: &HeaderMap, signed: &str) -> S3Result<()> {
    let must_be_signed = |name: &&str| name.starts_with("x-amz-") && *name != "x-amz-content-sha256";
    match headers
        .keys()
        .map(|name| name.as_str())
        .filter(must_be_signed)
        .find(|name| !signed.split(';').any(|each| each == *name))
    {
        Some(name) => Err(s3_error!(AccessDenied, "the header {name} is not signed")),
        None => Ok(()),
    }
}

/// How far a request's body has been read.
#[derive(Default)]
pub struct Intake {
    /// Bytes that `s3s` has taken and not passed on. It holds each `aws-chunked` chunk whole.
    held: AtomicUsize,
    ended: AtomicBool,
}

impl Intake {
    pub fn passed_on(&self) {
        self.held.store(0, Ordering::Relaxed);
    }

    pub fn has_ended(&self) -> bool {
        self.ended.load(Ordering::Relaxed)
    }
}

/// Limits how long a body may be silent, and how much of it may be held.
pub fn limit(mut request: Request<Incoming>) -> (Request<Body>, Arc<Intake>) {
    let intake = Arc::new(Intake { ended: request.body().is_end_stream().into(), ..Intake::default() });
    request.extensions_mut().insert(intake.clone());
    if intake.has_ended() {
        return (request.map(|_| Body::empty()), intake);
    }
    let next = |(mut body, intake): (Incoming, Arc<Intake>)| async move {
        let silent = |_| io::Error::new(io::ErrorKind::TimedOut, format!("the body was silent for {BODY_IDLE:?}"));
        let frame = tokio::time::timeout(BODY_IDLE, body.frame())
            .await
            .map_err(silent)?
            .transpose()
            .map_err(io::Error::other)?;
        intake.ended.store(frame.is_none() || body.is_end_stream(), Ordering::Relaxed);
        let len = frame.as_ref().and_then(|frame| frame.data_ref()).map_or(0, |data| data.len());
        if intake.held.fetch_add(len, Ordering::Relaxed) > MAX_CHUNK {
            return Err(io::Error::other("a chunk is larger than 16 MiB; send smaller ones"));
        }
        Ok(frame.map(|frame| (frame, (body, intake))))
    };
    (
        request.map(|body| Body::http_body_unsync(StreamBody::new(stream::try_unfold((body, intake.clone()), next)))),
        intake,
    )
}
