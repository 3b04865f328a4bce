//! Decides when the collector repacks blocks. The fuller the volumes are, the more of its time that may take.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::time::Instant;

use super::spare_room::{MOST_FILL, PAUSE_PER_POD};
use crate::store::catalog::VolumeState;
use crate::store::gateway::{Compactor, Gateway, Room};
use crate::store::rpc::Peers;
use crate::store::volume::repacking_margin;

const URGENT_FILL: f64 = 0.9;
/// Between two looks at how full the volumes are.
const PAUSE: Duration = Duration::from_secs(10);
const URGENT_PAUSE: Duration = Duration::from_secs(2);
/// Between two passes, while there is room.
const LEAST_REST: Duration = Duration::from_secs(60);
/// A pass reads much of the catalog, so it is followed by a rest this many times as long, unless it wins urgent room.
const REST: u32 = 20;

/// What repacking and the emptying of the trash tell each other.
#[derive(Default)]
pub struct Repacking {
    is_collector: AtomicBool,
    is_short_of_room: AtomicBool,
}

struct Pass {
    ended: Instant,
    took: Duration,
    has_moved: bool,
}

impl Pass {
    /// How long to wait with the next, if the fullest volume is so full.
    fn rest(&self, fill: f64) -> Duration {
        let least = match fill {
            URGENT_FILL.. if self.has_moved => return Duration::ZERO,
            MOST_FILL.. => PAUSE,
            _ => LEAST_REST,
        };
        least.max(self.took * REST)
    }
}

impl Repacking {
    pub fn set_collector(&self, is_collector: bool) {
        self.is_collector.store(is_collector, Ordering::Relaxed);
    }

    pub fn is_short_of_room(&self) -> bool {
        self.is_short_of_room.load(Ordering::Relaxed)
    }

    pub async fn run(&self, peers: &Peers, gateway: &Gateway) {
        let mut compactor = Compactor::default();
        let started = Instant::now();
        let mut last: Option<Pass> = None;
        // The first look comes soon, since the agent may be restarted before a later one.
        let mut pause = URGENT_PAUSE;
        loop {
            tokio::time::sleep(pause.max(PAUSE_PER_POD * peers.membership.now().live.len() as u32)).await;
            if !self.is_collector.load(Ordering::Relaxed) {
                pause = PAUSE;
                continue;
            }
            let (room, fill) = measure(peers).await;
            self.is_short_of_room.store(fill > MOST_FILL, Ordering::Relaxed);
            pause = if fill >= URGENT_FILL { URGENT_PAUSE } else { PAUSE };
            let is_due = match &last {
                Some(last) => last.ended.elapsed() >= last.rest(fill),
                None => fill > MOST_FILL || started.elapsed() >= LEAST_REST,
            };
            if !is_due {
                continue;
            }
            let start = Instant::now();
            let moved = compactor.run(gateway, room).await;
            last = Some(Pass { ended: Instant::now(), took: start.elapsed(), has_moved: matches!(moved, Ok(1..)) });
            match moved {
                Ok(0) => {}
                Ok(objects) => tracing::info!(objects, "repacked blocks"),
                Err(error) => tracing::warn!(%error, "could not repack blocks"),
            }
        }
    }
}

/// The room on the volumes that take writes and answer, and the fill of the fullest.
async fn measure(peers: &Peers) -> (Room, f64) {
    let reports = peers.reports().await;
    let roster = peers.membership.now();
    let mut rooms = Vec::new();
    let mut margins = Vec::new();
    let mut fill = 0f64;
    for (id, report) in reports.into_iter().filter(|(id, _)| roster.is_writable(*id)) {
        let Some(capacity) = roster.volumes.get(&id).map(|volume| volume.capacity) else { continue };
        let margin = repacking_margin(capacity);
        let free = report.room.unwrap_or(capacity.saturating_sub(report.used));
        rooms.push((free + margin).saturating_sub(report.used.saturating_sub(capacity)));
        margins.push(margin);
        fill = fill.max(report.used as f64 / capacity.max(1) as f64);
    }
    // Repacking writes all copies on running pods. The old ones bring no room there if they are parked, silent or being
    // drained, or if a hold keeps them. A repair needs the room more.
    let all_serve =
        roster.members().all(|(id, volume)| volume.state == VolumeState::Active && roster.live.contains(&id));
    let can_be_won = all_serve && roster.current_hold().is_none() && !roster.needs_repair();
    let copies = roster.settings.as_ref().map_or(1, |settings| settings.copies as usize);
    (Room { for_repacking: fitting(rooms, copies), margin: fitting(margins, copies), can_be_won }, fill)
}

/// How many bytes fit in these rooms, with each of their copies in another.
fn fitting(mut rooms: Vec<u64>, copies: usize) -> u64 {
    rooms.sort_unstable_by(|a, b| b.cmp(a));
    // However large the largest are, each takes just one copy, and the others must take the rest.
    let without_largest = |count| rooms.iter().skip(count).sum::<u64>() / (copies - count) as u64;
    (0..copies).map(without_largest).min().unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_volume_takes_two_copies_of_the_same_bytes() {
        assert_eq!(fitting(vec![30, 30, 30, 30], 3), 40);
        assert_eq!(fitting(vec![10, 900, 10, 10], 3), 15);
        assert_eq!(fitting(vec![900, 900], 3), 0);
    }
}
