//! The keys that open a store. There may be two pairs, so that one can be replaced while clients use the other.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, bail};
use parking_lot::RwLock;
use s3s::auth::{S3Auth, SecretKey};
use s3s::{S3Result, s3_error};

const PAIRS: [[&str; 2]; 2] =
    [["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"], ["SECOND_ACCESS_KEY_ID", "SECOND_SECRET_ACCESS_KEY"]];

#[derive(Clone, PartialEq)]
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

    /// The pairs in a Secret, whose values `field` gives.
    pub fn all_in(field: impl Fn(&str) -> Option<String>) -> anyhow::Result<Vec<Self>> {
        let mut pairs = Vec::<Self>::new();
        for [access, secret] in PAIRS {
            // A file that was made with `echo` ends in a line feed, which no client would send.
            match [access, secret].map(|name| Some(field(name)?.trim().to_owned()).filter(|value| !value.is_empty())) {
                [Some(access_key), _] if pairs.iter().any(|first| first.access_key == access_key) => {
                    bail!("needs a {access} that differs from the first")
                }
                [Some(access_key), Some(secret_key)] => pairs.push(Self { access_key, secret_key }),
                [None, None] if !pairs.is_empty() => {}
                [given, _] => bail!("needs the key {}", if given.is_some() { secret } else { access }),
            }
        }
        Ok(pairs)
    }

    /// The pairs in a Secret that is mounted there.
    pub fn read(folder: &Path) -> anyhow::Result<Vec<Self>> {
        Self::all_in(|name| std::fs::read_to_string(folder.join(name)).ok())
            .with_context(|| folder.display().to_string())
    }
}

/// Its clones share their keys.
#[derive(Clone, Default)]
pub struct Keyring(Arc<RwLock<Vec<Keys>>>);

impl Keyring {
    pub fn of(keys: Vec<Keys>) -> Self {
        Self(Arc::new(keys.into()))
    }

    pub fn replace(&self, keys: Vec<Keys>) {
        *self.0.write() = keys;
    }
}

#[async_trait::async_trait]
impl S3Auth for Keyring {
    async fn get_secret_key(&self, access_key: &str) -> S3Result<SecretKey> {
        let secret_key =
            self.0.read().iter().find(|keys| keys.access_key == access_key).map(|keys| keys.secret_key.as_str().into());
        secret_key.ok_or_else(|| s3_error!(InvalidAccessKeyId, "this store has no such access key"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn access_keys(values: [&str; 4]) -> Result<Vec<String>, String> {
        let field =
            |name: &str| PAIRS.as_flattened().iter().position(|known| *known == name).map(|at| values[at].into());
        let pairs = Keys::all_in(field).map_err(|error| error.to_string())?;
        Ok(pairs.into_iter().map(|keys| keys.access_key).collect())
    }

    #[test]
    fn a_secret_has_one_or_two_whole_pairs() {
        assert_eq!(access_keys(["a\n", "s", "", ""]).unwrap(), ["a"]);
        assert_eq!(access_keys(["a", "s", "b", "t"]).unwrap(), ["a", "b"]);
        assert_eq!(access_keys(["", "", "b", "t"]).unwrap_err(), "needs the key AWS_ACCESS_KEY_ID");
        assert_eq!(access_keys(["a", "s", "b", ""]).unwrap_err(), "needs the key SECOND_SECRET_ACCESS_KEY");
        assert!(access_keys(["a", "s", "a", "t"]).unwrap_err().contains("differs"));
    }
}
