//! Virtual-host addressing: `BUCKET.DOMAIN` names a bucket. With any other host, the path does.

use s3s::S3Result;
use s3s::host::{S3Host, VirtualHost};

#[derive(Clone, Default)]
pub struct Domain(pub Option<String>);

impl Domain {
    pub fn bucket(&self, host: &str) -> Option<String> {
        let name = host.split(':').next()?.trim_end_matches('.').to_ascii_lowercase();
        Some(name.strip_suffix(self.0.as_ref()?)?.strip_suffix('.')?.into())
    }
}

impl S3Host for Domain {
    fn parse_host_header<'a>(&'a self, host: &'a str) -> S3Result<VirtualHost<'a>> {
        Ok(self.bucket(host).into_iter().fold(VirtualHost::new(host), VirtualHost::with_bucket))
    }
}
