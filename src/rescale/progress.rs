//! What a migration tells the leader as it goes.

use std::time::Duration;

use super::error::Error;
use super::execute::Backlog;
use crate::api::{DelayCause, RescaleReport};
use crate::plan::DoesNotFit;

#[derive(Clone, Debug, Default)]
pub struct Progress {
    /// The first plan's estimate, and its busiest pods' seconds at their probed rates.
    pub planned: Option<(RescaleReport, f64)>,
    pub bytes_moved: u64,
    /// Of this step and all later ones.
    pub bytes_left: u64,
    /// What has arrived of those. Without it, progress would stand still for as long as a block takes.
    pub partial_bytes: u64,
    pub time_left: Duration,
    /// Of this step.
    pub receivers: Vec<Backlog>,
    /// The time in which blocks were moving.
    pub moving: Duration,
    pub emptied: Option<Emptied>,
    pub held_back_by: Option<DelayCause>,
    pub trouble: Option<String>,
    /// A repair or a replacement needs another pod.
    pub lacks_room: bool,
    /// The last inventory found blocks with no copy left.
    pub has_lost_blocks: bool,
    pub ended: Option<Ended>,
}

#[derive(Clone, Debug)]
pub enum Ended {
    Done {
        evened_out: bool,
    },
    /// With the reason, if it stopped short.
    Balanced(Option<String>),
    DoesNotFit(DoesNotFit),
    Failed(Error),
}

/// The pods from `first` up look free to go. It is a cue to ask the gate, and no proof.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Emptied {
    pub first: u32,
    pub how: HowEmptied,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum HowEmptied {
    Wholly,
    /// They still have blocks, but each of those has so many copies on the other pods.
    UpToCopies(u16),
    /// They keep their blocks, and are to be parked.
    ForParking,
}

impl Progress {
    #[cfg(test)]
    pub fn empty_from(&self) -> Option<u32> {
        self.emptied.map(|emptied| emptied.first)
    }
}
