//! `dev`: a store on this machine, with the same agents, planner and decisions as on a cluster.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use serde_json::json;
use tokio::net::TcpListener;

use super::output::Output;
use crate::api::S3_PORT;
use crate::client::spec_file;
use crate::daemon::{health, mounts};
use crate::host::on_signal;
use crate::local::{BenchmarkRig, LocalStore, URI_VARIABLE, control, start_reconciler};
use crate::reconcile::MetricsRegistry;
use crate::store::s3;

/// Run a store on this machine's loopback until stopped
#[derive(clap::Args)]
#[command(after_help = "Keys come from AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, else are generated and shown.

Example:
  elasticstore dev -f examples/dev.yaml --local /tmp/store --s3-port 9000")]
pub struct Args {
    /// A YAML or JSON file with an ElasticStore
    #[arg(short, long, value_name = "SPEC")]
    file: PathBuf,
    /// The folder for all of the store's state
    #[arg(long, value_name = "DIR")]
    local: PathBuf,
    /// The S3 port; 0 picks a free one
    #[arg(long, value_name = "P", default_value_t = S3_PORT)]
    s3_port: u16,
    /// A port on which to serve /metrics; 0 picks a free one
    #[arg(long, value_name = "P")]
    metrics_port: Option<u16>,
    /// A folder with a file for each field of a credentials Secret, to take the keys from
    #[arg(long, value_name = "DIR")]
    keys: Option<PathBuf>,
    /// A folder with a tls.crt and a tls.key, to serve HTTPS with
    #[arg(long, value_name = "DIR")]
    s3_tls: Option<PathBuf>,
    /// Keep a new store's catalog in this database: postgresql://USER@HOST/DATABASE. The password may be in PGPASSWORD
    #[arg(long, value_name = "URI", env = URI_VARIABLE, hide_env_values = true)]
    postgres: Option<String>,
    #[command(flatten)]
    rig: BenchmarkRig,
}

async fn listen(port: u16, flag: &str) -> anyhow::Result<TcpListener> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await;
    listener.with_context(|| format!("cannot listen on port {port}; choose another with {flag}"))
}

pub async fn run(args: Args, output: Output) -> anyhow::Result<()> {
    let Args { file, local: folder, s3_port, metrics_port, keys, s3_tls, postgres, rig } = args;
    let stop = on_signal()?;
    // A pod starts without these, but here a person is waiting to be told.
    if let Some(folder) = &s3_tls {
        s3::Certificate::new(&s3::Certificate::read(folder)?).with_context(|| folder.display().to_string())?;
    }
    let certificate = s3_tls.map(mounts::certificate);
    let given = match keys {
        Some(folder) => s3::FoundKeys::read(&folder).map(|_| Some(mounts::keys(folder)))?,
        None => mounts::keys_from_environment()?.map(|keys| s3::Keyring::of(vec![keys])),
    };
    let object = spec_file::only(spec_file::read_all(&file)?).with_context(|| file.display().to_string())?;
    ensure!(
        object.spec.catalog.postgres.is_none() || postgres.is_some(),
        "{}: spec.catalog.postgres names a Secret, which only a cluster has; give the URI with --postgres, or remove that field",
        file.display()
    );
    let listener = listen(s3_port, "--s3-port").await?;
    let registry = MetricsRegistry::default();
    let mut metrics = None;
    if let Some(port) = metrics_port {
        let listener = listen(port, "--metrics-port").await?;
        let registry = registry.clone();
        metrics = Some(format!("http://{}/metrics", listener.local_addr()?));
        tokio::spawn(health::serve(listener, || None, move || registry.gather()));
    }
    let store = LocalStore::open(&folder, object.spec, given.clone(), postgres.as_deref(), rig).await;
    let store = store.with_context(|| format!("cannot use {}", folder.display()))?;
    tokio::spawn(control::listen(&folder, store.clone()).await?);
    let reconciler = start_reconciler(
        &store,
        registry.add("local".into(), object.metadata.name.unwrap_or_default()),
        move |event| {
            output.stream(
                &json!({"reason": event.reason, "message": event.text}),
                format!("{}: {}", event.reason, event.text),
            );
        },
    );

    if stop.run_until_cancelled(store.started()).await.transpose()?.is_some() {
        let endpoint = format!("{}://{}", if certificate.is_some() { "https" } else { "http" }, listener.local_addr()?);
        let mut started = json!({"endpoint": endpoint});
        let mut lines = Vec::new();
        if let (None, s3::Keys { access_key, secret_key, .. }) = (&given, &store.generated_keys) {
            started["accessKeyId"] = json!(access_key);
            started["secretAccessKey"] = json!(secret_key);
            lines.push(format!(
                "export AWS_ACCESS_KEY_ID={access_key} AWS_SECRET_ACCESS_KEY={secret_key} AWS_ENDPOINT_URL={endpoint}"
            ));
        }
        if let Some(url) = metrics {
            lines.push(format!("Metrics: {url}"));
            started["metrics"] = url.into();
        }
        lines.push(format!("S3 endpoint: {endpoint}"));
        output.stream(&started, lines.join("\n"));
        let pods = store.pods.clone();
        s3::serve(
            listener,
            certificate,
            store.pods.budget.clone(),
            move || pods.endpoint(),
            stop,
            s3::Stopping { linger: Duration::ZERO, finish: Duration::from_secs(10) },
        )
        .await;
    }
    drop(reconciler);
    let _ = tokio::time::timeout(Duration::from_secs(5), store.pods.stop_from(0)).await;
    Ok(())
}
