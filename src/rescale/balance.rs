//! When a balance has ended, and how it went.

use crate::plan::{Band, Snapshot};

/// So many passes in a row may bring the store no closer.
const IDLE_PASSES: u32 = 3;

/// Follows the passes of one balance.
pub(super) struct BalancePasses {
    least_beyond: f64,
    idle: u32,
}

impl Default for BalancePasses {
    fn default() -> Self {
        Self { least_beyond: f64::INFINITY, idle: 0 }
    }
}

impl BalancePasses {
    /// `None` to go on. Otherwise why it stops short, if it does. `trouble` is that of the last pass.
    pub fn look(
        &mut self,
        band: Band,
        snapshot: &Snapshot,
        has_moves: bool,
        trouble: Option<&str>,
    ) -> Option<Option<String>> {
        let beyond: f64 = band.of(snapshot).iter().map(|pod| pod.beyond()).sum();
        self.idle = if beyond < self.least_beyond { 0 } else { self.idle + 1 };
        self.least_beyond = self.least_beyond.min(beyond);
        let why = if beyond == 0.0 {
            return Some(None);
        } else if !has_moves {
            NO_MOVE.into()
        } else if self.idle < IDLE_PASSES {
            return None;
        } else {
            format!(
                "{IDLE_PASSES} passes made no progress, since {}",
                trouble.unwrap_or("writes and deletes undid them")
            )
        };
        Some(Some(format!("{}: {why}", furthest(band, snapshot)?)))
    }
}

pub(super) const NO_MOVE: &str = "any further move would put copies of a block in one zone, on one node or on one pod; \
    add pods to the fullest zone, or raise the threshold";

/// Names the pod that is furthest outside the band, if any is.
pub(super) fn furthest(band: Band, snapshot: &Snapshot) -> Option<String> {
    let outside = snapshot.pods.iter().zip(band.of(snapshot)).filter(|(_, standing)| standing.beyond() > 0.0);
    let (pod, points) =
        outside.map(|(pod, standing)| (pod, standing.points())).max_by(|a, b| a.1.abs().total_cmp(&b.1.abs()))?;
    let side = if points > 0.0 { "above" } else { "below" };
    Some(format!("pod {} stays {:.1} points {side} the mean fill", pod.ordinal, points.abs()))
}
