//! The certificate that the endpoint shows to clients.

use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use parking_lot::RwLock;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;

/// Its clones share their certificate.
#[derive(Clone)]
pub struct Certificate(Arc<RwLock<TlsAcceptor>>);

impl Certificate {
    pub const FILES: [&str; 2] = ["tls.crt", "tls.key"];

    /// What a Secret that is mounted there holds.
    pub fn read(folder: &Path) -> anyhow::Result<[String; 2]> {
        let [chain, key] = Self::FILES
            .map(|name| folder.join(name))
            .map(|path| std::fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display())));
        Ok([chain?, key?])
    }

    pub fn new([chain, key]: &[String; 2]) -> anyhow::Result<Self> {
        let chain = CertificateDer::pem_slice_iter(chain.as_bytes()).collect::<Result<Vec<_>, _>>();
        let chain = chain.ok().filter(|chain| !chain.is_empty()).context("tls.crt is not a PEM certificate")?;
        let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).ok().context("tls.key is not a PEM key")?;
        let mut config = ServerConfig::builder_with_provider(crate::store::net::ciphers())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(chain, key)
            .context("tls.key is not the key of the first certificate in tls.crt")?;
        config.alpn_protocols = vec![b"http/1.1".into()];
        Ok(Self(Arc::new(TlsAcceptor::from(Arc::new(config)).into())))
    }

    /// Applies to new connections.
    pub fn replace(&self, new: &Self) {
        let acceptor = new.acceptor();
        *self.0.write() = acceptor;
    }

    pub(super) fn acceptor(&self) -> TlsAcceptor {
        self.0.read().clone()
    }
}
