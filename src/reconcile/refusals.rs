//! Finds out whether clients' writes are being refused, and why, so that the status can say so.
//!
//! A lack of pods, of room or of space in the catalog is seen even while no client writes. Any other cause is known
//! only from the agents, which report the writes that keep failing.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use crate::host::{VolumeId, spawn_essential};
use crate::model::Size;
use crate::rescale::{RECLAIM, StoreHandle};
use crate::store::catalog::{Roster, VolumeRecord};
use crate::store::rpc::AgentReport;

const LOOK_EVERY: Duration = Duration::from_secs(5);
/// An upload that is too large fills the store until its bytes have been collected, which takes up to 23 s.
const FULL_FOR: Duration = Duration::from_secs(30);
/// What the largest of the objects that share blocks takes.
const LEAST_ROOM_NEEDED: u64 = 256 << 10;
/// A volume with a tenth of its capacity left is not full, even if it is so small that a block does not fit in that.
const NEARLY_FULL_PART: u64 = 10;

#[derive(Clone, Debug, PartialEq)]
pub enum Refusal {
    TooFewPods {
        pods: usize,
        needed: usize,
    },
    NoRoom {
        pods: usize,
        needed: usize,
        /// What the sweeps withhold on the pods that have no room.
        withheld: Size,
    },
    CatalogFull {
        limit: Size,
    },
    /// In the words of the pod's agent.
    Reported {
        ordinal: u32,
        cause: String,
    },
}

impl Refusal {
    pub fn reason(&self) -> &'static str {
        match self {
            Self::TooFewPods { .. } => "TooFewPods",
            Self::NoRoom { .. } => "NoRoom",
            Self::CatalogFull { .. } => "CatalogFull",
            Self::Reported { .. } => "WritesFail",
        }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("writes are refused")?;
        match self {
            Self::TooFewPods { pods, needed } => {
                write!(out, ": too few pods take copies ({pods} of the {needed} needed); bring pods back or add some")
            }
            Self::NoRoom { pods, needed, withheld } => {
                write!(
                    out,
                    ": the store is full, and too few pods have room ({pods} of the {needed} needed); delete objects \
                     or add pods"
                )?;
                if withheld.0 > 0 {
                    write!(out, "; {withheld} of {RECLAIM}")?;
                }
                Ok(())
            }
            Self::CatalogFull { limit } => write!(
                out,
                ": the catalog is full at {limit}; delete objects, raise spec.catalog.size, or set spec.catalog.postgres"
            ),
            Self::Reported { ordinal, cause } => write!(out, " by pod {ordinal}: {cause}"),
        }
    }
}

/// Stops looking when it is dropped.
pub struct RefusalWatch {
    found: watch::Receiver<Option<Refusal>>,
    _task: AbortOnDropHandle<()>,
}

impl RefusalWatch {
    /// It runs apart from the monitor, whose counts may have to wait for the block map.
    pub fn start(store: StoreHandle) -> Self {
        let (sender, found) = watch::channel(None);
        Self { found, _task: AbortOnDropHandle::new(spawn_essential("refusals", keep_looking(store, sender))) }
    }

    pub fn current(&self, roster: &Roster) -> Option<Refusal> {
        too_few_pods(roster).or_else(|| self.found.borrow().clone())
    }

    /// Returns when the status may have to change.
    pub async fn changed(&mut self) {
        if self.found.changed().await.is_err() {
            std::future::pending().await
        }
    }
}

async fn keep_looking(store: StoreHandle, sender: watch::Sender<Option<Refusal>>) {
    let mut judge = Judge::default();
    loop {
        tokio::time::sleep(LOOK_EVERY).await;
        let Ok(catalog_usage) = store.catalog.usage().await else {
            // This wakes the reconciler, which meets the same error and reports it.
            sender.send_modify(|_| ());
            continue;
        };
        let reports = store.peers.reports().await;
        let found = judge.look(&store.peers.membership.now(), &reports, catalog_usage);
        if *sender.borrow() != found {
            sender.send_replace(found);
        }
    }
}

type Reports = BTreeMap<VolumeId, AgentReport>;

#[derive(Default)]
struct Judge {
    full_since: Option<Instant>,
}

impl Judge {
    fn look(&mut self, roster: &Roster, reports: &Reports, (used, limit): (u64, Option<u64>)) -> Option<Refusal> {
        let catalog_full =
            limit.filter(|&limit| used >= limit).map(|limit| Refusal::CatalogFull { limit: Size(limit) });
        let reported = reported(roster, reports);
        let no_room = no_room(roster, reports);
        self.full_since = no_room.as_ref().map(|_| self.full_since.unwrap_or_else(Instant::now));
        let is_certain = reported.is_some() || self.full_since.is_some_and(|since| since.elapsed() >= FULL_FOR);
        catalog_full.or(no_room.filter(|_| is_certain)).or(reported)
    }
}

fn copies(roster: &Roster) -> usize {
    roster.settings.as_ref().map_or(0, |settings| settings.copies as usize)
}

/// The volumes that new blocks can go to. A failing disk may be merely slow, and is written to until it is fenced. If
/// those writes fail, the agents say so.
fn takers(roster: &Roster) -> impl Iterator<Item = (VolumeId, &VolumeRecord)> {
    roster.members().filter(|(id, _)| roster.is_writable(*id)).map(|(id, volume)| (id, &volume.value))
}

fn too_few_pods(roster: &Roster) -> Option<Refusal> {
    let pods = takers(roster).count();
    let needed = copies(roster);
    (pods < needed).then_some(Refusal::TooFewPods { pods, needed })
}

/// Set if a small object would not fit, or a block that was refused before still would not.
fn no_room(roster: &Roster, reports: &Reports) -> Option<Refusal> {
    let block = reports.values().map(|report| report.unplaced).fold(LEAST_ROOM_NEEDED, u64::max);
    let has_room = |(id, volume): &(VolumeId, &VolumeRecord)| {
        reports.get(id).is_none_or(|report| {
            let room = report.room.unwrap_or(volume.capacity.saturating_sub(report.used));
            room >= block.min(volume.capacity / NEARLY_FULL_PART)
        })
    };
    let pods = takers(roster).filter(has_room).count();
    let needed = copies(roster);
    let full = takers(roster).filter(|taker| !has_room(taker)).filter_map(|(id, _)| reports.get(&id));
    let withheld = Size(full.map(|report| report.withheld).sum());
    // With too few pods of any fill, it is not room that is lacking.
    (pods < needed && takers(roster).count() >= needed).then_some(Refusal::NoRoom { pods, needed, withheld })
}

/// What the lowest pod that refuses writes says.
fn reported(roster: &Roster, reports: &Reports) -> Option<Refusal> {
    let refusing =
        roster.members().filter_map(|(id, volume)| Some((volume.ordinal, reports.get(&id)?.refusing.as_ref()?)));
    refusing.min().map(|(ordinal, cause)| Refusal::Reported { ordinal, cause: cause.clone() })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::Id;
    use crate::store::catalog::{Settings, Versioned, VolumeState};

    #[test]
    fn a_store_that_needs_a_slow_disk_for_every_write_still_takes_writes() {
        let settings = Some(Versioned { value: Settings { copies: 2, ..Settings::default() }, revision: 1 });
        let mut roster = Roster { settings, ..Roster::default() };
        for ordinal in 0..2 {
            let volume = VolumeRecord::stand_in(ordinal, String::new(), None);
            let value = VolumeRecord { state: VolumeState::Active, ..volume };
            roster.volumes.insert(Id(ordinal.into()), Versioned { value, revision: 1 });
            roster.live.insert(Id(ordinal.into()));
        }
        roster.failing.insert(Id(1));
        assert_eq!(too_few_pods(&roster), None);
        roster.live.remove(&Id(1));
        assert_eq!(too_few_pods(&roster), Some(Refusal::TooFewPods { pods: 1, needed: 2 }));
    }
}
