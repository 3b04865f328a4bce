//! The S3 bucket that the catalog's backups are sent to.

use regex::Regex;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::validation::{Invalid, require};

// The API server and `checked` use the same patterns.
const ENDPOINT: &str = "^https?://[-.A-Za-z0-9]{1,253}(:[0-9]{1,5})?/?$";
const BUCKET: &str = "^[a-z0-9][-_.a-z0-9]{2,62}$";
/// No part starts with a dot, since a URL has no way to say `..`.
const PREFIX: &str = "^([-_A-Za-z0-9][-_.A-Za-z0-9]*/?)*$";
const MAX_PREFIX: usize = 512;
const REGION: &str = "^[-a-z0-9]{1,63}$";
const SECRET: &str = "^[a-z0-9][-.a-z0-9]{0,252}$";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct BackupBucket {
    /// The S3 service, such as https://s3.eu-west-1.amazonaws.com.
    #[schemars(pattern(ENDPOINT))]
    pub endpoint: String,
    /// A bucket that exists there.
    #[schemars(pattern(BUCKET))]
    pub remote_bucket: String,
    /// A folder in that bucket. Each store makes a folder of its own below it.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(max = MAX_PREFIX), pattern(PREFIX))]
    pub prefix: String,
    /// The bucket's region.
    #[serde(default = "first_region")]
    #[schemars(pattern(REGION))]
    pub region: String,
    /// A Secret with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and a ca.crt if the service has a private CA. Naming
    /// one, or another, rolls through the pods.
    #[schemars(pattern(SECRET))]
    pub credentials_secret: String,
}

fn first_region() -> String {
    "us-east-1".into()
}

impl BackupBucket {
    pub(super) fn checked(&self) -> Result<Self, Invalid> {
        let matches = |value: &str, pattern| Regex::new(pattern).is_ok_and(|pattern| pattern.is_match(value));
        let problem = "must be https:// or http://, a host and perhaps a port, such as https://s3.example.com";
        require(matches(&self.endpoint, ENDPOINT), "repair.backupTo.endpoint", problem)?;
        let problem = "must be a bucket's name in lower case, with no s3:// or folder; a folder goes in prefix";
        require(matches(&self.remote_bucket, BUCKET), "repair.backupTo.remoteBucket", problem)?;
        let problem = format!("must be a path such as backups/scratch, of up to {MAX_PREFIX} letters, digits and -_./");
        require(self.prefix.len() <= MAX_PREFIX && matches(&self.prefix, PREFIX), "repair.backupTo.prefix", problem)?;
        require(matches(&self.region, REGION), "repair.backupTo.region", "must be a region, such as eu-west-1")?;
        let problem = "must be the name of a Secret in the store's namespace";
        require(matches(&self.credentials_secret, SECRET), "repair.backupTo.credentialsSecret", problem)?;
        Ok(self.clone())
    }
}
