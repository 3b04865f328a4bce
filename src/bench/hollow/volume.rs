//! A hollow pod's files and link. Both outlast its agent.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use crate::host::{BlockId, VolumeId};

/// Bytes a second, in each direction: 25 Gbit/s.
pub const LINK: f64 = 25e9 / 8.0;
pub const CAPACITY: u64 = 30_000_000_000_000;
pub const ZONES: u32 = 3;

/// Moves take turns on a link, with so many bytes at a time.
pub const TURN: u32 = 128 << 20;
/// A link never delivers a byte more than this ahead of what its rate allows.
const MOST_AHEAD: Duration = Duration::from_secs(1);

/// One direction of a link. It holds the time at which all the bytes that it was given will have crossed it.
#[derive(Default)]
pub struct Link(Option<Instant>);

impl Link {
    /// When these bytes, at most one turn, will have crossed it. Real moves share a link in far smaller pieces, so a
    /// small block does not wait long for large ones. Here it waits for only its share of the queue.
    pub fn carry(&mut self, bytes: u32) -> Instant {
        let now = Instant::now();
        let own_time = Duration::from_secs_f64(f64::from(bytes) / LINK);
        let queue = self.0.map_or(Duration::ZERO, |end| end.saturating_duration_since(now));
        self.0 = Some(now + queue + own_time);
        now + own_time + queue.mul_f64(f64::from(bytes) / f64::from(TURN)).max(queue.saturating_sub(MOST_AHEAD))
    }
}

#[derive(Default)]
pub struct HollowVolume {
    pub files: BTreeMap<BlockId, u32>,
    pub used: u64,
    pub is_running: bool,
    pub inbound: Link,
    pub outbound: Link,
    /// When it was last told that a copy has left the catalog, in milliseconds since 1970.
    pub last_hint: i64,
}

impl HollowVolume {
    pub fn add(&mut self, block: BlockId, len: u32) {
        if self.files.insert(block, len).is_none() {
            self.used += u64::from(len);
        }
    }

    pub fn remove(&mut self, block: BlockId) {
        self.used -= self.files.remove(&block).map_or(0, u64::from);
    }
}

pub fn volume_id(ordinal: u32) -> VolumeId {
    crate::host::Id(u64::from(ordinal) + 1)
}

pub fn ordinal_of(volume: VolumeId) -> usize {
    (volume.0 as usize).wrapping_sub(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_small_block_passes_large_ones_but_the_link_keeps_its_rate() {
        let mut link = Link::default();
        let start = Instant::now();
        let large = (0..10).map(|_| link.carry(TURN)).max().unwrap();
        assert!(link.carry(TURN / 32) - start < (large - start) / 10);
        let last = (0..32_000).map(|_| link.carry(TURN / 32)).max().unwrap();
        assert!((last - start + MOST_AHEAD).as_secs_f64() >= 1010.0 * f64::from(TURN) / LINK);
    }
}
