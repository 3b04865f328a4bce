//! `status`: what the store reports, and what each pod holds.

use std::time::Duration;

use super::global::Global;
use super::summary::{Shown, missing, pod_table_with_scrubs};
use super::{target, watch};
use crate::client::within;
use crate::store::repair::GetUsage;

/// Counting what the pods hold reads the whole block map.
const USAGE_PATIENCE: Duration = Duration::from_secs(60);

/// Show a store's state, its rescale and what each pod holds
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  elasticstore status scratch --watch\n  elasticstore status scratch -o json")]
pub struct Args {
    #[command(flatten)]
    target: target::Args,
    /// Show a bar for each pod and the time left, until interrupted; as JSON, a line for each change
    #[arg(short, long)]
    watch: bool,
}

pub async fn run(Args { target, watch }: Args, global: &Global) -> anyhow::Result<()> {
    let target = target.find(global).await?;
    if watch {
        return watch::run(&target, global.output).await;
    }
    let state = target.state().await?;
    let shown = Shown::new(state, within(USAGE_PATIENCE, "the store", target.ask(GetUsage)).await);
    let size = shown.summary.status.replicas;
    global
        .output
        .print(&shown, |shown| Ok(shown.text(|pods| pod_table_with_scrubs(pods) + &missing(size, pods.iter()))))
}
