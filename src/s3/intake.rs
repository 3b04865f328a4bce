//! A request's body on its way into `s3s`, which sets no limit on time or on a chunk's size.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures::stream;
use http::{Extensions, HeaderMap, Method, Request, StatusCode};
use http_body::{Body as _, Frame};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Incoming;
use parking_lot::Mutex;
use s3s::{Body, S3Error, S3Result, StdError, s3_error};
use sha2::{Digest, Sha256};

use super::MAX_XML;
use super::checksums::Checks;
use super::errors::custom;

const MAX_CHUNK: usize = 16 << 20;
const BODY_IDLE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Intake {
    /// What `s3s` took the request for.
    pub operation: std::sync::OnceLock<String>,
    /// Bytes that `s3s` has taken and not passed on. It holds each `aws-chunked` chunk whole.
    held: AtomicUsize,
    ended: AtomicBool,
    /// Why we broke the body off. `s3s` would pass on only the text.
    fault: Mutex<Option<S3Error>>,
    /// A body of XML, which `s3s` parses without showing it.
    xml: Option<Mutex<Vec<u8>>>,
    /// `s3s` checks this too, but calls a mismatch of XML an internal error, which clients retry.
    xml_sha256: Option<Vec<u8>>,
}

impl Intake {
    pub fn watch(mut request: Request<Incoming>) -> (Request<Body>, Arc<Self>) {
        let is_setting = |(name, _): (String, _)| name == "tagging" || name == "lifecycle";
        let is_xml = request.method() == Method::POST
            || super::query::pairs(request.uri().query().unwrap_or_default()).any(is_setting);
        let (ended, xml) = (request.body().is_end_stream(), is_xml.then(Mutex::default));
        let xml_sha256 = xml.as_ref().and_then(|_| hex::decode(request.headers().get("x-amz-content-sha256")?).ok());
        let intake = Arc::new(Self { ended: ended.into(), xml, xml_sha256, ..Self::default() });
        request.extensions_mut().insert(intake.clone());
        if ended {
            return (request.map(|_| Body::empty()), intake);
        }
        let next = |(mut body, intake): (Incoming, Arc<Self>)| async move {
            match intake.next(&mut body).await {
                Ok(frame) => Ok(frame.map(|frame| (frame, (body, intake)))),
                Err(fault) => {
                    *intake.fault.lock() = Some(fault);
                    Err(io::Error::from(io::ErrorKind::InvalidData))
                }
            }
        };
        let frames = |body| StreamBody::new(stream::try_unfold((body, intake.clone()), next));
        (request.map(|body| Body::http_body_unsync(frames(body))), intake)
    }

    pub fn of(extensions: &Extensions) -> Arc<Self> {
        extensions.get().cloned().unwrap_or_default()
    }

    async fn next(&self, body: &mut Incoming) -> S3Result<Option<Frame<Bytes>>> {
        let frame = tokio::time::timeout(BODY_IDLE, body.frame()).await;
        let frame = frame.map_err(|_| s3_error!(RequestTimeout, "the body was silent for {BODY_IDLE:?}"))?;
        let frame = frame.transpose().map_err(|_| s3_error!(IncompleteBody, "the body ended too soon"))?;
        self.ended.store(frame.is_none() || body.is_end_stream(), Ordering::Relaxed);
        if let Some(data) = frame.as_ref().and_then(Frame::data_ref) {
            if self.held.fetch_add(data.len(), Ordering::Relaxed) > MAX_CHUNK {
                return Err(s3_error!(EntityTooLarge, "a chunk is larger than 16 MiB; send smaller ones"));
            }
            if let Some(mut xml) = self.xml.as_ref().map(Mutex::lock) {
                if xml.len() + data.len() > MAX_XML {
                    return Err(s3_error!(MaxMessageLengthExceeded, "an XML body may have 4 MiB"));
                }
                xml.extend_from_slice(data);
            }
        }
        if let (true, Some(xml), Some(claimed)) = (self.has_ended(), &self.xml, &self.xml_sha256)
            && Sha256::digest(&*xml.lock())[..] != claimed[..]
        {
            return Err(wrong_sha256());
        }
        Ok(frame)
    }

    pub fn passed_on(&self) {
        self.held.store(0, Ordering::Relaxed);
    }

    pub fn has_ended(&self) -> bool {
        self.ended.load(Ordering::Relaxed)
    }

    pub fn take_fault(&self) -> Option<S3Error> {
        self.fault.lock().take()
    }

    /// Checks a body of XML against the digests in `claims`.
    pub fn check_xml(&self, claims: &HeaderMap) -> S3Result<()> {
        let mut checks = Checks::new(claims, None)?;
        self.xml.iter().for_each(|xml| checks.update(&xml.lock()));
        checks.finish(claims, &HeaderMap::new()).map(drop)
    }
}

fn wrong_sha256() -> S3Error {
    custom("XAmzContentSHA256Mismatch", StatusCode::BAD_REQUEST, "the body does not match x-amz-content-sha256")
}

/// `s3s` keeps its error types to itself, so only their text tells them apart.
pub fn unreadable(cause: StdError) -> S3Error {
    let text = cause.to_string();
    if text.contains("Sha256Mismatch") {
        wrong_sha256()
    } else if text.contains("SignatureMismatch") {
        s3_error!(SignatureDoesNotMatch, "a chunk's signature does not match")
    } else {
        s3_error!(IncompleteBody, "the body is cut short or its chunks are malformed")
    }
}
