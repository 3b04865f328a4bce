//! What the pilot needs from whatever runs a store's pods.

use std::collections::BTreeMap;

use async_trait::async_trait;

use super::{Status, Wanted};
use crate::agent::Tls;
use crate::catalog::Catalog;
use crate::rescale::gate::Pass;

#[derive(Clone, Debug, Default)]
pub struct Pod {
    pub uid: String,
    /// False until it has a node, and so until its agent can have run.
    pub scheduled: bool,
    pub ready: bool,
    pub terminating: bool,
    pub zone: Option<String>,
    /// Why it is not running, as far as the platform says.
    pub problem: Option<String>,
}

#[derive(Clone, Debug, Default)]
pub struct Claim {
    pub uid: String,
    /// False until it has a volume, and so until it can hold anything.
    pub bound: bool,
    pub terminating: bool,
}

/// Read afresh, never from a cache. Claims are read before pods.
#[derive(Clone, Debug)]
pub struct Observed {
    pub wanted: Wanted,
    /// The number of pods that the platform keeps running.
    pub size: u32,
    pub pods: BTreeMap<u32, Pod>,
    pub claims: BTreeMap<u32, Claim>,
}

#[derive(Clone, Debug)]
pub struct Event {
    pub reason: &'static str,
    pub is_warning: bool,
    pub text: String,
}

/// An error that only a person can end, such as a Secret that is missing.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct NeedsPerson(pub String);

/// A change of size applies only to the platform as it was last observed.
#[async_trait]
pub trait Platform: Send {
    async fn observe(&mut self) -> anyhow::Result<Observed>;
    async fn connect(&mut self) -> anyhow::Result<(Catalog, Tls)>;
    /// Makes every change fail that an earlier leader has decided on but not yet sent.
    async fn take_over(&mut self) -> anyhow::Result<()>;
    async fn grow(&mut self, pods: u32) -> anyhow::Result<()>;
    /// False if the platform has changed since, and nothing was done.
    async fn shrink(&mut self, pass: Pass) -> anyhow::Result<bool>;
    /// Deletes the claim only if it is still as it was observed.
    async fn delete_claim(&mut self, ordinal: u32) -> anyhow::Result<()>;
    /// `status` is about the spec that was last observed.
    async fn publish(&mut self, status: Status) -> anyhow::Result<()>;
    async fn record(&mut self, event: Event);
    /// Returns when something may have changed.
    async fn changed(&mut self);
}
