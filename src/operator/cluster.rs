//! Kubernetes as a store's platform.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use async_trait::async_trait;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{self as core, Node, PersistentVolumeClaim, Secret};
use kube::api::{DeleteParams, ListParams, ObjectMeta, Patch, PatchParams, Preconditions};
use kube::runtime::events::{self, EventType, Recorder};
use kube::{Api, Client, Resource, ResourceExt};
use serde_json::json;
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::children::{Children, MANAGER};
use super::platform::NeedsPerson;
use super::workloads::{self, Names, ordinal};
use super::{Claim, ElasticStore, Event, Images, Observed, Platform, Pod, Status, secrets};
use crate::agent::Tls;
use crate::catalog::{Catalog, Etcd};
use crate::plan::Id;
use crate::rescale::gate::Pass;

/// How long an owned object that was changed or deleted by hand may stay so.
const RESTORE_EVERY: Duration = Duration::from_secs(25);
const DEFRAGMENT_EVERY: Duration = Duration::from_secs(600);

pub struct Cluster {
    client: Client,
    images: Images,
    recorder: Recorder,
    wake: Arc<Notify>,
    /// These three are as last observed.
    store: ElasticStore,
    set: ObjectMeta,
    claims: BTreeMap<u32, PersistentVolumeClaim>,
    children: Children,
    restored: Option<Instant>,
    zones: HashMap<String, Option<String>>,
    defragmenter: Option<AbortOnDropHandle<()>>,
}

impl Cluster {
    pub fn new(client: Client, images: Images, recorder: Recorder, wake: Arc<Notify>, store: ElasticStore) -> Self {
        let (set, claims, children, zones) = Default::default();
        Self { client, images, recorder, wake, store, set, claims, children, restored: None, zones, defragmenter: None }
    }

    fn api<K: Resource<Scope = k8s_openapi::NamespaceResourceScope, DynamicType = ()>>(&self) -> Api<K> {
        Api::namespaced(self.client.clone(), &self.store.namespace().unwrap_or_default())
    }

    async fn restore(&mut self, wanted: &super::Wanted) -> anyhow::Result<()> {
        let names = Names::of(&self.store);
        secrets::ensure(&self.api::<Secret>(), &names).await?;
        for object in workloads::all(&names, wanted, &self.images) {
            self.children.apply(&self.client, &names, object).await?;
        }
        self.zones.clear();
        self.restored = Some(Instant::now());
        Ok(())
    }

    async fn pod(&mut self, pod: &core::Pod) -> anyhow::Result<Pod> {
        let (node, status) =
            (pod.spec.as_ref().and_then(|spec| spec.node_name.as_ref()), pod.status.clone().unwrap_or_default());
        if let Some(node) = node.filter(|node| !self.zones.contains_key(*node)) {
            let found = Api::<Node>::all(self.client.clone()).get_metadata_opt(node).await?;
            self.zones
                .insert(node.clone(), found.and_then(|node| node.labels().get("topology.kubernetes.io/zone").cloned()));
        }
        let condition = |name: &str| status.conditions.iter().flatten().find(|condition| condition.type_ == name);
        let waiting = status.container_statuses.iter().flatten().find_map(|container| {
            let waiting = container.state.as_ref()?.waiting.as_ref()?;
            let last_words = container
                .last_state
                .as_ref()
                .and_then(|state| state.terminated.as_ref()?.message.as_ref()?.lines().last());
            last_words.map(String::from).or(waiting.message.clone()).or(waiting.reason.clone())
        });
        Ok(Pod {
            uid: pod.uid().unwrap_or_default(),
            scheduled: node.is_some(),
            ready: condition("Ready").is_some_and(|ready| ready.status == "True"),
            terminating: pod.metadata.deletion_timestamp.is_some(),
            zone: node.and_then(|node| self.zones.get(node)?.clone()),
            problem: waiting
                .or_else(|| condition("PodScheduled")?.message.clone())
                .map(|problem| problem.chars().take(400).collect()),
        })
    }

    /// Does nothing if the StatefulSet has changed since it was observed; the pilot then looks again.
    async fn resize(&mut self, pods: u32) -> anyhow::Result<bool> {
        let patch = json!({"metadata": {"uid": self.set.uid, "resourceVersion": self.set.resource_version}, "spec": {"replicas": pods}});
        unless_overtaken(
            self.api::<StatefulSet>().patch(&self.store.name_any(), &merging(), &Patch::Merge(patch)).await,
        )
    }
}

pub fn merging() -> PatchParams {
    PatchParams { field_manager: Some(MANAGER.into()), ..PatchParams::default() }
}

/// False if the object has changed or gone.
pub fn unless_overtaken<T>(result: kube::Result<T>) -> anyhow::Result<bool> {
    match result {
        Err(kube::Error::Api(status)) if [404, 409].contains(&status.code) => Ok(false),
        other => Ok(other.map(|_| true)?),
    }
}

#[async_trait]
impl Platform for Cluster {
    async fn observe(&mut self) -> anyhow::Result<Observed> {
        let name = self.store.name_any();
        let store = self.api::<ElasticStore>().get(&name).await?;
        ensure!(
            store.uid() == self.store.uid() && store.metadata.deletion_timestamp.is_none(),
            "the store is being deleted"
        );
        let before = std::mem::replace(&mut self.store, store).spec;
        let wanted = self.store.spec.wanted().map_err(|invalid| NeedsPerson(invalid.to_string()))?;
        if before.pod != self.store.spec.pod || self.restored.is_none_or(|restored| restored.elapsed() > RESTORE_EVERY)
        {
            self.restored = None;
            self.restore(&wanted).await?;
        }

        let selected = ListParams::default().labels(&Names::of(&self.store).selector());
        let claims = self.api::<PersistentVolumeClaim>().list(&selected).await?.into_iter();
        self.claims =
            claims.filter_map(|claim| Some((ordinal(&claim.metadata, &format!("data-{name}-"))?, claim))).collect();
        let mut pods = BTreeMap::new();
        for pod in self.api::<core::Pod>().list(&selected).await? {
            if let Some(ordinal) = ordinal(&pod.metadata, &format!("{name}-")) {
                pods.insert(ordinal, self.pod(&pod).await?);
            }
        }
        let set = self.api::<StatefulSet>().get(&name).await.inspect_err(|_| self.restored = None)?;
        self.set = set.metadata;
        let claim = |claim: &PersistentVolumeClaim| Claim {
            uid: claim.uid().unwrap_or_default(),
            bound: claim
                .spec
                .as_ref()
                .is_some_and(|spec| spec.volume_name.as_ref().is_some_and(|volume| !volume.is_empty())),
            terminating: claim.metadata.deletion_timestamp.is_some(),
        };
        let size = set.spec.and_then(|spec| spec.replicas).unwrap_or(0).max(0) as u32;
        Ok(Observed {
            wanted,
            size,
            pods,
            claims: self.claims.iter().map(|(ordinal, found)| (*ordinal, claim(found))).collect(),
        })
    }

    async fn connect(&mut self) -> anyhow::Result<(Catalog, Tls)> {
        let (names, api) = (Names::of(&self.store), self.api::<Secret>());
        let etcd = Etcd::new(
            &names.etcd_endpoints(),
            &names.etcd_root(),
            &secrets::credentials(&api, &names.etcd_client_secret()).await?,
        )?;
        let (etcd, tls) = (Arc::new(etcd), Tls::new(&secrets::credentials(&api, &names.with("tls")).await?)?);
        let ours = self.store.spec.catalog.external.is_none().then(|| etcd.clone());
        self.defragmenter = ours.map(|etcd| {
            AbortOnDropHandle::new(tokio::spawn(async move {
                loop {
                    tokio::time::sleep(DEFRAGMENT_EVERY).await;
                    if let Err(error) = etcd.defragment_one().await {
                        tracing::warn!(%error, "could not defragment the catalog");
                    }
                }
            }))
        });
        Ok((Catalog::new(etcd), tls))
    }

    async fn take_over(&mut self) -> anyhow::Result<()> {
        let term: Id = Id::random();
        let patch = Patch::Merge(json!({"metadata": {"annotations": {"elasticstore.dev/leader-term": term}}}));
        Ok(self.api::<StatefulSet>().patch(&self.store.name_any(), &merging(), &patch).await.map(drop)?)
    }

    async fn grow(&mut self, pods: u32) -> anyhow::Result<()> {
        self.resize(pods).await.map(drop)
    }

    async fn shrink(&mut self, pass: Pass) -> anyhow::Result<bool> {
        self.resize(pass.pods()).await
    }

    async fn delete_claim(&mut self, ordinal: u32) -> anyhow::Result<()> {
        let claim = self.claims.get(&ordinal).context("the claim was not observed")?;
        let params = DeleteParams::default()
            .preconditions(Preconditions { uid: claim.uid(), resource_version: claim.resource_version() });
        unless_overtaken(self.api::<PersistentVolumeClaim>().delete(&claim.name_any(), &params).await).map(drop)
    }

    async fn publish(&mut self, status: Status) -> anyhow::Result<()> {
        let (store, before) = (&self.store, self.store.status.clone().unwrap_or_default());
        let status = Status { selector: Names::of(store).selector(), ..status }
            .following(&before, store.metadata.generation.unwrap_or(0));
        if status != before {
            let patch = json!({"apiVersion": store.api_version, "kind": store.kind, "metadata": {"uid": store.uid()}, "status": status});
            let params = PatchParams::apply(MANAGER).force();
            unless_overtaken(
                self.api::<ElasticStore>().patch_status(&store.name_any(), &params, &Patch::Apply(patch)).await,
            )?;
            self.store.status = Some(status);
        }
        Ok(())
    }

    async fn record(&mut self, event: Event) {
        record(&self.recorder, &self.store, event).await;
    }

    async fn changed(&mut self) {
        self.wake.notified().await;
    }
}

pub async fn record(recorder: &Recorder, store: &ElasticStore, Event { reason, is_warning, mut text }: Event) {
    text.truncate(text.floor_char_boundary(1024));
    let type_ = if is_warning { EventType::Warning } else { EventType::Normal };
    // Events with the same action and reason would be merged, and all but the first text lost.
    let action = format!("{reason}-{}", Id::<'-'>::random());
    let event = events::Event { type_, reason: reason.into(), note: Some(text), action, secondary: None };
    if let Err(error) = recorder.publish(&event, &store.object_ref(&())).await {
        tracing::warn!(%error, "could not record an event");
    }
}
