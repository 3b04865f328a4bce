//! `status --watch`. It asks the agents and not the block map, so it is cheap on a store of any size.

use std::collections::BTreeMap;
use std::io::{IsTerminal, Write};
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use tokio::time::Instant;

use super::output::Output;
use super::summary::{Shown, cells, missing};
use crate::client::{Target, table, within};
use crate::host::{VolumeId, on_signal};
use crate::model::Size;
use crate::store::catalog::{Catalog, Versioned};
use crate::store::repair::PodUsage;
use crate::store::rpc::{AgentReport, Remote};

const EVERY: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(15);
/// The watch ends once the store has not answered this many times in a row.
const TRIES: u32 = 10;
const BAR: usize = 24;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct WatchedPod {
    #[serde(flatten)]
    holding: PodUsage,
    receive_bytes_per_second: u64,
}

#[derive(Default)]
struct Watcher {
    agent: Option<Arc<Remote>>,
    before: Option<(Instant, BTreeMap<VolumeId, AgentReport>)>,
}

impl Watcher {
    async fn pods(&mut self, target: &Target) -> anyhow::Result<Vec<WatchedPod>> {
        // The pod that was being asked may have been released since.
        if let Some(kept) = self.agent.take()
            && let Ok(pods) = self.ask(kept).await
        {
            return Ok(pods);
        }
        self.ask(target.remote().await?).await
    }

    async fn ask(&mut self, agent: Arc<Remote>) -> anyhow::Result<Vec<WatchedPod>> {
        let reports = agent.reports().await?;
        let now = Instant::now();
        let roster = Catalog::new(agent.clone()).roster().await?;
        let pod = |(id, volume): (VolumeId, &Versioned<_>)| {
            let rate = self.before.as_ref().and_then(|(then, before)| {
                Some(reports.get(&id)?.moved.checked_sub(before.get(&id)?.moved)? as f64 / (now - *then).as_secs_f64())
            });
            let used = reports.get(&id).map(|report| report.used);
            let holding = PodUsage { live: used.is_some(), ..PodUsage::new(&roster, id, volume, used) };
            WatchedPod { holding, receive_bytes_per_second: rate.unwrap_or(0.0) as u64 }
        };
        let mut pods: Vec<_> = roster.members().map(pod).collect();
        pods.sort_by_key(|pod| pod.holding.ordinal);
        self.agent = Some(agent);
        self.before = Some((now, reports));
        Ok(pods)
    }
}

/// Bars are relative to the fullest pod, so that a rescale shows in a store that is far from full.
fn bars(pods: &[WatchedPod]) -> String {
    let most = pods.iter().map(|pod| pod.holding.used_bytes).max().unwrap_or(0).max(1);
    let row = |WatchedPod { holding, receive_bytes_per_second: rate }: &WatchedPod| {
        let [pod, state, used, _, fill] = cells(holding);
        let full = (BAR as f64 * holding.used_bytes as f64 / most as f64).round() as usize;
        let receiving = if *rate > 0 { format!("{}/s", Size(*rate)) } else { String::new() };
        [pod, state, "█".repeat(full) + &"░".repeat(BAR - full), used, fill, receiving]
    };
    table(["POD", "STATE", "", "USED", "FILL", "RECEIVING"], 3, pods.iter().map(row))
}

pub async fn run(target: &Target, output: Output) -> anyhow::Result<()> {
    let stop = on_signal()?;
    let mut watcher = Watcher::default();
    let mut last = String::new();
    let watch = async {
        let mut failures = 0;
        loop {
            let pods = within(PATIENCE, "the store", watcher.pods(target)).await;
            let shown = match within(PATIENCE, "the store", target.state()).await {
                Ok(state) => Shown::new(state, pods),
                Err(error) if last.is_empty() || failures == TRIES => return Err(error),
                Err(error) => {
                    eprintln!("{error:#}; trying again");
                    failures += 1;
                    tokio::time::sleep(EVERY).await;
                    continue;
                }
            };
            failures = 0;
            let size = shown.summary.status.replicas;
            let text = || shown.text(|pods| bars(pods) + &missing(size, pods.iter().map(|pod| &pod.holding)));
            let frame = match output {
                Output::Json => serde_json::to_string(&shown)?,
                // From the top of the screen, erasing what the last frame left.
                Output::Text if std::io::stdout().is_terminal() => {
                    format!("\x1b[H{}\x1b[J", text().replace('\n', "\x1b[K\n"))
                }
                Output::Text => text() + "\n",
            };
            if frame != last && writeln!(std::io::stdout(), "{frame}").is_err() {
                return Ok(());
            }
            last = frame;
            tokio::time::sleep(EVERY).await;
        }
    };
    stop.run_until_cancelled(watch).await.unwrap_or(Ok(()))
}
