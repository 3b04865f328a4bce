//! `status`: what the store reports, and what each pod holds.

use std::fmt::Write;
use std::time::Duration;

use serde::Serialize;

use super::Output;
use super::target::{self, Target};
use crate::agent::Holding;
use crate::agent::wire::Request;
use crate::model::{Size, Span, seconds};
use crate::operator::Status;

/// Show a store's state, its rescale and what each pod holds
#[derive(clap::Args)]
#[command(after_help = "Example:\n  elasticstore status scratch -o json")]
pub struct Args {
    #[command(flatten)]
    target: target::Args,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Shown {
    wanted_replicas: u32,
    #[serde(flatten)]
    status: Status,
    pods: Vec<Holding>,
    /// Why `pods` is empty, if no agent could be asked.
    #[serde(skip_serializing_if = "Option::is_none")]
    pods_error: Option<String>,
}

pub async fn run(Args { target, output }: Args) -> anyhow::Result<()> {
    let target = Target::find(target).await?;
    let state = target.state().await?;
    let pods = tokio::time::timeout(Duration::from_secs(120), target.ask(Request::Census))
        .await
        .unwrap_or_else(|late| Err(late.into()));
    let pods_error = pods.as_ref().err().map(|error| format!("{error:#}"));
    output.print(
        &Shown { wanted_replicas: state.replicas, status: state.status, pods: pods.unwrap_or_default(), pods_error },
        text,
    )
}

fn text(Shown { wanted_replicas, status, pods, pods_error }: &Shown) -> anyhow::Result<String> {
    let mut out = format!(
        "{:?}: {}\nPods: {wanted_replicas} wanted, {} ready\n",
        status.phase, status.message, status.ready_replicas
    );
    if let (Some(progress), Some(left)) = (&status.progress, &status.time_left) {
        writeln!(out, "Progress: {progress}, {left} left")?;
    }
    if let Some(rescale) = &status.rescale {
        let [estimate, low, high, bound] = [
            rescale.estimate_seconds,
            rescale.estimate_low_seconds,
            rescale.estimate_high_seconds,
            rescale.bound_seconds,
        ]
        .map(|time| Span(seconds(time)));
        writeln!(
            out,
            "Estimate: {estimate} (likely {low} to {high}); bound {bound}; {:.0} pod-seconds",
            rescale.pod_seconds
        )?;
        for way in &rescale.alternatives {
            writeln!(
                out,
                "Not chosen: {}, {}; {:.0} pod-seconds",
                way.strategy,
                Span(seconds(way.estimate_seconds)),
                way.pod_seconds
            )?;
        }
    }
    match pods_error {
        Some(error) => writeln!(out, "\nWhat the pods hold is unknown: {error}")?,
        None => writeln!(out, "\n{}", table(pods))?,
    }
    Ok(out)
}

pub fn table(pods: &[Holding]) -> String {
    let row = |[pod, state, used, capacity, fill]: [&str; 5]| {
        format!("{pod:<4} {state:<9} {used:>10} {capacity:>10} {fill:>5}")
    };
    let rows = pods.iter().map(|pod| {
        let [used, capacity] = [pod.used_bytes, pod.capacity_bytes].map(|bytes| Size(bytes).to_string());
        let fill = format!("{:.0}%", 100.0 * pod.used_bytes as f64 / pod.capacity_bytes.max(1) as f64);
        row([&pod.ordinal.to_string(), if pod.live { &pod.state } else { "Silent" }, &used, &capacity, &fill])
    });
    [row(["POD", "STATE", "USED", "CAPACITY", "FILL"])].into_iter().chain(rows).collect::<Vec<_>>().join("\n")
}
