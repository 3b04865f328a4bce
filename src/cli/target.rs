//! The store that a command is about: one in a cluster, or one that `dev` runs.

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail};
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::Pod;
use kube::api::{ListParams, Patch, PatchParams};
use kube::config::KubeConfigOptions;
use kube::{Api, Client, Config, ResourceExt};
use serde::de::DeserializeOwned;
use serde_json::json;
use tokio::io::{AsyncRead, AsyncWrite};

use super::control::{self, State};
use crate::agent::wire::{self, Call, Request};
use crate::agent::{Fault, Tls};
use crate::operator::{self, AGENT_PORT, ElasticStore};

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// The ElasticStore's name
    #[arg(required_unless_present = "local")]
    name: Option<String>,
    /// The folder of an `elasticstore dev`, instead of a name
    #[arg(long, value_name = "DIR", conflicts_with_all = ["name", "namespace", "context"])]
    local: Option<PathBuf>,
    /// The ElasticStore's namespace [default: the context's]
    #[arg(short, long)]
    namespace: Option<String>,
    /// The kubeconfig context [default: the current one]
    #[arg(long)]
    context: Option<String>,
}

impl Args {
    pub fn folder(&self) -> Option<&Path> {
        self.local.as_deref()
    }
}

pub trait Stream: AsyncRead + AsyncWrite + Unpin {}
impl<S: AsyncRead + AsyncWrite + Unpin> Stream for S {}
pub type Connection = Box<dyn Stream>;

pub enum Target {
    Local(control::Client),
    Cluster { client: Client, name: String },
}

fn state(store: ElasticStore) -> State {
    State {
        replicas: store.spec.replicas,
        generation: store.metadata.generation.unwrap_or(0),
        status: store.status.unwrap_or_default(),
    }
}

/// The API server's own sentence, without the dump of its whole reply.
fn plain(error: kube::Error) -> anyhow::Error {
    match error {
        kube::Error::Api(status) => anyhow!(status.message),
        other => anyhow!(other).context("cannot reach the cluster"),
    }
}

impl Target {
    pub async fn find(args: Args) -> anyhow::Result<Self> {
        if let Some(folder) = args.local {
            return Ok(Self::Local(control::Client::new(&folder)?));
        }
        let mut config = match args.context {
            None => Config::infer().await.context("cannot find a cluster; set KUBECONFIG, or use --local DIR")?,
            context => Config::from_kubeconfig(&KubeConfigOptions { context, ..Default::default() }).await?,
        };
        config.default_namespace = args.namespace.unwrap_or(config.default_namespace);
        let name = args.name.unwrap_or_default();
        ElasticStore::check_name(&name).map_err(|rule| anyhow!("{name:?} is no store's name: {rule}"))?;
        Ok(Self::Cluster { client: config.try_into()?, name })
    }

    pub async fn state(&self) -> anyhow::Result<State> {
        match self {
            Self::Local(client) => client.state(None).await,
            Self::Cluster { client, name } => {
                Api::default_namespaced(client.clone()).get(name).await.map(state).map_err(plain)
            }
        }
    }

    pub async fn scale(&self, replicas: u32) -> anyhow::Result<State> {
        match self {
            Self::Local(client) => client.state(Some(replicas)).await,
            Self::Cluster { client, name } => {
                let (api, patch) = (
                    Api::<ElasticStore>::default_namespaced(client.clone()),
                    Patch::Merge(json!({"spec": {"replicas": replicas}})),
                );
                api.patch_scale(name, &PatchParams::default(), &patch).await.map_err(plain)?;
                self.state().await
            }
        }
    }

    /// Puts a question about the whole store to one of its agents.
    pub async fn ask<T: DeserializeOwned>(&self, request: Request) -> anyhow::Result<T> {
        let (reply, _): (Result<T, Fault>, _) =
            wire::exchange(&mut self.any_agent().await?, &Call { volume: None, request }, &[]).await?;
        Ok(reply?)
    }

    pub async fn any_agent(&self) -> anyhow::Result<Connection> {
        match self {
            Self::Local(client) => Ok(Box::new(client.tls.connect(client.agent().await?).await?)),
            Self::Cluster { client, name } => {
                let (tls, pods) = self.pods(client, name).await?;
                let is_ready = |pod: &&Pod| {
                    let mut conditions = pod.status.iter().flat_map(|status| status.conditions.iter().flatten());
                    conditions.any(|condition| condition.type_ == "Ready" && condition.status == "True")
                };
                tunnel(client, &tls, &pods.iter().find(is_ready).context("no pod is ready")?.name_any()).await
            }
        }
    }

    /// A connection to the pod of every ordinal that may hold data.
    pub async fn all_pods(&self) -> anyhow::Result<Vec<(u32, Connection)>> {
        let Self::Cluster { client, name } = self else { bail!("stop `elasticstore dev` first") };
        let (tls, mut connections) = (self.pods(client, name).await?.0, Vec::new());
        let set = Api::<StatefulSet>::default_namespaced(client.clone()).get(name).await.map_err(plain)?;
        for ordinal in 0..set.spec.and_then(|spec| spec.replicas).unwrap_or(0).max(0) as u32 {
            let connection = tunnel(client, &tls, &format!("{name}-{ordinal}")).await.with_context(|| {
                format!(
                    "pod {ordinal} does not answer; wait for it, or delete its claim and the pod to give its data up"
                )
            })?;
            connections.push((ordinal, connection));
        }
        Ok(connections)
    }

    /// The storage pods that are not terminating, and the means to talk to them.
    async fn pods(&self, client: &Client, name: &str) -> anyhow::Result<(Tls, Vec<Pod>)> {
        let selector = self.state().await?.status.selector;
        anyhow::ensure!(!selector.is_empty(), "the operator has not seen the store yet");
        let credentials =
            operator::credentials(&Api::default_namespaced(client.clone()), &format!("{name}-tls")).await?;
        let pods = Api::<Pod>::default_namespaced(client.clone()).list(&ListParams::default().labels(&selector)).await;
        let staying = pods.map_err(plain)?.into_iter().filter(|pod| pod.metadata.deletion_timestamp.is_none());
        Ok((Tls::new(&credentials)?, staying.collect()))
    }
}

async fn tunnel(client: &Client, tls: &Tls, pod: &str) -> anyhow::Result<Connection> {
    let mut ports =
        Api::<Pod>::default_namespaced(client.clone()).portforward(pod, &[AGENT_PORT]).await.map_err(plain)?;
    Ok(Box::new(tls.secure(ports.take_stream(AGENT_PORT).context("the port was not forwarded")?).await?))
}
