//! What the reconciler needs from whatever runs a store's pods.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

use crate::api::{BalanceRequest, CatalogMember, DesiredState, Event, Status};
use crate::rescale::RemovalPermit;
use crate::store::catalog::Catalog;
use crate::store::rpc::Transport;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Node {
    pub zone: Option<String>,
    /// It is cordoned, or an autoscaler is about to remove it.
    pub is_leaving: bool,
    /// Its taints say that it will not come back, as a cordon does not.
    pub is_being_removed: bool,
    /// It is marked as being drained only for a reboot.
    pub is_rebooting: bool,
    pub is_down: bool,
}

#[derive(Clone, Debug, Default)]
pub struct ObservedPod {
    pub uid: String,
    /// False until it has a node, and so until its agent can have run.
    pub scheduled: bool,
    pub ready: bool,
    pub terminating: bool,
    /// It was made from an earlier template.
    pub outdated: bool,
    /// The present template asks for other nodes or resources than its own did.
    pub needs_other_place: bool,
    /// The present template rules its node out.
    pub is_misplaced: bool,
    /// How long ago its eviction was last asked for.
    pub eviction_asked: Option<Duration>,
    /// An eviction would go through.
    pub is_evictable: bool,
    pub node: Node,
    /// Why it is not running, as far as the platform says.
    pub problem: Option<String>,
}

impl ObservedPod {
    /// On a node that is down, nothing tells a terminating pod to stop.
    pub fn is_stopping(&self) -> bool {
        self.terminating && !self.node.is_down
    }
}

/// Where a claim's volume can be mounted.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Tie {
    /// Perhaps on one node only.
    #[default]
    Unknown,
    /// On several nodes, as a network disk can.
    Free,
    Node(Node),
    /// On one node, which no longer exists.
    Gone,
}

impl Tie {
    /// What threatens the volume's node. It continues "the node ...".
    pub fn threat(&self) -> Option<&'static str> {
        match self {
            Self::Gone => Some("is gone"),
            Self::Node(node) if node.is_down => Some("is down"),
            Self::Node(node) if node.is_leaving => Some("is cordoned or about to be removed"),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Claim {
    pub uid: String,
    /// False until it has a volume, and so until it can hold anything.
    pub bound: bool,
    pub terminating: bool,
    /// It has another size or class than the spec asks for, and only a new claim can change that.
    pub outdated: bool,
    /// It is being given the size that the spec asks for.
    pub expanding: bool,
    pub tie: Tie,
}

/// Read afresh, never from a cache. Claims are read before pods.
#[derive(Clone, Debug)]
pub struct Observed {
    pub wanted: DesiredState,
    /// The number of pods that the platform keeps running.
    pub size: u32,
    pub pods: BTreeMap<u32, ObservedPod>,
    pub claims: BTreeMap<u32, Claim>,
    /// The HorizontalPodAutoscaler that targets the store. It is looked for only when that matters.
    pub hpa: Option<String>,
    pub balance: Option<BalanceRequest>,
    /// Whether the platform tells of evictions that are asked for. If not, a cordon stands for one.
    pub hears_evictions: bool,
    /// Why the pods that are missing cannot be created.
    pub creation_problem: Option<String>,
    /// Set while a pod waits for a node, if every node that could run it is leaving or down.
    pub has_no_open_node: bool,
    pub catalog: ObservedCatalog,
    /// The message of the condition `KeysSkipped`.
    pub skipped_keys: Option<String>,
}

#[derive(Clone, Debug, Default)]
pub struct ObservedCatalog {
    /// Those that have a pod, or should have one. There are none unless the platform runs the catalog in pods.
    pub members: Vec<CatalogMember>,
    pub claims: BTreeMap<u32, Claim>,
    /// Why its database cannot be used, as far as the platform has found out.
    pub problem: Option<String>,
    /// The message of the condition `CatalogNotDurable`.
    pub risks: Option<String>,
    /// The reason and message of the condition `CatalogNotGrown`.
    pub growth_delay: Option<(&'static str, String)>,
    /// The type, reason and message of the condition `CatalogMoving` or `CatalogMoved`.
    pub move_condition: Option<(&'static str, &'static str, String)>,
}

impl Observed {
    /// A platform that has no pods yet.
    pub fn new(wanted: DesiredState, size: u32) -> Self {
        Self {
            wanted,
            size,
            pods: BTreeMap::new(),
            claims: BTreeMap::new(),
            hpa: None,
            balance: None,
            hears_evictions: false,
            creation_problem: None,
            has_no_open_node: false,
            catalog: ObservedCatalog::default(),
            skipped_keys: None,
        }
    }

    /// Why the ordinal has no running pod, as far as the platform says.
    pub fn problem(&self, ordinal: u32) -> Option<String> {
        self.pods.get(&ordinal).map_or(&self.creation_problem, |pod| &pod.problem).clone()
    }

    /// The pods that cannot start where they are: on a node that is down, or tied by a claim to one that will not take them.
    pub fn stranded(&self) -> impl Iterator<Item = &ObservedPod> {
        let is_tied = |ordinal| self.claims.get(ordinal).is_some_and(|claim| claim.bound && !claim.terminating);
        self.pods
            .iter()
            .filter(move |(ordinal, pod)| pod.node.is_down || (!pod.scheduled && is_tied(ordinal)))
            .map(|(_, pod)| pod)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Deletion {
    /// It comes back on the same volume.
    Restart,
    /// It has passed the gate.
    Released,
}

/// An error that only a person can end, such as a Secret that is missing.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct NeedsPerson(pub String);

/// A change of size applies only to the platform as it was last observed.
#[async_trait]
pub trait Platform: Send {
    /// It only reads, so nothing that the platform refuses can keep the store from being repaired.
    async fn observe(&mut self) -> anyhow::Result<Observed>;
    /// Makes what the store runs on, such as its pods or its StatefulSet and Secrets, as the spec that was last
    /// observed says. `None` if nothing was due.
    async fn maintain(&mut self) -> Option<anyhow::Result<()>>;
    async fn connect(&mut self) -> anyhow::Result<(Catalog, Arc<dyn Transport>)>;
    /// Makes every change fail that an earlier leader has decided on but not yet sent.
    async fn take_over(&mut self) -> anyhow::Result<()>;
    async fn grow(&mut self, pods: u32) -> anyhow::Result<()>;
    /// False if the platform has changed since, and nothing was done.
    async fn shrink(&mut self, permit: RemovalPermit) -> anyhow::Result<bool>;
    /// Stops all pods, and then the catalog. Every claim stays, so this needs no permit.
    async fn stop(&mut self) -> anyhow::Result<()>;
    /// Lets an eviction of the pod that was observed go through, or holds evictions back again.
    async fn set_evictable(&mut self, ordinal: u32, is_evictable: bool) -> anyhow::Result<()>;
    /// Deletes the claim only if it is still as it was observed.
    async fn delete_claim(&mut self, ordinal: u32) -> anyhow::Result<()>;
    /// Deletes the pod that was observed, and never its successor. False if that is left to a node's drain for now.
    async fn delete_pod(&mut self, ordinal: u32, why: Deletion) -> anyhow::Result<bool>;
    /// Sets `spec.replicas`. False if the spec has changed since it was observed.
    async fn ask_for(&mut self, pods: u32) -> anyhow::Result<bool>;
    /// `status` is about the spec that was last observed.
    async fn publish(&mut self, status: Status) -> anyhow::Result<()>;
    async fn record(&mut self, event: Event);
    /// Returns when something may have changed.
    async fn changed(&mut self);
}
