//! `dev`: a store on this machine, with the same agents, planner and decisions as on a cluster.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use tokio::net::TcpListener;

use super::local::{Local, Rig};
use super::{control, on_signal, pod, say, spec_file};
use crate::s3;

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
    #[arg(long, value_name = "P", default_value_t = crate::operator::S3_PORT)]
    s3_port: u16,
    #[command(flatten)]
    rig: Rig,
}

pub async fn run(Args { file, local: folder, s3_port, rig }: Args) -> anyhow::Result<()> {
    let (stop, spec, given) = (on_signal()?, spec_file::read(&file)?.spec, pod::keys_from_environment()?);
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, s3_port)).await;
    let listener =
        listener.with_context(|| format!("cannot listen on port {s3_port}; choose another with --s3-port"))?;
    let store =
        Local::open(&folder, spec, given.clone(), rig).with_context(|| format!("cannot use {}", folder.display()))?;
    tokio::spawn(control::listen(&folder, store.clone()).await?);
    let pilot = store.steer(|event| say(format!("{}: {}", event.reason, event.text)));

    if stop.run_until_cancelled(store.started()).await.transpose()?.is_some() {
        if given.is_none() {
            say(format!(
                "export AWS_ACCESS_KEY_ID={} AWS_SECRET_ACCESS_KEY={}",
                store.keys.access_key, store.keys.secret_key
            ));
        }
        say(format!("S3 endpoint: http://{}", listener.local_addr()?));
        let pods = store.pods.clone();
        s3::serve(
            listener,
            move || pods.endpoint(),
            stop,
            s3::Stopping { linger: Duration::ZERO, finish: Duration::from_secs(10) },
        )
        .await;
    }
    drop(pilot);
    let _ = tokio::time::timeout(Duration::from_secs(5), store.pods.stop_from(0)).await;
    Ok(())
}
