//! How the operator reaches one store's catalog and agents, and keeps up with changes of their certificates.

use std::sync::Arc;

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::Secret;
use kube::Api;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::catalog_link::CatalogLink;
use super::cluster::Cluster;
use super::etcd_maintenance::EtcdMaintenance;
use super::requests::record;
use super::resources::Names;
use super::rotation::{self, Certificates, Stage};
use super::secrets;
use crate::api::{ElasticStore, Event, EventReason};
use crate::host::{now_millis, spawn_essential};
use crate::store::catalog::Catalog;
use crate::store::net::Tls;
use crate::store::rpc::{Tcp, Transport};

pub struct Link {
    catalog: CatalogLink,
    tls: Tls,
    /// Set if the store has an etcd of its own.
    _maintenance: Option<AbortOnDropHandle<()>>,
}

impl Link {
    pub async fn open(
        cluster: &Cluster,
        latest: watch::Receiver<ElasticStore>,
        has_etcd: bool,
    ) -> anyhow::Result<Self> {
        let store = latest.borrow().clone();
        let names = Names::of(&store);
        let api = Api::<Secret>::namespaced(cluster.client.clone(), &names.namespace);
        let catalog = CatalogLink::open(&cluster.client, &names, has_etcd).await?;
        let tls = Tls::new(&secrets::credentials(&api, &names.with("tls")).await?)?;
        let Cluster { client, recorder, nodes, .. } = cluster.clone();
        let _maintenance = catalog.etcd().filter(|_| store.spec.catalog.external.is_none()).map(|etcd| {
            let maintenance = EtcdMaintenance { client, recorder, nodes, etcd, store: latest };
            AbortOnDropHandle::new(spawn_essential("etcd maintenance", maintenance.run()))
        });
        Ok(Self { catalog, tls, _maintenance })
    }

    pub fn ends(&self) -> (Catalog, Arc<dyn Transport>) {
        (self.catalog.catalog(), Tcp::start(self.tls.clone()))
    }

    /// Takes up the certificates, and the next stage of a rotation if its time has come. Returns whether one is under way.
    pub async fn follow(
        &mut self,
        cluster: &Cluster,
        names: &Names<'_>,
        certificates: anyhow::Result<Certificates>,
    ) -> anyhow::Result<bool> {
        let api = Api::<Secret>::namespaced(cluster.client.clone(), &names.namespace);
        // First, since a wrong CA must not hold up a new password.
        self.catalog.follow(&api, names).await?;
        let certificates = certificates?;
        self.tls.rekey(&certificates.leaves[0].credentials)?;

        let Some((stage, leaves)) = certificates.next(now_millis()) else { return Ok(false) };
        let sets = Api::<StatefulSet>::namespaced(cluster.client.clone(), &names.namespace);
        let etcd = sets.get_opt(&names.with("etcd")).await?;
        let etcd_follows = !certificates.are_for_etcd_too() || etcd.is_some_and(|set| certificates.etcd_follows(&set));
        if stage == Stage::Trust
            || (etcd_follows && certificates.agents_follow(&self.catalog.catalog(), &self.tls).await?)
        {
            rotation::write(&api, &leaves).await?;
            let event = Event::normal(EventReason::CertificatesRotating, stage.describe().into());
            record(&cluster.recorder, names.store, event).await;
        }
        Ok(true)
    }
}
