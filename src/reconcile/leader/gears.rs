//! What the leader of a geared store keeps between steps.

use std::time::Duration;

use tokio::time::Instant;

use crate::api::{Event, EventReason};
use crate::reconcile::decide::{GearTarget, WakeReason};
use crate::reconcile::parked_volumes::ParkedVolumes;

/// Blocks are brought home at rest no more often than this, nor for more than a twentieth of the time.
const TIDY_EVERY: Duration = Duration::from_secs(30);
const TIDY_REST: u32 = 20;

#[derive(Default)]
pub struct GearState {
    pub parked: ParkedVolumes,
    /// That of the last decision.
    pub target: Option<GearTarget>,
    tidy_at: Option<Instant>,
}

impl GearState {
    pub fn is_tidy_due(&self) -> bool {
        self.tidy_at.is_none_or(|due| Instant::now() >= due)
    }

    /// A migration that looked for blocks to bring home has ended.
    pub fn tidied(&mut self, started: Instant, moving: Duration) {
        let looking = started.elapsed().saturating_sub(moving);
        self.tidy_at = Some(Instant::now() + TIDY_EVERY.max(looking * TIDY_REST));
    }

    /// Returns an event if the new target wakes pods that the spec does not ask for.
    pub fn retarget(&mut self, target: Option<GearTarget>, size: u32) -> Option<Event> {
        let before = std::mem::replace(&mut self.target, target);
        let GearTarget { pods, woken, .. } = target.filter(|new| before != target && new.pods > size)?;
        let why = woken?;
        let is_routine = matches!(why, WakeReason::Scrub(_) | WakeReason::Maintenance | WakeReason::Resize);
        Some(Event {
            reason: EventReason::PodsWoken,
            is_warning: !is_routine,
            text: format!("{size} → {pods} pods {why}"),
        })
    }
}
