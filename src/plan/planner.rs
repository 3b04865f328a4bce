//! Puts a plan together: first the receivers, since they are the bottleneck, then the sources.

use super::{Band, Manner, Plan, Snapshot, balance, drain, even, sources, weighted};
use crate::model::Size;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Release {
    /// All leaving pods read until the end, and go together.
    Together,
    /// The highest ordinal is emptied first, and each pod goes when it is empty.
    Rolling,
    /// Every block gets a first copy on the staying pods before any gets a second, and so on. The
    /// leaving pods go together once each has so many.
    Keeping(u16),
}

/// How much each aim counts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Weights {
    pub load: f64,
    pub data: f64,
    pub duration: f64,
}

/// How receivers are chosen.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Policy {
    /// So that all end together.
    #[default]
    Balanced,
    Random,
    Weighted(Weights),
}

impl Policy {
    /// The plan of a policy other than the default, without sources. `None` leaves it to the default.
    fn receivers(self, snapshot: &Snapshot, release: Release) -> Option<Plan> {
        let plan = match self {
            Self::Random if !snapshot.leaving().is_empty() => drain::at_random(snapshot, release)?,
            Self::Weighted(weights) if snapshot.loads.iter().any(|&load| load > 0.0) => {
                weighted::receivers(snapshot, weights, release)?
            }
            _ => return None,
        };
        Some(Plan { manner: Manner { pinned: true, ..plan.manner }, ..plan })
    }

    /// A shrink or a grow by this policy, unless it has nothing to go by or finds no room.
    pub fn plan(self, snapshot: &Snapshot, release: Release) -> Option<Plan> {
        self.receivers(snapshot, release).map(|plan| plan.with_sources(snapshot))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DoesNotFit {
    #[error(
        "{pods} pods cannot hold {copies} copies of each block on different pods; set spec.replicas to {copies} or more"
    )]
    TooFewPods { pods: usize, copies: usize },
    #[error(
        "the store holds {data}, copies included, but {pods} pods have room for {room}; delete {excess} of objects, or keep {enough} pods or more"
    )]
    TooMuchData { data: Size, pods: usize, room: Size, excess: Size, enough: usize },
    #[error(
        "the store's {data} would fit in the {room} of {pods} pods only by putting copies of a block in one zone, on one node or on one pod; \
         delete objects, or keep more pods"
    )]
    NoRoomApart { data: Size, pods: usize, room: Size },
    #[error(
        "{bytes} of blocks have no copy on the first {pods} pods, which have no room for them; delete objects, or keep more pods"
    )]
    NoRoomBelow { pods: u32, bytes: Size },
}

impl Plan {
    /// Empties the leaving pods and restores missing copies. Blocks with no copy left are passed over.
    pub fn drain(snapshot: &Snapshot, release: Release) -> Result<Self, DoesNotFit> {
        let staying = || snapshot.pods.iter().filter(|pod| !pod.leaving);
        let (pods, copies) = (staying().count(), snapshot.copies);
        if pods < copies {
            return Err(DoesNotFit::TooFewPods { pods, copies });
        }
        let plan = drain::receivers(snapshot, release).ok_or_else(|| {
            let data = snapshot.blocks.iter().map(|block| u64::from(block.size) * copies as u64).sum::<u64>();
            let room = staying().map(|pod| pod.capacity).sum::<u64>();
            match data.checked_sub(room) {
                Some(excess @ 1..) => {
                    let enough = data.div_ceil((room / pods as u64).max(1)) as usize;
                    DoesNotFit::TooMuchData {
                        data: Size(data),
                        pods,
                        room: Size(room),
                        excess: Size(excess.div_ceil(copies as u64)),
                        enough,
                    }
                }
                _ => DoesNotFit::NoRoomApart { data: Size(data), pods, room: Size(room) },
            }
        })?;
        Ok(plan.with_sources(snapshot))
    }

    /// Evens out the fill of a store that no pod is leaving, to within about a block.
    pub fn even_out(snapshot: &Snapshot) -> Self {
        even::receivers(snapshot).with_sources(snapshot)
    }

    /// Brings each pod's fill into the band, with as few bytes as it can.
    pub fn balance(snapshot: &Snapshot, band: Band) -> Self {
        balance::receivers(snapshot, band).with_sources(snapshot)
    }

    fn with_sources(mut self, snapshot: &Snapshot) -> Self {
        sources::assign(snapshot, &mut self);
        self
    }
}
