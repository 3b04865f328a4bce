//! Fetches a backup from the bucket that a store's spec names.

use std::cmp::Reverse;
use std::fs::File;
use std::io::{BufReader, Seek};
use std::path::Path;

use anyhow::{Context, bail};
use jiff::Timestamp;
use k8s_openapi::api::core::v1::Secret as KubernetesSecret;
use kube::Api;

use super::target::{Target, plain};
use crate::api::{BackupBucket, Spec};
use crate::local::store::{saved_spec, secret_folder};
use crate::store::catalog::{BackupReader, FoundVolume};
use crate::store::offsite::{Generations, Secret};

pub struct BucketAccess {
    place: BackupBucket,
    secret: Secret,
}

fn place_in(spec: &Spec) -> anyhow::Result<BackupBucket> {
    spec.wanted()?.backup_to.context("the store's spec names no bucket; set spec.repair.backupTo, or use --file")
}

impl BucketAccess {
    /// For a store on this machine, which need not run.
    pub fn in_folder(folder: &Path) -> anyhow::Result<Self> {
        let place = place_in(&saved_spec(folder)?)?;
        let name = &place.credentials_secret;
        Ok(Self { secret: Secret::read(name, &secret_folder(folder, name))?, place })
    }

    pub async fn on_cluster(target: &Target) -> anyhow::Result<Self> {
        let Target::Cluster { client, .. } = target else { bail!("stop `elasticstore dev` first") };
        let place = place_in(&target.state().await?.spec)?;
        let name = &place.credentials_secret;
        let found = Api::<KubernetesSecret>::default_namespaced(client.clone()).get_opt(name).await.map_err(plain)?;
        let fields = found.and_then(|secret| secret.data).unwrap_or_default();
        let secret = Secret::from_fields(name, |key| String::from_utf8(fields.get(key)?.0.clone()).ok())?;
        Ok(Self { place, secret })
    }

    /// The newest whole backup of the store that these volumes belong to, or the newest from `before` a time.
    pub async fn newest(self, volumes: &[FoundVolume], before: Option<Timestamp>) -> anyhow::Result<File> {
        let Self { place, secret } = self;
        let store = volumes.first().context("no pod has a volume, so there is nothing to restore")?.store;
        let name = format!("the bucket {} at {}", place.remote_bucket, place.endpoint);
        let unreadable = || format!("cannot read {name}; you can also fetch the backup yourself, and use --file");
        let bucket = Generations::new(&place, secret, store).with_context(unreadable)?;
        let there = bucket.taken().await.with_context(unreadable)?;
        let mut backups: Vec<_> = there.iter().zip(&bucket.keys).filter_map(|(at, key)| Some(((*at)?, key))).collect();
        backups.retain(|&(taken, _)| before.is_none_or(|before| taken < before.as_millisecond()));
        backups.sort_by_key(|&(taken, _)| Reverse(taken));
        for (_, key) in backups {
            let mut file = tempfile::tempfile()?;
            bucket.fetch(key, &file).await.with_context(unreadable)?;
            file.rewind()?;
            match BackupReader::new(BufReader::new(&file)).and_then(BackupReader::check) {
                Ok(_) => return Ok(file),
                Err(error) => eprintln!("passing over {key}: {error:#}"),
            }
        }
        let keys = bucket.keys.join(", ");
        let when = before.map_or(String::new(), |before| format!(" from before {before}"));
        bail!("{name} has no whole backup{when} at any of {keys}; try without --from-bucket, or use --file")
    }
}
