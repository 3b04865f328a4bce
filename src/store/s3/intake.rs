//! A request's body on its way into `s3s`, which sets no limit on time or on memory.

use std::collections::VecDeque;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use futures::stream;
use http::{Extensions, HeaderMap, Request, StatusCode};
use http_body::{Body as _, Frame};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Incoming;
use parking_lot::Mutex;
use s3s::{Body, S3Error, S3Result, StdError, s3_error};
use sha2::{Digest, Sha256};

use super::checksums::Checks;
use super::chunks::{Chunks, malformed};
use super::errors::custom;
use crate::model::Size;
use crate::store::net::{Budget, Buffer, Grant, TINY, Use};

/// Tags and rules take far more memory parsed than as XML.
const MAX_SETTING: usize = 256 << 10;
/// The elements that a document may repeat, how many of them it may have, and about what each takes once parsed.
const ENTRIES: [&[u8]; 4] = [b"Part", b"Object", b"Rule", b"Tag"];
const MAX_ENTRIES: usize = 10_000;
const PARSED_ENTRY: usize = 1 << 10;
const BODY_IDLE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Intake {
    /// What `s3s` took the request for.
    pub operation: OnceLock<String>,
    budget: Budget,
    /// Memory that the request holds until it is answered.
    grants: Mutex<Vec<Grant>>,
    ended: AtomicBool,
    /// Why we broke the body off. `s3s` would pass on only the text.
    fault: Mutex<Option<S3Error>>,
    /// A body of XML, which `s3s` parses without showing it.
    xml: OnceLock<Bytes>,
    /// `s3s` checks this too, but calls a mismatch of XML an internal error, which clients retry.
    sha256: Option<Vec<u8>>,
}

/// The part of a body that `s3s` has yet to take.
struct Rest {
    intake: Arc<Intake>,
    body: Incoming,
    /// Set for an `aws-chunked` body, with the bytes that it has yet to look at.
    chunks: Option<(Chunks, Bytes)>,
    ready: VecDeque<Bytes>,
}

impl Rest {
    async fn next(&mut self) -> S3Result<Option<Bytes>> {
        let Self { intake, body, chunks, ready } = self;
        if !intake.is_object() {
            return if intake.has_ended() { Ok(None) } else { intake.read_document(body).await.map(Some) };
        }
        let Some((chunks, input)) = chunks else { return intake.read(body).await };
        while ready.is_empty() {
            if input.is_empty() {
                let Some(more) = intake.read(body).await? else { return chunks.finish().map(|()| None) };
                *input = more;
            } else {
                ready.extend(chunks.pass(input).await?);
            }
        }
        Ok(ready.pop_front())
    }
}

impl Intake {
    pub fn watch(mut request: Request<Incoming>, budget: Budget) -> (Request<Body>, Arc<Self>) {
        let claimed = request.headers().get("x-amz-content-sha256");
        let is_chunked = claimed.is_some_and(|claimed| claimed.as_bytes().starts_with(b"STREAMING-"));
        let chunks = is_chunked.then(|| (Chunks::new(budget.clone()), Bytes::new()));
        let intake = Arc::new(Self {
            operation: OnceLock::new(),
            budget,
            grants: Mutex::default(),
            ended: request.body().is_end_stream().into(),
            fault: Mutex::default(),
            xml: OnceLock::new(),
            sha256: claimed.and_then(|claimed| hex::decode(claimed).ok()),
        });
        request.extensions_mut().insert(intake.clone());
        if intake.has_ended() {
            return (request.map(|_| Body::empty()), intake);
        }
        let next = |mut rest: Rest| async move {
            match rest.next().await {
                Ok(bytes) => Ok(bytes.map(|bytes| (Frame::data(bytes), rest))),
                Err(fault) => {
                    *rest.intake.fault.lock() = Some(fault);
                    Err(io::Error::from(io::ErrorKind::InvalidData))
                }
            }
        };
        let rest = |body| Rest { intake: intake.clone(), body, chunks, ready: VecDeque::new() };
        (request.map(|body| Body::http_body_unsync(StreamBody::new(stream::try_unfold(rest(body), next)))), intake)
    }

    pub fn of(extensions: &Extensions) -> Arc<Self> {
        extensions.get().cloned().unwrap_or_default()
    }

    /// Waits for memory, which the request then holds until it is answered.
    pub async fn reserve(&self, usage: Use, bytes: usize) -> S3Result<()> {
        let grant = self.budget.take(usage, bytes).await?;
        self.grants.lock().push(grant);
        Ok(())
    }

    /// The next bytes that arrive, or `None` at the end.
    async fn read(&self, body: &mut Incoming) -> S3Result<Option<Bytes>> {
        let frame = tokio::time::timeout(BODY_IDLE, body.frame()).await;
        let frame = frame.map_err(|_| s3_error!(RequestTimeout, "the body was silent for {BODY_IDLE:?}"))?;
        let frame = frame.transpose().map_err(|_| s3_error!(IncompleteBody, "the body ended too soon"))?;
        self.ended.store(frame.is_none() || body.is_end_stream(), Ordering::Relaxed);
        Ok(frame.map(|frame| frame.into_data().unwrap_or_default()))
    }

    /// Reads a body that `s3s` needs whole, and makes room for what that will parse it into.
    async fn read_document(&self, body: &mut Incoming) -> S3Result<Bytes> {
        let most = match self.operation.get().map(String::as_str) {
            // Its signature has not been checked yet.
            None => TINY,
            Some("DeleteObjects" | "CompleteMultipartUpload") => MAX_XML,
            Some(_) => MAX_SETTING,
        };
        let size = body.size_hint().exact().unwrap_or(most as u64);
        let size = usize::try_from(size).ok().filter(|size| *size <= most).ok_or_else(|| too_much_xml(most))?;
        self.reserve(Use::Documents, size).await?;
        let mut xml = Buffer::with_capacity(size);
        while let Some(bytes) = self.read(body).await? {
            if xml.len() + bytes.len() > size {
                return Err(too_much_xml(most));
            }
            xml.push(&bytes);
        }
        if self.sha256.as_ref().is_some_and(|claimed| Sha256::digest(&*xml)[..] != claimed[..]) {
            return Err(wrong_sha256());
        }
        self.reserve(Use::Records, parsed_size(&xml)?).await?;
        Ok(self.xml.get_or_init(|| xml.freeze()).clone())
    }

    /// `s3s` reads any other body whole, such as that of CreateBucket.
    fn is_object(&self) -> bool {
        self.operation.get().is_some_and(|operation| operation == "PutObject" || operation == "UploadPart")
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
        self.xml.get().into_iter().for_each(|xml| checks.update(xml));
        checks.finish(claims, &HeaderMap::new())?;
        self.xml.get().map_or(Ok(()), |xml| check_text(&String::from_utf8_lossy(xml)))
    }
}

/// An empty element takes thirty times its bytes once it is parsed, so too many are refused before that.
fn parsed_size(xml: &[u8]) -> S3Result<usize> {
    let is_entry = |tag: &&[u8]| {
        let name = tag.split(|byte| b"/>".contains(byte) || byte.is_ascii_whitespace()).next().unwrap_or_default();
        name.rsplit(|byte| *byte == b':').next().is_some_and(|name| ENTRIES.contains(&name))
    };
    let entries = xml.split(|byte| *byte == b'<').filter(is_entry).take(MAX_ENTRIES + 1).count();
    if entries > MAX_ENTRIES {
        return Err(s3_error!(MalformedXML, "the body lists too much; the most is 10,000 parts or 1,000 keys"));
    }
    // `s3s` copies the body, and then its text.
    Ok(2 * xml.len() + entries * PARSED_ENTRY)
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
        malformed()
    }
}

/// Room for a thousand of the longest keys, or for ten thousand parts.
pub const MAX_XML: usize = 4 << 20;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_document_with_too_many_entries_is_refused_before_it_is_parsed() {
        let part = "<Part><PartNumber>1</PartNumber></Part>";
        assert!(parsed_size(part.repeat(MAX_ENTRIES).as_bytes()).unwrap() > MAX_ENTRIES * PARSED_ENTRY);
        for entry in [part, "<Part/>", "<s3:Object\n/>"] {
            assert!(parsed_size(entry.repeat(MAX_ENTRIES + 1).as_bytes()).is_err(), "{entry}");
        }
    }
}
