//! What a store's objects depend on beside its spec.

use crate::api::Quantity;
use crate::model::Size;

#[derive(Clone)]
pub struct Images {
    pub agent: String,
    pub etcd: String,
}

/// The operator's settings for the pods of all its stores.
#[derive(Clone)]
pub struct PodDefaults {
    pub images: Images,
    /// The pods name no user or group, since OpenShift gives each namespace its own and refuses others.
    pub omits_user: bool,
}

/// How an etcd that is growing still falls short of `spec.catalog.size`.
#[derive(Clone, Default)]
pub struct EtcdSize {
    /// The size that its StatefulSet gives new claims.
    pub claims: Option<Quantity>,
    /// What every member can count on.
    pub room: Option<Size>,
}

pub struct Setup {
    pub defaults: PodDefaults,
    /// The first release created the store. Today's defaults would restart its pods, and might not fit on their nodes.
    pub has_first_defaults: bool,
    /// The eviction webhook covers the store.
    pub hears_evictions: bool,
    /// The store is stopped, and its storage pods have gone.
    pub stops_catalog: bool,
    /// The store has an etcd of its own.
    pub runs_etcd: bool,
    pub etcd_size: EtcdSize,
    /// A digest of etcd's certificates. It reads what it trusts only when it starts.
    pub etcd_credentials: String,
}

impl Setup {
    pub fn new(defaults: PodDefaults) -> Self {
        Self {
            defaults,
            has_first_defaults: false,
            hears_evictions: false,
            stops_catalog: false,
            runs_etcd: false,
            etcd_size: EtcdSize::default(),
            etcd_credentials: String::new(),
        }
    }
}
