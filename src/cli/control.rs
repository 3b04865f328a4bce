//! How `scale`, `status` and `fsck` reach a running `dev`: the agent protocol's framing and TLS,
//! on a loopback port that is noted in the store's folder.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, anyhow};
use serde::{Deserialize, Serialize};
use tokio::net::TcpListener;

use super::local::{self, Local};
use super::output::Unreachable;
use crate::agent::{Tls, accept_each, wire, write_durably};
use crate::operator::{BalanceRequest, Spec, Status};

const ADDRESS: &str = "control";

/// Asks for the store's state, after setting its size if one is given.
#[derive(Default, Serialize, Deserialize)]
struct Request {
    replicas: Option<u32>,
    #[serde(default)]
    find_agent: bool,
    #[serde(default)]
    change: Option<Change>,
}

/// What commands change about a store, beside its size.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Change {
    Deadline(String),
    Balance(Option<BalanceRequest>),
}

#[derive(Serialize, Deserialize)]
pub struct State {
    pub spec: Spec,
    pub generation: i64,
    pub status: Status,
    #[serde(default)]
    pub balance: Option<BalanceRequest>,
}

#[derive(Serialize, Deserialize)]
struct Reply {
    state: State,
    /// The agent to ask about the whole store.
    agent: Option<SocketAddr>,
}

pub async fn listen(folder: &Path, store: Arc<Local>) -> io::Result<impl Future<Output = ()> + use<>> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    write_durably(&folder.join(ADDRESS), listener.local_addr()?.to_string().as_bytes())?;
    Ok(accept_each(listener, 64, move |stream| {
        let store = store.clone();
        async move {
            let mut stream = store.tls.accept(stream).await?;
            loop {
                let (request, _) = wire::receive(&mut stream).await?;
                wire::send(&mut stream, &answer(&store, request).await.map_err(|error| format!("{error:#}")), &[])
                    .await?;
            }
        }
    }))
}

async fn answer(store: &Local, request: Request) -> anyhow::Result<Reply> {
    request.replicas.map(|replicas| store.scale(replicas)).transpose()?;
    request.change.map(|change| store.change(change)).transpose()?;
    let roster = if request.find_agent { store.catalog.roster().await? } else { Default::default() };
    let live = roster.members().filter(|(id, _)| roster.live.contains(id));
    let agent = live.min_by_key(|(_, volume)| volume.ordinal).map(|(_, volume)| volume.address);
    Ok(Reply { state: store.state(), agent })
}

pub struct Client {
    pub tls: Tls,
    address: SocketAddr,
    not_running: String,
}

impl Client {
    pub fn new(folder: &Path) -> anyhow::Result<Self> {
        let not_running = format!(
            "no store is running in {0}; start one with `elasticstore dev -f SPEC --local {0}`",
            folder.display()
        );
        let address = std::fs::read_to_string(folder.join(ADDRESS))
            .ok()
            .and_then(|address| address.parse().ok())
            .context(Unreachable(not_running.clone()))?;
        Ok(Self { tls: Tls::new(&local::credentials(folder)?)?, address, not_running })
    }

    pub async fn state(&self, replicas: Option<u32>) -> anyhow::Result<State> {
        Ok(self.call(Request { replicas, ..Request::default() }).await?.state)
    }

    pub async fn change(&self, change: Change) -> anyhow::Result<()> {
        self.call(Request { change: Some(change), ..Request::default() }).await.map(drop)
    }

    pub async fn agent(&self) -> anyhow::Result<SocketAddr> {
        self.call(Request { find_agent: true, ..Request::default() })
            .await?
            .agent
            .context(Unreachable("no pod is running".into()))
    }

    async fn call(&self, request: Request) -> anyhow::Result<Reply> {
        let mut stream = self.tls.connect(self.address).await.context(Unreachable(self.not_running.clone()))?;
        let (reply, _): (Result<_, String>, _) =
            wire::exchange(&mut stream, &request, &[]).await.context(Unreachable("the store has stopped".into()))?;
        reply.map_err(|refusal| anyhow!(refusal))
    }
}
