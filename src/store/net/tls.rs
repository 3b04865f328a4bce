//! Mutual TLS under the store's own CA.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use parking_lot::RwLock;
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::WebPkiClientVerifier;
use rustls::{CipherSuite, ClientConfig, RootCertStore, ServerConfig};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};

use super::buffered::Buffered;
use super::credentials::Credentials;
use super::socket;

/// The name in every agent's certificate. Volume ids, not names, tell agents apart.
pub const AGENT_NAME: &str = "agent.elasticstore.internal";
const PROTOCOL: &[u8] = b"elasticstore/1";
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// rustls encrypts at most this much of a reply for one system call. It holds the memory only until that is sent.
const WRITE_BUFFER: usize = 256 << 10;

/// rustls reads a few kilobytes at a time; a buffer below it saves most of those system calls.
pub type Outbound<S = TcpStream> = client::TlsStream<Buffered<S>>;

pub type Inbound = server::TlsStream<Buffered<TcpStream>>;

#[derive(Clone)]
pub struct Tls {
    current: Arc<RwLock<Keyed>>,
}

struct Keyed {
    connector: TlsConnector,
    acceptor: TlsAcceptor,
    digest: String,
}

pub fn ciphers() -> Arc<CryptoProvider> {
    #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but builds with just a C compiler")]
    let mut provider = ring::default_provider();
    // The cheapest per byte on processors with AES instructions.
    provider.cipher_suites.sort_by_key(|suite| suite.suite() != CipherSuite::TLS13_AES_128_GCM_SHA256);
    provider.into()
}

impl Keyed {
    fn new(credentials: &Credentials) -> anyhow::Result<Self> {
        let certificates = |pem: &str| CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>();
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates(&credentials.authority).context("ca.crt is not PEM")?);
        let roots = Arc::new(roots);
        let chain = certificates(&credentials.certificate).context("tls.crt is not PEM")?;
        let key = PrivateKeyDer::from_pem_slice(credentials.key.as_bytes()).context("tls.key is not a PEM key")?;

        let provider = ciphers();
        let versions = [&rustls::version::TLS13];

        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone()).build()?;
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&versions)?
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain.clone(), key.clone_key())?;
        server.alpn_protocols = vec![PROTOCOL.into()];
        server.send_tls13_tickets = 0;
        let mut client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&versions)?
            .with_root_certificates(roots)
            .with_client_auth_cert(chain, key)?;
        client.alpn_protocols = vec![PROTOCOL.into()];
        Ok(Self { connector: Arc::new(client).into(), acceptor: Arc::new(server).into(), digest: credentials.digest() })
    }
}

impl Tls {
    pub fn new(credentials: &Credentials) -> anyhow::Result<Self> {
        Ok(Self { current: Arc::new(Keyed::new(credentials)?.into()) })
    }

    /// Applies to the new connections of every clone.
    pub fn rekey(&self, credentials: &Credentials) -> anyhow::Result<()> {
        *self.current.write() = Keyed::new(credentials)?;
        Ok(())
    }

    pub fn digest(&self) -> String {
        self.current.read().digest.clone()
    }

    pub async fn connect(&self, address: std::net::SocketAddr) -> io::Result<Outbound> {
        self.secure(socket::connect(address).await?).await
    }

    pub async fn secure<S: AsyncRead + AsyncWrite + Unpin>(&self, stream: S) -> io::Result<Outbound<S>> {
        let name = ServerName::try_from(AGENT_NAME).map_err(io::Error::other)?;
        let stream = Buffered::new(stream);
        let handshake = self.current.read().connector.connect(name, stream);
        tokio::time::timeout(HANDSHAKE_TIMEOUT, handshake).await?
    }

    pub async fn accept(&self, stream: TcpStream) -> io::Result<Inbound> {
        let stream = Buffered::new(socket::tuned(stream)?);
        let acceptor = self.current.read().acceptor.clone();
        let handshake = acceptor.accept_with(stream, |connection| connection.set_buffer_limit(Some(WRITE_BUFFER)));
        tokio::time::timeout(HANDSHAKE_TIMEOUT, handshake).await?
    }
}
