//! The operator's process: while it holds the lease, it keeps one reconciler running for each store.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use futures::StreamExt;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};
use kube::api::{DeleteParams, ListParams, Patch, Preconditions};
use kube::runtime::controller::{Action, Controller};
use kube::runtime::events::{Recorder, Reporter};
use kube::runtime::reflector::ObjectRef;
use kube::runtime::watcher;
use kube::{Api, Client, Resource, ResourceExt};
use kube_lease_manager::LeaseManagerBuilder;
use parking_lot::Mutex;
use serde_json::json;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use super::nodes::{self, Nodes};
use super::observation;
use super::platform::KubernetesPlatform;
use super::requests::{merging, record, unless_overtaken};
use super::resources::{Images, Names};
use crate::api::{CATALOG, DeletionPolicy, ElasticStore, Event, EventReason, STORAGE};
use crate::model::Medium;
use crate::reconcile::{MetricsRegistry, Reconciler, StoreMetrics};

const FINALIZER: &str = "elasticstore.dev/shutdown";
const LEASE: &str = "elasticstore-operator";
/// A store that is deleted waits this long for its pods, which on a dead node would never stop.
const SHUTDOWN_PATIENCE: i64 = 120;

pub struct OperatorOptions {
    pub images: Images,
    /// The operator's own pod and namespace.
    pub pod: String,
    pub namespace: String,
    /// Whether stores in other namespaces are left alone.
    pub single_namespace: bool,
}

impl OperatorOptions {
    fn api<K: Resource<Scope = k8s_openapi::NamespaceResourceScope, DynamicType = ()>>(
        &self,
        client: &Client,
    ) -> Api<K> {
        if self.single_namespace { Api::namespaced(client.clone(), &self.namespace) } else { Api::all(client.clone()) }
    }
}

struct Running {
    uid: Option<String>,
    wake: Arc<Notify>,
    metrics: Arc<StoreMetrics>,
    task: AbortOnDropHandle<()>,
}

struct Shared {
    client: Client,
    options: OperatorOptions,
    registry: MetricsRegistry,
    recorder: Recorder,
    nodes: Nodes,
    reconcilers: Mutex<HashMap<ObjectRef<ElasticStore>, Running>>,
}

#[derive(Debug, thiserror::Error)]
#[error("{0:#}")]
struct Failed(#[from] anyhow::Error);

/// Returns when told to stop, or with an error when it loses the lease.
pub async fn run(
    client: Client,
    options: OperatorOptions,
    registry: MetricsRegistry,
    stop: CancellationToken,
) -> anyhow::Result<()> {
    let stores = options.api::<ElasticStore>(&client);
    let OperatorOptions { pod, namespace, .. } = &options;
    stores.list(&ListParams::default().limit(1)).await.context("cannot list ElasticStores; is the CRD installed?")?;
    let lease = LeaseManagerBuilder::new(client.clone(), LEASE)
        .with_namespace(namespace)
        .with_identity(pod)
        .with_duration(15)
        .with_grace(5);
    let (mut is_leader, elector) = lease.build().await?.watch().await;

    let recorder = Recorder::new(
        client.clone(),
        Reporter { controller: "elasticstore.dev/operator".into(), instance: Some(pod.into()) },
    );
    let mut nodes = nodes::follow(client.clone());
    let shared =
        Arc::new(Shared { client, options, registry, recorder, nodes: nodes.clone(), reconcilers: Mutex::default() });
    let leading =
        prometheus::register_int_gauge!("elasticstore_operator_leader", "1 if this pod reconciles the stores.")?;
    let lead = async {
        nodes.wait_for(Option::is_some).await?;
        is_leader.wait_for(|is_leader| *is_leader).await?;
        tracing::info!("became the leader");
        leading.set(1);
        tokio::select! {
            () = control(stores, shared.clone()) => bail!("the watch on ElasticStores ended"),
            _ = is_leader.wait_for(|is_leader| !*is_leader) => bail!("lost the leader's lease"),
        }
    };
    let result = stop.run_until_cancelled(lead).await.unwrap_or(Ok(()));
    shared.reconcilers.lock().clear();
    // This gives the lease up, so that a successor need not wait for it to run out.
    drop(is_leader);
    let _ = tokio::time::timeout(Duration::from_secs(5), elector).await;
    result
}

async fn control(stores: Api<ElasticStore>, shared: Arc<Shared>) {
    fn store_of(child: impl Resource) -> Option<ObjectRef<ElasticStore>> {
        Some(ObjectRef::new(child.labels().get("app.kubernetes.io/instance")?).within(&child.namespace()?))
    }
    let client = &shared.client;
    let ours =
        || watcher::Config::default().labels("app.kubernetes.io/name=elasticstore,app.kubernetes.io/component=storage");
    let retry = |store: Arc<ElasticStore>, error: &Failed, shared: Arc<Shared>| {
        tracing::warn!(%error, "could not reconcile");
        if let Some(reconciler) = shared.reconcilers.lock().get(&ObjectRef::from_obj(&*store)) {
            *reconciler.metrics.errors.lock() += 1;
        }
        Action::requeue(Duration::from_secs(2))
    };
    let controller = Controller::new(stores, watcher::Config::default())
        .watches(shared.options.api::<StatefulSet>(client), ours(), store_of)
        .watches(shared.options.api::<Pod>(client), ours(), store_of)
        .watches(shared.options.api::<PersistentVolumeClaim>(client), ours(), store_of);
    let known = controller.store();
    let results = controller.run(async |store, shared| Ok(reconcile(store, shared).await?), retry, shared.clone());
    // A store whose finalizer was taken off by hand vanishes without a reconcile.
    results.for_each(async |_| shared.reconcilers.lock().retain(|store, _| known.get(store).is_some())).await;
}

async fn reconcile(store: Arc<ElasticStore>, shared: Arc<Shared>) -> anyhow::Result<Action> {
    let key = ObjectRef::from_obj(&*store);
    let has_finalizer = store.finalizers().iter().any(|finalizer| finalizer == FINALIZER);
    if store.metadata.deletion_timestamp.is_some() {
        shared.reconcilers.lock().remove(&key);
        return if has_finalizer { shut_down(&store, &shared).await } else { Ok(Action::await_change()) };
    }
    if !has_finalizer {
        set_finalizers(&store, &shared, [store.finalizers(), &[FINALIZER.into()]].concat()).await?;
        return Ok(Action::await_change());
    }
    let mut reconcilers = shared.reconcilers.lock();
    match reconcilers.get(&key).filter(|reconciler| reconciler.uid == store.uid() && !reconciler.task.is_finished()) {
        Some(reconciler) => reconciler.wake.notify_one(),
        None => {
            let wake = Arc::new(Notify::new());
            let cluster = KubernetesPlatform::new(
                shared.client.clone(),
                shared.options.images.clone(),
                shared.recorder.clone(),
                shared.nodes.clone(),
                wake.clone(),
                (*store).clone(),
            );
            let metrics = shared.registry.add(store.namespace().unwrap_or_default(), store.name_any());
            let mut reconciler = Reconciler::new(cluster, store.status.clone().unwrap_or_default(), metrics.clone());
            let span =
                tracing::info_span!(parent: None, "store", namespace = store.namespace(), store = store.name_any());
            let task = AbortOnDropHandle::new(tokio::spawn(async move { reconciler.run().await }.instrument(span)));
            reconcilers.insert(key, Running { uid: store.uid(), wake, metrics, task });
        }
    }
    Ok(Action::requeue(Duration::from_secs(60)))
}

async fn set_finalizers(store: &ElasticStore, shared: &Shared, finalizers: Vec<String>) -> anyhow::Result<bool> {
    let api = Api::<ElasticStore>::namespaced(shared.client.clone(), &store.namespace().unwrap_or_default());
    let patch = json!({"metadata": {"resourceVersion": store.resource_version(), "finalizers": finalizers}});
    unless_overtaken(api.patch(&store.name_any(), &merging(), &Patch::Merge(patch)).await)
}

/// Stops the agents while their catalog still runs, so that the requests under way can finish.
/// Kubernetes then removes the rest, but for a disk store's claims, which go only if the spec says so.
async fn shut_down(store: &ElasticStore, shared: &Shared) -> anyhow::Result<Action> {
    let names = Names::of(store);
    let sets = Api::<StatefulSet>::namespaced(shared.client.clone(), &names.namespace);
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
        let since = store.metadata.deletion_timestamp.as_ref().map_or(0, |time| time.0.as_second());
        if jiff::Timestamp::now().as_second() - since < SHUTDOWN_PATIENCE {
            return Ok(Action::requeue(Duration::from_secs(2)));
        }
    }
    let keeps_claims = is_orphaning || store.spec.deletion_policy == DeletionPolicy::Retain;
    if !keeps_claims {
        let claims = Api::<PersistentVolumeClaim>::namespaced(shared.client.clone(), &names.namespace);
        for component in [STORAGE, CATALOG] {
            let found = claims.list(&ListParams::default().labels(&names.selector_of(component))).await?;
            // The store came from a cache, and these may be the claims of one that was applied after it went.
            let stores = Api::<ElasticStore>::namespaced(shared.client.clone(), &names.namespace);
            if stores.get_opt(&names.name).await?.is_none_or(|now| now.resource_version() != store.resource_version()) {
                return Ok(Action::requeue(Duration::from_secs(2)));
            }
            for claim in found {
                anyhow::ensure!(observation::delete_claim(&claims, &claim).await?, "a claim changed as it was deleted");
            }
        }
    }
    let others = store.finalizers().iter().filter(|finalizer| *finalizer != FINALIZER).cloned().collect();
    if set_finalizers(store, shared, others).await? && keeps_claims && store.spec.storage.medium == Medium::Disk {
        let text = format!(
            "apply the store again to get its data back, or delete the claims labelled app.kubernetes.io/instance={}",
            names.name
        );
        record(&shared.recorder, store, Event::normal(EventReason::ClaimsKept, text)).await;
    }
    Ok(Action::await_change())
}
