//! Signed requests to one bucket. It calls the endpoint that the spec names and nothing else: it looks for no
//! credentials, uses no proxy and follows no redirect.
//!
//! Its errors reach the store's status. So none has a URL, which is signed, or more of an answer than its code.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow};
use base64::Engine;
use bytes::Bytes;
use http::{Request, Response, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::TokioExecutor;
use md5::{Digest, Md5};
use rustls::{ClientConfig, RootCertStore};
use rusty_s3::{Bucket, Credentials, Method, UrlStyle};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tokio::time::{sleep, timeout};

use crate::api::BackupBucket;
use crate::store::net::{ciphers, trusted_roots};

/// For one request, with a part of 5 MiB, and for each piece of an answer.
pub const PATIENCE: Duration = Duration::from_secs(60);
const TRIES: u32 = 3;
const RETRY_PAUSE: Duration = Duration::from_millis(500);
const SIGNATURE_LIFE: Duration = Duration::from_secs(900);
const LONGEST_XML: usize = 64 << 10;
const LONGEST_CODE: usize = 64;

/// What the spec's Secret holds.
pub struct Secret {
    keys: Credentials,
    /// It is trusted in place of the system's authorities.
    authority: Option<String>,
}

impl Secret {
    /// `field` gives the Secret's values.
    pub fn from_fields(name: &str, field: impl Fn(&str) -> Option<String>) -> anyhow::Result<Self> {
        // A file that was made with `echo` ends in a line feed.
        let given = |key| field(key).map(|value| value.trim().to_owned()).filter(|value| !value.is_empty());
        let needed = |key| given(key).with_context(|| format!("the Secret {name} must exist, and have the key {key}"));
        let keys = Credentials::new(needed("AWS_ACCESS_KEY_ID")?, needed("AWS_SECRET_ACCESS_KEY")?);
        Ok(Self { keys, authority: given("ca.crt") })
    }

    /// One that is mounted in the folder.
    pub fn read(name: &str, folder: &Path) -> anyhow::Result<Self> {
        Self::from_fields(name, |key| std::fs::read_to_string(folder.join(key)).ok())
    }

    fn roots(&self) -> anyhow::Result<RootCertStore> {
        trusted_roots(self.authority.as_ref().map(String::as_bytes))
            .context("the Secret's ca.crt holds no PEM certificate")
    }
}

/// The service has answered with an error.
#[derive(Debug, thiserror::Error)]
#[error("the service answered {} {code}", status.as_u16())]
pub struct Refused {
    pub status: StatusCode,
    pub code: String,
}

pub struct Call<'a> {
    method: Method,
    key: &'a str,
    /// They are signed in the order of their names.
    query: BTreeMap<&'a str, &'a str>,
    range: Option<&'a str>,
    body: Bytes,
}

impl<'a> Call<'a> {
    pub fn new(method: Method, key: &'a str) -> Self {
        Self { method, key, query: BTreeMap::new(), range: None, body: Bytes::new() }
    }

    pub fn with(mut self, name: &'a str, value: &'a str) -> Self {
        self.query.insert(name, value);
        self
    }

    pub fn range(self, range: &'a str) -> Self {
        Self { range: Some(range), ..self }
    }

    pub fn body(self, body: Bytes) -> Self {
        Self { body, ..self }
    }
}

pub struct Client {
    bucket: Bucket,
    keys: Credentials,
    http: legacy::Client<HttpsConnector<HttpConnector>, Full<Bytes>>,
}

impl Client {
    pub fn new(place: &BackupBucket, secret: Secret) -> anyhow::Result<Self> {
        let endpoint = place.endpoint.parse().context("the endpoint is no URL")?;
        let bucket = Bucket::new(endpoint, UrlStyle::Path, place.remote_bucket.clone(), place.region.clone())?;
        let tls = ClientConfig::builder_with_provider(ciphers())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(secret.roots()?)
            .with_no_client_auth();
        let connector = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http().enable_http1().build();
        Ok(Self { bucket, keys: secret.keys, http: legacy::Client::builder(TokioExecutor::new()).build(connector) })
    }

    /// An answer that says success. The call is repeated unless the service has said that it is wrong.
    pub async fn send(&self, call: Call<'_>) -> anyhow::Result<Response<Incoming>> {
        let may_pass = |error: &anyhow::Error| {
            error.downcast_ref::<Refused>().is_none_or(|refused| refused.status.is_server_error())
        };
        for tries in 1..TRIES {
            match self.send_once(&call).await {
                Err(error) if may_pass(&error) => sleep(RETRY_PAUSE * tries).await,
                outcome => return outcome,
            }
        }
        self.send_once(&call).await
    }

    async fn send_once(&self, call: &Call<'_>) -> anyhow::Result<Response<Incoming>> {
        let answer = timeout(PATIENCE, self.http.request(self.signed(call)?)).await;
        let answer = answer.map_err(|_| anyhow!("the service gave no answer in {PATIENCE:?}"))?;
        let answer = answer.context("cannot reach the service")?;
        let status = answer.status();
        if status.is_success() {
            return Ok(answer);
        }
        let code = xml::<Complaint>(answer).await.ok().and_then(Complaint::code);
        Err(Refused { status, code: code.unwrap_or_else(|| "with no S3 error code".into()) }.into())
    }

    fn signed(&self, call: &Call<'_>) -> anyhow::Result<Request<Full<Bytes>>> {
        // A signature in the URL does not cover the body, but it covers this.
        let digest = base64::engine::general_purpose::STANDARD.encode(Md5::digest(&call.body));
        let digest = (call.method == Method::Put).then_some(("content-md5", digest.as_str()));
        let headers = digest.into_iter().chain(call.range.map(|range| ("range", range)));
        let url = rusty_s3::signing::sign(
            &jiff::Timestamp::now(),
            call.method,
            self.bucket.object_url(call.key),
            self.keys.key(),
            self.keys.secret(),
            None,
            self.bucket.region(),
            SIGNATURE_LIFE.as_secs(),
            call.query.iter().map(|(name, value)| (*name, *value)),
            headers.clone(),
        );
        let mut request = Request::builder().method(call.method.to_str()).uri(url.as_str());
        // hyper leaves it out for an empty body, which some services refuse.
        if matches!(call.method, Method::Put | Method::Post) {
            request = request.header(http::header::CONTENT_LENGTH, call.body.len());
        }
        let request = headers.fold(request, |request, (name, value)| request.header(name, value));
        Ok(request.body(Full::new(call.body.clone()))?)
    }
}

/// Any answer in XML. It has a code if it is an error.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Complaint {
    code: Option<String>,
}

impl Complaint {
    pub fn code(self) -> Option<String> {
        Some(self.code?.chars().filter(char::is_ascii_alphanumeric).take(LONGEST_CODE).collect())
    }
}

pub async fn small_body(answer: Response<Incoming>) -> anyhow::Result<Bytes> {
    let body = timeout(PATIENCE, Limited::new(answer.into_body(), LONGEST_XML).collect()).await;
    Ok(body.ok().and_then(Result::ok).context("the service's answer is cut short or too long")?.to_bytes())
}

pub async fn xml<T: DeserializeOwned>(answer: Response<Incoming>) -> anyhow::Result<T> {
    quick_xml::de::from_reader(&small_body(answer).await?[..]).ok().context("the service's answer is not that of S3")
}
