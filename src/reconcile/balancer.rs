//! When to balance: once on request, or whenever `spec.balance` finds a pod outside its threshold.

use super::messages;
use super::monitor::StoreStats;
use super::platform::Observed;
use crate::api::{BalanceGoal, Balanced, Event, EventReason, RescaleReport};
use crate::host::now_millis;
use crate::model::Size;
use crate::rescale::{Journal, Progress};

/// The seconds for which a balance that stopped short is not tried again unasked.
const AFTER_STOP: f64 = 600.0;

#[derive(Default)]
pub struct Balancer {
    /// Usage that was read before this time, in seconds since 1970, starts nothing.
    not_before: f64,
}

impl Balancer {
    /// `running` is the balance under way, which goes on although it changes the usage.
    pub fn due(
        &self,
        observed: &Observed,
        journal: &Journal,
        stats: &StoreStats,
        running: Option<BalanceGoal>,
    ) -> Option<BalanceGoal> {
        let answered = journal.balanced.as_ref().and_then(|last| last.request.as_ref());
        let open = observed.balance.filter(|request| Some(&request.id.to_string()) != answered);
        open.and_then(|request| request.balance(observed.wanted.balance)).or_else(|| {
            let band = observed.wanted.balance?;
            let (usage, taken) = stats.usage.as_ref()?;
            let pods = usage.pods.iter().map(|pod| (pod.used_bytes, pod.capacity_bytes));
            let is_outside = band.standings(pods, usage.largest_block).iter().any(|pod| pod.beyond() > 0.0);
            let goes_on = running.is_some_and(|running| running.request.is_none());
            (goes_on || (is_outside && *taken > self.not_before)).then_some(BalanceGoal { band, request: None })
        })
    }

    /// Blocks have moved, so that the last usage is out of date.
    pub fn distrust_usage(&mut self) {
        self.not_before = self.not_before.max(now_millis() as f64 / 1000.0);
    }

    /// `why` is set if it stopped short.
    pub fn end(
        &mut self,
        balance: BalanceGoal,
        why: Option<String>,
        progress: &Progress,
        journal: &Journal,
    ) -> (Balanced, Event) {
        self.not_before = now_millis() as f64 / 1000.0 + if why.is_some() { AFTER_STOP } else { 0.0 };
        let estimate_seconds = progress.planned.as_ref().map_or(0.0, |(report, _)| report.estimate_seconds);
        let actual_seconds = RescaleReport::rounded(progress.moving);
        let moved = match progress.bytes_moved {
            0 => "nothing was moved".into(),
            bytes => {
                format!(
                    "{} moved in {} (estimate {})",
                    Size(bytes),
                    messages::span(actual_seconds),
                    messages::span(estimate_seconds)
                )
            }
        };
        let message = match &why {
            Some(why) => format!("{moved}, and {why}"),
            None => format!("every pod is within {} points of the mean fill; {moved}", balance.band.threshold),
        };
        let request = balance.request.map(|id| id.to_string()).or_else(|| journal.balanced.clone()?.request);
        let reason = if why.is_some() { EventReason::BalanceStopped } else { EventReason::Balanced };
        let event = Event { reason, is_warning: why.is_some(), text: message.clone() };
        let bytes_moved = progress.bytes_moved;
        (Balanced { request, balanced: why.is_none(), message, bytes_moved, estimate_seconds, actual_seconds }, event)
    }
}
