//! A store's pods and claims, as they were last read, and what the reconciler makes of them.

use std::collections::BTreeMap;

use futures::future::OptionFuture;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};
use kube::api::ListParams;
use kube::{Api, Client, Resource, ResourceExt};

use super::nodes::NodeMap;
use super::observation::{self, claim_template, class_to_expand, template, template_annotation};
use super::resources::{ETCD_MEMBERS, Names, ordinal};
use super::volumes::Volumes;
use crate::api::{CATALOG, CatalogMember, DEFAULTS, DesiredState, STORAGE};
use crate::reconcile::{Claim, Observed, ObservedCatalog};

/// The objects of the storage pods or of the catalog's, by ordinal.
#[derive(Default)]
pub struct Component {
    pub pods: BTreeMap<u32, Pod>,
    pub claims: BTreeMap<u32, PersistentVolumeClaim>,
}

#[derive(Default)]
pub struct Workloads {
    /// The storage pods' StatefulSet.
    pub set: Option<StatefulSet>,
    /// That of etcd. It is read only if the store may have none.
    pub etcd_set: Option<StatefulSet>,
    pub storage: Component,
    pub catalog: Component,
    /// The ordinals of the claims that are to be asked for the template's size.
    pub to_expand: Vec<u32>,
    /// Whether some storage pod may still run. One on a node that is down would never be seen to stop.
    may_run: bool,
    pub volumes: Volumes,
}

fn by_ordinal<K: Resource + Clone>(objects: &[K], component: &str, prefix: &str) -> BTreeMap<u32, K> {
    let is_part = |object: &&K| object.labels().get("app.kubernetes.io/component").is_some_and(|its| its == component);
    objects
        .iter()
        .filter(is_part)
        .filter_map(|object| Some((ordinal(object.meta(), prefix)?, object.clone())))
        .collect()
}

impl Workloads {
    /// The gate needs claims to be read before pods, so this comes first.
    pub async fn read_claims(&mut self, client: &Client, names: &Names<'_>) -> kube::Result<()> {
        let api = Api::namespaced(client.clone(), &names.namespace);
        let claims = api.list(&ListParams::default().labels(&names.selector_of_all())).await?.items;
        self.storage.claims = by_ordinal(&claims, STORAGE, &format!("data-{}", names.with("")));
        self.catalog.claims = by_ordinal(&claims, CATALOG, &format!("catalog-{}", names.with("etcd-")));
        Ok(())
    }

    pub async fn read_pods(&mut self, client: &Client, names: &Names<'_>) -> kube::Result<()> {
        let selected = ListParams::default().labels(&names.selector_of_all());
        let pods = Api::namespaced(client.clone(), &names.namespace);
        let sets = Api::namespaced(client.clone(), &names.namespace);
        let etcd = names.with("etcd");
        let may_lack_etcd = names.store.spec.catalog.postgres.is_some() || self.catalog.claims.is_empty();
        let etcd_set =
            async { OptionFuture::from(may_lack_etcd.then(|| sets.get_opt(&etcd))).await.unwrap_or(Ok(None)) };
        let (pods, set, etcd_set) = tokio::try_join!(pods.list(&selected), sets.get_opt(&names.name), etcd_set)?;
        self.etcd_set = etcd_set;
        self.storage.pods = by_ordinal(&pods.items, STORAGE, &names.with(""));
        self.catalog.pods = by_ordinal(&pods.items, CATALOG, &names.with("etcd-"));
        self.set = set;
        Ok(())
    }

    /// Reads what is new about the claims' volumes and classes.
    pub async fn read_volumes(&mut self, client: &Client) -> kube::Result<()> {
        self.volumes.learn(client, self.storage.claims.values().chain(self.catalog.claims.values()).collect()).await;
        self.to_expand.clear();
        let Some(template) = self.set.as_ref().and_then(claim_template) else { return Ok(()) };
        for (&ordinal, claim) in &self.storage.claims {
            if let Some(class) = class_to_expand(claim, template)
                && self.volumes.is_expandable(client, class).await?
            {
                self.to_expand.push(ordinal);
            }
        }
        Ok(())
    }

    /// Whether the store keeps the defaults of the first release, since new ones would restart all its pods.
    pub fn has_first_defaults(&self) -> bool {
        match self.set.as_ref().and_then(template) {
            Some(template) => template_annotation(template, DEFAULTS).is_none(),
            None => self.storage.pods.values().any(|pod| !pod.annotations().contains_key(DEFAULTS)),
        }
    }

    /// Whether the store is asked to stop, and its storage pods have.
    pub fn has_stopped(&self, wanted: &DesiredState) -> bool {
        wanted.pods == 0 && self.set.as_ref().map_or(0, observation::size) == 0 && !self.may_run
    }

    pub fn observed(&mut self, names: &Names<'_>, wanted: DesiredState, nodes: &NodeMap, runs_etcd: bool) -> Observed {
        self.may_run = self.storage.pods.values().any(|pod| !observation::pod(pod, nodes, None).node.is_down);
        let runs_catalog = runs_etcd && !self.has_stopped(&wanted);
        let Self { set, storage, catalog, to_expand, volumes, .. } = self;
        let template = set.as_ref().and_then(template);
        let pods: BTreeMap<_, _> =
            storage.pods.iter().map(|(&ordinal, pod)| (ordinal, observation::pod(pod, nodes, template))).collect();
        let mut claims_of = |component: &Component, template, to_expand: &[u32]| {
            let claim = |(&ordinal, claim): (&u32, _)| {
                let seen = observation::claim(claim, template, to_expand.contains(&ordinal));
                (ordinal, Claim { tie: volumes.tie(claim, nodes), ..seen })
            };
            component.claims.iter().map(claim).collect::<BTreeMap<_, _>>()
        };
        let member = |number| {
            let pod = catalog.pods.get(&number).map(|pod| observation::pod(pod, nodes, None));
            let pod = pod.filter(|pod| runs_catalog || !pod.node.is_down);
            let ready = pod.as_ref().is_some_and(|pod| pod.ready && !pod.terminating);
            let name = names.with(&format!("etcd-{number}"));
            (runs_catalog || pod.is_some()).then(|| CatalogMember {
                name,
                ready,
                problem: pod.and_then(|pod| pod.problem),
            })
        };
        let spec = template.and_then(|template| template.spec.as_ref());
        Observed {
            claims: claims_of(storage, set.as_ref().and_then(claim_template), to_expand),
            catalog: ObservedCatalog {
                members: (0..ETCD_MEMBERS).filter_map(member).collect(),
                claims: claims_of(catalog, None, &[]),
                ..ObservedCatalog::default()
            },
            has_no_open_node: pods.values().any(|pod| !pod.scheduled)
                && spec.is_some_and(|spec| !nodes.values().any(|node| node.is_open_to(spec))),
            pods,
            balance: names.store.balance_request(),
            ..Observed::new(wanted, set.as_ref().map_or(0, observation::size))
        }
    }
}
