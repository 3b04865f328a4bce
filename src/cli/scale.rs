//! `scale`: sets a store's size, and follows the rescale if asked to.

use std::time::Duration;

use anyhow::ensure;
use indicatif::{ProgressBar, ProgressStyle};

use super::control::State;
use super::say;
use super::target::{self, Target};

/// Rescale a store
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  elasticstore scale scratch --replicas 4 --wait\n  elasticstore scale --local /tmp/store --replicas 8 --wait"
)]
pub struct Args {
    #[command(flatten)]
    target: target::Args,
    /// The number of pods wanted
    #[arg(long, value_name = "M")]
    replicas: u32,
    /// Exit 0 when it is done, or 1 with the reason when it is refused
    #[arg(long)]
    wait: bool,
}

pub async fn run(Args { target, replicas, wait }: Args) -> anyhow::Result<()> {
    let target = Target::find(target).await?;
    target.scale(replicas).await?;
    if wait {
        let pause = Duration::from_millis(if matches!(target, Target::Local(_)) { 50 } else { 250 });
        follow(replicas, pause, async || target.state().await).await?;
    } else {
        say(format!("{replicas} pods are wanted; `elasticstore status` shows how it goes"));
    }
    Ok(())
}

/// Shows a rescale until the store is at rest with `replicas` pods.
pub async fn follow(
    replicas: u32,
    pause: Duration,
    look: impl AsyncFn() -> anyhow::Result<State>,
) -> anyhow::Result<State> {
    let style = ProgressStyle::with_template("{bar:36} {percent:>3}%  {binary_bytes} of {binary_total_bytes}  {msg}")?;
    let (mut bar, mut said) = (None::<ProgressBar>, String::new());
    loop {
        let state = look().await?;
        let status = &state.status;
        ensure!(state.replicas == replicas, "someone else has set the size to {} pods meanwhile", state.replicas);
        if status.observed_generation >= state.generation {
            ensure!(!status.is("Stalled") && status.phase != crate::operator::Phase::Paused, "{}", status.message);
            if status.message != said {
                bar = None;
                said.clone_from(&status.message);
                say(&said);
            }
            if status.is("Ready") {
                return Ok(state);
            }
            if let Some(rescale) = &status.rescale {
                let bar = bar.get_or_insert_with(|| {
                    ProgressBar::no_length().with_style(style.clone()).with_finish(indicatif::ProgressFinish::AndClear)
                });
                bar.set_length(rescale.bytes_planned.max(rescale.bytes_moved));
                bar.set_position(rescale.bytes_moved);
                bar.set_message(status.time_left.as_ref().map(|left| format!("{left} left")).unwrap_or_default());
            }
        }
        tokio::time::sleep(pause).await;
    }
}
