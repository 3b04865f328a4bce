//! Decides how much room the old bytes of overwritten objects may take while they wait for a backup.
//!
//! They are a precaution, so they make way for anything that needs room or would have to move them.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::store::catalog::{Roster, VolumeState};
use crate::store::kv::Revision;
use crate::store::rpc::Peers;

/// They take at most this part of the store's capacity.
const SHARE: u64 = 10;
/// Room is short once any volume is fuller than this. The rest is the time to react to a burst of writes.
pub(super) const MOST_FILL: f64 = 0.7;
/// A shrink that does not fit shows only as a brief change of the settings. So nothing is kept for this long after any
/// change, and the shrink's next try finds the room.
const AFTER_NEW_SETTINGS: Duration = Duration::from_secs(15);
/// Every pod is asked how full it is, so a larger store asks less often: a hundred calls a second at most.
pub(super) const PAUSE_PER_POD: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct SpareRoom {
    settings: Option<Revision>,
    changed: Option<Instant>,
    measured: Mutex<Option<(Instant, u64)>>,
}

impl SpareRoom {
    /// To be called before each pass through the trash.
    pub fn follow(&mut self, roster: &Roster) {
        let now = roster.settings.as_ref().map(|settings| settings.revision);
        if std::mem::replace(&mut self.settings, now).is_some_and(|before| Some(before) != now) {
            self.changed = Some(Instant::now());
        }
    }

    /// In the bytes of objects, which take r times as much room.
    pub async fn bytes(&self, peers: &Peers) -> u64 {
        let roster = peers.membership.now();
        let is_draining = roster.members().any(|(_, volume)| volume.state == VolumeState::Draining);
        let is_changing = self.changed.is_some_and(|changed| changed.elapsed() < AFTER_NEW_SETTINGS);
        if is_draining || is_changing || roster.needs_repair() {
            return 0;
        }
        let pause = PAUSE_PER_POD * roster.live.len() as u32;
        let recent = self.measured.lock().filter(|(when, _)| when.elapsed() < pause);
        if let Some((_, bytes)) = recent {
            return bytes;
        }
        let bytes = Self::measure(peers, &roster).await;
        *self.measured.lock() = Some((Instant::now(), bytes));
        bytes
    }

    async fn measure(peers: &Peers, roster: &Roster) -> u64 {
        let mut capacity = 0;
        for (id, report) in peers.reports().await {
            let Some(volume) = roster.volumes.get(&id) else { continue };
            if report.used as f64 > MOST_FILL * volume.capacity as f64 {
                return 0;
            }
            capacity += volume.capacity;
        }
        capacity / SHARE / roster.settings.as_ref().map_or(1, |settings| u64::from(settings.copies.max(1)))
    }
}
