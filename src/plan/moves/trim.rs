//! Chooses the copies to keep when blocks have more than they should.

use super::receivers::Distance;
use crate::plan::snapshot::{Holders, Snapshot, SnapshotBlock};

/// Each of these blocks' positions and the holders that keep it: those farthest apart, then the emptiest.
pub fn trim(snapshot: &Snapshot, blocks: &[usize]) -> Vec<(usize, Holders)> {
    let mut used = snapshot.used();
    let excessive = blocks.iter().map(|&index| (index, &snapshot.blocks[index]));
    let keep = |(index, block): (usize, &SnapshotBlock)| {
        let mut kept = block.holders.clone();
        while kept.len() > snapshot.copies {
            let rank = |&position: &usize| {
                let pod = kept[position];
                let mut others = kept.clone();
                others.remove(position);
                let fill = used[usize::from(pod)] as f64 / snapshot.pod(pod).capacity.max(1) as f64;
                (Distance::between(snapshot, pod, &others), std::cmp::Reverse(fill.to_bits()))
            };
            let position = (0..kept.len()).min_by_key(rank).unwrap_or(0);
            used[usize::from(kept.remove(position))] -= u64::from(block.size);
        }
        (index, kept)
    };
    excessive.map(keep).collect()
}
