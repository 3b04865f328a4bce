//! The page's plots, as SVG. Their colours come from its style sheet, by class.

use super::policy::BenchPolicy;
use super::report::Outcome;
use super::spread::{Share, over_mean};
use crate::reconcile::span;

const WIDTH: f64 = 900.0;
/// Where the axis starts and how long it is. Names are to its left, and figures to its right.
const LEFT: f64 = 100.0;
const SPAN: f64 = 720.0;
const ROW: f64 = 34.0;
/// The tallest column of a plot of pods.
const TALL: f64 = 110.0;

fn svg(label: &str, height: f64, parts: impl IntoIterator<Item = String>) -> String {
    let parts: String = parts.into_iter().collect();
    format!(r#"<svg viewBox="0 0 {WIDTH} {height}" role="img" aria-label="{label}">{parts}</svg>"#)
}

fn text(x: f64, y: f64, anchor: &str, words: impl std::fmt::Display) -> String {
    format!(r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{words}</text>"#)
}

fn line(class: &str, (x1, y1): (f64, f64), (x2, y2): (f64, f64)) -> String {
    format!(r#"<line class="{class}" x1="{x1:.1}" y1="{y1:.1}" x2="{x2:.1}" y2="{y2:.1}"/>"#)
}

fn bar(policy: BenchPolicy, (x, y): (f64, f64), (width, height): (f64, f64), tip: &str) -> String {
    let place = format!(r#"x="{x:.1}" y="{y:.1}" width="{width:.2}" height="{height:.1}""#);
    format!(r#"<rect class="{policy}" {place}><title>{tip}</title></rect>"#)
}

/// A bar for each policy's actual time, crossed by its bound and its estimate.
pub fn times(outcomes: &[(BenchPolicy, &Outcome)]) -> String {
    let all = outcomes.iter().flat_map(|(_, one)| [one.actual_seconds, one.estimate_seconds, one.bound_seconds]);
    let scale = SPAN / all.fold(1e-3, f64::max);
    let rows = (0..).zip(outcomes).flat_map(|(row, &(policy, outcome))| {
        let top = f64::from(row) * ROW;
        let actual = span(outcome.actual_seconds).to_string();
        let mark = |class, at: f64| line(class, (LEFT + at * scale, top + 2.0), (LEFT + at * scale, top + ROW - 2.0));
        [
            text(LEFT - 10.0, top + 22.0, "end", policy),
            bar(policy, (LEFT, top + 7.0), (outcome.actual_seconds * scale, ROW - 14.0), &actual),
            mark("bound", outcome.bound_seconds),
            mark("estimate", outcome.estimate_seconds),
            text(LEFT + SPAN + 12.0, top + 22.0, "start", &actual),
        ]
    });
    let bottom = outcomes.len() as f64 * ROW + 24.0;
    let key = [("bound", LEFT), ("estimate", LEFT + 80.0)].into_iter().flat_map(|(name, x)| {
        [line(name, (x, bottom - 18.0), (x, bottom)), text(x + 8.0, bottom - 4.0, "start", name)]
    });
    svg("The time that each policy took", bottom + 4.0, rows.chain(key))
}

/// For each policy a column for each pod, as a multiple of the mean.
pub fn pods(label: &str, outcomes: &[(BenchPolicy, &Outcome)], value: fn(&Share) -> f64) -> String {
    let values: Vec<_> = outcomes.iter().map(|(_, outcome)| over_mean(&outcome.pods, value)).collect();
    let scale = TALL / values.iter().flatten().copied().fold(1.0, f64::max);
    let base = TALL + 8.0;
    let panel = SPAN / outcomes.len() as f64;
    let mut parts = Vec::new();
    for ((at, &(policy, outcome)), values) in (0..).zip(outcomes).zip(&values) {
        let left = LEFT + f64::from(at) * panel + 10.0;
        let step = (panel - 20.0) / values.len() as f64;
        for ((column, pod), value) in (0..).zip(&outcome.pods).zip(values) {
            let corner = (left + (f64::from(column) + 0.1) * step, base - value * scale);
            parts.push(bar(policy, corner, (0.8 * step, value * scale), &format!("pod {}: {value:.2}", pod.ordinal)));
        }
        let least = values.iter().copied().fold(1.0, f64::min);
        let most = values.iter().copied().fold(1.0, f64::max);
        parts.push(text(
            left + panel / 2.0 - 10.0,
            base + 18.0,
            "middle",
            format!("{policy}: {least:.2} to {most:.2}"),
        ));
    }
    parts.push(line("estimate", (LEFT, base - scale), (LEFT + SPAN, base - scale)));
    parts.push(text(LEFT - 10.0, base - scale + 5.0, "end", "mean"));
    svg(label, base + 26.0, parts)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bench::report::BenchReport;

    #[test]
    fn bars_are_to_scale() {
        let report = BenchReport::sample();
        let outcomes = &report.by_rescale()[0];
        let times = times(outcomes);
        for part in [r#"width="720.00""#, r#"width="450.00""#, r#"class="bound" x1="460.0""#] {
            assert!(times.contains(part), "{part} in {times}");
        }
        let fills = pods("Fill", outcomes, |pod| pod.used_bytes as f64);
        let count = |height| fills.matches(&format!(r#"height="{height}""#)).count();
        assert_eq!(["66.0", "110.0", "88.0"].map(count), [1, 1, 2]);
    }
}
