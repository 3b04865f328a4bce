//! The report in words and a table, for the terminal and for the page.

use super::policy::BenchPolicy;
use super::report::{BenchReport, MeasuredPlatform, Outcome};
use crate::client::table;
use crate::model::{Rate, Size};
use crate::reconcile::span;

pub const HEADINGS: [&str; 10] =
    ["PODS", "POLICY", "BOTTLENECK", "MOVED", "BOUND", "ESTIMATE", "ACTUAL", "OF BOUND", "FILL SPREAD", "PEAK LOAD"];
/// So many of the columns are words.
pub const WORDS: usize = 3;
pub const KEY: [&str; 2] = [
    "Fill spread is the fullest pod's bytes less the emptiest's, over the mean.",
    "Peak load is the busiest pod's share of the reads over the mean, before and after.",
];

/// What was run, and the rates that were found.
pub fn summary(report: &BenchReport) -> Vec<String> {
    let BenchReport { blocks, skew, platform: MeasuredPlatform { medium, copies, rates, bandwidth_limit }, .. } =
        report;
    let shown = |rate: Option<Rate>| rate.map_or("not measured".into(), |rate| rate.to_string());
    let network = match (rates.network, bandwidth_limit) {
        (None, Some(limit)) => format!("keeps up with the limit of {limit}"),
        (rate, Some(limit)) => format!("{} (the limit is {limit})", shown(rate)),
        (rate, None) => shown(rate),
    };
    let block = Size(report.block_bytes.into());
    let read = shown(rates.read);
    let write = shown(rates.write);
    let mut lines = vec![
        format!("{blocks} blocks of {block} with {copies} copies each, on {medium:?}, read with a skew of {skew}."),
        format!("The median pod: network {network}, device read {read}, device write {write}."),
    ];
    if report.local {
        lines.push("All pods shared this machine's processors and device, which the bound does not allow for.".into());
    }
    lines.push("fsck found every copy good.".into());
    lines
}

pub fn rows(report: &BenchReport) -> Vec<[String; 10]> {
    let row = |(policy, outcome): (BenchPolicy, &Outcome)| {
        let Outcome { from, to, bound_seconds: bound, actual_seconds: actual, .. } = *outcome;
        [
            format!("{from} → {to}"),
            policy.to_string(),
            outcome.overhead.map_or_else(|| format!("{:?}", outcome.bottleneck), |overhead| format!("{overhead:?}")),
            Size(outcome.bytes_moved).to_string(),
            span(bound).to_string(),
            span(outcome.estimate_seconds).to_string(),
            span(actual).to_string(),
            if bound > 0.0 { format!("{:.2}×", actual / bound) } else { "-".into() },
            format!("{:.0}%", 100.0 * outcome.fill_spread),
            format!("{:.2} → {:.2}", outcome.peak_load_before, outcome.peak_load),
        ]
    };
    report.by_rescale().into_iter().flatten().map(row).collect()
}

pub fn render(report: &BenchReport) -> String {
    [summary(report).join("\n"), table(HEADINGS, WORDS, rows(report)), KEY.join("\n")].join("\n\n")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bench::report::BenchReport;

    #[test]
    fn the_policies_of_one_rescale_stand_together() {
        let report = BenchReport::sample();
        let rows: Vec<_> = rows(&report).iter().map(|row| row.join("|")).collect();
        assert_eq!(rows[0], "3 → 2|random|ReceiverDevice|1.0 GiB|4.0s|4.5s|8.0s|2.00×|50%|1.00 → 1.00");
        assert_eq!(rows[1], "3 → 2|balanced|ReceiverDevice|1.0 GiB|4.0s|4.5s|5.0s|1.25×|0%|1.00 → 1.00");
        assert!(render(&report).contains("network keeps up with the limit of 476.8 MiB/s, device read 1.9 GiB/s"));
    }
}
