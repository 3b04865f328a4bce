//! A store of our own on a cluster. Every change to it is conditional on its UID.

use std::fmt;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};
use kube::api::{DeleteParams, ListParams, ObjectMeta, Patch, PatchParams, PostParams, Preconditions};
use kube::{Api, Client, Resource, ResourceExt};
use serde_json::json;
use tokio::time::{sleep, timeout};

use crate::api::{ElasticStore, Spec};
use crate::client::{Target, plain, target, within};
use crate::host::Id;
use crate::local::StoreState;

/// Its value is the name in the user's spec.
const LABEL: &str = "elasticstore.dev/bench";
const CALL_PATIENCE: Duration = Duration::from_secs(30);
/// Longer than the operator waits for the pods of a deleted store.
const REMOVAL_PATIENCE: Duration = Duration::from_secs(300);
const PAUSE: Duration = Duration::from_millis(500);

#[derive(PartialEq)]
enum Made {
    No,
    /// The request went out, and no answer came.
    Perhaps,
    As(String),
}

pub struct ClusterStore {
    client: Client,
    wanted: ElasticStore,
    made: Made,
}

impl fmt::Display for ClusterStore {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "the store {} in the namespace {}", self.name(), self.client.default_namespace())
    }
}

async fn call<T>(request: impl Future<Output = kube::Result<T>>) -> anyhow::Result<T> {
    within(CALL_PATIENCE, "the cluster", async { request.await.map_err(plain) }).await
}

fn only(uid: Option<String>) -> DeleteParams {
    DeleteParams::background().preconditions(Preconditions { uid, resource_version: None })
}

impl ClusterStore {
    /// None of the given metadata is kept: by its labels a deployment tool could take the store for its own.
    pub fn new(client: Client, given: &ElasticStore, spec: Spec) -> Self {
        let name = format!("bench-{}", Id::<'-'>::random());
        let labels = [(LABEL.into(), given.name_any())];
        let metadata = ObjectMeta { name: Some(name), labels: Some(labels.into()), ..ObjectMeta::default() };
        Self { client, wanted: ElasticStore { metadata, spec, status: None }, made: Made::No }
    }

    fn name(&self) -> String {
        self.wanted.name_any()
    }

    fn api<K: Resource<Scope = k8s_openapi::NamespaceResourceScope, DynamicType = ()>>(&self) -> Api<K> {
        Api::default_namespaced(self.client.clone())
    }

    fn uid(&self) -> Option<String> {
        if let Made::As(uid) = &self.made { Some(uid.clone()) } else { None }
    }

    fn selector(&self) -> String {
        format!("app.kubernetes.io/name=elasticstore,app.kubernetes.io/instance={}", self.name())
    }

    pub fn target(&self) -> Target {
        Target::Cluster { client: self.client.clone(), name: self.name() }
    }

    pub async fn create(&mut self) -> anyhow::Result<()> {
        let stores = self.api::<ElasticStore>();
        // So that a cluster out of reach leaves no doubt about what was made.
        call(stores.list_metadata(&ListParams::default().limit(1)))
            .await
            .context("cannot list ElasticStores; install the operator, or use --local")?;
        self.made = Made::Perhaps;
        let creating = async {
            let created = stores.create(&PostParams::default(), &self.wanted).await;
            // The client repeats a request that timed out, so a conflict may be with our own first try.
            if matches!(&created, Err(kube::Error::Api(status)) if status.code < 500 && status.code != 409) {
                self.made = Made::No;
            }
            created
        };
        let created = call(creating).await.context("cannot create the store")?;
        self.made = Made::As(created.uid().context("the cluster gave the store no UID")?);
        ensure!(
            created.spec.rescale == self.wanted.spec.rescale,
            "the cluster dropped a part of spec.rescale; upgrade the operator and its CustomResourceDefinition"
        );
        Ok(())
    }

    pub async fn state(&self) -> anyhow::Result<StoreState> {
        let found = call(self.api::<ElasticStore>().get_opt(&self.name())).await?;
        let ours = found.filter(|store| store.uid() == self.uid() && store.metadata.deletion_timestamp.is_none());
        ours.map(target::state).context("someone else has deleted the store")
    }

    pub async fn scale(&self, replicas: u32) -> anyhow::Result<()> {
        let patch = Patch::Merge(json!({"metadata": {"uid": self.uid()}, "spec": {"replicas": replicas}}));
        call(self.api::<ElasticStore>().patch(&self.name(), &PatchParams::default(), &patch)).await.map(drop)
    }

    /// Returns once the store, its pods and its claims are gone. `impatient` ends the wait, but not the first try.
    pub async fn remove(mut self, impatient: impl Future<Output = ()>) -> anyhow::Result<()> {
        let mut last = self.clear().await;
        let keep_at_it = async {
            while !matches!(last, Ok(None)) {
                sleep(PAUSE).await;
                last = self.clear().await;
            }
        };
        tokio::select! {
            biased;
            _ = timeout(REMOVAL_PATIENCE, keep_at_it) => {}
            () = impatient => {}
        }
        let why = match last {
            Ok(None) => return Ok(()),
            Ok(Some(left)) => format!("{left} still there"),
            Err(error) => format!("{error:#}"),
        };
        let name = self.name();
        let namespace = self.client.default_namespace();
        let selector = self.selector();
        Err(anyhow!(
            "the clean-up did not end: {why}. To finish it by hand:\n  \
             kubectl -n {namespace} delete elasticstore {name} --ignore-not-found\n  \
             kubectl -n {namespace} delete pvc -l {selector}"
        ))
    }

    /// Deletes what is next in line, and says what is left.
    async fn clear(&mut self) -> anyhow::Result<Option<&'static str>> {
        if self.made == Made::No {
            return Ok(None);
        }
        let stores = self.api::<ElasticStore>();
        let name = self.name();
        if let Some(store) = call(stores.get_opt(&name)).await? {
            // Nobody else can have guessed the name.
            if self.made == Made::Perhaps {
                self.made = Made::As(store.uid().context("the store has no UID")?);
            }
            // Someone has put another in its place, and the claims of that name are now theirs.
            if store.uid() != self.uid() {
                return Ok(None);
            }
            if store.metadata.deletion_timestamp.is_none() {
                call(stores.delete_opt(&name, &only(self.uid()))).await?;
            }
            return Ok(Some("the store is"));
        }
        let ours = ListParams::default().labels(&self.selector());
        if !call(self.api::<StatefulSet>().list(&ours)).await?.items.is_empty()
            || !call(self.api::<Pod>().list(&ours)).await?.items.is_empty()
        {
            return Ok(Some("its pods are"));
        }
        // The operator deletes the claims, but a StatefulSet that was just starting may have made one since.
        let claims = self.api::<PersistentVolumeClaim>();
        let left = call(claims.list(&ours)).await?.items;
        for claim in left.iter().filter(|claim| claim.metadata.deletion_timestamp.is_none()) {
            call(claims.delete_opt(&claim.name_any(), &only(claim.uid()))).await?;
        }
        Ok((!left.is_empty()).then_some("its claims are"))
    }
}
