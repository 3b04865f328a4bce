//! Kubernetes as a store's platform.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use async_trait::async_trait;
use futures::future::OptionFuture;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1 as core;
use kube::api::{Patch, PatchParams};
use kube::{Api, Resource, ResourceExt};
use serde_json::json;
use tokio::sync::{Notify, watch};
use tokio::time::Instant;

use super::catalog_link::{has_etcd, own_etcd_exists, runs_etcd};
use super::catalog_move::CatalogMove;
use super::cluster::Cluster;
use super::etcd_growth::EtcdGrowth;
use super::evictions::{StoreName, close_budget};
use super::link::Link;
use super::owned::{OwnedResources, check_owner};
use super::postgres::{self, PostgresAccess};
use super::requests::{APPLY_CRDS, MANAGER, merging, record, unless_overtaken};
use super::resources::{self, Names, Setup};
use super::warnings::Warnings;
use super::workloads::{Component, Workloads};
use super::{observation, s3_secrets, secrets};
use crate::api::{DesiredState, ElasticStore, Event, EventReason, RELEASED, Spec, Status};
use crate::host::Id;
use crate::model::Size;
use crate::reconcile::{Deletion, NeedsPerson, Observed, Platform};
use crate::rescale::RemovalPermit;
use crate::store::catalog::Catalog;
use crate::store::rpc::Transport;

/// How long an owned object that was changed or deleted by hand may stay so.
const RESTORE_EVERY: Duration = Duration::from_secs(25);
const AFTER_REFUSAL: Duration = Duration::from_secs(3);
/// While certificates are rotated, or etcd grows.
const ADVANCE_EVERY: Duration = Duration::from_secs(3);
/// How often to try whether an outdated CRD has been upgraded.
const RETRY_BUCKETS_EVERY: Duration = Duration::from_secs(300);
/// The seconds that a drain gets to evict a released pod. `kubectl drain` tries every five.
const EVICTION_PATIENCE: u64 = 20;

pub struct KubernetesPlatform {
    cluster: Cluster,
    wake: Arc<Notify>,
    /// These two are as last observed.
    store: ElasticStore,
    workloads: Workloads,
    /// The last `spec.replicas` that was seen.
    asked: Option<u32>,
    warnings: Warnings,
    skipped_keys: Option<String>,
    postgres: PostgresAccess,
    catalog_move: CatalogMove,
    etcd_growth: EtcdGrowth,
    owned: OwnedResources,
    is_budget_closed: bool,
    /// `None` unless the last observation found a valid spec.
    wanted: Option<DesiredState>,
    /// When the owned objects are next applied, and what they were last made from. `None` is at once.
    restored: Option<(Instant, Basis)>,
    latest: watch::Sender<ElasticStore>,
    link: Option<Link>,
    /// When the CRD was last found to be of a release whose status had no buckets.
    lacked_buckets: Option<Instant>,
}

/// What the owned objects must follow at once.
#[derive(PartialEq)]
struct Basis {
    /// With `replicas` set to 0 unless it is missing, since no object depends on its value.
    spec: Spec,
    hears_evictions: bool,
    has_stopped: bool,
    has_set: bool,
    has_etcd: bool,
    to_expand: Vec<u32>,
}

impl KubernetesPlatform {
    pub fn new(cluster: Cluster, wake: Arc<Notify>, store: ElasticStore) -> Self {
        Self {
            cluster,
            wake,
            latest: watch::Sender::new(store.clone()),
            asked: store.spec.replicas.or(store.status.as_ref().and_then(|status| status.asked_replicas)),
            store,
            workloads: Workloads::default(),
            warnings: Warnings::default(),
            skipped_keys: None,
            postgres: PostgresAccess::default(),
            catalog_move: CatalogMove::default(),
            etcd_growth: EtcdGrowth::default(),
            owned: OwnedResources::default(),
            is_budget_closed: false,
            wanted: None,
            restored: None,
            link: None,
            lacked_buckets: None,
        }
    }

    fn api<K: Resource<Scope = k8s_openapi::NamespaceResourceScope, DynamicType = ()>>(&self) -> Api<K> {
        Api::namespaced(self.cluster.client.clone(), &self.store.namespace().unwrap_or_default())
    }

    fn store_name(&self) -> StoreName {
        (self.store.namespace().unwrap_or_default(), self.store.name_any())
    }

    fn hears_evictions(&self) -> bool {
        self.cluster.heard.borrow().contains(&self.store_name())
    }

    /// The spec with the store's present size, if it has lost its own.
    fn sized_spec(&self) -> Spec {
        let spec = &self.store.spec;
        let Workloads { set, storage, .. } = &self.workloads;
        // A store that is applied again has only its claims.
        let on_claims = storage.claims.keys().next_back().map_or(0, |last| last + 1);
        let there = [set.as_ref().map_or(0, observation::size), on_claims].into_iter().find(|&pods| pods > 0);
        let kept = self.asked.or(there).map(|pods| if pods == 0 { 0 } else { pods.max(spec.replication_factor) });
        Spec { replicas: spec.replicas.or(kept), ..spec.clone() }
    }

    fn basis(&self, wanted: &DesiredState) -> Basis {
        Basis {
            spec: Spec { replicas: self.store.spec.replicas.map(|_| 0), ..self.store.spec.clone() },
            hears_evictions: self.hears_evictions(),
            has_stopped: self.workloads.has_stopped(wanted),
            has_set: self.workloads.set.is_some(),
            has_etcd: has_etcd(&Names::of(&self.store), &self.workloads),
            to_expand: self.workloads.to_expand.clone(),
        }
    }

    /// Returns how soon it is due again.
    async fn restore(&mut self, wanted: &DesiredState) -> anyhow::Result<Duration> {
        // The scale subresource, and so every autoscaler, fails without the field.
        if self.store.spec.replicas.is_none() {
            self.ask_for(wanted.pods).await?;
        }
        let names = Names::of(&self.store);
        let client = &self.cluster.client;
        if !own_etcd_exists(&names, &self.workloads) {
            postgres::refuse_forgotten_database(&self.api(), &names, &self.workloads).await?;
        }
        let runs_etcd = runs_etcd(&names, &self.workloads);
        let (certificates, etcd_credentials) = match secrets::ensure(&self.api(), &names, runs_etcd).await {
            Ok(certificates) => {
                let digest = certificates.etcd_digest();
                (Ok(certificates), digest)
            }
            // The certificates that were issued still work, so a wrong CA holds up only a rotation.
            Err(error) => match secrets::issued_etcd_digest(&self.api(), &names, runs_etcd).await {
                Ok(digest) => (Err(error), digest),
                Err(_) => return Err(error),
            },
        };
        let s3 = s3_secrets::ensure(client, &names).await;
        self.etcd_growth = match runs_etcd {
            true => EtcdGrowth::find(client, &names, wanted.catalog_size, &mut self.workloads).await?,
            false => EtcdGrowth::default(),
        };
        let setup = Setup {
            has_first_defaults: self.workloads.has_first_defaults(),
            hears_evictions: self.hears_evictions(),
            stops_catalog: self.workloads.has_stopped(wanted),
            runs_etcd,
            etcd_size: self.etcd_growth.size.clone(),
            etcd_credentials,
            ..Setup::new(self.cluster.defaults.clone())
        };
        self.skipped_keys = s3.as_ref().ok().cloned().flatten();
        // No pod is restarted for Secrets with which it could not serve.
        let keeps_template = s3.is_err();
        // One object that is refused holds up no other.
        let mut outcome = s3.map(drop);
        // The database of a stopped store may be stopped too.
        if !setup.stops_catalog {
            let has_etcd = has_etcd(&names, &self.workloads);
            outcome = outcome.and(self.postgres.keep(client, &names, &self.workloads, has_etcd).await);
        }
        for object in resources::all(&names, wanted, &setup) {
            if !(keeps_template && object["kind"] == "StatefulSet" && object["metadata"]["name"] == names.name) {
                outcome = outcome.and(self.owned.apply(client, &names, object).await);
            }
        }
        outcome = outcome.and(self.expand_storage_claims().await);
        outcome = outcome.and(self.expand(&self.etcd_growth.to_expand, wanted.catalog_size).await);
        self.link.take_if(|_| setup.stops_catalog);
        let is_rotating = match &mut self.link {
            Some(link) => link.follow(&self.cluster, &names, certificates).await,
            None => certificates.map(|_| false),
        };
        let is_advancing = outcome.and(is_rotating)? || self.etcd_growth.is_under_way;
        Ok(if is_advancing { ADVANCE_EVERY } else { RESTORE_EVERY })
    }

    /// A budget that allows an eviction is safe only with the webhook. So it is closed as soon as that does not cover the
    /// store, even while the store is paused or its spec or Secrets are wrong.
    async fn close_budget(&mut self) -> anyhow::Result<()> {
        self.is_budget_closed &= !self.hears_evictions();
        if !self.is_budget_closed && !self.hears_evictions() {
            close_budget(&self.cluster.client, &self.store_name()).await?;
            self.is_budget_closed = true;
        }
        Ok(())
    }

    async fn expand_storage_claims(&self) -> anyhow::Result<()> {
        let Workloads { set, storage, to_expand, .. } = &self.workloads;
        let Some((Some(size), _)) = set.as_ref().and_then(observation::claim_template).map(observation::request) else {
            return Ok(());
        };
        self.expand(&Vec::from_iter(to_expand.iter().filter_map(|ordinal| storage.claims.get(ordinal).cloned())), size)
            .await
    }

    async fn expand(&self, claims: &[core::PersistentVolumeClaim], size: Size) -> anyhow::Result<()> {
        for claim in claims {
            let name = claim.name_any();
            let requests = json!({"storage": size.0.to_string()});
            let patch =
                Patch::Merge(json!({"metadata": {"uid": claim.uid()}, "spec": {"resources": {"requests": requests}}}));
            let patched = self.api::<core::PersistentVolumeClaim>().patch(&name, &merging(), &patch).await;
            let refusal = |error| NeedsPerson(format!("cannot expand the claim {name}: {error:#}"));
            if unless_overtaken(patched).map_err(refusal)? {
                let event =
                    Event::normal(EventReason::ClaimExpanding, format!("the claim {name} is expanded to {size}"));
                record(&self.cluster.recorder, &self.store, event).await;
            }
        }
        Ok(())
    }

    /// Does nothing if the StatefulSet has changed since it was observed; the reconciler then looks again.
    async fn resize(&mut self, pods: u32) -> anyhow::Result<bool> {
        let seen = &self.workloads.set.as_ref().context("the StatefulSet was not observed")?.metadata;
        let patch = json!({"metadata": {"uid": seen.uid, "resourceVersion": seen.resource_version}, "spec": {"replicas": pods}});
        let resized = self.api::<StatefulSet>().patch(&self.store.name_any(), &merging(), &Patch::Merge(patch)).await;
        unless_overtaken(resized.inspect(|set| self.owned.follow(seen, &set.metadata)))
    }
}

#[async_trait]
impl Platform for KubernetesPlatform {
    async fn observe(&mut self) -> anyhow::Result<Observed> {
        self.wanted = None;
        let client = &self.cluster.client;
        let name = self.store.name_any();
        // Each round trip waits behind moving blocks and delays a release, so there are usually only two.
        let stores = self.api::<ElasticStore>();
        let names = Names::of(&self.store);
        let (store, ()) = tokio::try_join!(stores.get(&name), self.workloads.read_claims(client, &names))?;
        ensure!(
            store.uid() == self.store.uid() && store.metadata.deletion_timestamp.is_none(),
            "the store is being deleted"
        );
        self.asked = store.spec.replicas.or(self.asked);
        self.store = store;
        self.latest.send_replace(self.store.clone());

        let names = Names::of(&self.store);
        let spec = &self.store.spec;
        let asks_for_hpa = |size: u32| self.asked.is_some_and(|pods| pods < size) || spec.autoscaling.is_some();
        let hpas = self.api();
        let is_likely = asks_for_hpa(self.workloads.storage.pods.len() as u32);
        let likely_hpa = OptionFuture::from(is_likely.then(|| observation::hpa(&hpas, &name)));
        let (read, likely_hpa) = tokio::join!(self.workloads.read_pods(client, &names), likely_hpa);
        read?;
        let wanted = self.sized_spec().wanted().map_err(|invalid| NeedsPerson(invalid.to_string()))?;
        self.wanted = Some(wanted.clone());
        let Some(set) = &self.workloads.set else {
            ensure!(
                !wanted.paused,
                NeedsPerson("the store has no StatefulSet, and gets none while spec.paused is set".into())
            );
            anyhow::bail!("the StatefulSet is missing");
        };
        check_owner(&names, "StatefulSet", &set.metadata)?;
        let hpa = match likely_hpa {
            _ if !asks_for_hpa(observation::size(set)) => None,
            Some(hpa) => hpa?,
            None => observation::hpa(&hpas, &name).await?,
        };
        self.workloads.read_volumes(client).await?;
        let runs_etcd = runs_etcd(&names, &self.workloads);
        let mut observed = self.workloads.observed(&names, wanted, &self.cluster.nodes.borrow(), runs_etcd);
        self.warnings.explain(client, &names, &mut observed).await;
        if !has_etcd(&names, &self.workloads) {
            postgres::explain_old_images(&mut observed, &self.workloads, &self.cluster.defaults.images.agent);
        }
        observed.catalog.problem = self.postgres.problem();
        observed.catalog.risks = self.postgres.risks();
        self.catalog_move.follow(&self.cluster, &names, &self.workloads, &mut observed.catalog);
        observed.catalog.growth_delay.clone_from(&self.etcd_growth.delay);
        Ok(Observed {
            hpa,
            hears_evictions: self.hears_evictions(),
            skipped_keys: self.skipped_keys.clone(),
            ..observed
        })
    }

    async fn maintain(&mut self) -> Option<anyhow::Result<()>> {
        if let Err(error) = self.close_budget().await {
            return Some(Err(error));
        }
        let wanted = self.wanted.clone().filter(|wanted| !wanted.paused)?;
        let basis = self.basis(&wanted);
        let start = Instant::now();
        if self.restored.as_ref().is_some_and(|(due, before)| start < *due && *before == basis) {
            return None;
        }
        let outcome = self.restore(&wanted).await;
        let due = outcome.as_ref().map_or(Instant::now() + AFTER_REFUSAL, |pause| start + *pause);
        // An object that has just been made changes nothing about the others.
        self.restored = Some((due, Basis { has_set: basis.has_set || outcome.is_ok(), ..basis }));
        Some(outcome.map(drop))
    }

    async fn connect(&mut self) -> anyhow::Result<(Catalog, Arc<dyn Transport>)> {
        let has_etcd = has_etcd(&Names::of(&self.store), &self.workloads);
        let link = Link::open(&self.cluster, self.latest.subscribe(), has_etcd).await?;
        Ok(self.link.insert(link).ends())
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

    /// `maintain` stops the catalog once the storage pods have gone.
    async fn stop(&mut self) -> anyhow::Result<()> {
        self.resize(0).await.map(drop)
    }

    async fn set_evictable(&mut self, ordinal: u32, is_evictable: bool) -> anyhow::Result<()> {
        let pod = self.workloads.storage.pods.get(&ordinal).context("the pod was not observed")?;
        let since = is_evictable.then(|| jiff::Timestamp::now().as_second().to_string());
        let patch = Patch::Merge(json!({"metadata": {"uid": pod.uid(), "labels": {RELEASED: since}}}));
        unless_overtaken(self.api::<core::Pod>().patch(&pod.name_any(), &merging(), &patch).await).map(drop)
    }

    async fn delete_claim(&mut self, ordinal: u32) -> anyhow::Result<()> {
        let claim = self.workloads.storage.claims.get(&ordinal).context("the claim was not observed")?;
        observation::delete_claim(&self.api(), claim).await.map(drop)
    }

    async fn delete_pod(&mut self, ordinal: u32, why: Deletion) -> anyhow::Result<bool> {
        let Component { pods, claims } = &self.workloads.storage;
        let pod = pods.get(&ordinal).context("the pod was not observed")?;
        // Claims are read before pods. If this one has gone in between, the pod may be a successor on a new claim.
        if let Some(claim) = claims.get(&ordinal).filter(|claim| claim.metadata.deletion_timestamp.is_some())
            && !observation::still_exists(&self.api(), claim).await?
        {
            return Ok(false);
        }
        let seen = observation::pod(pod, &self.cluster.nodes.borrow(), None);
        let now = jiff::Timestamp::now().as_second();
        // A drain evicts by name, so it would go on to the pod's successor if it did not get this one.
        let is_for_drain = why == Deletion::Released || seen.is_evictable;
        if is_for_drain && (seen.node.is_leaving || seen.is_awaited()) && !seen.terminating {
            match pod.labels().get(RELEASED).map(|since| since.parse::<i64>().unwrap_or(0)) {
                Some(since) if now.abs_diff(since) > EVICTION_PATIENCE => {}
                Some(_) => return Ok(false),
                None => return self.set_evictable(ordinal, true).await.map(|()| false),
            }
        }
        observation::delete_pod(&self.api(), pod, why == Deletion::Released && seen.node.is_down).await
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
        let names = Names::of(store);
        let postgres_schema = store.spec.catalog.postgres.as_ref().map(|_| names.postgres_schema());
        let mut status = Status { selector: names.selector(), postgres_schema, asked_replicas: self.asked, ..status }
            .following(&before, store.metadata.generation.unwrap_or(0));
        if self.lacked_buckets.is_some_and(|when| when.elapsed() < RETRY_BUCKETS_EVERY) {
            (status.buckets, status.more_buckets) = (Vec::new(), None);
        }
        if status != before {
            let patch = json!({"apiVersion": ElasticStore::api_version(&()), "kind": ElasticStore::kind(&()), "metadata": {"uid": store.uid()}, "status": status});
            let params = PatchParams::apply(MANAGER).force();
            match self.api::<ElasticStore>().patch_status(&store.name_any(), &params, &Patch::Apply(patch)).await {
                // Helm upgrades no CRD, and the rest of the status must go on. Only the text tells this refusal from others.
                Err(kube::Error::Api(refusal))
                    if !status.buckets.is_empty() && refusal.message.contains("not declared in schema") =>
                {
                    tracing::warn!("the status shows no buckets, since the CRD is outdated; {APPLY_CRDS}");
                    self.lacked_buckets = Some(Instant::now());
                    return self.publish(status).await;
                }
                other => unless_overtaken(other)?,
            };
            self.store.status = Some(status);
        }
        Ok(())
    }

    async fn record(&mut self, event: Event) {
        record(&self.cluster.recorder, &self.store, event).await;
    }

    async fn changed(&mut self) {
        let due = self.restored.as_ref().map_or_else(Instant::now, |(due, _)| *due);
        tokio::select! {
            () = self.wake.notified() => {}
            Ok(()) = self.cluster.nodes.changed() => {}
            Ok(()) = self.cluster.heard.changed() => {}
            () = tokio::time::sleep_until(due), if due > Instant::now() => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::operator::fake_api::FakeApi;
    use crate::operator::resources::{Images, PodDefaults};

    #[tokio::test]
    async fn a_pod_is_spared_if_its_claim_has_got_a_successor_since_it_was_read() {
        let pod = json!({"metadata": {"name": "store-5", "uid": "successor"}});
        let api = FakeApi::with_only(pod.clone()).await;
        let spec = json!({"replicas": 6, "storage": {"size": "1Gi"}});
        let store = serde_json::from_value(json!({"metadata": {"name": "store", "namespace": "team"}, "spec": spec}));
        let images = Images { agent: String::new(), etcd: String::new() };
        let recorder = kube::runtime::events::Recorder::new(api.client.clone(), "test".into());
        let cluster = Cluster {
            client: api.client,
            recorder,
            nodes: watch::channel(Default::default()).1,
            defaults: PodDefaults { images, omits_user: false },
            heard: watch::channel(Default::default()).1,
        };
        let mut platform = KubernetesPlatform::new(cluster, Arc::default(), store.unwrap());
        platform.workloads.storage.pods.insert(5, serde_json::from_value(pod).unwrap());
        for (uid, deleted) in [("stale", 0), ("successor", 1)] {
            let metadata = json!({"name": "data-store-5", "uid": uid, "deletionTimestamp": "2026-01-01T00:00:00Z"});
            platform.workloads.storage.claims.insert(5, serde_json::from_value(json!({"metadata": metadata})).unwrap());
            platform.delete_pod(5, Deletion::Released).await.unwrap();
            assert_eq!(api.deleted.lock().len(), deleted, "with the claim {uid}");
        }
    }
}
