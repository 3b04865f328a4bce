//! `balance`: has the operator even out the fill once, and follows it.

use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::global::Global;
use super::output::Output;
use super::{dry_run, target};
use crate::api::{BalanceRequest, Balanced, Phase, STALLED};
use crate::client::{Target, preview};
use crate::host::{Id, on_signal};
use crate::local::SpecChange;
use crate::model::Size;
use crate::reconcile::span;
use crate::rescale::Preview;

const EVERY: Duration = Duration::from_millis(250);

/// Move blocks until each pod's fill is near the mean
#[derive(clap::Args)]
#[command(
    after_help = "It exits 1 with the reason if it makes no progress. An interrupt stops it, and what has moved stays.

Examples:
  elasticstore balance scratch --dry-run
  elasticstore balance scratch --threshold 2.5"
)]
pub struct Args {
    #[command(flatten)]
    target: target::Args,
    /// How far a pod's fill may be from the mean, in percentage points [default: that of spec.balance, or 10]
    #[arg(long, value_name = "POINTS", value_parser = points, allow_negative_numbers = true)]
    threshold: Option<f64>,
    /// Change nothing; show each pod's share and the time
    #[arg(long)]
    dry_run: bool,
    /// Stop the balance that another command has asked for
    #[arg(long, conflicts_with_all = ["threshold", "dry_run"])]
    stop: bool,
}

fn points(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|points| (0.0..=100.0).contains(points)).ok_or("give a number from 0 to 100, such as 10")
}

pub async fn run(Args { target, threshold, dry_run, stop }: Args, global: &Global) -> anyhow::Result<()> {
    let target = target.find(global).await?;
    let output = global.output;
    let request = BalanceRequest { id: Id::random(), threshold };
    if stop {
        let stopped = target.state().await?.balance.is_some();
        target.change(SpecChange::Balance(None)).await?;
        let text = if stopped { "The balance is called off." } else { "No command has asked for a balance." };
        return output.print(&serde_json::json!({"stopped": stopped}), |_| Ok(text.into()));
    }
    let spec = target.state().await?.spec;
    ensure!(
        spec.layout.is_none(),
        "spec.layout fills the pods unevenly on purpose, and keeps the blocks in place by itself"
    );
    if dry_run {
        let balance = request.balance(spec.wanted()?.balance).context("the threshold is out of range")?;
        let preview = preview::preview_rescale(&target, &spec, Some(balance)).await?.map_err(|why| anyhow!(why))?;
        return output.print(&preview, |preview| Ok(text(preview, balance.band.threshold)));
    }
    let interrupt = on_signal()?;
    target.change(SpecChange::Balance(Some(request))).await?;
    let ended = interrupt.run_until_cancelled(follow(&target, request, output)).await;
    let withdrawn = withdraw(&target, request).await;
    let Some(ended) = ended else {
        withdrawn?;
        bail!("the balance was interrupted; what has moved stays, and another goes on from there");
    };
    let ended = ended?;
    if ended.balanced || output == Output::Json {
        output.print(&ended, |ended| Ok(ended.message.clone()))?;
    }
    ensure!(ended.balanced, "the balance stopped short: {}", ended.message);
    Ok(())
}

async fn withdraw(target: &Target, request: BalanceRequest) -> anyhow::Result<()> {
    let withdraw = async {
        let is_ours = target.state().await?.balance == Some(request);
        if is_ours { target.change(SpecChange::Balance(None)).await } else { Ok(()) }
    };
    withdraw.await.context("the balance could not be called off; run `elasticstore balance --stop`")
}

async fn follow(target: &Target, request: BalanceRequest, output: Output) -> anyhow::Result<Balanced> {
    let style = ProgressStyle::with_template("{bar:36} {percent:>3}%  {msg}")?;
    let mut bar = None::<ProgressBar>;
    let mut said = String::new();
    loop {
        let state = target.state().await?;
        let status = state.status;
        if let Some(ended) = status.last_balance.clone().filter(|last| last.request == Some(request.id.to_string())) {
            return Ok(ended);
        }
        ensure!(state.balance == Some(request), "someone has stopped the balance, or asked for another");
        ensure!(!status.is(STALLED) && status.phase != Phase::Paused, "{}", status.message);
        if status.phase != Phase::Ready && status.message != said {
            bar = None;
            said = status.message;
            output.note(if status.phase == Phase::Balancing { said.clone() } else { format!("waiting: {said}") });
        }
        if let Some(percent) = status.progress.and_then(|text| text.trim_end_matches('%').parse().ok()) {
            let new = || ProgressBar::new(100).with_style(style.clone()).with_finish(ProgressFinish::AndClear);
            let bar = bar.get_or_insert_with(new);
            bar.set_position(percent);
            bar.set_message(status.time_left.map(|left| format!("{left} left")).unwrap_or_default());
        }
        tokio::time::sleep(EVERY).await;
    }
}

fn text(preview: &Preview, threshold: f64) -> String {
    let Preview { report, stops_short, .. } = preview;
    let work = match report.bytes_planned {
        0 => "Nothing to move".into(),
        bytes => {
            format!("{} to move in about {}, limited by {}", Size(bytes), span(report.estimate_seconds), report.limit())
        }
    };
    let end =
        stops_short.clone().unwrap_or_else(|| format!("every pod ends within {threshold} points of the mean fill"));
    format!("{work}; {end}\n\n{}", dry_run::shares(preview))
}
