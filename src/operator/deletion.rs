//! What happens when a store is deleted.

use std::time::Duration;

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::api::{DeleteParams, ListParams, Patch, Preconditions};
use kube::runtime::controller::Action;
use kube::{Api, ResourceExt};
use serde_json::json;

use super::cluster::Cluster;
use super::evictions::close_budget;
use super::postgres::SchemaClaim;
use super::requests::{merging, record, unless_overtaken};
use super::resources::Names;
use super::{observation, s3_secrets};
use crate::api::{CATALOG, DeletionPolicy, ElasticStore, Event, EventReason, STORAGE};
use crate::model::Medium;

pub const FINALIZER: &str = "elasticstore.dev/shutdown";
/// A store that is deleted waits this long for its pods, which on a dead node would never stop.
const SHUTDOWN_PATIENCE: i64 = 120;
/// It waits until this time for a database that does not answer, and then leaves its schema there.
const DATABASE_PATIENCE: i64 = 180;

pub async fn set_finalizers(store: &ElasticStore, cluster: &Cluster, finalizers: Vec<String>) -> anyhow::Result<bool> {
    let api = Api::<ElasticStore>::namespaced(cluster.client.clone(), &store.namespace().unwrap_or_default());
    let patch = json!({"metadata": {"resourceVersion": store.resource_version(), "finalizers": finalizers}});
    unless_overtaken(api.patch(&store.name_any(), &merging(), &Patch::Merge(patch)).await)
}

fn seconds_since_deletion(store: &ElasticStore) -> i64 {
    jiff::Timestamp::now().as_second() - store.metadata.deletion_timestamp.as_ref().map_or(0, |time| time.0.as_second())
}

/// Fails if it is to be tried again.
async fn drop_schema(claim: SchemaClaim, names: &Names<'_>, cluster: &Cluster) -> anyhow::Result<()> {
    let secrets = Api::namespaced(cluster.client.clone(), &names.namespace);
    match claim.drop_schema(&secrets, names).await {
        Ok(()) => {}
        Err(error) if seconds_since_deletion(names.store) < DATABASE_PATIENCE => return Err(error),
        Err(error) => {
            let text =
                format!("run DROP SCHEMA {} CASCADE, which the operator could not: {error:#}", names.postgres_schema());
            tracing::warn!("{text}");
            record(&cluster.recorder, names.store, Event::warning(EventReason::SchemaKept, text)).await;
        }
    }
    match names.store.spec.deletion_policy {
        DeletionPolicy::Delete => claim.give_up(&secrets).await,
        DeletionPolicy::Retain => Ok(()),
    }
}

/// Stops the agents while their catalog still runs, so that the requests under way can finish.
/// Kubernetes then removes the rest, but for a disk store's claims, keys and schema, which go only if the spec says so.
pub async fn shut_down(store: &ElasticStore, cluster: &Cluster) -> anyhow::Result<Action> {
    let names = Names::of(store);
    let sets = Api::<StatefulSet>::namespaced(cluster.client.clone(), &names.namespace);
    let is_ours =
        |set: &StatefulSet| set.owner_references().iter().any(|owner| Some(&owner.uid) == store.metadata.uid.as_ref());
    let set = sets.get_opt(&names.name).await?;
    // `kubectl delete --cascade=orphan` asks for the pods to stay. The garbage collector drops its finalizer once it
    // has disowned them, which may be before we look.
    let is_orphaning = store.finalizers().iter().any(|finalizer| finalizer == "orphan")
        || set.as_ref().is_some_and(|set| !is_ours(set));
    if let Some(set) = set.filter(|_| !is_orphaning) {
        if set.metadata.deletion_timestamp.is_none() {
            let params =
                DeleteParams::foreground().preconditions(Preconditions { uid: set.uid(), resource_version: None });
            unless_overtaken(sets.delete(&names.name, &params).await)?;
        }
        if seconds_since_deletion(store) < SHUTDOWN_PATIENCE {
            return Ok(Action::requeue(Duration::from_secs(2)));
        }
    }
    // The webhook covers only stores, so the budget must guard the pods that stay.
    if is_orphaning {
        close_budget(&cluster.client, &(names.namespace.clone(), names.name.clone())).await?;
    }
    let keeps_claims = is_orphaning || store.spec.deletion_policy == DeletionPolicy::Retain;
    let is_on_disk = store.spec.storage.medium == Medium::Disk;
    // The catalog of a memory store describes nothing once its pods have gone.
    let drops_schema = store.spec.catalog.postgres.is_some() && !is_orphaning && !(keeps_claims && is_on_disk);
    // Before the check below, so that it cannot be that of a later store.
    let schema = match drops_schema {
        true => SchemaClaim::read_last(&Api::namespaced(cluster.client.clone(), &names.namespace), &names).await?,
        false => None,
    };
    if !keeps_claims {
        let claims = Api::<PersistentVolumeClaim>::namespaced(cluster.client.clone(), &names.namespace);
        for component in [STORAGE, CATALOG] {
            let found = claims.list(&ListParams::default().labels(&names.selector_of(component))).await?;
            // The store came from a cache, and these may be the claims of one that was applied after it went.
            let stores = Api::<ElasticStore>::namespaced(cluster.client.clone(), &names.namespace);
            if stores.get_opt(&names.name).await?.is_none_or(|now| now.resource_version() != store.resource_version()) {
                return Ok(Action::requeue(Duration::from_secs(2)));
            }
            for claim in found {
                anyhow::ensure!(observation::delete_claim(&claims, &claim).await?, "a claim changed as it was deleted");
            }
        }
        s3_secrets::delete_generated(&Api::namespaced(cluster.client.clone(), &names.namespace), &names).await?;
    }
    if let Some(claim) = schema {
        drop_schema(claim, &names, cluster).await?;
    }
    let others = store.finalizers().iter().filter(|finalizer| *finalizer != FINALIZER).cloned().collect();
    if set_finalizers(store, cluster, others).await? && keeps_claims && is_on_disk {
        let mut text = format!(
            "apply the store again to get its data and keys back, or delete the claims and Secrets labelled app.kubernetes.io/instance={}",
            names.name
        );
        text.extend(
            store.spec.catalog.postgres.as_ref().map(|_| format!(" and drop the schema {}", names.postgres_schema())),
        );
        record(&cluster.recorder, store, Event::normal(EventReason::ClaimsKept, text)).await;
    }
    Ok(Action::await_change())
}
