//! Chooses the engine of an agent's catalog: etcd, unless the operator's Secret says that the store has none.

use std::path::PathBuf;
use std::sync::Arc;

use super::mounts;
use crate::host::spawn_essential;
use crate::store::catalog::Catalog;
use crate::store::kv::{Batching, Etcd, Postgres, PostgresLogin};

/// `folder` is where the Secret `NAME-postgres-login` is mounted. It is empty for a store without PostgreSQL.
pub fn open(etcd: Arc<Etcd>, folder: Option<PathBuf>) -> anyhow::Result<Catalog> {
    let on_etcd = || Catalog::new(Arc::new(Batching::new(etcd)));
    let Some(mut logins) = folder.map(mounts::postgres_login) else { return Ok(on_etcd()) };
    let is_sole = |login: &Option<PostgresLogin>| login.as_ref().is_some_and(|login| login.is_sole_catalog);
    let Some(login) = Some(logins.borrow_and_update().clone()).filter(is_sole).flatten() else {
        // The pod may have started while that Secret was missing.
        spawn_essential("choice of the catalog", async move {
            if logins.wait_for(is_sole).await.is_ok() {
                tracing::error!("the store has no etcd, so the agent starts again on PostgreSQL");
                std::process::exit(1);
            }
        });
        return Ok(on_etcd());
    };
    let postgres = Arc::new(Postgres::new(&login.address()?, &login.schema)?);
    spawn_essential("login to PostgreSQL", mounts::keep_signed_in(postgres.clone(), logins));
    Ok(Catalog::new(Arc::new(Batching::new(postgres))))
}
