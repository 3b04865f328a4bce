//! When to balance: once on request, or whenever `spec.balance` finds a pod outside its threshold.

use serde::{Deserialize, Serialize};

use super::lookout::Vitals;
use super::{Event, Observed, moves, status};
use crate::catalog::now_millis;
use crate::model::Size;
use crate::plan::{Band, Id};
use crate::rescale::{Balance, Balanced, Journal, Progress, Report};

/// The seconds for which a balance that stopped short is not tried again unasked.
const AFTER_STOP: f64 = 600.0;

/// What `elasticstore balance` asks for. It stands until the command takes it back.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct BalanceRequest {
    pub id: Id,
    pub threshold: Option<f64>,
}

impl BalanceRequest {
    /// On a cluster it is JSON in this annotation of the store.
    pub const ANNOTATION: &str = "elasticstore.dev/balance";

    /// `standing` is what `spec.balance` says. `None` if the threshold is out of range.
    pub fn balance(&self, standing: Option<Band>) -> Option<Balance> {
        let Band { threshold, at_once } = standing.or(moves::Balance::default().band().ok())?;
        let asked = moves::Balance { threshold: self.threshold.unwrap_or(threshold), max_concurrent_moves: at_once };
        Some(Balance { band: asked.band().ok()?, request: Some(self.id) })
    }
}

#[derive(Default)]
pub struct Balancer {
    /// A census from before this time, in seconds since 1970, starts nothing.
    not_before: f64,
}

impl Balancer {
    /// `running` is the balance under way, which the censuses that it changes must not end.
    pub fn due(
        &self,
        observed: &Observed,
        journal: &Journal,
        vitals: &Vitals,
        running: Option<Balance>,
    ) -> Option<Balance> {
        let answered = journal.balanced.as_ref().and_then(|last| last.request.as_ref());
        let open = observed.balance.filter(|request| Some(&request.id.to_string()) != answered);
        open.and_then(|request| request.balance(observed.wanted.balance)).or_else(|| {
            let (band, (census, taken)) = (observed.wanted.balance?, vitals.census.as_ref()?);
            let pods = census.pods.iter().map(|pod| (pod.used_bytes, pod.capacity_bytes));
            let is_outside = band.standings(pods, census.largest_block).iter().any(|pod| pod.beyond() > 0.0);
            let goes_on = running.is_some_and(|running| running.request.is_none());
            (goes_on || (is_outside && *taken > self.not_before)).then_some(Balance { band, request: None })
        })
    }

    /// Blocks have moved, so that the last census is out of date.
    pub fn distrust_census(&mut self) {
        self.not_before = self.not_before.max(now_millis() as f64 / 1000.0);
    }

    /// `why` is set if it stopped short.
    pub fn end(
        &mut self,
        balance: Balance,
        why: Option<String>,
        progress: &Progress,
        journal: &Journal,
    ) -> (Balanced, Event) {
        self.not_before = now_millis() as f64 / 1000.0 + if why.is_some() { AFTER_STOP } else { 0.0 };
        let estimate_seconds = progress.planned.as_ref().map_or(0.0, |(report, _)| report.estimate_seconds);
        let actual_seconds = Report::rounded(progress.moving);
        let moved = match progress.bytes_moved {
            0 => "nothing was moved".into(),
            bytes => {
                format!(
                    "{} moved in {} (estimate {})",
                    Size(bytes),
                    status::span(actual_seconds),
                    status::span(estimate_seconds)
                )
            }
        };
        let message = match &why {
            Some(why) => format!("{moved}, and {why}"),
            None => format!("every pod is within {} points of the mean fill; {moved}", balance.band.threshold),
        };
        let request = balance.request.map(|id| id.to_string()).or_else(|| journal.balanced.clone()?.request);
        let reason = if why.is_some() { "BalanceStopped" } else { "Balanced" };
        let event = Event { reason, is_warning: why.is_some(), text: message.clone() };
        let bytes_moved = progress.bytes_moved;
        (Balanced { request, balanced: why.is_none(), message, bytes_moved, estimate_seconds, actual_seconds }, event)
    }
}
