//! Range queries to one server. It uses no proxy and follows no redirect, so credentials go nowhere else.
//!
//! No message holds a credential: the URL is shown without its user and its parameters, and whatever the server says
//! is searched for them first.

use std::path::PathBuf;

use anyhow::{Context, anyhow, bail};
use base64::Engine;
use bytes::Bytes;
use http::header::{ACCEPT, AUTHORIZATION};
use http::{HeaderValue, StatusCode};
use http_body_util::{BodyExt, Empty, LengthLimitError, Limited};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::TokioExecutor;
use percent_encoding::percent_decode_str;
use rustls::{ClientConfig, RootCertStore};
use url::{Host, Url};

use crate::model::Size;
use crate::replay::trace::matrix::{Labelled, Reply};
use crate::store::net::{ciphers, trusted_roots};

const LARGEST_REPLY: Size = Size(64 << 20);
/// In characters, of what the server says.
const LONGEST_QUOTE: usize = 300;
const RANGE_QUERY: &str = "/api/v1/query_range";

/// Where the server is, and how to get in.
pub struct Access {
    /// It may hold a user and a password.
    pub url: String,
    pub token: Option<String>,
    pub password: Option<String>,
    /// A PEM file that is trusted in place of the system's authorities.
    pub authority: Option<PathBuf>,
}

pub struct Client {
    /// The server's address, fit to be shown.
    pub address: String,
    pub exposes_credentials: bool,
    endpoint: Url,
    authorization: Option<HeaderValue>,
    secrets: Vec<String>,
    http: legacy::Client<HttpsConnector<HttpConnector>, Empty<Bytes>>,
}

pub struct Page {
    pub series: Vec<Labelled>,
    pub warning: Option<String>,
}

fn parse_url(text: &str) -> anyhow::Result<Url> {
    // A password with a bare `/` or `#` would be taken for the path, and be shown.
    let is_sound =
        |url: &Url| matches!(url.scheme(), "http" | "https") && !url[url::Position::BeforePath..].contains('@');
    Url::parse(text).ok().filter(is_sound).context(
        "--prometheus needs a URL such as http://localhost:9090 or https://USER@HOST/PATH; put a password in PROMETHEUS_PASSWORD",
    )
}

fn roots(authority: Option<&PathBuf>) -> anyhow::Result<RootCertStore> {
    let read = |path: &PathBuf| {
        std::fs::read(path).map_err(|error| anyhow!("cannot read --prometheus-ca {}: {error}", path.display()))
    };
    trusted_roots(authority.map(read).transpose()?.as_deref()).context("--prometheus-ca holds no PEM certificate")
}

impl Client {
    pub fn new(access: &Access) -> anyhow::Result<Self> {
        let mut url = parse_url(&access.url)?;
        let decoded = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let user = decoded(url.username());
        let password = url.password().map(decoded).or_else(|| access.password.clone());
        let (scheme, credential) = match (&access.token, user.is_empty() && url.password().is_none()) {
            (Some(_), false) => bail!("give either PROMETHEUS_TOKEN or a user in the URL, but not both"),
            (Some(token), true) => ("Bearer", Some(token.clone())),
            (None, false) => {
                let pair = format!("{user}:{}", password.as_deref().unwrap_or_default());
                ("Basic", Some(base64::engine::general_purpose::STANDARD.encode(pair)))
            }
            (None, true) if password.is_some() => {
                bail!("PROMETHEUS_PASSWORD needs a user in the URL, as in https://USER@HOST")
            }
            (None, true) => ("", None),
        };
        let header = credential.as_ref().map(|credential| HeaderValue::from_str(&format!("{scheme} {credential}")));
        let mut authorization = header.transpose().ok().context("PROMETHEUS_TOKEN must be one line of plain text")?;
        authorization.iter_mut().for_each(|header| header.set_sensitive(true));
        // A user without a password is how some services take a key.
        let mut secrets: Vec<_> = credential.into_iter().chain([password.unwrap_or(user)]).collect();
        secrets.extend(url.query_pairs().map(|(_, value)| value.into_owned()).filter(|value| value.len() >= 8));
        secrets.retain(|secret| !secret.is_empty());

        let _ = (url.set_username(""), url.set_password(None));
        url.set_fragment(None);
        // People paste the address of the API, or of the page in their browser.
        let path = url.path().trim_end_matches('/');
        let root =
            [RANGE_QUERY, "/api/v1", "/graph"].iter().find_map(|end| path.strip_suffix(end)).unwrap_or(path).to_owned();
        let address = format!("{}{root}", url.origin().ascii_serialization());
        url.set_path(&format!("{root}{RANGE_QUERY}"));
        let is_loopback = match url.host() {
            Some(Host::Ipv4(ip)) => ip.is_loopback(),
            Some(Host::Ipv6(ip)) => ip.is_loopback(),
            host => host == Some(Host::Domain("localhost")),
        };
        let exposes_credentials = authorization.is_some() && url.scheme() == "http" && !is_loopback;

        let tls = ClientConfig::builder_with_provider(ciphers()).with_safe_default_protocol_versions()?;
        let tls = tls.with_root_certificates(roots(access.authority.as_ref())?).with_no_client_auth();
        let connector = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http().enable_http1().build();
        let http = legacy::Client::builder(TokioExecutor::new()).build(connector);
        Ok(Self { address, exposes_credentials, endpoint: url, authorization, secrets, http })
    }

    /// The times are seconds since 1970, and both are included.
    pub async fn query_range(&self, query: &str, start: i64, end: i64, step: i64) -> anyhow::Result<Page> {
        let ours = [
            ("query", query.into()),
            ("start", start.to_string()),
            ("end", end.to_string()),
            ("step", step.to_string()),
        ];
        let theirs = self.endpoint.query_pairs().filter(|(name, _)| ours.iter().all(|(own, _)| own != name));
        let mut url = self.endpoint.clone();
        url.query_pairs_mut().clear().extend_pairs(theirs).extend_pairs(&ours);
        let mut request = http::Request::get(url.as_str()).header(ACCEPT, "application/json");
        if let Some(authorization) = &self.authorization {
            request = request.header(AUTHORIZATION, authorization);
        }
        let answer = self.http.request(request.body(Empty::new())?).await.map_err(|error| {
            let cause = anyhow::Error::from(error).root_cause().to_string();
            let remedy = match cause.contains("certificate") {
                true => "use the name on its certificate, and give its authority with --prometheus-ca",
                false => "check the host, the port, and whether it is http or https",
            };
            anyhow!("it cannot be reached ({cause}); {remedy}")
        })?;
        let status = answer.status();
        let body = Limited::new(answer.into_body(), LARGEST_REPLY.0 as usize).collect().await.map_err(|error| {
            match error.is::<LengthLimitError>() {
                true => anyhow!("its reply is over {LARGEST_REPLY}; have --query sum the series"),
                false => anyhow!("its reply was cut short; try again"),
            }
        })?;
        self.page(status, &body.to_bytes())
    }

    fn page(&self, status: StatusCode, body: &[u8]) -> anyhow::Result<Page> {
        let reply = serde_json::from_slice::<Reply>(body).ok();
        match (status.as_u16(), reply) {
            (401 | 403, _) if self.authorization.is_some() => bail!("it refused the token or the password ({status})"),
            (401 | 403, _) => bail!(
                "it asks for credentials ({status}); set PROMETHEUS_TOKEN, or put a user in the URL and set PROMETHEUS_PASSWORD"
            ),
            (300..=399, _) => {
                bail!("it redirects ({status}), perhaps to https or to a login page; give the URL that serves the API")
            }
            (_, Some(Reply { error: Some(error), .. })) => bail!("it answered {status}: {}", self.quote(&error)),
            (200, Some(Reply { data: Some(data), warnings, .. })) => {
                Ok(Page { series: data.result, warning: warnings.first().map(|warning| self.quote(warning)) })
            }
            (200 | 404, _) => bail!(
                "its answer ({status}) is not that of a range query; give the URL that comes before {RANGE_QUERY}"
            ),
            _ => bail!("it answered {status}; check that the server is up, and whether it is http or https"),
        }
    }

    fn quote(&self, text: &str) -> String {
        let hidden = self.secrets.iter().fold(text.to_owned(), |text, secret| text.replace(secret, "***"));
        hidden.replace(char::is_control, " ").chars().take(LONGEST_QUOTE).collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn client(url: &str) -> anyhow::Result<Client> {
        Client::new(&Access { url: url.into(), token: None, password: None, authority: None })
    }

    #[test]
    fn the_address_is_the_root_of_the_api_without_credentials() {
        for (url, address, is_exposed) in [
            ("http://me:secret@localhost:9090/graph?g0.expr=up", "http://localhost:9090", false),
            ("https://me:secret@example.com/prom/api/v1/query_range/", "https://example.com/prom", false),
            ("http://me:secret@example.com", "http://example.com", true),
        ] {
            let client = client(url).unwrap();
            assert_eq!((&*client.address, client.exposes_credentials), (address, is_exposed));
        }
        for url in ["me:secret@host", "http://me:1/secret@host", "http://me:secret#@host", "ftp://me:secret@host"] {
            assert!(!format!("{:#}", client(url).err().unwrap()).contains("secret"), "{url}");
        }
    }

    #[test]
    fn no_reply_brings_the_password_into_a_message() {
        let client = client("http://me:hunter2@localhost").unwrap();
        let replies = [
            r#"{"status":"error","error":"hunter2 is wrong"}"#,
            r#"{"data":{"result":[{"metric":{},"values":[[60,"hunter2"]]}]}}"#,
            r#"{"data":{"result":[{"metric":{},"values":[[60,"1"]]}]},"warnings":["hunter2"]}"#,
        ];
        proptest!(crate::fuzz::seeded(256), |(body in crate::fuzz::mangled_text(&replies), status in 200u16..600)| {
            for status in [200, status] {
                let page = client.page(StatusCode::from_u16(status).unwrap(), body.as_bytes());
                let said = page.map_or_else(|error| format!("{error:#}"), |page| page.warning.unwrap_or_default());
                prop_assert!(!said.contains("hunter2"), "{said}");
            }
        });
    }
}
