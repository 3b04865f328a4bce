//! Feeds the policy from a live store, and turns its verdicts into events.

use std::time::Duration;

use tokio::time::Instant;

use super::monitor::StoreStats;
use super::platform::Observed;
use crate::api::{Event, EventReason};
use crate::autoscale::{AutoscalePolicy, History, Reading, RescaleCosts, Verdict};
use crate::model::{Bottleneck, Fit, time};

/// A verdict that changes nothing is told no more often than this.
const REMIND_EVERY: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Autoscaler {
    history: History,
    /// When each kind of event that changes nothing was last told.
    told: std::collections::BTreeMap<EventReason, Instant>,
}

impl Autoscaler {
    pub fn conflict(observed: &Observed) -> Option<String> {
        let hpa = observed.hpa.as_ref().filter(|_| observed.wanted.autoscaling.is_some())?;
        Some(format!(
            "the HorizontalPodAutoscaler {hpa} targets this store, so spec.autoscaling does nothing; remove one of them"
        ))
    }

    /// The size to ask for if it should change, and what there is to say. A store that is not
    /// `healthy` may grow, but its load says little about what it needs.
    pub fn look(
        &mut self,
        observed: &Observed,
        stats: &StoreStats,
        costs: RescaleCosts<'_>,
        healthy: bool,
    ) -> Option<(Option<u32>, Event)> {
        let wanted = &observed.wanted;
        let reading = stats.reading?;
        let is_new = self.history.last().is_none_or(|last| last.at != reading.at);
        let policy = wanted.autoscaling.as_ref().filter(|_| is_new && !wanted.paused && costs.capacity > 0.0)?;
        self.history.push(Reading { in_doubt: reading.in_doubt || !healthy, ..reading });
        if let Some(text) = Self::conflict(observed) {
            return self.remind(EventReason::AutoscalerConflict, true, text);
        }
        let verdict = match wanted.layout.as_ref().zip(stats.usage.as_ref()) {
            Some((layout, (usage, _))) => {
                let least = layout.nearest(policy.least);
                let most = layout.nearest(policy.most);
                let fit = Fit::learn(costs.samples, Bottleneck::ReceiverNetwork);
                let rate = costs.rates.receiving();
                // The blocks with no copy below go to the primaries first.
                let each = |to| {
                    usage.lowest.range(to..).map(|(_, bytes)| *bytes as f64).sum::<f64>()
                        / f64::from(layout.primaries())
                };
                AutoscalePolicy { least, most, ..policy.clone() }
                    .choose_gear(wanted.pods, &self.history, &|to| fit.step(time(each(to), rate)))
            }
            None => policy.decide(wanted.pods, &self.history, costs),
        };
        match verdict {
            Verdict::Resize(pods, why) if healthy || pods > wanted.pods => {
                let text = format!("{} → {pods} pods: {why}", wanted.pods);
                Some((Some(pods), Event::normal(EventReason::Autoscaled, text)))
            }
            Verdict::Stay | Verdict::Resize(..) => None,
            Verdict::SkipShrink(why) => self.remind(EventReason::ShrinkSkipped, false, why),
            Verdict::AtMaximum(why) => self.remind(EventReason::AutoscalerAtMaximum, true, why),
        }
    }

    fn remind(&mut self, reason: EventReason, is_warning: bool, text: String) -> Option<(Option<u32>, Event)> {
        if self.told.get(&reason).is_some_and(|when| when.elapsed() < REMIND_EVERY) {
            return None;
        }
        self.told.insert(reason, Instant::now());
        Some((None, Event { reason, is_warning, text }))
    }
}
