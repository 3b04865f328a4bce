//! The names and labels that follow from a store's name.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{LabelSelector, ObjectMeta, OwnerReference};
use kube::{Resource, ResourceExt};
use sha2::{Digest, Sha256};

use crate::api::{ElasticStore, STORAGE};
use crate::model::Medium;

pub const ETCD_MEMBERS: u32 = 3;

pub struct Names<'a> {
    pub store: &'a ElasticStore,
    pub name: String,
    pub namespace: String,
}

impl<'a> Names<'a> {
    pub fn of(store: &'a ElasticStore) -> Self {
        Self { store, name: store.name_any(), namespace: store.namespace().unwrap_or_default() }
    }

    pub fn with(&self, suffix: &str) -> String {
        format!("{}-{suffix}", self.name)
    }

    pub fn labels(&self, component: &str) -> BTreeMap<String, String> {
        let labels = [("name", "elasticstore"), ("instance", &self.name), ("component", component)];
        labels.into_iter().map(|(label, value)| (format!("app.kubernetes.io/{label}"), value.into())).collect()
    }

    pub fn label_selector(&self, component: &str) -> LabelSelector {
        LabelSelector { match_labels: Some(self.labels(component)), ..Default::default() }
    }

    pub fn selector(&self) -> String {
        self.selector_of(STORAGE)
    }

    pub fn selector_of(&self, component: &str) -> String {
        format!("{},app.kubernetes.io/component={component}", self.selector_of_all())
    }

    pub fn selector_of_all(&self) -> String {
        format!("app.kubernetes.io/name=elasticstore,app.kubernetes.io/instance={}", self.name)
    }

    pub fn etcd_hosts(&self) -> Vec<String> {
        let etcd = self.with("etcd");
        let namespace = &self.namespace;
        (0..ETCD_MEMBERS).map(|member| format!("{etcd}-{member}.{etcd}.{namespace}.svc")).collect()
    }

    pub fn etcd_endpoints(&self) -> Vec<String> {
        let own = || self.etcd_hosts().iter().map(|host| format!("https://{host}:2379")).collect();
        self.store.spec.catalog.external.as_ref().map_or_else(own, |external| external.endpoints.clone())
    }

    pub fn etcd_client_secret(&self) -> String {
        self.store.spec.catalog.external.as_ref().map_or_else(|| self.with("tls"), |external| external.secret.clone())
    }

    /// A disk store that is applied again finds its catalog again. A memory store must not, since
    /// its data went with its pods.
    pub fn etcd_root(&self) -> String {
        let spec = &self.store.spec;
        let outlives_data = spec.storage.medium == Medium::Memory && spec.catalog.external.is_some();
        let suffix = self.store.uid().filter(|_| outlives_data).map(|uid| format!(".{uid}")).unwrap_or_default();
        format!("/elasticstore/{}/{}{suffix}/", self.namespace, self.name)
    }

    /// It outlasts a disk store and not a memory store, as `etcd_root` does. PostgreSQL's names have at most 63 bytes, so
    /// it is the digest that tells stores apart.
    pub fn postgres_schema(&self) -> String {
        let is_in_memory = self.store.spec.storage.medium == Medium::Memory;
        let uid = self.store.uid().filter(|_| is_in_memory).unwrap_or_default();
        let Self { namespace, name, .. } = self;
        let digest = hex::encode(&Sha256::digest(format!("{namespace}/{name}/{uid}"))[..8]);
        format!("elasticstore_{namespace:.16}_{name:.16}_{digest}").replace('-', "_")
    }

    /// Not `NAME-postgres`, which is what a user would call the Secret that this copies.
    pub fn postgres_login_secret(&self) -> String {
        self.with("postgres-login")
    }

    pub fn postgres_owner_secret(&self) -> String {
        self.with("postgres-owner")
    }

    pub fn s3_secret(&self) -> String {
        self.store.spec.s3.credentials_secret.clone().unwrap_or_else(|| self.with("s3"))
    }

    pub fn team_keys_secret(&self) -> String {
        self.with("team-keys")
    }

    pub fn metadata(&self, name: &str, component: &str) -> ObjectMeta {
        let owner = self.store.controller_owner_ref(&());
        ObjectMeta {
            name: Some(name.into()),
            namespace: Some(self.namespace.clone()),
            labels: Some(self.labels(component)),
            owner_references: owner.map(|owner| vec![OwnerReference { block_owner_deletion: Some(true), ..owner }]),
            ..Default::default()
        }
    }
}

/// The number that follows `prefix` in the name of a pod or claim.
pub fn ordinal(meta: &ObjectMeta, prefix: &str) -> Option<u32> {
    meta.name.as_ref()?.strip_prefix(prefix)?.parse().ok()
}
