//! The estimate when something other than a link or a device is the limit.

use super::steps::{FillGoal, RescaleOptions, choose};
use super::synthetic::{BLOCK, LINK, SyntheticStore};
use crate::model::{Bottleneck, Busy, CommitCost, Costs, Limit, Overhead};

const PROCESSOR: Limit = Limit { bottleneck: Bottleneck::ReceiverNetwork, overhead: Some(Overhead::Processor) };
const CATALOG: Limit = Limit { bottleneck: Bottleneck::ReceiverNetwork, overhead: Some(Overhead::Catalog) };

/// A grow in which the new pod receives 75 blocks.
fn grow(costs: impl Fn(u32) -> Costs, commit_cost: CommitCost) -> (f64, Limit) {
    let mut snapshot = SyntheticStore { blocks: 100, ..SyntheticStore::new(3, 4) }.snapshot();
    snapshot.pods.iter_mut().for_each(|pod| pod.costs = costs(pod.ordinal));
    snapshot.commit_cost = commit_cost;
    let way = choose(&snapshot, FillGoal::Even, &[], RescaleOptions::default()).unwrap().chosen;
    (way.work.round(), way.limit)
}

fn on_own_machine(ordinal: u32) -> Costs {
    Costs { machine: ordinal + 1, machine_cores: 64.0, cores: 64.0, ..Costs::default() }
}

#[test]
fn a_cpu_limit_or_a_shared_machine_sets_the_time_once_it_is_slower_than_the_link() {
    // A second for each block, at each end.
    let per_byte = 1.0 / f64::from(BLOCK);
    let pod = |ordinal| Costs { byte_sent: per_byte, byte_received: per_byte, ..on_own_machine(ordinal) };
    let free = CommitCost::default();
    assert_eq!(grow(pod, free), ((75.0 * f64::from(BLOCK) / LINK).round(), Bottleneck::ReceiverNetwork.into()));
    assert_eq!(grow(|ordinal| Costs { cores: 0.5, ..pod(ordinal) }, free), (150.0, PROCESSOR));
    let sharing = |ordinal| Costs { machine: 1, machine_cores: 3.0, ..pod(ordinal) };
    assert_eq!(grow(sharing, free), (50.0, PROCESSOR));
}

#[test]
fn each_block_costs_processor_time_a_sync_and_a_commit_whatever_its_size() {
    let free = CommitCost::default();
    let handling = |ordinal| Costs { block_received: 2.0, cores: 1.0, ..on_own_machine(ordinal) };
    assert_eq!(grow(handling, free), (150.0, PROCESSOR));
    let syncing = |ordinal| Costs { block_synced: 1.0, ..on_own_machine(ordinal) };
    assert_eq!(grow(syncing, free), (75.0, Bottleneck::ReceiverDevice.into()));
    assert_eq!(grow(on_own_machine, CommitCost { seconds: 3.0, machine: 0 }), (225.0, CATALOG));
}

#[test]
fn other_work_takes_cores_from_moves_and_makes_them_wait_even_while_the_link_is_the_limit() {
    let beside = |share, cores, seconds_a_block: f64| {
        let pod = |ordinal| Costs { block_received: seconds_a_block, cores, ..on_own_machine(ordinal) };
        grow(|ordinal| Busy { pod: share, machine: 0.0 }.leave(pod(ordinal)), CommitCost::default())
    };
    assert_eq!(beside(0.5, 1.0, 2.0), (300.0, PROCESSOR));

    // The moves need a third of one core. On half of it they take two thirds of the link's time, and wait half of that.
    let on_link = f64::from(BLOCK) / LINK;
    let network = Limit::from(Bottleneck::ReceiverNetwork);
    assert_eq!(beside(0.0, 1.0, on_link / 3.0), ((75.0 * on_link).round(), network));
    assert_eq!(beside(0.5, 1.0, on_link / 3.0), ((100.0 * on_link).round(), network));
    assert_eq!(beside(0.5, 32.0, on_link * 32.0 / 3.0), ((75.0 * on_link).round(), network));
}
