//! Receivers that weigh the balance of load, the balance of data and the time that the moves take.
//!
//! It starts from the fastest drain, which settles whether there is room, and lets pairs of pods trade
//! copies while that lowers their cost. Only the outcome is a plan, so a copy moves once however often it is traded.

mod cost;
mod market;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;

use market::Market;

use super::{Holders, Move, Plan, Release, Snapshot, Weights, drain};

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

    let places = Market::new(snapshot, weights, places).settle();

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
