//! What the store reports. Doc comments here are what `kubectl explain` shows.

use std::time::Duration;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::decide::{Fit, Reason, Seen, Step};
use super::gear_status::GearStatus;
use super::upkeep::Chore;
use crate::catalog::Roster;
use crate::model::{Size, Span, seconds};
use crate::rescale::{Balanced, Deadline, Gear, Goal, Journal, Progress, Report};

pub const DEGRADED: &str = "Degraded";
pub const LIMITED: &str = "ScalingLimited";
pub const CONFLICT: &str = "AutoscalerConflict";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Phase {
    #[default]
    Starting,
    Ready,
    Growing,
    Shrinking,
    Repairing,
    Replacing,
    Balancing,
    Paused,
    Refused,
    Degraded,
}

/// What the store is doing.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Status {
    /// The generation of the spec that this status is about; -1 until the operator has seen it.
    pub observed_generation: i64,
    /// One word for what is going on.
    pub phase: Phase,
    /// A sentence on what is going on, and on what to do if anything.
    pub message: String,
    /// The storage pods, without those that are leaving, so that an autoscaler does not count them.
    pub replicas: u32,
    /// The storage pods that serve S3, leaving ones included.
    pub ready_replicas: u32,
    /// The label selector of the storage pods.
    pub selector: String,
    /// The share of the bytes that has moved.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub progress: Option<String>,
    /// The time until the rescale ends.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub time_left: Option<String>,
    /// Available: it takes reads and writes. Ready: it has the wanted size and is at rest.
    /// Reconciling: it is working towards that. Stalled: a person is needed. Three more appear only while they hold.
    /// Degraded: some blocks lack copies, after an early release or the loss of a volume.
    /// ScalingLimited: an autoscaler asks for fewer pods than the data needs, or replicas is outside the sizes of
    /// spec.layout. AutoscalerConflict: there are two.
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// The rescale under way, once it is planned.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rescale: Option<Report>,
    /// The last rescale that ended, with its estimate beside the actual time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_rescale: Option<Report>,
    /// The last balance that ended.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_balance: Option<Balanced>,
    /// With spec.layout: what is parked, and how many copies are online.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gear: Option<GearStatus>,
}

impl Status {
    pub fn is(&self, condition: &str) -> bool {
        self.conditions.iter().any(|each| each.type_ == condition && each.status == "True")
    }

    /// The conditions that appear only while they hold.
    pub fn notes(&self) -> impl Iterator<Item = &Condition> {
        self.conditions.iter().filter(|each| [DEGRADED, LIMITED, CONFLICT].contains(&each.type_.as_str()))
    }

    /// The status while `step` is taken.
    pub(super) fn during(step: &Step, seen: Seen<'_>, journal: &Journal, progress: Option<&Progress>) -> Self {
        let has_moves =
            progress.and_then(|all| all.planned.as_ref()).is_some_and(|(report, _)| report.bytes_planned > 0);
        if matches!(step, Step::Migrate(Goal { gear: Some(Gear::Tidy(_)), .. }, _)) && !has_moves {
            return Self::during(&Step::Rest, seen, journal, None);
        }
        let (platform, wanted) = (seen.platform, &seen.platform.wanted);
        let ready_replicas =
            platform.pods.range(..platform.size).filter(|(_, pod)| pod.ready && !pod.terminating).count() as u32;
        let trouble = progress.and_then(|progress| progress.trouble.clone());
        let rescale =
            journal.current.as_ref().and_then(|current| current.report.clone()).map(|report| so_far(report, progress));
        let is_replacing = seen.restarted.is_some()
            || seen.uneven
            || matches!(
                step,
                Step::Migrate(_, Some(_)) | Step::Vacate(_) | Step::Restart(_) | Step::Wait(Reason::Budget(_))
            );
        let heading = match seen.rescale {
            _ if seen.roster.needs_repair() || seen.recopy => Phase::Repairing,
            Some(current)
                if is_replacing && current.from.max(current.to) > wanted.pods && current.to >= platform.size =>
            {
                Phase::Replacing
            }
            Some(current) if current.to < platform.size => Phase::Shrinking,
            Some(_) => Phase::Growing,
            None if is_replacing => Phase::Replacing,
            None if platform.size > wanted.pods => Phase::Shrinking,
            None => Phase::Starting,
        };
        let (phase, message) = match (step, seen.fit) {
            (Step::Wait(reason @ Reason::Paused), _) => (Phase::Paused, reason.to_string()),
            _ if !seen.roster.ahead.is_empty() => (
                Phase::Degraded,
                "the catalog is older than some volumes, whose agents have stopped; bring back the newer catalog"
                    .into(),
            ),
            (Step::Wait(Reason::Silent { ordinal, problem: None }), _) if seen.restarted == Some(*ordinal) => {
                (heading, format!("waiting for pod {ordinal} to restart"))
            }
            (_, Fit::Refused { why, .. }) if wanted.pods < platform.size => {
                (Phase::Refused, format!("not shrinking to {} pods: {why}", wanted.pods))
            }
            (Step::Wait(reason @ Reason::Silent { .. }), _) => (Phase::Degraded, reason.to_string()),
            (Step::Wait(reason), _) => (heading, reason.to_string()),
            (Step::Rest, _) if ready_replicas < wanted.pods => {
                let phase = if journal.last.is_some() { Phase::Growing } else { Phase::Starting };
                (phase, format!("{ready_replicas} of {} pods pass their readiness probe", wanted.pods))
            }
            (Step::Rest, _) => (
                Phase::Ready,
                journal
                    .last
                    .as_ref()
                    .map_or(format!("{} pods", wanted.pods), |last| format!("last rescale: {}", finished(last))),
            ),
            (Step::Probe, _) => (heading, "measuring the rates of pods that have started".into()),
            (Step::Migrate(Goal { balance: Some(balance), .. }, _), _) => {
                let threshold = balance.band.threshold;
                (
                    Phase::Balancing,
                    format!("bringing each pod within {threshold} points of the mean fill{}", foreseen(progress)),
                )
            }
            (Step::Migrate(Goal { gear: Some(Gear::Tidy(_)), .. }, _), _) => {
                (Phase::Balancing, format!("bringing offloaded blocks home{}", foreseen(progress)))
            }
            _ if trouble.is_some() => (Phase::Degraded, trouble.unwrap_or_default()),
            (Step::Migrate(_, Some(Chore { ordinal, cause, .. })) | Step::Vacate(Chore { ordinal, cause, .. }), _)
                if seen.gate_shut.is_none() =>
            {
                (heading, format!("emptying pod {ordinal}, since {cause}{}", foreseen(progress)))
            }
            (Step::DeletePod { ordinal }, _) => (heading, format!("pod {ordinal} is empty, and may be evicted")),
            _ if seen.recopy => {
                (heading, format!("bringing every block to {} copies{}", wanted.copies, foreseen(progress)))
            }
            _ if seen.roster.short.is_some() && !seen.roster.has_lost() => {
                (heading, "restoring the copies of the pods that were released early".into())
            }
            _ if heading == Phase::Repairing => {
                (heading, format!("restoring the copies of a volume that was lost{}", foreseen(progress)))
            }
            _ => match (seen.gate_shut, &rescale) {
                (Some(why), _) => (heading, Reason::Gate(why.into()).to_string()),
                (None, Some(report)) => (heading, planned(report)),
                (None, None) if heading == Phase::Replacing => {
                    let work = if seen.gearing.is_some() { "laying the blocks out" } else { "evening out the fill" };
                    (heading, format!("{work}{}", foreseen(progress)))
                }
                (None, None) => (heading, "planning".into()),
            },
        };
        let planned = progress.and_then(under_way);
        let shown = rescale.as_ref().or(planned.as_ref()).filter(|_| phase != Phase::Refused);
        let mut status = Self {
            replicas: platform.size.min(wanted.pods),
            ready_replicas,
            progress: shown
                .map(|report| format!("{}%", (100 * report.bytes_moved / report.bytes_in_all().max(1)).min(99))),
            time_left: shown.and_then(|report| Some(Span(seconds(report.seconds_left?)).to_string())),
            rescale,
            last_rescale: journal.last.clone(),
            last_balance: journal.balanced.clone(),
            ..Self::default()
        };
        let writable = seen.roster.volumes.keys().filter(|id| seen.roster.is_writable(**id)).count();
        let needed = seen.roster.settings.as_ref().map_or(wanted.copies, |settings| settings.copies) as usize;
        let is_stalled = phase == Phase::Refused || !seen.roster.ahead.is_empty();
        status.set(phase, message, writable >= needed && ready_replicas > 0, is_stalled);
        status
    }

    /// The same store, which cannot be steered now for this reason.
    pub(super) fn hindered(mut self, message: String, is_available: bool, needs_person: bool) -> Self {
        self.time_left = None;
        self.set(
            if self.phase == Phase::Starting { Phase::Starting } else { Phase::Degraded },
            message,
            is_available,
            needs_person,
        );
        self
    }

    fn set(&mut self, phase: Phase, message: String, is_available: bool, is_stalled: bool) {
        // A balance changes nothing that anyone waits for.
        let is_ready = matches!(phase, Phase::Ready | Phase::Balancing);
        let all = [
            ("Available", is_available),
            ("Ready", is_ready),
            ("Reconciling", !is_ready && !is_stalled && phase != Phase::Paused),
            ("Stalled", is_stalled),
        ];
        let condition = |(name, holds): (&str, bool)| Condition {
            type_: name.into(),
            status: if holds { "True" } else { "False" }.into(),
            reason: format!("{phase:?}"),
            message: if holds == (name == "Reconciling" || name == "Stalled") {
                message.clone()
            } else {
                String::new()
            },
            observed_generation: None,
            last_transition_time: Time(
                jiff::Timestamp::from_second(jiff::Timestamp::now().as_second()).unwrap_or_default(),
            ),
        };
        self.conditions = all.map(condition).into();
        (self.phase, self.message) = (phase, message);
    }

    /// Adds a condition that holds if there is a `message`. A store at rest has nothing better to say.
    pub(super) fn noting(mut self, name: &str, reason: &str, message: Option<String>) -> Self {
        if let Some((message, like)) = message.zip(self.conditions.first().cloned()) {
            if self.phase == Phase::Ready {
                self.message.clone_from(&message);
            }
            self.conditions.push(Condition {
                type_: name.into(),
                status: "True".into(),
                reason: reason.into(),
                message,
                ..like
            });
        }
        self
    }

    /// Ties the status to a generation, and keeps the times of the conditions that have not changed.
    pub fn following(mut self, before: &Self, generation: i64) -> Self {
        self.observed_generation = generation;
        for condition in &mut self.conditions {
            condition.observed_generation = Some(generation);
            if let Some(same) =
                before.conditions.iter().find(|old| old.type_ == condition.type_ && old.status == condition.status)
            {
                condition.last_transition_time = same.last_transition_time.clone();
            }
        }
        self
    }

    /// Whether the two differ in no more than how far the rescale has come.
    pub(super) fn is_like(&self, other: &Self) -> bool {
        let still = |status: &Self| {
            let rescale = status.rescale.clone().map(|report| Report {
                bytes_moved: 0,
                bytes_left: None,
                seconds_left: None,
                ..report
            });
            Self { progress: None, time_left: None, rescale, ..status.clone() }
        };
        still(self) == still(other)
    }
}

/// The migration's own plan, and how far it has come.
pub fn under_way(progress: &Progress) -> Option<Report> {
    Some(so_far(progress.planned.clone()?.0, Some(progress)))
}

fn so_far(report: Report, progress: Option<&Progress>) -> Report {
    let Some(progress) = progress.filter(|progress| progress.planned.is_some()) else { return report };
    let left = Duration::from_millis(progress.time_left.as_millis() as u64 / 100 * 100);
    Report {
        bytes_moved: report.bytes_moved + progress.bytes_moved + progress.partial_bytes,
        bytes_left: Some(progress.bytes_left.saturating_sub(progress.partial_bytes)),
        seconds_left: Some(Report::rounded(left)),
        held_back_by: progress.held_back_by,
        ..report
    }
}

/// The estimate of work that is no rescale, once it is planned.
fn foreseen(progress: Option<&Progress>) -> String {
    progress.and_then(under_way).map_or(String::new(), |report| {
        let (bytes, time) = (Size(report.bytes_planned), span(report.estimate_seconds));
        format!(": {bytes} to move in about {time}{}{}", haste(&report), delay(&report))
    })
}

fn delay(report: &Report) -> String {
    report.held_back_by.map_or(String::new(), |cause| format!("; it runs behind, held back by {cause}"))
}

pub(super) fn shortfall(roster: &Roster) -> Option<String> {
    let cause = if roster.has_lost() { "a volume was lost" } else { "pods were released early" };
    roster.needs_repair().then(|| format!("some blocks have fewer copies than replicationFactor, since {cause}"))
}

/// What an early release and a deadline add to a plan.
fn haste(report: &Report) -> String {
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

pub fn planned(report: &Report) -> String {
    let Report { from, to, strategy, .. } = report;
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

pub fn considered(report: &Report) -> String {
    let others = report.alternatives.iter().map(|way| {
        let over = if way.within_max_step_duration { "" } else { ", over maxStepDuration" };
        format!(" Not {}: {}, {:.0} pod-seconds{over}.", way.strategy, span(way.estimate_seconds), way.pod_seconds)
    });
    format!("{}. It costs {:.0} pod-seconds.{}", planned(report), report.pod_seconds, others.collect::<String>())
}

pub fn finished(report: &Report) -> String {
    let (actual, estimate, bound) =
        (span(report.actual_seconds.unwrap_or(0.0)), span(report.estimate_seconds), span(report.bound_seconds));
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
