//! Chooses the engine of an agent's catalog: PostgreSQL if the operator's Secret says that the store has no other, and
//! else etcd until the catalog moves.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

use super::mounts;
use crate::host::spawn_essential;
use crate::store::catalog::Catalog;
use crate::store::catalog::moving::MovingKv;
use crate::store::kv::{Batching, Etcd, Postgres, PostgresLogin};

const AFTER_ERROR: Duration = Duration::from_secs(1);

type Logins = watch::Receiver<Option<PostgresLogin>>;

/// `folder` is where the Secret `NAME-postgres-login` is mounted. It is empty for a store without PostgreSQL.
pub fn open(etcd: Arc<Etcd>, folder: Option<PathBuf>, pod: String) -> anyhow::Result<Catalog> {
    let kv = MovingKv::new(etcd);
    if let Some(mut logins) = folder.map(mounts::postgres_login) {
        // Before the first call, which must not take an emptied etcd for the catalog.
        let target = sign_in(&kv, &mut logins)?;
        if let Some(postgres) = target.filter(|_| is_sole_catalog(&logins.borrow())) {
            return Ok(Catalog::new(Arc::new(Batching::new(postgres))));
        }
        spawn_essential("move of the catalog", Box::pin(follow_move(kv.clone(), logins, pod)));
    }
    Ok(Catalog::new(Arc::new(Batching::new(kv))))
}

fn is_sole_catalog(login: &Option<PostgresLogin>) -> bool {
    login.as_ref().is_some_and(|login| login.is_sole_catalog)
}

/// Makes the login's schema the target of a move, if there is a login, and keeps up with its changes.
fn sign_in(kv: &MovingKv, logins: &mut Logins) -> anyhow::Result<Option<Arc<Postgres>>> {
    let Some(login) = logins.borrow_and_update().clone() else { return Ok(None) };
    let postgres = Arc::new(Postgres::new(&login.address()?, &login.schema)?);
    spawn_essential("login to PostgreSQL", mounts::keep_signed_in(postgres.clone(), logins.clone()));
    kv.set_target(postgres.clone());
    Ok(Some(postgres))
}

async fn follow_move(kv: Arc<MovingKv>, mut logins: Logins, pod: String) {
    let postgres = loop {
        if let Some(postgres) = kv.target() {
            break postgres;
        }
        if logins.changed().await.is_err() {
            return;
        }
        if let Err(error) = sign_in(&kv, &mut logins) {
            tracing::warn!(error = format!("{error:#}"), "cannot use the login to PostgreSQL");
        }
    };
    // A pod that started without the Secret may have no etcd to ask.
    let is_told = async {
        while !(is_sole_catalog(&logins.borrow().clone()) && postgres.is_in_force().await.unwrap_or(false)) {
            tokio::time::sleep(AFTER_ERROR).await;
        }
    };
    tokio::select! {
        () = kv.keep_looking(Some(&pod)) => {}
        () = is_told => kv.switch_to(postgres),
    }
}
