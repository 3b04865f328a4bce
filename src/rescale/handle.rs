//! How the leader reaches a store.

use std::sync::Arc;

use crate::store::catalog::{self, Catalog, FollowedBlocks, Membership};
use crate::store::rpc::{Peers, Transport};

/// A store's catalog and agents, as its leader reaches them.
#[derive(Clone)]
pub struct StoreHandle {
    pub catalog: Catalog,
    pub peers: Peers,
    /// For planning and counting. The gate never uses it.
    pub blocks: FollowedBlocks,
}

impl StoreHandle {
    /// Takes over from any earlier leader.
    pub async fn lead(catalog: &Catalog, transport: Arc<dyn Transport>) -> catalog::Result<Self> {
        let peers = Peers::new(Membership::follow(catalog).await?, transport);
        let catalog = catalog.lead().await?;
        Ok(Self { peers, blocks: FollowedBlocks::start(catalog.clone()), catalog })
    }
}
