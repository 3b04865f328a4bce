//! How the leader reaches a store.

use std::sync::Arc;

use crate::store::catalog::{self, Catalog, Membership};
use crate::store::rpc::{Peers, Transport};

/// A store's catalog and agents, as its leader reaches them.
#[derive(Clone)]
pub struct StoreHandle {
    pub catalog: Catalog,
    pub peers: Peers,
}

impl StoreHandle {
    /// Takes over from any earlier leader.
    pub async fn lead(catalog: &Catalog, transport: Arc<dyn Transport>) -> catalog::Result<Self> {
        Ok(Self { peers: Peers::new(Membership::follow(catalog).await?, transport), catalog: catalog.lead().await? })
    }
}
