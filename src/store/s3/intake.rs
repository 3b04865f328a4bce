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

use super::checksums::Checks;
use super::errors::custom;
use crate::model::Size;

const MAX_CHUNK: usize = 16 << 20;
/// Tags and rules take far more memory parsed than as XML.
const MAX_SETTING: usize = 256 << 10;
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
    is_setting: bool,
    /// `s3s` checks this too, but calls a mismatch of XML an internal error, which clients retry.
    xml_sha256: Option<Vec<u8>>,
}

impl Intake {
    pub fn watch(mut request: Request<Incoming>) -> (Request<Body>, Arc<Self>) {
        let is_setting = |(name, _): (String, _)| name == "tagging" || name == "lifecycle";
        let is_setting = super::query::pairs(request.uri().query().unwrap_or_default()).any(is_setting);
        let is_xml = request.method() == Method::POST || is_setting;
        let ended = request.body().is_end_stream();
        let xml = is_xml.then(Mutex::default);
        let xml_sha256 = xml.as_ref().and_then(|_| hex::decode(request.headers().get("x-amz-content-sha256")?).ok());
        let intake = Arc::new(Self { ended: ended.into(), xml, is_setting, xml_sha256, ..Self::default() });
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
            let held = self.held.fetch_add(data.len(), Ordering::Relaxed);
            if self.xml.is_none() && !self.may_be_object() && held + data.len() > MAX_SETTING {
                return Err(too_much_xml(MAX_SETTING));
            }
            if held > MAX_CHUNK {
                return Err(s3_error!(EntityTooLarge, "a chunk is larger than 16 MiB; send smaller ones"));
            }
            if let Some(mut xml) = self.xml.as_ref().map(Mutex::lock) {
                let most = if self.is_setting { MAX_SETTING } else { MAX_XML };
                if xml.len() + data.len() > most {
                    return Err(too_much_xml(most));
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

    /// `s3s` reads any other body whole, such as that of CreateBucket.
    fn may_be_object(&self) -> bool {
        self.operation.get().is_none_or(|operation| operation == "PutObject" || operation == "UploadPart")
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

    /// Checks a body of XML against the digests in `claims`, and that `s3s` has read it as it was meant.
    pub fn check_xml(&self, claims: &HeaderMap) -> S3Result<()> {
        let mut checks = Checks::new(claims, None)?;
        self.xml.iter().for_each(|xml| checks.update(&xml.lock()));
        checks.finish(claims, &HeaderMap::new())?;
        self.xml.iter().try_for_each(|xml| check_text(&String::from_utf8_lossy(&xml.lock())))
    }
}

/// `s3s` drops CDATA and text between elements, and reads a number up to its first other character.
/// A prefix would thus become the whole bucket, and 1,000 days one.
fn check_text(xml: &str) -> S3Result<()> {
    if xml.contains("<![CDATA[") {
        return Err(s3_error!(MalformedXML, "this store does not read CDATA; escape the text instead"));
    }
    let mut pieces = xml.split('<').skip(1).filter_map(|piece| piece.split_once('>')).peekable();
    while let Some((tag, text)) = pieces.next() {
        let name = tag.split_whitespace().next().unwrap_or_default();
        let is_leaf = pieces.peek().is_some_and(|(next, _)| next.trim_end().strip_prefix('/') == Some(name));
        if !text.trim().is_empty() && (!is_leaf || name == "Filter") {
            return Err(s3_error!(MalformedXML, "there is text where an element belongs, such as Prefix in a Filter"));
        }
        if name.starts_with("Days") && !text.bytes().all(|digit| digit.is_ascii_digit() || digit == b'-') {
            return Err(s3_error!(MalformedXML, "write days in plain digits"));
        }
    }
    Ok(())
}

fn too_much_xml(most: usize) -> S3Error {
    s3_error!(MaxMessageLengthExceeded, "this XML body may have {}", Size(most as u64))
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

/// Room for a thousand of the longest keys, or for ten thousand parts.
pub const MAX_XML: usize = 4 << 20;
