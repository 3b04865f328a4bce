//! Looks after a store's own etcd: defragments it, and replaces a member that stays down.

use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{ConfigMap, PersistentVolumeClaim, Pod};
use kube::api::{ListParams, PostParams};
use kube::runtime::events::Recorder;
use kube::{Api, Client, ResourceExt};
use tokio::sync::watch;
use tokio::time::Instant;

use super::catalog_link::has_moved;
use super::nodes::Nodes;
use super::observation;
use super::owned::check_owner;
use super::requests::record;
use super::resources::Names;
use super::volumes::Volumes;
use crate::api::{CATALOG, ElasticStore, Event, EventReason};
use crate::reconcile::Tie;
use crate::store::kv::Etcd;

const LOOK_EVERY: Duration = Duration::from_secs(10);
const DEFRAGMENT_EVERY: Duration = Duration::from_secs(600);
/// A member that has yet to start may be receiving a large catalog, so it gets at least this long.
const TIME_TO_JOIN: Duration = Duration::from_secs(600);
const REVISION: &str = "controller-revision-hash";

pub struct EtcdMaintenance {
    pub client: Client,
    pub recorder: Recorder,
    pub nodes: Nodes,
    pub etcd: Arc<Etcd>,
    pub store: watch::Receiver<ElasticStore>,
}

impl EtcdMaintenance {
    pub async fn run(self) {
        let mut defragmented = Instant::now();
        let mut down = None;
        loop {
            let store = self.store.borrow().clone();
            if has_moved(&store) {
                return;
            }
            if let Some(wanted) = store.spec.wanted().ok().filter(|wanted| !wanted.paused) {
                let names = Names::of(&store);
                let work = async {
                    if self.note_founding(&names).await? {
                        self.replace_a_dead_member(&names, wanted.grace, &mut down).await?;
                    }
                    if self.etcd.recover_space().await? {
                        let text = "etcd had passed its quota, and was compacted and defragmented".into();
                        record(&self.recorder, &store, Event::warning(EventReason::CatalogWasFull, text)).await;
                    }
                    if defragmented.elapsed() > DEFRAGMENT_EVERY {
                        defragmented = Instant::now();
                        self.etcd.defragment_one().await?;
                    }
                    anyhow::Ok(())
                };
                if let Err(error) = work.await {
                    tracing::warn!(error = format!("{error:#}"), "could not look after the catalog's members");
                }
            }
            tokio::time::sleep(LOOK_EVERY).await;
        }
    }

    /// From then on a member with an empty volume joins the others, and never founds an empty catalog.
    async fn note_founding(&self, names: &Names<'_>) -> anyhow::Result<bool> {
        let api = Api::<ConfigMap>::namespaced(self.client.clone(), &names.namespace);
        let name = names.with("etcd");
        if let Some(found) = api.get_opt(&name).await? {
            return check_owner(names, "ConfigMap", &found.metadata).map(|()| true);
        }
        if self.etcd.members().await.is_ok_and(|members| members.iter().filter(|member| member.has_started).count() > 1)
        {
            let data = [("state".into(), "existing".into())].into();
            let note = ConfigMap { metadata: names.metadata(&name, CATALOG), data: Some(data), ..ConfigMap::default() };
            api.create(&PostParams::default(), &note).await?;
        }
        Ok(false)
    }

    /// Not if no node could run the pod on a new volume either, and not if it may be down only because of a template that
    /// `is_untried`. Its volume is then as good as any.
    async fn would_a_new_volume_help(
        &self,
        pod: &Pod,
        claim: Option<&PersistentVolumeClaim>,
        is_untried: bool,
    ) -> bool {
        let Some((claim, spec)) = claim.zip(pod.spec.as_ref()) else { return true };
        let mut volumes = Volumes::default();
        volumes.learn(&self.client, vec![claim]).await;
        let mut nodes = self.nodes.borrow().clone();
        if observation::pod(pod, &nodes, None).node.is_down || volumes.tie(claim, &nodes) == Tie::Gone {
            return true;
        }
        nodes.retain(|_, node| node.is_open_to(spec));
        let is_cut_off = volumes.tie(claim, &nodes) == Tie::Gone;
        match spec.node_name {
            None => !nodes.is_empty() && (is_cut_off || !is_untried),
            Some(_) => !is_untried,
        }
    }

    /// Every step may be repeated, so one that is cut short is simply done again.
    /// `down` is the one pod that is not ready, and since when that has been so.
    async fn replace_a_dead_member(
        &self,
        names: &Names<'_>,
        grace: Duration,
        down: &mut Option<(String, Instant)>,
    ) -> anyhow::Result<()> {
        let claims = Api::<PersistentVolumeClaim>::namespaced(self.client.clone(), &names.namespace);
        let api = Api::<Pod>::namespaced(self.client.clone(), &names.namespace);
        let pods = api.list(&ListParams::default().labels(&names.selector_of(CATALOG))).await?.items;
        let (ready, others): (Vec<_>, Vec<_>) = pods.iter().partition(|pod| {
            let pod = observation::pod(pod, &self.nodes.borrow(), None);
            pod.ready && !pod.terminating
        });
        let ([_, _], [pod]) = (&ready[..], &others[..]) else {
            *down = None;
            return Ok(());
        };
        let name = pod.name_any();
        let seen = observation::pod(pod, &self.nodes.borrow(), None);
        let set =
            Api::<StatefulSet>::namespaced(self.client.clone(), &names.namespace).get(&names.with("etcd")).await?;
        let revision = set.status.as_ref().and_then(|status| status.update_revision.as_ref());
        // While it is down, Kubernetes restarts no member. The new template may be what this one needs.
        if pod.labels().get(REVISION) != revision && !seen.terminating && (!seen.scheduled || seen.problem.is_some()) {
            return observation::delete_pod(&api, pod, false).await.map(drop);
        }
        let since = down.take().filter(|down| down.0 == name).map_or_else(Instant::now, |down| down.1);
        *down = Some((name.clone(), since));
        if since.elapsed() < grace {
            return Ok(());
        }

        // Read first, so that it cannot be the claim of a successor that another operator has added.
        let selected = ListParams::default().fields(&format!("metadata.name=catalog-{name}"));
        let claim = claims.list(&selected).await?.items.pop();
        let is_first_of_its_kind = ready.iter().all(|other| other.labels().get(REVISION) != pod.labels().get(REVISION));
        // A roll is held only for a member that was down before the template changed.
        let strategy = set.spec.as_ref().and_then(|spec| spec.update_strategy.as_ref()?.type_.as_deref());
        let is_untried = is_first_of_its_kind && strategy != Some("OnDelete");
        if !self.would_a_new_volume_help(pod, claim.as_ref(), is_untried).await {
            return Ok(());
        }
        let url = format!("https://{name}.{}.{}.svc:2380", names.with("etcd"), names.namespace);
        if let Some(member) = self.etcd.members().await?.into_iter().find(|member| member.peer_urls.contains(&url)) {
            if !member.has_started && since.elapsed() < TIME_TO_JOIN {
                return Ok(());
            }
            self.etcd.remove_member(member.id).await?;
        }
        // Its old volume could only be refused by the others, so that goes before the new member is announced.
        if let Some(claim) = claim {
            anyhow::ensure!(observation::delete_claim(&claims, &claim).await?, "the claim of {name} has changed");
        }
        observation::delete_pod(&api, pod, seen.node.is_down).await?;
        self.etcd.add_member(&url).await?;
        *down = None;
        let text = format!("{name} was down for {}s, and starts anew from the other two", since.elapsed().as_secs());
        record(&self.recorder, names.store, Event::warning(EventReason::CatalogMemberReplaced, text)).await;
        Ok(())
    }
}
