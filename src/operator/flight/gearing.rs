//! What the leader of a geared store does between steps.

use std::time::Duration;

use tokio::time::Instant;

use super::Flight;
use crate::catalog::{self, Roster};
use crate::operator::Observed;
use crate::operator::decide::{Fit, Overdue};
use crate::operator::gears;
use crate::operator::lookout::Vitals;

/// Blocks are brought home at rest no more often than this, nor for more than a twentieth of the time.
const TIDY_EVERY: Duration = Duration::from_secs(30);
const TIDY_REST: u32 = 20;

impl Flight {
    /// Raises the wanted pods to those that must be awake.
    pub async fn gear_up(&mut self, observed: &mut Observed, roster: &Roster, vitals: &Vitals) -> catalog::Result<()> {
        let called = self.waker.call(&self.store, &mut self.journal, observed, roster).await?;
        let gearing = gears::choose(self.seen(observed, roster, &Fit::Unknown, &Overdue::default(), vitals), called);
        let before = std::mem::replace(&mut self.gearing, gearing);
        let Some((gearing, layout)) = gearing.zip(observed.wanted.layout.as_ref()) else { return Ok(()) };
        if let Some(why) = gearing.woken.filter(|_| before != Some(gearing) && gearing.pods > observed.size) {
            let is_routine = matches!(why, gears::Woken::Scrub(_) | gears::Woken::Upkeep | gears::Woken::Resize);
            self.tell("PodsWoken", !is_routine, format!("{} → {} pods {why}", observed.size, gearing.pods));
        }
        // A spare that has joined counts among the pods to wake, and must not be given a spare in turn.
        self.lacks_room &= before.is_none_or(|before| gearing.pods <= before.pods);
        if let Some((written, pod_rate)) = vitals.written.zip(self.rates.typical().receiving()) {
            let offload = layout.offload_set(written, pod_rate.get(), gearing.pods);
            if offload != roster.offload {
                self.store.catalog.set_offload(offload).await?;
            }
        }
        observed.wanted.pods = gearing.pods;
        Ok(())
    }

    /// A look for blocks to bring home has ended, and did not begin before `since`.
    pub(super) fn tidied(&mut self, since: Instant, moving: Duration) {
        self.tidy_at = Instant::now() + TIDY_EVERY.max(since.elapsed().saturating_sub(moving) * TIDY_REST);
    }
}
