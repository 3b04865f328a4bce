//! A storage pod's process: its agent and its S3 endpoint.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::Context;
use parking_lot::Mutex;
use prometheus::core::Collector;

use super::listen::listen;
use super::mounts::{self, Mounts, keys_from_environment};
use super::{health, memory, team_keys};
use crate::api::{
    AGENT_PORT, GRACE, GRACE_VARIABLE, HEALTH_PORT, POSTGRES_LOGIN_VARIABLE, S3_PORT, SHORT_GRACE, TEAM_KEYS_VARIABLE,
};
use crate::host::{on_signal, spawn_essential};
use crate::store::agent::{Agent, AgentConfig, RecoveryMode};
use crate::store::catalog::{self, Catalog};
use crate::store::net::{Tls, accept_each};
use crate::store::s3::{self, Endpoint, EndpointSettings, Keyring};

/// Time for every node to take a stopping pod out of the Service.
const LINGER: Duration = Duration::from_secs(3);
/// A pod that was let go is told to stop within this time.
const TIME_TO_BE_STOPPED: Duration = Duration::from_secs(60);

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
    /// A mounted Secret with the keys of BucketAccesses
    #[arg(long, env = TEAM_KEYS_VARIABLE)]
    team_keys: Option<PathBuf>,
    /// A mounted Secret with the login to PostgreSQL
    #[arg(long, env = POSTGRES_LOGIN_VARIABLE)]
    postgres_login: Option<PathBuf>,
    /// A mounted Secret with the certificate of the S3 endpoint
    #[arg(long)]
    s3_tls: Option<PathBuf>,
    /// A mounted Secret with the keys of the bucket that backups are sent to
    #[arg(long)]
    backup_secret: Option<PathBuf>,
    /// Serve plain HTTP beside HTTPS
    #[arg(long)]
    s3_allow_http: bool,
    #[arg(long, env = GRACE_VARIABLE, default_value_t = GRACE.as_secs())]
    grace_seconds: u64,
    #[arg(long)]
    s3_domain: Option<String>,
    #[arg(long)]
    s3_refuse_signature_v2: bool,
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

pub async fn run_agent(args: AgentArgs) -> anyhow::Result<()> {
    let stop = on_signal()?;
    let running = Arc::new(Mutex::new(Weak::<Agent>::new()));
    let watched = running.clone();
    // Without these the pod gets no clients, but its agent still holds and moves copies.
    let mut certificate = args.s3_tls.map(mounts::certificate);
    certificate.iter_mut().for_each(|certificate| certificate.allows_http = args.s3_allow_http);
    let keys = match args.keys {
        Some(folder) => mounts::keys(folder),
        None => Keyring::of(vec![keys_from_environment()?.context("give --keys, or set AWS_ACCESS_KEY_ID")?]),
    };
    let team_versions = args.team_keys.map(|folder| mounts::team_keys(folder, keys.clone()));
    let secrets = (certificate.clone(), keys.clone());
    let unready = move || match &secrets {
        (Some(certificate), _) if certificate.is_missing() => Some("the S3 certificate cannot be used".into()),
        (_, keys) if keys.is_empty() => Some("the S3 keys cannot be used".into()),
        _ => watched.lock().upgrade().map_or(Some("the agent has not joined".into()), |agent| agent.unready()),
    };
    let measured = running.clone();
    let fill = prometheus::Gauge::new("elasticstore_fill_ratio", "The share of this pod's capacity that is in use.")?;
    let gauges = move || {
        Ok(measured.lock().upgrade().inspect(|agent| fill.set(agent.fill())).map_or(Vec::new(), |_| fill.collect()))
    };
    tokio::spawn(health::serve(listen(HEALTH_PORT).await?, unready, gauges));

    let mounts = Mounts::new(args.tls, args.etcd_tls, &args.etcd, &args.etcd_root)?;
    let tls = mounts.tls.clone();
    let catalog = super::catalog::open(mounts.etcd.clone(), args.postgres_login, args.pod.clone())?;
    spawn_essential("certificates", mounts.follow());
    let AgentArgs { volume: folder, size, ordinal, ip, node, pod, s3_domain, backup_secret, .. } = args;
    let report_keys = team_versions.map(|versions| team_keys::report(catalog.clone(), ordinal, pod.clone(), versions));
    let budget = memory::budget(&folder, size);
    let config = AgentConfig {
        folder,
        size,
        ordinal,
        ip,
        node,
        zone: String::new(),
        pod,
        budget: budget.clone(),
        backup_secret,
    };
    let Some(agent) = stop.run_until_cancelled(join(config, catalog, tls)).await.transpose()?.map(Arc::new) else {
        return Ok(());
    };
    // Only now, since nothing may be written to a catalog that waits for a restore.
    if let Some(report) = report_keys {
        spawn_essential("report of the teams' keys", report);
    }
    let settings = EndpointSettings { domain: s3_domain, signature_v2: !args.s3_refuse_signature_v2 };
    let endpoint = Endpoint::new(agent.gateway.clone(), &keys, settings);
    let listener = listen(S3_PORT).await?;
    *running.lock() = Arc::downgrade(&agent);
    let grace = Duration::from_secs(args.grace_seconds);
    let stopping = s3::Stopping { linger: LINGER, finish: grace.saturating_sub(3 * LINGER) };
    let hand_over = async {
        stop.cancelled().await;
        // The repair makes anew what has not moved by then.
        let _ = tokio::time::timeout(grace.saturating_sub(2 * LINGER), agent.hand_over()).await;
    };
    let serve = s3::serve(listener, certificate, budget, move || Some(endpoint.clone()), stop.clone(), stopping);
    let serve_unless_in_the_way = async {
        let in_the_way = async {
            // A parked pod may be needed again before it is told to stop. It then stays, with its usual grace.
            loop {
                agent.needed_again().await;
                if tokio::time::timeout(TIME_TO_BE_STOPPED, stop.cancelled()).await.is_ok() {
                    break;
                }
            }
            tokio::time::sleep(SHORT_GRACE).await;
        };
        tokio::select! {
            () = serve => {}
            () = in_the_way => tracing::warn!("cutting off unfinished requests, since a grow needs this pod's ordinal"),
        }
    };
    tokio::select! {
        _ = futures::future::join(serve_unless_in_the_way, hand_over) => agent.leave().await,
        // Its last message reaches the store's status, and its next run waits for a restore.
        halt = agent.halted() => return Err(halt.into()),
    }
    Ok(())
}

/// Waits for the catalog, since exiting would only earn a growing delay from the kubelet.
async fn join(config: AgentConfig, catalog: Catalog, tls: Tls) -> anyhow::Result<Agent> {
    let recovery = RecoveryMode {
        catalog: catalog.clone(),
        folder: config.folder.clone(),
        ordinal: config.ordinal,
        pod: config.pod.clone(),
    };
    let acceptor = tls.clone();
    // The connections outlive the wait, so that `restore` gets the answer to its last write.
    let recover = move |stream| {
        let tls = acceptor.clone();
        let recovery = recovery.clone();
        let conversation = tokio::spawn(async move { recovery.serve_connection(tls.accept(stream).await?).await });
        async { conversation.await? }
    };
    let is_unavailable = |error: &anyhow::Error| {
        error.chain().any(|cause| matches!(cause.downcast_ref(), Some(catalog::Error::Unavailable(_))))
    };
    let mut is_rolled_back = false;
    loop {
        tokio::select! {
            () = accept_each(listen(AGENT_PORT).await?, 16, &recover) => {}
            usable = wait_for_catalog(&catalog, is_rolled_back) => usable?,
        }
        let start = Agent::start(config.clone(), catalog.clone(), tls.clone(), listen(AGENT_PORT).await?);
        let started = tokio::select! {
            started = start => started,
            // The start would wait for the settings, while the recovery that took them waits for our answer.
            () = settings_gone(&catalog) => continue,
        };
        match started {
            Err(error) if is_unavailable(&error) => tracing::warn!(%error, "waiting for the catalog"),
            // The command needs a pod that answers.
            Err(error) if catalog.is_behind().await.unwrap_or(false) => {
                tracing::error!(error = format!("{error:#}"), "waiting for `elasticstore recover`");
                is_rolled_back = true;
            }
            result => return result,
        }
    }
}

async fn settings_gone(catalog: &Catalog) {
    while !matches!(catalog.settings().await, Ok(None)) {
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

/// A pod that has found no fault with the catalog itself starts even if another has.
async fn wait_for_catalog(catalog: &Catalog, was_rolled_back: bool) -> catalog::Result<()> {
    for round in 0u64.. {
        let is_usable = async {
            // The flags are read first, since a recovery clears them while the settings are away.
            let is_behind = was_rolled_back && catalog.is_behind().await?;
            Ok(!is_behind && catalog.settings().await?.is_some())
        };
        match is_usable.await {
            Ok(true) => break,
            Ok(false) if round % 60 == 0 => {
                tracing::warn!("the catalog is empty or rolled back; waiting for `elasticstore restore` or `recover`");
            }
            Ok(false) => {}
            Err(error @ catalog::Error::Unavailable(_)) => tracing::warn!(%error, "waiting for the catalog"),
            Err(error) => return Err(error),
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    Ok(())
}
