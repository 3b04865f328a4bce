//! `scale`: sets a store's size, and follows the rescale if asked to.

use std::time::Duration;

use anyhow::{bail, ensure};
use indicatif::{ProgressBar, ProgressStyle};

use super::control::{Change, State};
use super::output::TimedOut;
use super::status::Summary;
use super::target::{self, Target};
use super::{Global, Output, dry_run};
use crate::operator::{LIMITED, Phase};

/// Rescale a store
#[derive(clap::Args)]
#[command(after_help = "Examples:
  elasticstore scale scratch --replicas 4 --dry-run
  elasticstore scale scratch --replicas 4 --wait --timeout 1h
  elasticstore scale scratch --replicas 4 --deadline 2m --dry-run
  elasticstore scale --local /tmp/store --replicas 8 --wait")]
pub struct Args {
    #[command(flatten)]
    target: target::Args,
    /// The number of pods wanted
    #[arg(long, value_name = "M")]
    replicas: u32,
    /// How long the leaving pods last, such as 2m. It sets spec.rescale.deadline, which stays for later shrinks
    #[arg(long, value_name = "TIME")]
    deadline: Option<String>,
    /// Exit 0 when it is done, or 1 with the reason when it is refused
    #[arg(long)]
    wait: bool,
    /// Stop waiting after this long, such as 90s or 1h, and exit 4
    #[arg(long, value_name = "TIME", requires = "wait", value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
    /// Change nothing; show the steps, each pod's share and the time, or exit 1 with why it would be refused
    #[arg(long, conflicts_with = "wait")]
    dry_run: bool,
}

pub async fn run(
    Args { target, replicas, deadline, wait, timeout, dry_run }: Args,
    global: &Global,
) -> anyhow::Result<()> {
    let (target, output) = (Target::find(target, global).await?, global.output);
    if dry_run {
        let mut spec = target.state().await?.spec;
        (spec.replicas, spec.rescale.deadline) = (replicas, deadline.or(spec.rescale.deadline));
        return dry_run::run(&target, &spec, output).await;
    }
    if let Some(deadline) = deadline {
        target.change(Change::Deadline(deadline)).await?;
    }
    let mut state = target.scale(replicas).await?;
    if state.spec.autoscaling.is_some() {
        output.note("spec.autoscaling is set, and may change the size again");
    }
    if wait {
        let pause = Duration::from_millis(if matches!(target, Target::Local(_)) { 50 } else { 250 });
        let following = follow(replicas, pause, output, async || target.state().await);
        let late = |_| TimedOut("the rescale has not ended yet, and goes on".into());
        state = tokio::time::timeout(timeout.unwrap_or(Duration::MAX), following).await.map_err(late)??;
    } else {
        output.note(format!("{replicas} pods are wanted; `elasticstore status --watch` shows how it goes"));
    }
    if output == Output::Json { output.print(&Summary::from(state), |_| Ok(String::new())) } else { Ok(()) }
}

/// Shows a rescale until the store is at rest with `replicas` pods.
pub async fn follow(
    replicas: u32,
    pause: Duration,
    output: Output,
    look: impl AsyncFn() -> anyhow::Result<State>,
) -> anyhow::Result<State> {
    let style = ProgressStyle::with_template("{bar:36} {percent:>3}%  {binary_bytes} of {binary_total_bytes}  {msg}")?;
    let (mut bar, mut said) = (None::<ProgressBar>, String::new());
    loop {
        let state = look().await?;
        let (status, wanted) = (&state.status, state.spec.replicas);
        ensure!(wanted == replicas, "someone else has set the size to {wanted} pods meanwhile");
        if status.observed_generation >= state.generation {
            if status.is("Stalled") || status.phase == Phase::Paused || (status.is("Ready") && status.is(LIMITED)) {
                bail!("{}", status.message);
            }
            if status.message != said {
                bar = None;
                said.clone_from(&status.message);
                output.note(&said);
            }
            if status.is("Ready") {
                return Ok(state);
            }
            if let Some(rescale) = &status.rescale {
                let bar = bar.get_or_insert_with(|| {
                    ProgressBar::no_length().with_style(style.clone()).with_finish(indicatif::ProgressFinish::AndClear)
                });
                bar.set_length(rescale.bytes_in_all());
                bar.set_position(rescale.bytes_moved);
                bar.set_message(status.time_left.as_ref().map(|left| format!("{left} left")).unwrap_or_default());
            }
        }
        tokio::time::sleep(pause).await;
    }
}
