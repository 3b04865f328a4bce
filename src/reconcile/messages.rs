//! The sentences that describe a rescale, in the status, in events and on the command line.

use crate::api::{Deadline, RescaleReport};
use crate::model::{Size, Span, seconds};

pub fn delay(report: &RescaleReport) -> String {
    report.held_back_by.map_or(String::new(), |cause| format!("; it runs behind, held back by {cause}"))
}

/// What an early release and a deadline add to a plan.
pub fn haste(report: &RescaleReport) -> String {
    let release = match &report.early_release {
        Some(early) => {
            format!("; pods go after about {}, and redundancy is reduced until the end", span(early.estimate_seconds))
        }
        None if report.early_release_declined => {
            "; an early release would gain nothing, so all copies come first".into()
        }
        None => String::new(),
    };
    let Some(Deadline { seconds, met, copies, bytes_at_risk }) = report.deadline else { return release };
    let outlook = match (met, copies) {
        (true, _) => "will be met".into(),
        (false, 0) => {
            format!("will be missed, with about {} that has no copy on staying pods yet", Size(bytes_at_risk))
        }
        (false, 1) => "will be missed, but every block will have a copy on staying pods".into(),
        (false, _) => format!("will be missed, but every block will have {copies} copies on staying pods"),
    };
    format!("{release}; the deadline of {} {outlook}", span(seconds))
}

pub fn span(time: f64) -> Span {
    Span(seconds(time))
}

pub fn planned(report: &RescaleReport) -> String {
    let RescaleReport { from, to, strategy, .. } = report;
    let limit = report.limit();
    let over = match (report.within_max_step_duration, to < from) {
        (true, _) => "",
        (false, true) if report.deadline.is_some() || report.early_release.is_some() => {
            "; that is over maxStepDuration"
        }
        (false, true) => "; no way keeps each step within maxStepDuration, so pods go one at a time",
        (false, false) => "; that is over maxStepDuration, but smaller steps of a grow would each take longer",
    };
    format!(
        "{from} → {to} pods, {strategy}: {} to move in about {}, limited by {limit}{over}{}{}",
        Size(report.bytes_planned),
        span(report.estimate_seconds),
        haste(report),
        delay(report)
    )
}

pub fn considered(report: &RescaleReport) -> String {
    let others = report.alternatives.iter().map(|way| {
        let over = if way.within_max_step_duration { "" } else { ", over maxStepDuration" };
        format!(" Not {}: {}, {:.0} pod-seconds{over}.", way.strategy, span(way.estimate_seconds), way.pod_seconds)
    });
    format!("{}. It costs {:.0} pod-seconds.{}", planned(report), report.pod_seconds, others.collect::<String>())
}

pub fn finished(report: &RescaleReport) -> String {
    let actual = span(report.actual_seconds.unwrap_or(0.0));
    let estimate = span(report.estimate_seconds);
    let bound = span(report.bound_seconds);
    let early = report.early_release.as_ref().and_then(|early| {
        Some(format!("; pods went after {} (estimate {})", span(early.actual_seconds?), span(early.estimate_seconds)))
    });
    let early = early.unwrap_or_default();
    format!(
        "{} → {} pods took {actual} (estimate {estimate}, bound {bound}) and moved {}{early}",
        report.from,
        report.to,
        Size(report.bytes_moved)
    )
}
