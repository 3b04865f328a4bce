//! The commands that pods run. Their flags are between the chart, the operator and this binary.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::Context;
use parking_lot::Mutex;
use prometheus::core::Collector;
use tokio::net::TcpListener;

use super::mounts::{self, Mounts};
use super::{health, on_signal};
use crate::agent::rescue::Rescue;
use crate::agent::{Agent, Config, Tls, accept_each};
use crate::catalog::{self, Catalog};
use crate::operator::{self, AGENT_PORT, Board, GRACE, HEALTH_PORT, Images, Options, S3_PORT};
use crate::s3::{self, Endpoint, Keyring, Keys};

/// Time for every node to take a stopping pod out of the Service.
const LINGER: Duration = Duration::from_secs(3);

/// Run the operator
#[derive(clap::Args)]
pub struct OperatorArgs {
    #[arg(long, env = "POD_NAME")]
    pod: String,
    #[arg(long, env = "POD_NAMESPACE")]
    pod_namespace: String,
    /// Leave the stores of other namespaces alone
    #[arg(long)]
    single_namespace: bool,
    #[arg(long, env = "ELASTICSTORE_IMAGE")]
    image: String,
    #[arg(long, env = "ELASTICSTORE_ETCD_IMAGE")]
    etcd_image: String,
}

/// Run a storage pod's agent and S3 endpoint
#[derive(clap::Args)]
pub struct AgentArgs {
    #[arg(long)]
    volume: PathBuf,
    #[arg(long)]
    size: u64,
    #[arg(long)]
    tls: PathBuf,
    /// A mounted Secret with the S3 keys; without one, they come from the environment
    #[arg(long)]
    keys: Option<PathBuf>,
    /// A mounted Secret with the certificate of the S3 endpoint
    #[arg(long)]
    s3_tls: Option<PathBuf>,
    #[arg(long)]
    s3_domain: Option<String>,
    #[arg(long, value_delimiter = ',', required = true)]
    etcd: Vec<String>,
    #[arg(long)]
    etcd_tls: PathBuf,
    #[arg(long)]
    etcd_root: String,
    #[arg(long, env = "POD_ORDINAL")]
    ordinal: u32,
    #[arg(long, env = "POD_UID")]
    pod: String,
    #[arg(long, env = "POD_IP")]
    ip: IpAddr,
    #[arg(long, env = "NODE_NAME")]
    node: String,
}

/// Listens on all addresses, of IPv6 too where there is any.
async fn listen(port: u16) -> anyhow::Result<TcpListener> {
    let anywhere = [(Ipv6Addr::UNSPECIFIED, port).into(), std::net::SocketAddr::from((Ipv4Addr::UNSPECIFIED, port))];
    TcpListener::bind(&anywhere[..]).await.with_context(|| format!("cannot listen on port {port}"))
}

pub fn keys_from_environment() -> anyhow::Result<Option<Keys>> {
    match ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"]
        .map(|name| std::env::var(name).ok().filter(|value| !value.is_empty()))
    {
        [Some(access_key), Some(secret_key)] => Ok(Some(Keys::new(access_key, secret_key))),
        [None, None] => Ok(None),
        _ => anyhow::bail!("set both AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or neither"),
    }
}

pub async fn operator(args: OperatorArgs) -> anyhow::Result<()> {
    let (stop, client) = (on_signal()?, kube::Client::try_default().await.context("cannot find the cluster")?);
    let board = Board::default();
    let shown = board.clone();
    tokio::spawn(health::serve(listen(HEALTH_PORT).await?, || None, move || shown.gather()));
    let OperatorArgs { pod, pod_namespace: namespace, single_namespace, image: agent, etcd_image: etcd } = args;
    operator::run(client, Options { images: Images { agent, etcd }, pod, namespace, single_namespace }, board, stop)
        .await
}

pub async fn agent(args: AgentArgs) -> anyhow::Result<()> {
    let stop = on_signal()?;
    let running = Arc::new(Mutex::new(Weak::<Agent>::new()));
    let watched = running.clone();
    let unready =
        move || watched.lock().upgrade().map_or(Some("the agent has not joined".into()), |agent| agent.unready());
    let (measured, fill) = (
        running.clone(),
        prometheus::Gauge::new("elasticstore_fill_ratio", "The share of this pod's capacity that is in use.")?,
    );
    let gauges = move || {
        Ok(measured.lock().upgrade().inspect(|agent| fill.set(agent.fill())).map_or(Vec::new(), |_| fill.collect()))
    };
    tokio::spawn(health::serve(listen(HEALTH_PORT).await?, unready, gauges));

    let certificate = args.s3_tls.map(mounts::certificate).transpose()?;
    let mounts = Mounts::new(args.tls, args.etcd_tls, &args.etcd, &args.etcd_root)?;
    let keys = match args.keys {
        Some(folder) => mounts::keys(folder)?,
        None => Keyring::of(vec![keys_from_environment()?.context("give --keys, or set AWS_ACCESS_KEY_ID")?]),
    };
    let (tls, catalog) = (mounts.tls.clone(), Catalog::new(Arc::new(catalog::Grouped::new(mounts.etcd.clone()))));
    tokio::spawn(mounts.follow());
    let AgentArgs { volume: folder, size, ordinal, ip, node, pod, s3_domain, .. } = args;
    let config = Config { folder, size, ordinal, ip, node, zone: String::new(), pod };
    let Some(agent) = stop.run_until_cancelled(join(config, catalog, tls)).await.transpose()?.map(Arc::new) else {
        return Ok(());
    };
    let (endpoint, listener) = (Endpoint::new(agent.gateway.clone(), &keys, s3_domain), listen(S3_PORT).await?);
    *running.lock() = Arc::downgrade(&agent);
    let stopping = s3::Stopping { linger: LINGER, finish: GRACE - 3 * LINGER };
    tokio::select! {
        () = s3::serve(listener, certificate, move || Some(endpoint.clone()), stop, stopping) => agent.leave().await,
        // Its last words reach the store's status, and its next run waits for a restore.
        reason = agent.halted() => anyhow::bail!(reason),
    }
    Ok(())
}

/// Waits for the catalog, since exiting would only earn a growing delay from the kubelet.
async fn join(config: Config, catalog: Catalog, tls: Tls) -> anyhow::Result<Agent> {
    let rescue = Rescue {
        catalog: catalog.clone(),
        folder: config.folder.clone(),
        ordinal: config.ordinal,
        pod: config.pod.clone(),
    };
    let acceptor = tls.clone();
    // The connections outlive the wait, so that `restore` gets the answer to its last write.
    let rescuer = move |stream| {
        let (tls, rescue) = (acceptor.clone(), rescue.clone());
        let conversation = tokio::spawn(async move { rescue.converse(tls.accept(stream).await?).await });
        async { conversation.await? }
    };
    let is_unavailable = |error: &anyhow::Error| {
        error.chain().any(|cause| matches!(cause.downcast_ref(), Some(catalog::Error::Unavailable(_))))
    };
    loop {
        tokio::select! {
            () = accept_each(listen(AGENT_PORT).await?, 16, &rescuer) => {}
            settings = has_settings(&catalog) => settings?,
        }
        match Agent::start(config.clone(), catalog.clone(), tls.clone(), listen(AGENT_PORT).await?).await {
            Err(error) if is_unavailable(&error) => tracing::warn!(%error, "waiting for the catalog"),
            result => return result,
        }
    }
}

async fn has_settings(catalog: &Catalog) -> catalog::Result<()> {
    for round in 0u64.. {
        match catalog.settings().await {
            Ok(Some(_)) => break,
            Ok(None) if round % 60 == 0 => tracing::warn!("the catalog is empty; waiting for `elasticstore restore`"),
            Ok(None) => {}
            Err(error @ catalog::Error::Unavailable(_)) => tracing::warn!(%error, "waiting for the catalog"),
            Err(error) => return Err(error),
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    Ok(())
}
