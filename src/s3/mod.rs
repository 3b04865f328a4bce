//! The S3 endpoint that every agent serves. `s3s` parses requests and checks signatures;
//! `docs/s3.md` says what is supported.

mod api;
mod checksums;
mod errors;
mod guard;
mod headers;
mod intake;
mod listing;
mod multipart;
mod objects;
mod server;

use std::sync::Arc;

use s3s::auth::{S3Auth, SecretKey};
use s3s::config::{S3Config, StaticConfigProvider};
use s3s::service::{S3Service, S3ServiceBuilder};
use s3s::{S3Result, s3_error};
pub use server::{Stopping, serve};

use crate::agent::Gateway;

/// Room for a thousand of the longest keys, or for ten thousand parts.
const MAX_XML: usize = 4 << 20;

#[derive(Clone)]
pub struct Keys {
    pub access_key: String,
    pub secret_key: String,
}

impl Keys {
    pub fn generate() -> Self {
        Self {
            access_key: format!("ES{}", hex::encode_upper(rand::random::<[u8; 9]>())),
            secret_key: hex::encode(rand::random::<[u8; 20]>()),
        }
    }
}

#[async_trait::async_trait]
impl S3Auth for Keys {
    async fn get_secret_key(&self, access_key: &str) -> S3Result<SecretKey> {
        let secret_key = (access_key == self.access_key).then(|| self.secret_key.as_str().into());
        secret_key.ok_or_else(|| s3_error!(InvalidAccessKeyId, "this store has no such access key"))
    }
}

#[derive(Clone)]
pub struct Endpoint(S3Service);

impl Endpoint {
    pub fn new(gateway: Arc<Gateway>, keys: &Keys) -> Self {
        let mut config = S3Config::default();
        config.xml_max_body_size = MAX_XML;
        let mut builder = S3ServiceBuilder::new(api::Api { gateway });
        builder.set_config(Arc::new(StaticConfigProvider::new(config.into())));
        builder.set_auth(keys.clone());
        Self(builder.build())
    }
}
