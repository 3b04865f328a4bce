//! What the reconciler needs from whatever runs a store's pods.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;

use crate::api::{BalanceRequest, DesiredState, Event, Status};
use crate::rescale::RemovalPermit;
use crate::store::catalog::Catalog;
use crate::store::rpc::Transport;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Node {
    pub zone: Option<String>,
    /// It is cordoned, or an autoscaler is about to remove it.
    pub is_leaving: bool,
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

#[derive(Clone, Debug, Default)]
pub struct Claim {
    pub uid: String,
    /// False until it has a volume, and so until it can hold anything.
    pub bound: bool,
    pub terminating: bool,
    /// It has another size or class than the spec asks for.
    pub outdated: bool,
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
}

impl Observed {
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
