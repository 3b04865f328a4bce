//! Keeps a store to its own schema.
//!
//! The first store to ask for a schema writes its UID there, and then into the Secret `NAME-postgres-owner`. A disk
//! store leaves that Secret behind with its claims, so it still has the UID when it is applied again. A store of the same
//! name in another cluster has another, and is refused. While the Secret exists, no schema is made: a database without one
//! is the wrong database, or is being restored.

use anyhow::{Context, ensure};
use k8s_openapi::api::core::v1::Secret;
use kube::api::{DeleteParams, PostParams, Preconditions};
use kube::{Api, ResourceExt};

use super::logins::{given_login, handed_login};
use crate::api::STORAGE;
use crate::model::Medium;
use crate::operator::owned::check_owner;
use crate::operator::requests::{APPLY_CRDS, unless_overtaken};
use crate::operator::resources::Names;
use crate::operator::secret_fields::text;
use crate::operator::workloads::Workloads;
use crate::reconcile::NeedsPerson;
use crate::store::kv::{Postgres, PostgresLogin, SchemaOwner};

const ID: &str = "id";

/// The id by which a store owns its schema.
pub struct SchemaClaim {
    id: String,
    /// `None` until the store has got a schema.
    secret: Option<Secret>,
}

impl SchemaClaim {
    pub async fn read(api: &Api<Secret>, names: &Names<'_>) -> anyhow::Result<Self> {
        let name = names.postgres_owner_secret();
        let Some(secret) = api.get_opt(&name).await.with_context(|| format!("cannot read the Secret {name}"))? else {
            return Ok(Self { id: names.store.uid().context("the store has no UID")?, secret: None });
        };
        check_owner(names, "Secret", &secret.metadata)?;
        Ok(Self { id: text(&secret, ID)?, secret: Some(secret) })
    }

    /// The same for a store that is being deleted, whose Secret may be going too. `None` if the id is not known.
    pub async fn read_last(api: &Api<Secret>, names: &Names<'_>) -> anyhow::Result<Option<Self>> {
        let found = api.get_opt(&names.postgres_owner_secret()).await?;
        let secret = found.filter(|secret| check_owner(names, "Secret", &secret.metadata).is_ok());
        let id = secret.as_ref().and_then(|secret| text(secret, ID).ok()).or(names.store.uid());
        Ok(id.map(|id| Self { id, secret }))
    }

    /// Opens the store's schema, which it first makes and claims if the store has had none. `was_opened` says that this
    /// process has done so with this login, and need not check the server and the tables' format again.
    pub async fn open(&self, names: &Names<'_>, login: &PostgresLogin, was_opened: bool) -> anyhow::Result<Postgres> {
        let PostgresLogin { schema, .. } = login;
        let address = login.address()?;
        let owner = SchemaOwner::new(&address, schema)?;
        let taken = || {
            NeedsPerson(format!(
                "the schema {schema} belongs to another store of this namespace and name, in another cluster or an earlier \
                 one. If this store has that one's volumes, run DELETE FROM {schema}.owner. If those are gone for good, run \
                 DROP SCHEMA {schema} CASCADE. Otherwise use another name or database"
            ))
        };
        // Before the schema is opened, since that may migrate it.
        let found = owner.read().await?;
        ensure!(found.as_ref().is_none_or(|id| *id == self.id), taken());
        ensure!(
            found.is_some() || self.secret.is_none(),
            NeedsPerson(format!(
                "the database does not have this store's catalog, the schema {schema}; correct the URI or restore the \
                 database, or to begin with an empty catalog, delete the Secret {}",
                names.postgres_owner_secret()
            ))
        );
        if was_opened && found.is_some() {
            return Postgres::new(&address, schema);
        }
        let postgres = match login.is_sole_catalog {
            true => Postgres::open(&address, schema).await?,
            false => Postgres::open_for_move(&address, schema).await?,
        };
        ensure!(
            !login.is_sole_catalog || postgres.is_in_force().await?,
            NeedsPerson(format!(
                "the schema {schema} is an unfinished copy from a move; name the database that the catalog moved to, or \
                 restore it to a time after the move"
            ))
        );
        ensure!(owner.claim(&self.id, &names.store.uid().unwrap_or_default()).await?, taken());
        Ok(postgres)
    }

    /// Notes that the store has a schema.
    pub async fn save(&self, api: &Api<Secret>, names: &Names<'_>) -> anyhow::Result<()> {
        if self.secret.is_none() {
            let name = names.postgres_owner_secret();
            let mut metadata = names.metadata(&name, STORAGE);
            metadata.owner_references.take_if(|_| names.store.spec.storage.medium == Medium::Disk);
            let secret =
                Secret { metadata, string_data: Some([(ID.into(), self.id.clone())].into()), ..Secret::default() };
            let created = api.create(&PostParams::default(), &secret).await;
            created.with_context(|| format!("cannot create the Secret {name}"))?;
        }
        Ok(())
    }

    /// Drops the schema if it has this id, and no other store with that id has used it since. A store that never got one has nothing to drop.
    pub async fn drop_schema(&self, api: &Api<Secret>, names: &Names<'_>) -> anyhow::Result<()> {
        let Some(spec) = &names.store.spec.catalog.postgres else { return Ok(()) };
        // The user's Secret may be newer, and a deletion in the foreground takes ours away first.
        let logins = [handed_login(api, names).await?, given_login(api, names, spec, true).await.ok()];
        let had_schema = self.secret.is_some() || logins[0].is_some();
        let uid = names.store.uid().unwrap_or_default();
        let mut failure = anyhow::anyhow!("the Secret {} is gone", spec.secret);
        for login in logins.iter().flatten() {
            match async {
                anyhow::Ok(SchemaOwner::new(&login.address()?, &login.schema)?.drop_if_owned(&self.id, &uid).await?)
            }
            .await
            {
                Ok(_) => return Ok(()),
                Err(error) => failure = error,
            }
        }
        if had_schema { Err(failure) } else { Ok(()) }
    }

    /// The next store of this name then cannot have the schema, if that is still there.
    pub async fn give_up(self, api: &Api<Secret>) -> anyhow::Result<()> {
        if let Some(secret) = self.secret {
            let params =
                DeleteParams::default().preconditions(Preconditions { uid: secret.uid(), resource_version: None });
            unless_overtaken(api.delete(&secret.name_any(), &params).await)?;
        }
        Ok(())
    }
}

/// For a store with no etcd of its own. Fails if its volumes have their catalog in PostgreSQL but its spec does not say
/// so, since it would get an empty etcd. An outdated CRD drops the field, and so does a manifest from before a move.
pub async fn refuse_forgotten_database(
    api: &Api<Secret>,
    names: &Names<'_>,
    workloads: &Workloads,
) -> anyhow::Result<()> {
    let catalog = &names.store.spec.catalog;
    let has_volumes = !(workloads.storage.claims.is_empty() && workloads.storage.pods.is_empty());
    let would_get_etcd = catalog.postgres.is_none() && catalog.external.is_none();
    ensure!(
        !(has_volumes && would_get_etcd && api.get_opt(&names.postgres_owner_secret()).await?.is_some()),
        NeedsPerson(format!(
            "the store's catalog is in PostgreSQL, but its spec has no catalog.postgres; add that, and if the cluster drops \
             it, {APPLY_CRDS}"
        ))
    );
    Ok(())
}
