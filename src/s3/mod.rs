//! The S3 endpoint that every agent serves. `s3s` parses requests and checks signatures;
//! `docs/s3.md` says what is supported.

mod access;
mod api;
mod checksums;
mod errors;
mod guard;
mod headers;
mod hosts;
mod intake;
mod keys;
mod lifecycle;
mod listing;
mod metrics;
mod multipart;
mod objects;
mod parts;
mod query;
mod server;
mod tags;
mod tls;

use std::sync::Arc;

pub use keys::{Keyring, Keys};
use s3s::config::{S3Config, StaticConfigProvider};
use s3s::service::{S3Service, S3ServiceBuilder};
pub use server::{Stopping, serve};
pub use tls::Certificate;

use crate::agent::Gateway;

/// Room for a thousand of the longest keys, or for ten thousand parts.
const MAX_XML: usize = 4 << 20;

#[derive(Clone)]
pub struct Endpoint {
    service: S3Service,
    domain: hosts::Domain,
}

impl Endpoint {
    pub fn new(gateway: Arc<Gateway>, keys: &Keyring, domain: Option<String>) -> Self {
        let mut config = S3Config::default();
        config.xml_max_body_size = MAX_XML;
        let mut builder = S3ServiceBuilder::new(api::Api { gateway });
        builder.set_config(Arc::new(StaticConfigProvider::new(config.into())));
        builder.set_auth(keys.clone());
        builder.set_access(keys.clone());
        let domain = hosts::Domain(domain);
        if domain.0.is_some() {
            builder.set_host(domain.clone());
        }
        Self { service: builder.build(), domain }
    }
}
