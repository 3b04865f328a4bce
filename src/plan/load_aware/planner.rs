//! Starts from the default plan, and improves it by swaps.

use std::cmp::Reverse;

use super::swaps::SwapSearch;
use crate::plan::moves::drain;
use crate::plan::policy::{Release, Weights};
use crate::plan::snapshot::{Holders, Move, Plan, Snapshot};

/// `None` if there is no room. Sources are left to be filled in.
pub fn receivers(snapshot: &Snapshot, weights: Weights, release: Release) -> Option<Plan> {
    let mut plan = drain::receivers(snapshot, release)?;
    // A copy keeps its position among its block's holders wherever it goes. Missing ones come last.
    let mut places: Vec<Holders> = snapshot.blocks.iter().map(|block| block.holders.clone()).collect();
    let place = |step: &Move| {
        let places = &mut places[step.block as usize];
        let position = places.iter().position(|&pod| Some(pod) == step.from).unwrap_or(places.len());
        if position < places.len() {
            places[position] = step.to
        } else {
            places.push(step.to)
        }
        position
    };
    let positions: Vec<_> = plan.moves.iter().map(place).collect();

    let places = SwapSearch::new(snapshot, weights, places).settle();

    for (step, position) in plan.moves.iter_mut().zip(positions) {
        step.to = places[step.block as usize][position];
    }
    for ((index, block), places) in (0..).zip(&snapshot.blocks).zip(&places) {
        let chosen = block.holders.iter().zip(places).filter(|&(&from, &to)| from != to && !snapshot.pod(from).leaving);
        plan.moves.extend(chosen.map(|(&from, &to)| Move {
            block: index,
            size: block.size,
            to,
            from: Some(from),
            source: from,
            relayed: false,
            stage: 1,
        }));
    }
    let repairs = plan.moves.partition_point(|step| step.stage == 0);
    plan.moves[repairs..].sort_by_key(|step| (step.stage, Reverse(step.size), step.block));
    Some(plan)
}
