//! Kubernetes as a store's platform.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use async_trait::async_trait;
use futures::future::OptionFuture;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1 as core;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Secret};
use kube::api::{ListParams, ObjectMeta, Patch, PatchParams};
use kube::runtime::events::Recorder;
use kube::{Api, Client, Resource, ResourceExt};
use serde_json::json;
use tokio::sync::{Notify, watch};
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::etcd_maintenance::EtcdMaintenance;
use super::nodes::Nodes;
use super::owned::{OwnedResources, check_owner};
use super::requests::{MANAGER, merging, record, unless_overtaken};
use super::resources::{self, Images, Names, ordinal};
use super::rotation::{self, Certificates, Stage};
use super::{observation, secrets};
use crate::api::{DesiredState, ElasticStore, Event, EventReason, RELEASED, Status};
use crate::host::{Id, now_millis, spawn_essential};
use crate::reconcile::{Deletion, NeedsPerson, Observed, Platform};
use crate::rescale::RemovalPermit;
use crate::store::catalog::Catalog;
use crate::store::kv::Etcd;
use crate::store::net::{Credentials, Tls};
use crate::store::rpc::{Tcp, Transport};

/// How long an owned object that was changed or deleted by hand may stay so.
const RESTORE_EVERY: Duration = Duration::from_secs(25);
const AFTER_REFUSAL: Duration = Duration::from_secs(3);
const ROTATE_EVERY: Duration = Duration::from_secs(3);
/// The seconds that a drain gets to evict a released pod. `kubectl drain` tries every five.
const EVICTION_PATIENCE: u64 = 20;

pub struct KubernetesPlatform {
    client: Client,
    images: Images,
    recorder: Recorder,
    wake: Arc<Notify>,
    nodes: Nodes,
    /// These four are as last observed.
    store: ElasticStore,
    set: ObjectMeta,
    claims: BTreeMap<u32, PersistentVolumeClaim>,
    pods: BTreeMap<u32, core::Pod>,
    owned: OwnedResources,
    /// `None` unless the last observation found a valid spec.
    wanted: Option<DesiredState>,
    /// When the owned objects are next applied. `None` is at once.
    restore_at: Option<Instant>,
    latest: watch::Sender<ElasticStore>,
    maintenance: Option<AbortOnDropHandle<()>>,
    link: Option<Link>,
}

/// How the store's catalog and agents are reached.
struct Link {
    etcd: Arc<Etcd>,
    etcd_credentials: Credentials,
    tls: Tls,
}

impl KubernetesPlatform {
    pub fn new(
        client: Client,
        images: Images,
        recorder: Recorder,
        nodes: Nodes,
        wake: Arc<Notify>,
        store: ElasticStore,
    ) -> Self {
        let (set, claims, pods, owned) = Default::default();
        let latest = watch::Sender::new(store.clone());
        Self {
            client,
            images,
            recorder,
            nodes,
            wake,
            store,
            set,
            claims,
            pods,
            owned,
            wanted: None,
            restore_at: None,
            latest,
            maintenance: None,
            link: None,
        }
    }

    fn api<K: Resource<Scope = k8s_openapi::NamespaceResourceScope, DynamicType = ()>>(&self) -> Api<K> {
        Api::namespaced(self.client.clone(), &self.store.namespace().unwrap_or_default())
    }

    async fn restore(&mut self, wanted: &DesiredState) -> anyhow::Result<()> {
        let names = Names::of(&self.store);
        let api = self.api::<Secret>();
        let due = Instant::now();
        let certificates = secrets::ensure(&api, &names).await?;
        for object in resources::all(&names, wanted, &self.images, &certificates.etcd_digest()) {
            self.owned.apply(&self.client, &names, object).await?;
        }
        let mut pause = RESTORE_EVERY;
        if let Some(link) = &mut self.link {
            let credentials = secrets::credentials(&api, &names.etcd_client_secret()).await?;
            if credentials != link.etcd_credentials {
                link.etcd.rekey(&credentials)?;
                link.etcd_credentials = credentials;
            }
            link.tls.rekey(&certificates.leaves[0].credentials)?;
            if self.rotate(&certificates).await? {
                pause = ROTATE_EVERY;
            }
        }
        self.restore_at = Some(due + pause);
        Ok(())
    }

    /// Takes the next stage of a rotation if its time has come. Returns whether one is under way.
    async fn rotate(&self, certificates: &Certificates) -> anyhow::Result<bool> {
        let (Some(link), Some((stage, leaves))) = (&self.link, certificates.next(now_millis())) else {
            return Ok(false);
        };
        let etcd = self.api::<StatefulSet>().get_opt(&Names::of(&self.store).with("etcd")).await?;
        let etcd_follows =
            self.store.spec.catalog.external.is_some() || etcd.is_some_and(|set| certificates.etcd_follows(&set));
        if stage == Stage::Trust
            || (etcd_follows && certificates.agents_follow(&Catalog::new(link.etcd.clone()), &link.tls).await?)
        {
            rotation::write(&self.api(), &leaves).await?;
            let event = Event::normal(EventReason::CertificatesRotating, stage.describe().into());
            record(&self.recorder, &self.store, event).await;
        }
        Ok(true)
    }

    async fn hpa(&self) -> anyhow::Result<Option<String>> {
        Ok(observation::hpa(&self.api(), &self.store.name_any()).await?)
    }

    /// Does nothing if the StatefulSet has changed since it was observed; the reconciler then looks again.
    async fn resize(&mut self, pods: u32) -> anyhow::Result<bool> {
        let patch = json!({"metadata": {"uid": self.set.uid, "resourceVersion": self.set.resource_version}, "spec": {"replicas": pods}});
        let resized = self.api::<StatefulSet>().patch(&self.store.name_any(), &merging(), &Patch::Merge(patch)).await;
        unless_overtaken(resized.inspect(|set| self.owned.follow(&self.set, &set.metadata)))
    }
}

fn by_ordinal<K: Resource>(objects: Vec<K>, prefix: &str) -> BTreeMap<u32, K> {
    objects.into_iter().filter_map(|object| Some((ordinal(object.meta(), prefix)?, object))).collect()
}

#[async_trait]
impl Platform for KubernetesPlatform {
    async fn observe(&mut self) -> anyhow::Result<Observed> {
        self.wanted = None;
        let name = self.store.name_any();
        // Each round trip waits behind moving blocks and delays a release, so there are only two.
        // The gate needs claims to be read before pods.
        let selected = ListParams::default().labels(&Names::of(&self.store).selector());
        let stores = self.api::<ElasticStore>();
        let claims = self.api::<PersistentVolumeClaim>();
        let (store, claims) = tokio::try_join!(stores.get(&name), claims.list(&selected))?;
        ensure!(
            store.uid() == self.store.uid() && store.metadata.deletion_timestamp.is_none(),
            "the store is being deleted"
        );
        let before = std::mem::replace(&mut self.store, store).spec;
        self.latest.send_replace(self.store.clone());
        let wanted = self.store.spec.wanted().map_err(|invalid| NeedsPerson(invalid.to_string()))?;
        let spec = &self.store.spec;
        if (&before.pod, &before.storage, before.paused) != (&spec.pod, &spec.storage, spec.paused) {
            self.restore_at = None;
        }
        self.wanted = Some(wanted.clone());

        let asks_for_hpa = |size: u32| wanted.pods < size || wanted.autoscaling.is_some();
        let likely_hpa = OptionFuture::from(asks_for_hpa(self.pods.len() as u32).then(|| self.hpa()));
        let pods = self.api::<core::Pod>();
        let sets = self.api::<StatefulSet>();
        let (pods, set, likely_hpa) = tokio::join!(pods.list(&selected), sets.get_opt(&name), likely_hpa);
        self.claims = by_ordinal(claims.items, &format!("data-{name}-"));
        self.pods = by_ordinal(pods?.items, &format!("{name}-"));
        let Some(set) = set? else {
            self.restore_at = None;
            ensure!(
                !wanted.paused,
                NeedsPerson("the store has no StatefulSet, and gets none while spec.paused is set".into())
            );
            anyhow::bail!("the StatefulSet is missing");
        };
        check_owner(&Names::of(&self.store), "StatefulSet", &set.metadata)?;
        let pod =
            |(ordinal, pod): (&u32, _)| (*ordinal, observation::pod(pod, &self.nodes, observation::revision(&set)));
        let claim = |(ordinal, claim): (&u32, _)| (*ordinal, observation::claim(claim, &set));
        let pods = self.pods.iter().map(pod).collect();
        let claims = self.claims.iter().map(claim).collect();
        let size = set.spec.and_then(|spec| spec.replicas).unwrap_or(0).max(0) as u32;
        self.set = set.metadata;
        let hpa = match likely_hpa {
            _ if !asks_for_hpa(size) => None,
            Some(hpa) => hpa?,
            None => self.hpa().await?,
        };
        Ok(Observed { wanted, size, pods, claims, hpa, balance: self.store.balance_request() })
    }

    async fn maintain(&mut self) -> Option<anyhow::Result<()>> {
        let is_due = self.restore_at.is_none_or(|due| Instant::now() >= due);
        let wanted = self.wanted.clone().filter(|wanted| is_due && !wanted.paused)?;
        let outcome = self.restore(&wanted).await;
        if outcome.is_err() {
            self.restore_at = Some(Instant::now() + AFTER_REFUSAL);
        }
        Some(outcome)
    }

    async fn connect(&mut self) -> anyhow::Result<(Catalog, Arc<dyn Transport>)> {
        let names = Names::of(&self.store);
        let api = self.api::<Secret>();
        let etcd_credentials = secrets::credentials(&api, &names.etcd_client_secret()).await?;
        let etcd = Etcd::new(&names.etcd_endpoints(), &names.etcd_root(), &etcd_credentials)?;
        let etcd = Arc::new(etcd);
        let tls = Tls::new(&secrets::credentials(&api, &names.with("tls")).await?)?;
        let client = self.client.clone();
        let recorder = self.recorder.clone();
        let nodes = self.nodes.clone();
        let maintenance =
            EtcdMaintenance { client, recorder, nodes, etcd: etcd.clone(), store: self.latest.subscribe() };
        let is_ours = self.store.spec.catalog.external.is_none();
        self.maintenance =
            is_ours.then(|| AbortOnDropHandle::new(spawn_essential("etcd maintenance", maintenance.run())));
        self.link = Some(Link { etcd: etcd.clone(), etcd_credentials, tls: tls.clone() });
        Ok((Catalog::new(etcd), Tcp::start(tls)))
    }

    async fn take_over(&mut self) -> anyhow::Result<()> {
        let term: Id = Id::random();
        let patch = Patch::Merge(json!({"metadata": {"annotations": {"elasticstore.dev/leader-term": term}}}));
        Ok(self.api::<StatefulSet>().patch(&self.store.name_any(), &merging(), &patch).await.map(drop)?)
    }

    async fn grow(&mut self, pods: u32) -> anyhow::Result<()> {
        self.resize(pods).await.map(drop)
    }

    async fn shrink(&mut self, permit: RemovalPermit) -> anyhow::Result<bool> {
        self.resize(permit.pods()).await
    }

    async fn delete_claim(&mut self, ordinal: u32) -> anyhow::Result<()> {
        let claim = self.claims.get(&ordinal).context("the claim was not observed")?;
        observation::delete_claim(&self.api(), claim).await.map(drop)
    }

    async fn delete_pod(&mut self, ordinal: u32, why: Deletion) -> anyhow::Result<bool> {
        let pod = self.pods.get(&ordinal).context("the pod was not observed")?;
        // Claims are read before pods. If this one has gone in between, the pod may be a successor on a new claim.
        if let Some(claim) = self.claims.get(&ordinal).filter(|claim| claim.metadata.deletion_timestamp.is_some())
            && !observation::still_exists(&self.api(), claim).await?
        {
            return Ok(false);
        }
        let node = observation::pod(pod, &self.nodes, None).node;
        let now = jiff::Timestamp::now().as_second();
        // A drain evicts by name, so it would go on to the pod's successor if it did not get this one.
        if why == Deletion::Released && node.is_leaving && pod.metadata.deletion_timestamp.is_none() {
            match pod.labels().get(RELEASED).map(|since| since.parse::<i64>().unwrap_or(0)) {
                Some(since) if now.abs_diff(since) > EVICTION_PATIENCE => {}
                Some(_) => return Ok(false),
                None => {
                    let patch =
                        Patch::Merge(json!({"metadata": {"uid": pod.uid(), "labels": {RELEASED: now.to_string()}}}));
                    unless_overtaken(self.api::<core::Pod>().patch(&pod.name_any(), &merging(), &patch).await)?;
                    return Ok(false);
                }
            }
        }
        observation::delete_pod(&self.api(), pod, why == Deletion::Released && node.is_down).await
    }

    async fn ask_for(&mut self, pods: u32) -> anyhow::Result<bool> {
        let patch = json!({"metadata": {"resourceVersion": self.store.resource_version()}, "spec": {"replicas": pods}});
        unless_overtaken(
            self.api::<ElasticStore>().patch(&self.store.name_any(), &merging(), &Patch::Merge(patch)).await,
        )
    }

    async fn publish(&mut self, status: Status) -> anyhow::Result<()> {
        let store = &self.store;
        let before = self.store.status.clone().unwrap_or_default();
        let status = Status { selector: Names::of(store).selector(), ..status }
            .following(&before, store.metadata.generation.unwrap_or(0));
        if status != before {
            let patch = json!({"apiVersion": ElasticStore::api_version(&()), "kind": ElasticStore::kind(&()), "metadata": {"uid": store.uid()}, "status": status});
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
        let due = self.restore_at.unwrap_or_else(Instant::now);
        tokio::select! {
            () = self.wake.notified() => {}
            Ok(()) = self.nodes.changed() => {}
            () = tokio::time::sleep_until(due), if due > Instant::now() => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::operator::fake_api::FakeApi;

    #[tokio::test]
    async fn a_pod_is_spared_if_its_claim_has_got_a_successor_since_it_was_read() {
        let pod = json!({"metadata": {"name": "store-5", "uid": "successor"}});
        let api = FakeApi::with_only(pod.clone()).await;
        let spec = json!({"replicas": 6, "storage": {"size": "1Gi"}});
        let store = serde_json::from_value(json!({"metadata": {"name": "store", "namespace": "team"}, "spec": spec}));
        let images = Images { agent: String::new(), etcd: String::new() };
        let recorder = Recorder::new(api.client.clone(), "test".into());
        let nodes = watch::channel(None).1;
        let mut platform = KubernetesPlatform::new(api.client, images, recorder, nodes, Arc::default(), store.unwrap());
        platform.pods.insert(5, serde_json::from_value(pod).unwrap());
        for (uid, deleted) in [("stale", 0), ("successor", 1)] {
            let metadata = json!({"name": "data-store-5", "uid": uid, "deletionTimestamp": "2026-01-01T00:00:00Z"});
            platform.claims.insert(5, serde_json::from_value(json!({"metadata": metadata})).unwrap());
            platform.delete_pod(5, Deletion::Released).await.unwrap();
            assert_eq!(api.deleted.lock().len(), deleted, "with the claim {uid}");
        }
    }
}
