//! Receivers that even out the fill. A pod either gives or takes, so no byte moves twice.

use std::cmp::Reverse;

use super::receivers::{Distance, Receivers};
use crate::plan::snapshot::{Holders, Move, Plan, PodIndex, Snapshot};

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Undecided,
    Gives,
    Takes,
}

struct Leveller<'a> {
    snapshot: &'a Snapshot,
    used: Vec<u64>,
    roles: Vec<Role>,
    holders: Vec<Holders>,
    moves: Vec<Move>,
}

/// Sources are left to be filled in.
pub fn receivers(snapshot: &Snapshot) -> Plan {
    let mut order: Vec<_> = (0..snapshot.blocks.len() as u32).collect();
    order.sort_by_key(|&block| Reverse(snapshot.blocks[block as usize].size));
    let used = snapshot.used();
    let level =
        used.iter().sum::<u64>() as f64 / snapshot.pods.iter().map(|pod| pod.capacity).sum::<u64>().max(1) as f64;
    let holders = snapshot.blocks.iter().map(|block| block.holders.clone()).collect();
    let mut leveller =
        Leveller { snapshot, used, roles: vec![Role::Undecided; snapshot.pods.len()], holders, moves: Vec::new() };
    // First the moves that take no pod past the mean, then any that still narrow a gap: rounding
    // leaves some, and zones of different sizes each have a level of their own.
    for level in [Some(level), None] {
        while leveller.pass(&order, level) {}
    }
    let mut moves = leveller.moves;
    moves.sort_by_key(|step| (Reverse(step.size), step.block));
    Plan { moves, ..Plan::default() }
}

impl Leveller<'_> {
    /// Moves at most one copy of each block. Returns whether it moved any.
    fn pass(&mut self, order: &[u32], level: Option<f64>) -> bool {
        let snapshot = self.snapshot;
        let before = self.moves.len();
        let fill = |pod: PodIndex, used: u64| used as f64 / snapshot.pod(pod).capacity.max(1) as f64;
        // Near the end the givers are as empty as any, and each offer would have to pass over them all.
        let may_take = |pod: PodIndex| self.roles[usize::from(pod)] != Role::Gives;
        let mut receivers =
            Receivers::new(snapshot, |pod| may_take(pod).then(|| fill(pod, self.used[usize::from(pod)])));
        for &block in order {
            let size = u64::from(snapshot.blocks[block as usize].size);
            let holders = &self.holders[block as usize];
            let used = |pod: PodIndex| self.used[usize::from(pod)];
            let mut givers: Holders =
                holders.iter().copied().filter(|&pod| self.roles[usize::from(pod)] != Role::Takes).collect();
            givers.retain(|&mut pod| level.is_none_or(|level| fill(pod, used(pod) - size) >= level));
            givers.sort_by(|&a, &b| fill(b, used(b)).total_cmp(&fill(a, used(a))));
            let found = givers.into_iter().find_map(|from| {
                let others: Holders = holders.iter().copied().filter(|&pod| pod != from).collect();
                let distance = Distance::between(snapshot, from, &others);
                let within =
                    |zone| distance < Distance::Zone || others.iter().all(|&pod| snapshot.pod(pod).zone != zone);
                let allows = |pod| {
                    self.roles[usize::from(pod)] != Role::Gives
                        && !holders.contains(&pod)
                        && Distance::between(snapshot, pod, &others) >= distance
                };
                // A gap of barely more than the block would only change sides.
                let helps = |to| match level {
                    Some(level) => fill(to, used(to) + size) <= level,
                    None => {
                        fill(to, used(to) + size + size / 4) < fill(from, used(from))
                            && used(to) + size <= snapshot.pod(to).capacity
                    }
                };
                Some((from, receivers.offer(within, allows, |to| helps(to).then(|| fill(to, used(to) + size)))?))
            });
            if let Some((from, to)) = found {
                self.record(
                    Move { block, size: size as u32, to, from: Some(from), source: from, relayed: false, stage: 1 },
                    from,
                );
            }
        }
        self.moves.len() > before
    }

    fn record(&mut self, step: Move, from: PodIndex) {
        let holders = &mut self.holders[step.block as usize];
        holders.retain(|pod| *pod != from);
        holders.push(step.to);
        self.used[usize::from(from)] -= u64::from(step.size);
        self.used[usize::from(step.to)] += u64::from(step.size);
        self.roles[usize::from(from)] = Role::Gives;
        self.roles[usize::from(step.to)] = Role::Takes;
        self.moves.push(step);
    }
}
