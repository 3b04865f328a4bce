//! The plans of a gear shift. A snapshot need only list the displaced blocks, and lists parked pods too.

use super::homes::{Layout, Shape};
use super::mover::Mover;
use super::passive;
use super::settings::LayoutKind;
use crate::model::Size;
use crate::plan::refusal::DoesNotFit;
use crate::plan::snapshot::{Plan, Snapshot};

impl Layout {
    /// One move for each block that would have no copy online with `to` pods running in place of `running`.
    pub fn before_parking(&self, snapshot: &Snapshot, running: u32, to: u32) -> Result<Plan, DoesNotFit> {
        let mut mover = Mover::new(self, snapshot, running);
        let mut stranded = 0;
        for block in 0..snapshot.blocks.len() {
            let online = mover.online(block);
            if online.is_empty() || online.iter().any(|&pod| pod < to) {
                continue;
            }
            let from = mover.stray(block).or(online.iter().copied().max());
            match mover.receiver(block, to) {
                Some(receiver) => mover.send(block, from, receiver),
                None => stranded += u64::from(snapshot.blocks[block].size),
            }
        }
        if stranded > 0 { Err(DoesNotFit::NoRoomBelow { pods: to, bytes: Size(stranded) }) } else { Ok(mover.plan()) }
    }

    /// What follows a shift up: [`Self::settle`], except that SpringFS moves only what its pods need.
    /// `unlisted` is the bytes of one copy of the blocks that the snapshot leaves out; too few only costs moves.
    pub fn reintegrate(&self, snapshot: &Snapshot, running: u32, unlisted: u64) -> Plan {
        let (LayoutKind::Springfs, Shape::Bands(bands)) = (self.kind(), &self.shape) else {
            return self.settle(snapshot, running);
        };
        let mut mover = Mover::new(self, snapshot, running);
        mover.repair();
        passive::migrate(&mut mover, bands, unlisted);
        mover.plan()
    }

    /// Restores missing copies, and brings home every copy whose home runs and has room.
    pub fn settle(&self, snapshot: &Snapshot, running: u32) -> Plan {
        let mut mover = Mover::new(self, snapshot, running);
        mover.repair();
        for block in 0..snapshot.blocks.len() {
            for home in mover.homes[block].clone() {
                mover.bring_home(block, home);
            }
        }
        mover.plan()
    }
}
