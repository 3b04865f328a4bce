//! Chooses the engine of a store's catalog. A store that has an etcd stays on it, and any other is on PostgreSQL.

use std::sync::Arc;

use anyhow::Context;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Secret};
use kube::{Api, Client, ResourceExt};

use super::postgres::handed_login;
use super::resources::Names;
use super::secrets;
use super::workloads::Workloads;
use crate::store::catalog::Catalog;
use crate::store::kv::{Etcd, Postgres, PostgresLogin};
use crate::store::net::Credentials;

/// Whether the StatefulSet or a claim of the store's own etcd exists. What an earlier store of this name takes with it
/// does not count: its StatefulSet, and the claims that this owns.
pub fn own_etcd_exists(names: &Names<'_>, workloads: &Workloads) -> bool {
    let is_ours = |uid: &String| Some(uid) == names.store.metadata.uid.as_ref();
    let stays = |claim: &PersistentVolumeClaim| {
        claim.metadata.deletion_timestamp.is_none() && claim.owner_references().is_empty()
    };
    workloads.etcd_set.as_ref().is_some_and(|set| set.owner_references().iter().all(|owner| is_ours(&owner.uid)))
        || workloads.catalog.claims.values().any(stays)
}

/// Whether the store has an etcd, its own or an external one, or is about to get one.
pub fn has_etcd(names: &Names<'_>, workloads: &Workloads) -> bool {
    let catalog = &names.store.spec.catalog;
    catalog.postgres.is_none() || catalog.external.is_some() || own_etcd_exists(names, workloads)
}

/// Whether the operator runs that etcd.
pub fn runs_etcd(names: &Names<'_>, workloads: &Workloads) -> bool {
    names.store.spec.catalog.external.is_none() && has_etcd(names, workloads)
}

/// A connection to the catalog, with the credentials that it uses.
pub enum CatalogLink {
    Etcd(Arc<Etcd>, Credentials),
    Postgres(Arc<Postgres>, PostgresLogin),
}

impl CatalogLink {
    pub async fn open(client: &Client, names: &Names<'_>, has_etcd: bool) -> anyhow::Result<Self> {
        let api = Api::<Secret>::namespaced(client.clone(), &names.namespace);
        if has_etcd {
            let credentials = secrets::credentials(&api, &names.etcd_client_secret()).await?;
            let etcd = Etcd::new(&names.etcd_endpoints(), &names.etcd_root(), &credentials)?;
            return Ok(Self::Etcd(Arc::new(etcd), credentials));
        }
        let login = handed_login(&api, names).await?.context("waiting for the catalog's database")?;
        Ok(Self::Postgres(Arc::new(Postgres::new(&login.address()?, &login.schema)?), login))
    }

    /// For a caller that does not observe the store's workloads. It goes by what the agents were told.
    pub async fn open_as_agents_do(client: &Client, names: &Names<'_>) -> anyhow::Result<Self> {
        let login = handed_login(&Api::namespaced(client.clone(), &names.namespace), names).await?;
        Self::open(client, names, !login.is_some_and(|login| login.is_sole_catalog)).await
    }

    pub fn catalog(&self) -> Catalog {
        match self {
            Self::Etcd(etcd, _) => Catalog::new(etcd.clone()),
            Self::Postgres(postgres, _) => Catalog::new(postgres.clone()),
        }
    }

    pub fn etcd(&self) -> Option<Arc<Etcd>> {
        match self {
            Self::Etcd(etcd, _) => Some(etcd.clone()),
            Self::Postgres(..) => None,
        }
    }

    /// Takes up credentials that have changed.
    pub async fn follow(&mut self, api: &Api<Secret>, names: &Names<'_>) -> anyhow::Result<()> {
        match self {
            Self::Etcd(etcd, in_use) => {
                let credentials = secrets::credentials(api, &names.etcd_client_secret()).await?;
                if credentials != *in_use {
                    etcd.rekey(&credentials)?;
                    *in_use = credentials;
                }
            }
            Self::Postgres(postgres, in_use) => {
                if let Some(login) = handed_login(api, names).await?.filter(|login| login != in_use) {
                    postgres.rekey(&login.address()?)?;
                    *in_use = login;
                }
            }
        }
        Ok(())
    }
}
