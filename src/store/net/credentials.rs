//! A store's certificate authority, and the certificates with which its parts know each other.

use std::io;
use std::path::Path;

use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair, KeyUsagePurpose,
};
use sha2::{Digest, Sha256};
use time::{Duration, OffsetDateTime};

const LIFETIME: Duration = Duration::days(3650);
/// Clocks of different nodes need not agree.
const BACKDATED: Duration = Duration::days(1);

/// One party's identity, in PEM.
#[derive(Clone, PartialEq, Eq)]
pub struct Credentials {
    pub authority: String,
    pub certificate: String,
    pub key: String,
}

impl Credentials {
    /// The keys of a Kubernetes TLS Secret, and so the files that it is mounted as.
    const FILES: [&str; 3] = ["ca.crt", "tls.crt", "tls.key"];

    pub fn from_files<E>(read: impl Fn(&str) -> Result<String, E>) -> Result<Self, E> {
        let [authority, certificate, key] = Self::FILES.map(read);
        Ok(Self { authority: authority?, certificate: certificate?, key: key? })
    }

    pub fn read(folder: &Path) -> io::Result<Self> {
        Self::from_files(|name| {
            let path = folder.join(name);
            std::fs::read_to_string(&path)
                .map_err(|error| io::Error::new(error.kind(), format!("{}: {error}", path.display())))
        })
    }

    /// Tells credentials apart, and says nothing about the key.
    pub fn digest(&self) -> String {
        hex::encode(&Sha256::new_with_prefix(&self.authority).chain_update(&self.certificate).finalize()[..8])
    }

    pub fn files(&self) -> impl Iterator<Item = (&'static str, &String)> {
        Self::FILES.into_iter().zip([&self.authority, &self.certificate, &self.key])
    }
}

/// A CA's certificate and key, in PEM.
pub struct Authority {
    pub certificate: String,
    pub key: String,
}

impl Authority {
    pub fn generate(name: &str) -> Result<Self, rcgen::Error> {
        let mut params = parameters(name, vec![])?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        let key = KeyPair::generate()?;
        Ok(Self { certificate: params.self_signed(&key)?.pem(), key: key.serialize_pem() })
    }

    /// A certificate for clients, and for servers at any of `hosts`.
    pub fn issue(&self, name: &str, hosts: Vec<String>) -> Result<Credentials, rcgen::Error> {
        let issuer = Issuer::from_ca_cert_pem(&self.certificate, KeyPair::from_pem(&self.key)?)?;
        let mut params = parameters(name, hosts)?;
        params.use_authority_key_identifier_extension = true;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        let key = KeyPair::generate()?;
        let certificate = params.signed_by(&key, &issuer)?.pem();
        Ok(Credentials { authority: self.certificate.clone(), certificate, key: key.serialize_pem() })
    }
}

fn parameters(name: &str, hosts: Vec<String>) -> Result<CertificateParams, rcgen::Error> {
    let mut params = CertificateParams::new(hosts)?;
    params.distinguished_name.push(DnType::CommonName, name);
    params.not_before = OffsetDateTime::now_utc() - BACKDATED;
    params.not_after = OffsetDateTime::now_utc() + LIFETIME;
    Ok(params)
}
