//! Pods swap copies in pairs. A swap looks at a handful from each side, so its cost does not grow with the store.

use std::collections::VecDeque;

use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use super::cost::{CostModel, Tally};
use crate::plan::moves::Distance;
use crate::plan::policy::Weights;
use crate::plan::snapshot::{Holders, PodIndex, Snapshot};

/// Copies are grouped by how many times the mean load they carry, so that the few hot ones are always candidates.
const GROUPS: [f64; 2] = [4.0, 64.0];
/// A pod offers this many copies from each group, and looks at no more than so many to find them.
const OFFERED: usize = 16;
const LOOKED_AT: usize = 48;
const SWAPS_A_MEETING: usize = 2;
/// Each of the two phases has about this many meetings at most, and never fewer rounds than that.
const MEETINGS: usize = 30_000;
const LEAST_ROUNDS: usize = 40;
/// A phase ends after so many rounds in a row that gain less than this for each pod.
const QUIET_ROUNDS: usize = 12;
const QUIET_GAIN: f64 = 1e-7;
/// Less may be an error of rounding.
const LEAST_GAIN: f64 = 1e-12;

#[derive(Clone, Copy)]
struct SwapCandidate {
    block: u32,
    size: u32,
    load: f32,
    /// The pod that has this copy now, unless it is missing.
    home: Option<PodIndex>,
}

impl SwapCandidate {
    /// What it adds to the tally of a pod that ends with it.
    fn on(self, pod: PodIndex) -> Tally {
        let load = f64::from(self.load);
        let data = f64::from(self.size);
        let (received, sent) = if self.home == Some(pod) { (0.0, -data) } else { (data, 0.0) };
        Tally { load, data, received, sent }
    }
}

type Pair = [PodIndex; 2];

/// A copy that one of a pair of pods could give to the other.
#[derive(Clone, Copy)]
struct Swap {
    lot: SwapCandidate,
    /// Which of the two has it.
    side: usize,
    /// What giving it would add to each one's tally.
    change: [Tally; 2],
}

pub struct SwapSearch<'a> {
    snapshot: &'a Snapshot,
    places: Vec<Holders>,
    groups: Vec<[VecDeque<SwapCandidate>; GROUPS.len() + 1]>,
    mean_load: f64,
    tallies: Vec<Tally>,
    tariffs: Vec<CostModel>,
    random: SmallRng,
}

impl<'a> SwapSearch<'a> {
    /// `places` has the pods that each block's copies would end on, none of them leaving.
    pub fn new(snapshot: &'a Snapshot, weights: Weights, places: Vec<Holders>) -> Self {
        let loads = || snapshot.loads.iter().copied().chain(std::iter::repeat(0.0)).take(places.len());
        let copies = places.iter().map(Holders::len).sum::<usize>();
        let mut search = Self {
            snapshot,
            places: Vec::new(),
            groups: vec![Default::default(); snapshot.pods.len()],
            mean_load: loads().map(f64::from).sum::<f64>() / copies.max(1) as f64,
            tallies: vec![Tally::default(); snapshot.pods.len()],
            tariffs: Vec::new(),
            random: SmallRng::seed_from_u64(0),
        };
        for (((index, block), places), load) in (0..).zip(&snapshot.blocks).zip(&places).zip(loads()) {
            for (position, &pod) in places.iter().enumerate() {
                let load = load / places.len() as f32;
                let home = block.holders.get(position).copied();
                let lot = SwapCandidate { block: index, size: block.size, load, home };
                // Any holder can send in place of a leaving pod, so that is charged only if there is no other.
                if let Some(home) = home.filter(|&home| !snapshot.pod(home).leaving || block.holders.len() == 1) {
                    search.tallies[usize::from(home)].sent += f64::from(block.size);
                }
                search.tallies[usize::from(pod)] = search.tallies[usize::from(pod)] + lot.on(pod);
                search.shelve(pod, lot);
            }
        }
        // Otherwise pods would offer the same blocks at the same time, and all but the first in vain.
        search.groups.iter_mut().flatten().for_each(|group| group.make_contiguous().shuffle(&mut search.random));
        Self { tariffs: CostModel::all(snapshot, weights, &search.tallies), places, ..search }
    }

    /// Trades until little is left to gain, and returns the places.
    pub fn settle(mut self) -> Vec<Holders> {
        let mut pods: Vec<_> =
            (0..).zip(&self.snapshot.pods).filter(|(_, pod)| !pod.leaving).map(|(index, _)| index).collect();
        let rounds = (2 * MEETINGS / pods.len().max(1)).max(LEAST_ROUNDS);
        // At first only too much costs, or a full pod would give an empty one half of its copies, and then need others.
        for minds_less in [false, true] {
            self.tariffs.iter_mut().for_each(|cost_model| cost_model.minds_less = minds_less);
            let mut quiet = 0;
            for round in 0..rounds {
                let gain: f64 = self.pair_up(&mut pods, round).into_iter().map(|pair| self.meet(pair)).sum();
                quiet = if gain < QUIET_GAIN * pods.len() as f64 { quiet + 1 } else { 0 };
                if quiet == QUIET_ROUNDS {
                    break;
                }
            }
        }
        self.places
    }

    /// Pairs opposites, by a mix of the pressures that differs from round to round, and now and then at random.
    fn pair_up(&mut self, pods: &mut [PodIndex], round: usize) -> Vec<Pair> {
        let mix = [(); 3].map(|()| if round % 3 == 2 { 0.0 } else { self.random.random_range(-1.0..1.0) });
        let rank = |(cost_model, &tally): (&CostModel, &Tally)| -> f64 {
            cost_model.pressures(tally).into_iter().zip(mix).map(|(pressure, part)| pressure * part).sum()
        };
        let ranks: Vec<_> = self.tariffs.iter().zip(&self.tallies).map(rank).collect();
        // Where every zone has a copy of each block, only pods of one zone can swap.
        let group = |pod: PodIndex| if round.is_multiple_of(2) { self.snapshot.pod(pod).zone } else { 0 };
        pods.shuffle(&mut self.random);
        pods.sort_by(|&a, &b| {
            // Adding zero makes negative zero equal to it.
            let rank = |pod: PodIndex| ranks[usize::from(pod)] + 0.0;
            group(a).cmp(&group(b)).then(rank(a).total_cmp(&rank(b)))
        });
        let groups = pods.chunk_by(|&a, &b| group(a) == group(b));
        groups.flat_map(|pods| (0..pods.len() / 2).map(|n| [pods[n], pods[pods.len() - 1 - n]])).collect()
    }

    /// Returns what the two have gained.
    fn meet(&mut self, pair: Pair) -> f64 {
        let before = self.cost(pair, Default::default());
        let mut offers = Vec::new();
        let mut swaps = 0;
        loop {
            self.offer(pair, 0, &mut offers);
            self.offer(pair, 1, &mut offers);
            let swapped = self.give(pair, &mut offers) || {
                swaps += 1;
                self.swap(pair, &mut offers) && swaps < SWAPS_A_MEETING
            };
            offers.drain(..).for_each(|offer| self.shelve(pair[offer.side], offer.lot));
            if !swapped {
                return before - self.cost(pair, Default::default());
            }
        }
    }

    /// Takes copies off the front of the groups. They go back at the end, so all get their turn.
    fn offer(&mut self, pair: Pair, side: usize, offers: &mut Vec<Swap>) {
        let from = pair[side];
        let to = pair[1 - side];
        for group in 0..=GROUPS.len() {
            let mut lots = std::mem::take(&mut self.groups[usize::from(from)][group]);
            let enough = offers.len() + OFFERED;
            for _ in 0..lots.len().min(LOOKED_AT) {
                match lots.pop_front_if(|_| offers.len() < enough) {
                    Some(lot) if self.may_move(lot, from, to) => {
                        let change =
                            pair.map(|pod| if pod == to { lot.on(to) } else { Tally::default() - lot.on(from) });
                        offers.push(Swap { lot, side, change });
                    }
                    Some(lot) => lots.push_back(lot),
                    None => break,
                }
            }
            self.groups[usize::from(from)][group] = lots;
        }
    }

    /// Moves commit in any order, so the copy must keep as far from where the others are as from where they will be.
    fn may_move(&self, lot: SwapCandidate, from: PodIndex, to: PodIndex) -> bool {
        let keeps_apart = |holders: &Holders, own: Option<PodIndex>| {
            let others: Holders = holders.iter().copied().filter(|&pod| Some(pod) != own).collect();
            let distance = |pod| Distance::between(self.snapshot, pod, &others);
            !others.contains(&to) && distance(to) >= distance(from)
        };
        keeps_apart(&self.places[lot.block as usize], Some(from))
            && keeps_apart(&self.snapshot.blocks[lot.block as usize].holders, lot.home)
    }

    /// Hands over the copy that gains most, and any that gain nearly as much. Returns whether there was one.
    fn give(&mut self, pair: Pair, offers: &mut [Swap]) -> bool {
        let mut cost = self.cost(pair, Default::default());
        let gains = offers.iter().map(|offer| cost - self.cost(pair, offer.change));
        let mut gains: Vec<_> = gains.zip(0..).filter(|&(gain, _)| gain > LEAST_GAIN).collect();
        gains.sort_by(|a, b| b.0.total_cmp(&a.0));
        for &(_, index) in &gains {
            let after = self.cost(pair, offers[index].change);
            if cost - after > gains[0].0 / 2.0 {
                self.accept(pair, &mut offers[index]);
                cost = after;
            }
        }
        !gains.is_empty()
    }

    /// Exchanges the two copies that gain most. Returns whether any did.
    fn swap(&mut self, pair: Pair, offers: &mut [Swap]) -> bool {
        let (ours, theirs) = offers.split_at_mut(offers.partition_point(|offer| offer.side == 0));
        let mut best = (self.cost(pair, Default::default()) - LEAST_GAIN, None);
        let [first, second] = pair.map(|pod| self.tariffs[usize::from(pod)]);
        for (our, given) in ours.iter().enumerate() {
            let tallies = [0, 1].map(|side| self.tallies[usize::from(pair[side])] + given.change[side]);
            for (their, taken) in theirs.iter().enumerate() {
                let cost = first.cost(tallies[0] + taken.change[0]) + second.cost(tallies[1] + taken.change[1]);
                if cost < best.0 {
                    best = (cost, Some((our, their)));
                }
            }
        }
        let Some((our, their)) = best.1 else { return false };
        self.accept(pair, &mut ours[our]);
        self.accept(pair, &mut theirs[their]);
        true
    }

    fn accept(&mut self, pair: Pair, offer: &mut Swap) {
        for (pod, change) in pair.map(usize::from).into_iter().zip(offer.change) {
            self.tallies[pod] = self.tallies[pod] + change;
        }
        let from = pair[offer.side];
        let to = pair[1 - offer.side];
        self.places[offer.lot.block as usize].iter_mut().filter(|pod| **pod == from).for_each(|pod| *pod = to);
        offer.side = 1 - offer.side;
    }

    fn cost(&self, pair: Pair, change: [Tally; 2]) -> f64 {
        let [a, b] = pair.map(usize::from);
        self.tariffs[a].cost(self.tallies[a] + change[0]) + self.tariffs[b].cost(self.tallies[b] + change[1])
    }

    fn shelve(&mut self, pod: PodIndex, lot: SwapCandidate) {
        let group = GROUPS.iter().filter(|&&times| f64::from(lot.load) > times * self.mean_load).count();
        self.groups[usize::from(pod)][group].push_back(lot);
    }
}
