//! Tells a disk that has become far slower than the others from one that is merely busy.
//!
//! The measure is the time that the disk check's small sync takes. It is held against that of some other pods, so a
//! load or a limit that all disks share makes none of them slow.

use std::time::Duration;

use futures::future::join_all;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::IteratorRandom;

use crate::host::{self, VolumeId};
use crate::store::rpc::Peers;
use crate::store::volume::DiskPace;

/// A sync that is quicker than this does clients no harm, however quick those of the others are.
const HARMLESS: Duration = Duration::from_millis(20);
/// Single times scatter by a factor of about three, so this finds a disk that is a hundred times slower.
const TIMES_SLOWER: u32 = 30;
const PEERS_ASKED: usize = 5;
const FEWEST_PEERS: usize = 2;
/// A disk is busier than the others if it reads and writes twice as many bytes a second, and this many more.
const IDLE_RATE: f64 = (1 << 20) as f64;
/// The score at which a disk is slow. A check comes every 5 s, so that takes five minutes.
const SLOW_SCORE: u32 = 60;
/// A slow check adds one, and a normal one takes this many away. So over four in five must be slow.
const NORMAL_WEIGHT: u32 = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Finding {
    Normal,
    Slow,
    /// It has more to do than the others, as a new pod has in a grow, or too few of them have answered.
    Unknown,
}

#[derive(Default)]
pub struct SlowDisk {
    score: u32,
    pub is_slow: bool,
}

impl SlowDisk {
    pub async fn check(&mut self, peers: &Peers, ours: VolumeId, pace: DiskPace) {
        // So a sound disk costs no calls.
        let finding = if pace.sync < HARMLESS { Finding::Normal } else { compare(pace, &sample(peers, ours).await) };
        // The gate counts no copy on a failing disk, so a slow one waits until it is the only one.
        let is_only_one = peers.membership.now().failing.iter().all(|&failing| failing == ours);
        let was_slow = self.is_slow;
        self.note(finding, is_only_one);
        if self.is_slow && !was_slow {
            tracing::warn!(sync = ?pace.sync, "the disk has long been far slower than those of the other pods");
        }
    }

    fn note(&mut self, finding: Finding, is_only_one: bool) {
        match finding {
            Finding::Normal => self.score = self.score.saturating_sub(NORMAL_WEIGHT),
            Finding::Slow => self.score = SLOW_SCORE.min(self.score + 1),
            Finding::Unknown => {}
        }
        self.is_slow = if self.is_slow { self.score > 0 } else { self.score == SLOW_SCORE && is_only_one };
    }
}

/// The paces of some other pods, picked anew each time.
async fn sample(peers: &Peers, ours: VolumeId) -> Vec<DiskPace> {
    let roster = peers.membership.now();
    let others = roster.live.iter().copied().filter(|&id| id != ours && roster.has_member(id));
    let asked = others.sample(&mut SmallRng::seed_from_u64(host::random()), PEERS_ASKED);
    let reports = join_all(asked.into_iter().map(|id| peers.report(id))).await;
    reports.into_iter().filter_map(|report| report.ok()?.disk).collect()
}

fn compare(ours: DiskPace, others: &[DiskPace]) -> Finding {
    if others.len() < FEWEST_PEERS {
        return Finding::Unknown;
    }
    let median = |value: fn(&DiskPace) -> f64| {
        let mut values: Vec<_> = others.iter().map(value).collect();
        values.sort_by(f64::total_cmp);
        values[values.len() / 2]
    };
    if (ours.sync / TIMES_SLOWER).as_secs_f64() < median(|pace| pace.sync.as_secs_f64()) {
        Finding::Normal
    } else if ours.rate > 2.0 * median(|pace| pace.rate) + IDLE_RATE {
        Finding::Unknown
    } else {
        Finding::Slow
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pace(millis: u64, megabytes_a_second: f64) -> DiskPace {
        DiskPace { sync: Duration::from_millis(millis), rate: megabytes_a_second * 1e6 }
    }

    #[test]
    fn a_disk_is_slow_only_beside_quicker_ones_that_have_as_much_to_do() {
        let quick = [pace(1, 50.0), pace(2, 40.0), pace(900, 60.0)];
        assert_eq!(compare(pace(200, 50.0), &quick), Finding::Slow);
        assert_eq!(compare(pace(20, 50.0), &quick), Finding::Normal);
        assert_eq!(compare(pace(200, 500.0), &quick), Finding::Unknown, "it receives from all the others");
        assert_eq!(compare(pace(200, 50.0), &quick[..1]), Finding::Unknown, "one other may be the odd one");
        let all_busy = [pace(1, 50.0), pace(90, 40.0), pace(900, 60.0)];
        assert_eq!(compare(pace(2000, 50.0), &all_busy), Finding::Normal);
    }

    #[test]
    fn slowness_must_last_and_waits_for_any_other_failing_disk() {
        let mut disk = SlowDisk::default();
        let mut after = |finding, times, is_only_one| {
            (0..times).for_each(|_| disk.note(finding, is_only_one));
            disk.is_slow
        };
        assert!((0..1000).all(|_| !after(Finding::Slow, NORMAL_WEIGHT, true) && !after(Finding::Normal, 1, true)));
        assert!(!after(Finding::Slow, SLOW_SCORE - 1, true) && !after(Finding::Unknown, 1000, true));
        assert!(!after(Finding::Slow, 1000, false) && after(Finding::Slow, 1, true));
        assert!(after(Finding::Normal, SLOW_SCORE / NORMAL_WEIGHT - 1, true) && !after(Finding::Normal, 1, true));
    }
}
