//! The authorities that a client trusts when it calls a server outside the store.

use rustls::RootCertStore;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

/// Those in `pem`, or without it the system's. `None` if `pem` has no certificate.
pub fn trusted_roots(pem: Option<&[u8]>) -> Option<RootCertStore> {
    let certificates = match pem {
        Some(pem) => CertificateDer::pem_slice_iter(pem).flatten().collect(),
        None => rustls_native_certs::load_native_certs().certs,
    };
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates);
    (pem.is_none() || !roots.is_empty()).then_some(roots)
}
