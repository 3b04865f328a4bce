//! Calls a running `dev`.

use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, anyhow};

use super::errors::Unreachable;
use crate::local::{ADDRESS_FILE, ControlReply, ControlRequest, SpecChange, StoreState, store};
use crate::store::net::{Tls, framing};

pub struct ControlClient {
    pub tls: Tls,
    address: SocketAddr,
    not_running: String,
}

impl ControlClient {
    pub fn new(folder: &Path) -> anyhow::Result<Self> {
        let not_running = format!(
            "no store is running in {0}; start one with `elasticstore dev -f SPEC --local {0}`",
            folder.display()
        );
        let address = std::fs::read_to_string(folder.join(ADDRESS_FILE))
            .ok()
            .and_then(|address| address.parse().ok())
            .context(Unreachable(not_running.clone()))?;
        Ok(Self { tls: Tls::new(&store::folder_credentials(folder)?)?, address, not_running })
    }

    pub async fn state(&self, replicas: Option<u32>) -> anyhow::Result<StoreState> {
        Ok(self.call(ControlRequest { replicas, ..ControlRequest::default() }).await?.state)
    }

    pub async fn change(&self, change: SpecChange) -> anyhow::Result<()> {
        self.call(ControlRequest { change: Some(change), ..ControlRequest::default() }).await.map(drop)
    }

    pub async fn agent(&self) -> anyhow::Result<SocketAddr> {
        self.call(ControlRequest { find_agent: true, ..ControlRequest::default() })
            .await?
            .agent
            .context(Unreachable("no pod is running".into()))
    }

    async fn call(&self, request: ControlRequest) -> anyhow::Result<ControlReply> {
        let mut stream = self.tls.connect(self.address).await.context(Unreachable(self.not_running.clone()))?;
        let (reply, _): (Result<_, String>, _) =
            framing::exchange(&mut stream, &request, &[]).await.context(Unreachable("the store has stopped".into()))?;
        reply.map_err(|refusal| anyhow!(refusal))
    }
}
