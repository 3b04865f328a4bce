//! What the leader of a geared store does between steps.

use std::time::Duration;

use tokio::time::Instant;

use super::state::LeaderState;
use crate::reconcile::decide::{self, FitCheck, Overdue, gears};
use crate::reconcile::monitor::StoreStats;
use crate::reconcile::platform::Observed;
use crate::store::catalog::{self, Roster};

/// Blocks are brought home at rest no more often than this, nor for more than a twentieth of the time.
const TIDY_EVERY: Duration = Duration::from_secs(30);
const TIDY_REST: u32 = 20;

impl LeaderState {
    /// Raises the wanted pods to those that must be awake.
    pub async fn gear_up(
        &mut self,
        observed: &mut Observed,
        roster: &Roster,
        stats: &StoreStats,
    ) -> catalog::Result<()> {
        let called = self.parked.call(&self.store, &mut self.journal, observed, roster).await?;
        let gear_target =
            gears::choose(self.input(observed, roster, &FitCheck::Unknown, &Overdue::default(), stats), called);
        let before = std::mem::replace(&mut self.gear_target, gear_target);
        let Some((gear_target, layout)) = gear_target.zip(observed.wanted.layout.as_ref()) else { return Ok(()) };
        if let Some(why) = gear_target.woken.filter(|_| before != Some(gear_target) && gear_target.pods > observed.size)
        {
            let is_routine = matches!(
                why,
                decide::WakeReason::Scrub(_) | decide::WakeReason::Maintenance | decide::WakeReason::Resize
            );
            self.emit_event("PodsWoken", !is_routine, format!("{} → {} pods {why}", observed.size, gear_target.pods));
        }
        // A spare that has joined counts among the pods to wake, and must not be given a spare in turn.
        self.lacks_room &= before.is_none_or(|before| gear_target.pods <= before.pods);
        if let Some((written, pod_rate)) = stats.written.zip(self.rates.typical().receiving()) {
            let offload = layout.offload_set(written, pod_rate.get(), gear_target.pods);
            if offload != roster.offload {
                self.store.catalog.set_offload(offload).await?;
            }
        }
        observed.wanted.pods = gear_target.pods;
        Ok(())
    }

    /// A look for blocks to bring home has ended, and did not begin before `since`.
    pub(super) fn tidied(&mut self, since: Instant, moving: Duration) {
        self.tidy_at = Instant::now() + TIDY_EVERY.max(since.elapsed().saturating_sub(moving) * TIDY_REST);
    }
}
