//! How much clients have lately read of each block on this volume.

use std::collections::BTreeMap;

use bytes::{Buf, BufMut, Bytes};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::host::{BlockId, Id};
use crate::store::net::MAX_PAYLOAD;

/// A load is an average over about this many seconds.
pub const MEMORY: f64 = 60.0;
/// With more blocks than this, the colder half is forgotten. They take about 2 MiB.
const MAX_BLOCKS: usize = 65_536;
/// Fewer bytes a second are no load, so that a store that nobody reads is not arranged by its past.
const COLD: f64 = 1.0;
/// An id and a load.
const ENTRY: usize = 12;

/// Bytes a second.
pub type Loads = BTreeMap<BlockId, f32>;

pub struct Heat(Mutex<State>);

/// Instead of all loads fading, new reads count for more and more, so a read touches one entry.
struct State {
    since: Instant,
    inflated: BTreeMap<BlockId, f64>,
}

impl State {
    /// What a load of one is in `inflated` now.
    fn inflation(&mut self) -> f64 {
        let age = self.since.elapsed().as_secs_f64() / MEMORY;
        if age < 10.0 {
            return age.exp();
        }
        self.inflated.retain(|_, load| {
            *load *= (-age).exp();
            *load >= COLD
        });
        self.since = Instant::now();
        1.0
    }

    fn entry(&mut self, block: BlockId) -> &mut f64 {
        if self.inflated.len() >= MAX_BLOCKS && !self.inflated.contains_key(&block) {
            self.inflated = hottest(std::mem::take(&mut self.inflated), MAX_BLOCKS / 2).into_iter().collect();
        }
        self.inflated.entry(block).or_default()
    }
}

impl Default for Heat {
    fn default() -> Self {
        Self(Mutex::new(State { since: Instant::now(), inflated: BTreeMap::new() }))
    }
}

impl Heat {
    pub fn note_read(&self, block: BlockId, bytes: u32) {
        let mut state = self.0.lock();
        let added = state.inflation() * f64::from(bytes) / MEMORY;
        *state.entry(block) += added;
    }

    /// A new copy starts with the load of its source, or the block would look cold once its old pods are gone.
    pub fn inherit(&self, block: BlockId, load: f32) {
        if is_load(load) {
            let mut state = self.0.lock();
            *state.entry(block) = state.inflation() * f64::from(load);
        }
    }

    pub fn forget(&self, blocks: &[BlockId]) {
        let mut state = self.0.lock();
        for block in blocks {
            state.inflated.remove(block);
        }
    }

    pub fn of(&self, block: BlockId) -> Option<f32> {
        let mut state = self.0.lock();
        let inflation = state.inflation();
        state.inflated.get(&block).map(|load| (load / inflation) as f32)
    }

    pub fn loads(&self) -> Loads {
        let mut state = self.0.lock();
        let inflation = state.inflation();
        let loads = state.inflated.iter().map(|(&block, load)| (block, (load / inflation) as f32));
        loads.filter(|&(_, load)| is_load(load)).collect()
    }
}

/// The upper limit keeps any sum of loads finite.
fn is_load(load: f32) -> bool {
    (COLD..1e18).contains(&load.into())
}

fn hottest<T: Copy + Into<f64>>(loads: BTreeMap<BlockId, T>, limit: usize) -> Vec<(BlockId, T)> {
    let mut loads: Vec<_> = loads.into_iter().collect();
    if loads.len() > limit {
        loads.select_nth_unstable_by(limit, |a, b| b.1.into().total_cmp(&a.1.into()));
        loads.truncate(limit);
    }
    loads
}

/// As many of the hottest as fit in a payload.
pub fn encode(loads: Loads) -> Bytes {
    let mut payload = Vec::new();
    for (block, load) in hottest(loads, MAX_PAYLOAD / ENTRY) {
        payload.put_u64(block.0);
        payload.put_f32(load);
    }
    payload.into()
}

pub fn decode(payload: &[u8]) -> impl Iterator<Item = (BlockId, f32)> {
    let entries = payload.chunks_exact(ENTRY).map(|mut entry| (Id(entry.get_u64()), entry.get_f32()));
    entries.filter(|&(_, load)| is_load(load))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_load_tends_to_the_rate_of_reads_and_then_fades_to_none() {
        let heat = Heat::default();
        for _ in 0..1000 {
            tokio::time::advance(Duration::from_secs(1)).await;
            heat.note_read(Id(1), 5000);
        }
        assert!((heat.loads()[&Id(1)] / 5000.0 - 1.0).abs() < 0.01);
        tokio::time::advance(Duration::from_secs(120)).await;
        assert!((0.13..0.14).contains(&(heat.loads()[&Id(1)] / 5000.0)));
        tokio::time::advance(Duration::from_secs(86_400)).await;
        assert_eq!(heat.loads(), Loads::new());
    }

    #[test]
    fn a_scan_stays_within_the_limit_and_leaves_the_hot_block_hot() {
        let heat = Heat::default();
        heat.note_read(Id(0), 1 << 30);
        (1..2 * MAX_BLOCKS as u64).for_each(|block| heat.note_read(Id(block), 4096));
        let loads = heat.loads();
        assert!(loads.len() <= MAX_BLOCKS && loads.contains_key(&Id(0)));
    }

    #[test]
    fn what_is_no_load_and_a_cut_entry_are_dropped() {
        let loads = (0..).map(Id).zip([7.0, f32::NAN, f32::INFINITY, -3.0, 9.0]).collect();
        assert_eq!(decode(&encode(loads)[..5 * ENTRY - 1]).collect::<Vec<_>>(), [(Id(0), 7.0)]);
    }
}
