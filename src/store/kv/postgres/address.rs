//! Reads a PostgreSQL URI. No error repeats any of it, since a slip can put the password anywhere.

use std::path::PathBuf;

use anyhow::{Context, anyhow, bail, ensure};
use percent_encoding::percent_decode_str;
use tokio_postgres::Config;
use tokio_postgres::config::{Host, SslMode, TargetSessionAttrs};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::store::net::{ciphers, trusted_roots};

const FORM: &str = "postgresql://USER:PASSWORD@HOST:PORT/DATABASE";

/// A server, and how to sign in to it.
#[derive(Clone)]
pub struct PostgresAddress {
    /// One for each host.
    pub(super) configs: Vec<Config>,
    /// Trusted in place of the system's authorities.
    authority: Option<Authority>,
}

#[derive(Clone)]
enum Authority {
    File(PathBuf),
    Pem(String),
}

fn is_on_this_machine(host: &Host) -> bool {
    match host {
        Host::Unix(_) => true,
        Host::Tcp(name) => name == "localhost" || name.parse().is_ok_and(|ip: std::net::IpAddr| ip.is_loopback()),
    }
}

/// `base` is a URI up to its query.
fn one_for_each_host(base: &str) -> impl Iterator<Item = String> {
    let start = base.find('@').or(base.find("//").map(|slashes| slashes + 1)).map_or(0, |before| before + 1);
    let end = base[start..].find('/').map_or(base.len(), |slash| start + slash);
    base[start..end].split(',').map(move |host| [&base[..start], host, &base[end..]].concat())
}

fn config_of(uri: &str, mode: Option<SslMode>, password: Option<&str>) -> anyhow::Result<Config> {
    let escapes = "with @, :, / and ? in a password as %40, %3A, %2F and %3F";
    let malformed = |_| anyhow!("the URI is malformed or has an unknown parameter; write it as {FORM}, {escapes}");
    let mut config: Config = uri.parse().map_err(malformed)?;
    let [host] = config.get_hosts() else { bail!("the URI has no host, or several in its query; write it as {FORM}") };
    ensure!(!matches!(host, Host::Tcp(name) if name.contains('@')), "the URI has a second @; write it {escapes}");
    let is_local = is_on_this_machine(host) && config.get_hostaddrs().iter().all(std::net::IpAddr::is_loopback);
    config.ssl_mode(mode.unwrap_or(if is_local { SslMode::Disable } else { SslMode::Require }));
    config.target_session_attrs(TargetSessionAttrs::ReadWrite);
    if let (None, Some(password)) = (config.get_password(), password) {
        config.password(password);
    }
    if config.get_application_name().is_none() {
        config.application_name("elasticstore");
    }
    Ok(config)
}

impl PostgresAddress {
    /// `password` serves if the URI has none.
    ///
    /// Unlike libpq, this always verifies the certificate, and never falls back to plain text by itself.
    pub fn parse(uri: &str, password: Option<String>) -> anyhow::Result<Self> {
        Self::parse_trusting(uri, password, None)
    }

    /// From a Secret's `uri` and `ca.crt`. The latter takes the place of any file that the URI names.
    pub fn of_secret(uri: &str, authority: Option<&str>) -> anyhow::Result<Self> {
        let address = Self::parse_trusting(uri, None, authority)?;
        ensure!(
            !matches!(address.authority, Some(Authority::File(_))),
            "the pods do not have the file in the URI's sslrootcert; give the authority as ca.crt in a Secret"
        );
        Ok(address)
    }

    fn parse_trusting(uri: &str, password: Option<String>, pem: Option<&str>) -> anyhow::Result<Self> {
        let uri = uri.trim();
        ensure!(["postgresql://", "postgres://"].iter().any(|start| uri.starts_with(start)), "write the URI as {FORM}");
        // A password may have a question mark.
        let after_user = uri.find('@').unwrap_or(0);
        let (base, query) =
            uri[after_user..].find('?').map_or((uri, ""), |at| (&uri[..after_user + at], &uri[after_user + at + 1..]));
        let mut mode = None;
        let mut authority = None;
        let mut others = Vec::new();
        for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
            match parameter.split_once('=') {
                Some(("sslmode", "disable")) => mode = Some(SslMode::Disable),
                Some(("sslmode", "allow" | "prefer" | "require" | "verify-ca" | "verify-full")) => {
                    mode = Some(SslMode::Require);
                }
                Some(("sslmode", _)) => bail!("the URI's sslmode is not known; use verify-full or disable"),
                Some(("sslrootcert", path)) => authority = Some(percent_decode_str(path).decode_utf8_lossy()),
                Some(("sslcert" | "sslkey", _)) => bail!("client certificates are not supported; give a password"),
                _ => others.push(parameter),
            }
        }
        mode = mode.or((authority.is_some() || pem.is_some()).then_some(SslMode::Require));
        let query = others.join("&");
        let config = |base: String| config_of(&format!("{base}?{query}"), mode, password.as_deref());
        let configs = one_for_each_host(base).map(config).collect::<anyhow::Result<_>>()?;
        let file = authority.filter(|path| path != "system").map(|path| Authority::File(PathBuf::from(&*path)));
        Ok(Self { configs, authority: pem.map(|pem| Authority::Pem(pem.into())).or(file) })
    }

    pub(super) fn tls(&self) -> anyhow::Result<MakeRustlsConnect> {
        let empty = |what: &str| format!("{what} has no certificate; give that of the server's authority, as PEM");
        let roots = match &self.authority {
            Some(Authority::File(path)) => {
                let pem = std::fs::read(path).context("cannot read the file in sslrootcert")?;
                trusted_roots(Some(&pem)).context(empty("the file in sslrootcert"))?
            }
            Some(Authority::Pem(pem)) => trusted_roots(Some(pem.as_bytes())).context(empty("ca.crt"))?,
            None => {
                let uses_tls = self.configs.iter().any(|config| config.get_ssl_mode() != SslMode::Disable);
                uses_tls.then(|| trusted_roots(None)).flatten().unwrap_or_else(rustls::RootCertStore::empty)
            }
        };
        let builder = rustls::ClientConfig::builder_with_provider(ciphers()).with_safe_default_protocol_versions()?;
        Ok(MakeRustlsConnect::new(builder.with_root_certificates(roots).with_no_client_auth()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_server_on_this_machine_or_a_uri_that_says_so_does_without_tls() {
        for (uri, mode) in [
            ("postgresql://app:hush@db-rw.team:5432/app", SslMode::Require),
            ("postgres://app@localhost/app?sslmode=prefer", SslMode::Require),
            ("postgres://app@localhost/app?sslrootcert=system", SslMode::Require),
            ("postgres://app@localhost,db/app", SslMode::Require),
            ("postgres://app@localhost/app?hostaddr=192.0.2.1", SslMode::Require),
            ("postgres://app@localhost/app?sslrootcert=ca.crt", SslMode::Require),
            ("postgres://app@db/app?connect_timeout=3&sslmode=disable", SslMode::Disable),
            (" postgres://app@[::1]/app\n", SslMode::Disable),
            ("postgres:///app?host=/run/postgresql", SslMode::Disable),
        ] {
            assert_eq!(
                PostgresAddress::parse(uri, None).unwrap().configs.last().unwrap().get_ssl_mode(),
                mode,
                "{uri}"
            );
        }
    }

    #[test]
    fn a_secrets_authority_takes_the_place_of_a_file_and_asks_for_tls() {
        let pem = crate::store::net::Authority::generate("CA").unwrap().certificate;
        let with_file = "postgres://app@localhost/app?sslrootcert=/missing";
        assert!(PostgresAddress::of_secret(with_file, Some(&pem)).unwrap().tls().is_ok());
        assert!(PostgresAddress::of_secret(with_file, None).err().unwrap().to_string().contains("ca.crt"));
        let spoilt = PostgresAddress::of_secret("postgres://app@localhost/app", Some("text")).unwrap();
        assert_eq!(spoilt.configs[0].get_ssl_mode(), SslMode::Require);
        assert!(spoilt.tls().err().unwrap().to_string().contains("ca.crt has no certificate"));
    }

    #[test]
    fn a_wrong_uri_is_refused_with_its_remedy_and_without_its_password() {
        for (uri, remedy) in [
            ("host=db password=hush", "postgresql://USER"),
            ("jdbc:postgresql://db/app?password=hush", "postgresql://USER"),
            ("postgres://app:hush@db:port/app", "malformed"),
            ("postgres://app:hu@hush@db/app", "%40"),
            ("postgres://app:hush@db/app?sslmode=hush", "verify-full"),
            ("postgres://app:hush@db/app?hush=1", "unknown parameter"),
            ("postgres:///app", "no host"),
        ] {
            let error = format!("{:#}", PostgresAddress::parse(uri, None).err().unwrap());
            assert!(error.contains(remedy) && !error.contains("hush"), "{uri}: {error}");
        }
    }
}
