//! SpringFS's passive migration: a displaced copy stays where it is unless parking or reads would suffer.
//!
//! Offloading leaves copies too low. So reads are proportional as long as no prefix of the running pods is alone
//! in holding more than its share of the data, and the blocks that are at home leave much slack for that.

use std::cmp::Reverse;

use super::bands::Bands;
use super::mover::Mover;

/// The share of proportional read throughput below which copies are moved.
const ENOUGH: f64 = 0.95;

pub fn migrate(mover: &mut Mover<'_>, bands: &Bands, unlisted: u64) {
    let blocks = &mover.snapshot.blocks;
    let min = mover.layout.min();
    let running = mover.running.min(mover.layout.full());
    // By ordinal: the bytes whose highest running copy is there, and the blocks that would have a higher one there.
    let mut topmost = vec![0.0; running as usize];
    let mut wanted = vec![Vec::new(); running as usize];
    for (index, block) in blocks.iter().enumerate() {
        if mover.online(index).iter().all(|&pod| pod >= min) {
            mover.bring_home(index, mover.homes[index][0]);
        }
        let Some(top) = mover.online(index).into_iter().max().filter(|&top| top < running) else { continue };
        topmost[top as usize] += f64::from(block.size);
        for &home in mover.homes[index].iter().filter(|&&home| top < home && home < running) {
            wanted[home as usize].push((Reverse(top), index, home));
        }
    }
    let total = unlisted as f64 + blocks.iter().map(|block| f64::from(block.size)).sum::<f64>();
    let mut confined = topmost.iter().sum::<f64>();
    let mut candidates = Vec::new();
    let mut raised = vec![false; blocks.len()];
    // From the top, since a move relieves every prefix that it crosses.
    for prefix in (min..running).rev() {
        confined -= topmost[prefix as usize];
        // Each pod makes up its own shortfall if it can, with the blocks that lie lowest.
        wanted[prefix as usize].sort_unstable();
        candidates.append(&mut wanted[prefix as usize]);
        let share = f64::from(prefix) / f64::from(running) / ENOUGH;
        let allowed = total * share - unlisted as f64 * bands.share_outside(prefix..running);
        while confined > allowed
            && let Some((Reverse(top), index, home)) = candidates.pop()
        {
            if top < prefix && !raised[index] && mover.bring_home(index, home) {
                let size = f64::from(blocks[index].size);
                confined -= size;
                raised[index] = true;
                topmost[top as usize] -= size;
            }
        }
    }
}
