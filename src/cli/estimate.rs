//! `estimate`: the model's bound for a rescale that is described on the command line.

use std::path::PathBuf;

use anyhow::ensure;
use serde::Serialize;

use super::output::Output;
use crate::bench::MeasuredPlatform;
use crate::model::{Bottleneck, Medium, Rate, Rates, Rescale, Size, Span};

/// Work out the least time that a rescale can take, and what limits it
#[derive(clap::Args)]
#[command(
    after_help = "Q is a Kubernetes quantity of bytes, or of bytes a second; 10Gbit works too. A rate that is left out is unlimited.

Examples:
  elasticstore estimate --from 20 --to 16 --copies 3 --data-per-pod 100Gi --medium disk --network 10Gbit --read 3Gi --write 2Gi
  elasticstore estimate --from 20 --to 16 --data-per-pod 100Gi --rates bench.json"
)]
pub struct Args {
    /// Pods before
    #[arg(long, value_name = "N")]
    from: u32,
    /// Pods after
    #[arg(long, value_name = "M")]
    to: u32,
    /// Copies of each block [default: 3]
    #[arg(long, value_name = "R", value_parser = clap::value_parser!(u32).range(1..=64))]
    copies: Option<u32>,
    /// Copies that must be on staying pods before leaving pods go [default: all]
    #[arg(long, value_name = "K")]
    keep: Option<u32>,
    /// Bytes on each pod before, copies included
    #[arg(long, value_name = "Q")]
    data_per_pod: Size,
    /// Where the pods keep their data [default: disk]
    #[arg(long, value_enum, ignore_case = true)]
    medium: Option<Medium>,
    /// One pod's network rate, in each direction
    #[arg(long, value_name = "Q")]
    network: Option<Rate>,
    /// One pod's device read rate
    #[arg(long, value_name = "Q")]
    read: Option<Rate>,
    /// One pod's device write rate
    #[arg(long, value_name = "Q")]
    write: Option<Rate>,
    /// What `bench -o json` printed, for the rates, medium and copies that no flag gives; - for standard input
    #[arg(long, value_name = "FILE")]
    rates: Option<PathBuf>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Estimate {
    release_seconds: f64,
    stable_seconds: f64,
    bottleneck: Bottleneck,
    release_bottleneck: Bottleneck,
    bytes_moved: u64,
    explanation: String,
}

pub fn run(args: &Args, output: Output) -> anyhow::Result<()> {
    let Args { from, to, copies, data_per_pod, medium, network, read, write, keep, .. } = *args;
    let measured = args.rates.as_deref().map(MeasuredPlatform::read).transpose()?;
    let copies = copies.or(measured.map(|measured| measured.copies)).unwrap_or(3);
    let medium = medium.or(measured.map(|measured| measured.medium)).unwrap_or_default();
    let limit = measured.and_then(|measured| measured.bandwidth_limit).filter(|_| network.is_none());
    let known = measured.map(|measured| measured.rates).unwrap_or_default().throttled(limit);
    let rates = Rates { network: network.or(known.network), read: read.or(known.read), write: write.or(known.write) };
    ensure!(
        rates != Rates::default(),
        "with no rate given, nothing limits the rescale; add --network, --read or --write"
    );
    let keep = keep.unwrap_or(copies);
    let mut bound = Rescale { from, to, copies, keep, data_per_pod, medium, rates }.bound()?;
    for cause in [&mut bound.bottleneck, &mut bound.release_bottleneck] {
        if rates.network == limit && matches!(cause, Bottleneck::ReceiverNetwork | Bottleneck::SenderNetwork) {
            *cause = Bottleneck::BandwidthLimit;
        }
    }

    let moved = Size(bound.bytes_moved);
    let stable = Span(bound.stable);
    let mut lines = vec![format!("Going from {from} to {to} pods moves {moved} and takes at least {stable}.")];
    lines.push(format!("It is limited by {}.", bound.bottleneck));
    if to < from && keep < copies {
        let release = Span(bound.release);
        let cause = bound.release_bottleneck;
        lines.push(format!("With {keep} of {copies} copies on the staying pods, the others could go after {release}, limited by {cause}."));
    }
    if to < from {
        let needed = Size((data_per_pod.0 as f64 * f64::from(from) / f64::from(to)) as u64);
        lines.push(format!("Each staying pod needs room for {needed}."));
    }
    let estimate = Estimate {
        release_seconds: bound.release.as_secs_f64(),
        stable_seconds: bound.stable.as_secs_f64(),
        bottleneck: bound.bottleneck,
        release_bottleneck: bound.release_bottleneck,
        bytes_moved: bound.bytes_moved,
        explanation: lines.join(" "),
    };
    output.print(&estimate, |_| Ok(lines.join("\n")))
}
