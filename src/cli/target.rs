//! The arguments that name a store.

use std::path::{Path, PathBuf};

use super::global::Global;
use crate::client::{self, BucketAccess, Target};

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// The ElasticStore's name
    #[arg(required_unless_present = "local")]
    name: Option<String>,
    /// The folder of an `elasticstore dev`, instead of a name
    #[arg(long, value_name = "DIR", conflicts_with = "name")]
    local: Option<PathBuf>,
}

impl Args {
    pub fn folder(&self) -> Option<&Path> {
        self.local.as_deref()
    }

    /// The bucket that the store sends its backups to.
    pub async fn backup_bucket(&self, global: &Global) -> anyhow::Result<BucketAccess> {
        if let Some(folder) = &self.local {
            return BucketAccess::in_folder(folder);
        }
        let target = Target::on_cluster(self.name.clone().unwrap_or_default(), &global.kube_options()).await?;
        BucketAccess::on_cluster(&target).await
    }

    pub async fn find(self, global: &Global) -> anyhow::Result<Target> {
        match self.local {
            Some(folder) => Ok(Target::Local(client::ControlClient::new(&folder)?)),
            None => Target::on_cluster(self.name.unwrap_or_default(), &global.kube_options()).await,
        }
    }
}
