//! The store that a command is about: one in a cluster, or one that `dev` runs.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use futures::{Stream, StreamExt, TryStreamExt, stream};
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};
use kube::api::{ListParams, Patch, PatchParams};
use kube::config::{KubeConfigOptions, Kubeconfig};
use kube::{Api, Client, Config, ResourceExt};
use serde_json::json;

use super::control;
use super::errors::Unreachable;
use crate::api::{AGENT_PORT, BalanceRequest, ElasticStore};
use crate::local::{SpecChange, StoreState};
use crate::operator;
use crate::store::net::Tls;
use crate::store::rpc::{Connection, Method, Remote};

/// A pod on a node that has died counts as ready for a minute more, so each gets only this long to answer.
const POD_PATIENCE: Duration = Duration::from_secs(10);
const DIALLED_AT_ONCE: usize = 16;
/// The next pod is tried after this long, of at most so many.
const NEXT_POD: Duration = Duration::from_millis(500);
const PODS_TRIED: usize = 8;

/// How to find the cluster. What is left out is as kubectl would have it.
#[derive(Default)]
pub struct KubeOptions {
    pub namespace: Option<String>,
    pub context: Option<String>,
    pub kubeconfig: Option<PathBuf>,
}

pub enum Target {
    Local(control::ControlClient),
    Cluster { client: Client, name: String },
}

pub fn state(store: ElasticStore) -> StoreState {
    StoreState {
        balance: store.balance_request(),
        spec: store.spec,
        generation: store.metadata.generation.unwrap_or(0),
        status: store.status.unwrap_or_default(),
    }
}

/// The API server's own sentence, without the dump of its whole reply.
pub fn plain(error: kube::Error) -> anyhow::Error {
    match error {
        kube::Error::Api(status) if status.code == 422 => anyhow!(status.message),
        kube::Error::Api(status) => Unreachable(status.message).into(),
        other => anyhow!(other).context(Unreachable("cannot reach the cluster".into())),
    }
}

/// Gives a call so long, and says who was silent and for how long if it fails for that.
pub async fn within<T>(
    patience: Duration,
    who: &str,
    call: impl Future<Output = anyhow::Result<T>>,
) -> anyhow::Result<T> {
    tokio::time::timeout(patience, call)
        .await
        .map_err(|_| Unreachable(format!("{who} gave no answer in {patience:?}")))?
}

pub async fn config(KubeOptions { context, kubeconfig, .. }: &KubeOptions) -> anyhow::Result<Config> {
    let options = KubeConfigOptions { context: context.clone(), ..Default::default() };
    Ok(match (kubeconfig, context) {
        (Some(path), _) => Config::from_custom_kubeconfig(Kubeconfig::read_from(path)?, &options).await?,
        (None, Some(_)) => Config::from_kubeconfig(&options).await?,
        (None, None) => Config::infer().await?,
    })
}

impl Target {
    pub async fn on_cluster(name: String, options: &KubeOptions) -> anyhow::Result<Self> {
        let mut config = config(options)
            .await
            .context(Unreachable("cannot find a cluster; set KUBECONFIG, or use --local DIR".into()))?;
        config.default_namespace = options.namespace.clone().unwrap_or(config.default_namespace);
        ElasticStore::check_name(&name).map_err(|rule| anyhow!("{name:?} is no store's name: {rule}"))?;
        Ok(Self::Cluster { client: config.try_into()?, name })
    }

    pub async fn state(&self) -> anyhow::Result<StoreState> {
        match self {
            Self::Local(client) => client.state(None).await,
            Self::Cluster { client, name } => {
                Api::default_namespaced(client.clone()).get(name).await.map(state).map_err(plain)
            }
        }
    }

    pub async fn scale(&self, replicas: u32) -> anyhow::Result<StoreState> {
        match self {
            Self::Local(client) => client.state(Some(replicas)).await,
            Self::Cluster { client, name } => {
                let api = Api::<ElasticStore>::default_namespaced(client.clone());
                let patch = Patch::Merge(json!({"spec": {"replicas": replicas}}));
                api.patch_scale(name, &PatchParams::default(), &patch).await.map_err(plain)?;
                self.state().await
            }
        }
    }

    pub async fn change(&self, change: SpecChange) -> anyhow::Result<()> {
        let (client, name) = match self {
            Self::Local(client) => return client.change(change).await,
            Self::Cluster { client, name } => (client, name),
        };
        let patch = match change {
            SpecChange::Deadline(deadline) => json!({"spec": {"rescale": {"deadline": deadline}}}),
            SpecChange::Balance(request) => {
                let json = request.as_ref().map(serde_json::to_string).transpose()?;
                json!({"metadata": {"annotations": {BalanceRequest::ANNOTATION: json}}})
            }
        };
        let api = Api::<ElasticStore>::default_namespaced(client.clone());
        api.patch(name, &PatchParams::default(), &Patch::Merge(patch)).await.map(drop).map_err(plain)
    }

    /// The HorizontalPodAutoscaler that targets the store.
    pub async fn hpa(&self) -> anyhow::Result<Option<String>> {
        let Self::Cluster { client, name } = self else { return Ok(None) };
        match crate::operator::hpa(&Api::default_namespaced(client.clone()), name).await {
            Err(kube::Error::Api(status)) if status.code == 403 => {
                eprintln!("you may not list HorizontalPodAutoscalers, so this assumes that none targets the store");
                Ok(None)
            }
            found => found.map_err(plain),
        }
    }

    /// Puts a question about the whole store to one of its agents.
    pub async fn ask<M: Method>(&self, method: M) -> anyhow::Result<M::Reply> {
        Ok(self.remote().await?.ask(method).await?.0)
    }

    pub async fn remote(&self) -> anyhow::Result<Arc<Remote>> {
        Ok(Arc::new(Remote::new(self.any_agent().await?)))
    }

    pub async fn any_agent(&self) -> anyhow::Result<Connection> {
        match self {
            Self::Local(client) => Ok(Box::new(client.tls.connect(client.agent().await?).await?)),
            Self::Cluster { client, name } => {
                let (tls, pods) = self.pods(client, name).await?;
                let tls = &tls;
                let ready = pods.iter().filter(|pod| is_ready(pod)).take(PODS_TRIED);
                let attempt = |(turn, pod): (u32, &Pod)| {
                    let name = pod.name_any();
                    Box::pin(async move {
                        tokio::time::sleep(NEXT_POD * turn).await;
                        within(POD_PATIENCE, "the store", tunnel(client, tls, &name)).await
                    })
                };
                let attempts: Vec<_> = (0..).zip(ready).map(attempt).collect();
                anyhow::ensure!(!attempts.is_empty(), Unreachable("no pod is ready".into()));
                Ok(futures::future::select_ok(attempts).await.context(Unreachable("no pod answers".into()))?.0)
            }
        }
    }

    /// A connection to the pod of every ordinal that may hold data.
    pub async fn all_pods(&self) -> anyhow::Result<Vec<(u32, Connection)>> {
        let Self::Cluster { client, name } = self else { bail!("stop `elasticstore dev` first") };
        let tls = self.pods(client, name).await?.0;
        let set = Api::<StatefulSet>::default_namespaced(client.clone()).get(name).await.map_err(plain)?;
        let size = set.spec.and_then(|spec| spec.replicas).unwrap_or(0).max(0) as u32;
        // Parked volumes have no pod until the operator has found the catalog empty.
        let selected = ListParams::default().labels(&self.state().await?.status.selector);
        let claims =
            Api::<PersistentVolumeClaim>::default_namespaced(client.clone()).list(&selected).await.map_err(plain)?;
        let kept = claims.iter().filter(|claim| claim.metadata.deletion_timestamp.is_none());
        let ordinals = kept.filter_map(|claim| claim.metadata.name.as_ref()?.rsplit('-').next()?.parse::<u32>().ok());
        let count = ordinals.map(|ordinal| ordinal + 1).fold(size, u32::max);
        let tls = &tls;
        let dial = |ordinal| async move {
            let connection = within(POD_PATIENCE, "the pod", tunnel(client, tls, &format!("{name}-{ordinal}"))).await;
            let connection = connection.with_context(|| {
                format!(
                    "pod {ordinal} does not answer; wait for it, or delete its claim and the pod to give its data up"
                )
            })?;
            Ok((ordinal, connection))
        };
        stream::iter(0..count).map(dial).buffered(DIALLED_AT_ONCE).try_collect().await
    }

    /// A connection to each pod that answers although it is not ready, as those that wait for their catalog do.
    pub async fn unready_pods(&self) -> anyhow::Result<impl Stream<Item = Connection>> {
        let Self::Cluster { client, name } = self else { bail!("stop `elasticstore dev` first") };
        let (tls, pods) = self.pods(client, name).await?;
        let attempts = stream::iter(pods.into_iter().filter(|pod| !is_ready(pod))).map(move |pod| {
            let tls = tls.clone();
            async move { within(POD_PATIENCE, "the pod", tunnel(client, &tls, &pod.name_any())).await.ok() }
        });
        Ok(attempts.buffer_unordered(PODS_TRIED).filter_map(std::future::ready))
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

pub(super) fn is_ready(pod: &Pod) -> bool {
    let mut conditions = pod.status.iter().flat_map(|status| status.conditions.iter().flatten());
    conditions.any(|condition| condition.type_ == "Ready" && condition.status == "True")
}

async fn tunnel(client: &Client, tls: &Tls, pod: &str) -> anyhow::Result<Connection> {
    let mut ports =
        Api::<Pod>::default_namespaced(client.clone()).portforward(pod, &[AGENT_PORT]).await.map_err(plain)?;
    Ok(Box::new(tls.secure(ports.take_stream(AGENT_PORT).context("the port was not forwarded")?).await?))
}
