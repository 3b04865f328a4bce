//! Chooses the volumes for a new block.

use rand::Rng;
use rand::seq::SliceRandom;

use crate::host::VolumeId;

pub struct Candidate<'a> {
    pub volume: VolumeId,
    pub zone: &'a str,
    pub node: &'a str,
    /// The share of its capacity that is used, if known.
    pub fill: Option<f64>,
}

/// Spreads copies over zones, then nodes. Among equals it takes the emptier of two picked at
/// random: that keeps fill even, yet varies the copy sets, so that every pod can help in a rescale.
pub fn place(mut candidates: Vec<Candidate<'_>>, copies: usize, random: &mut impl Rng) -> Option<Vec<VolumeId>> {
    let mut chosen = Vec::<Candidate>::new();
    for _ in 0..copies {
        candidates.shuffle(random);
        let overlap = |candidate: &Candidate| {
            (
                chosen.iter().any(|other| other.zone == candidate.zone),
                chosen.iter().any(|other| other.node == candidate.node),
            )
        };
        let least = candidates.iter().map(overlap).min()?;
        let mut best = (0..candidates.len()).filter(|&index| overlap(&candidates[index]) == least);
        let first = best.next()?;
        let is_emptier = |&other: &usize| {
            candidates[other].fill.zip(candidates[first].fill).is_some_and(|(other, first)| other < first)
        };
        let index = best.next().filter(is_emptier).unwrap_or(first);
        chosen.push(candidates.swap_remove(index));
    }
    Some(chosen.iter().map(|candidate| candidate.volume).collect())
}
