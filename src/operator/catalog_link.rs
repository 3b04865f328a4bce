//! Chooses the engine of a store's catalog. A store that has an etcd is on it until its catalog moves, and any other is
//! on PostgreSQL.

use std::sync::Arc;

use anyhow::Context;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Secret};
use kube::{Api, Client, ResourceExt};

use super::postgres::handed_login;
use super::resources::Names;
use super::secrets;
use super::workloads::Workloads;
use crate::api::{CATALOG_MOVING, ElasticStore, MOVED_TO_POSTGRES};
use crate::store::catalog::Catalog;
use crate::store::catalog::moving::MovingKv;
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

/// Whether the operator has noted the switch. The annotation has the store's UID, so that a copied manifest says nothing.
pub fn has_moved(store: &ElasticStore) -> bool {
    store.annotations().get(MOVED_TO_POSTGRES).is_some_and(|uid| Some(uid) == store.metadata.uid.as_ref())
}

/// Whether the store has an etcd, its own or an external one, or is about to get one. One that it has left does not count.
pub fn has_etcd(names: &Names<'_>, workloads: &Workloads) -> bool {
    let catalog = &names.store.spec.catalog;
    // A restore deletes etcd. During a move it must come back, since the copy is not finished.
    let is_moving = names.store.status.as_ref().is_some_and(|status| status.is(CATALOG_MOVING));
    !has_moved(names.store)
        && (catalog.postgres.is_none() || catalog.external.is_some() || is_moving || own_etcd_exists(names, workloads))
}

/// Whether the operator runs that etcd.
pub fn runs_etcd(names: &Names<'_>, workloads: &Workloads) -> bool {
    names.store.spec.catalog.external.is_none() && has_etcd(names, workloads)
}

/// With the credentials that it uses. Its calls heed no fence, so it is for upkeep and for the move.
pub async fn connect_etcd(api: &Api<Secret>, names: &Names<'_>) -> anyhow::Result<(Arc<Etcd>, Credentials)> {
    let credentials = secrets::credentials(api, &names.etcd_client_secret()).await?;
    Ok((Arc::new(Etcd::new(&names.etcd_endpoints(), &names.etcd_root(), &credentials)?), credentials))
}

/// A connection to the catalog, with the credentials that it uses.
pub enum CatalogLink {
    /// It follows a move, for which it has a login.
    Etcd {
        etcd: Arc<Etcd>,
        credentials: Credentials,
        kv: Arc<MovingKv>,
        login: Option<PostgresLogin>,
    },
    Postgres(Arc<Postgres>, PostgresLogin),
}

fn connect_postgres(login: &PostgresLogin) -> anyhow::Result<Arc<Postgres>> {
    Ok(Arc::new(Postgres::new(&login.address()?, &login.schema)?))
}

impl CatalogLink {
    pub async fn open(client: &Client, names: &Names<'_>, has_etcd: bool) -> anyhow::Result<Self> {
        let api = Api::<Secret>::namespaced(client.clone(), &names.namespace);
        let login = handed_login(&api, names).await?;
        if has_etcd {
            let (etcd, credentials) = connect_etcd(&api, names).await?;
            let kv = MovingKv::new(etcd.clone());
            if let Some(login) = &login {
                kv.set_target(connect_postgres(login)?);
            }
            return Ok(Self::Etcd { etcd, credentials, kv, login });
        }
        let login = login.context("waiting for the catalog's database")?;
        Ok(Self::Postgres(connect_postgres(&login)?, login))
    }

    /// For a caller that does not observe the store's workloads. It goes by what the agents were told.
    pub async fn open_as_agents_do(client: &Client, names: &Names<'_>) -> anyhow::Result<Self> {
        let login = handed_login(&Api::namespaced(client.clone(), &names.namespace), names).await?;
        Self::open(client, names, !login.is_some_and(|login| login.is_sole_catalog)).await
    }

    pub fn catalog(&self) -> Catalog {
        match self {
            Self::Etcd { kv, .. } => Catalog::new(kv.clone()),
            Self::Postgres(postgres, _) => Catalog::new(postgres.clone()),
        }
    }

    pub fn etcd(&self) -> Option<Arc<Etcd>> {
        match self {
            Self::Etcd { etcd, .. } => Some(etcd.clone()),
            Self::Postgres(..) => None,
        }
    }

    /// Takes up credentials that have changed.
    pub async fn follow(&mut self, api: &Api<Secret>, names: &Names<'_>) -> anyhow::Result<()> {
        match self {
            Self::Etcd { etcd, credentials, kv, login } => {
                let may_have_login = login.is_some() || names.store.spec.catalog.postgres.is_some();
                if may_have_login
                    && let Some(now) = handed_login(api, names).await?.filter(|now| Some(now) != login.as_ref())
                {
                    match kv.target() {
                        Some(postgres) => postgres.rekey(&now.address()?)?,
                        None => kv.set_target(connect_postgres(&now)?),
                    }
                    *login = Some(now);
                }
                if let Some(postgres) = kv.target().filter(|_| has_moved(names.store)) {
                    kv.switch_to(postgres);
                    return Ok(());
                }
                let now = secrets::credentials(api, &names.etcd_client_secret()).await?;
                if now != *credentials {
                    etcd.rekey(&now)?;
                    *credentials = now;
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
