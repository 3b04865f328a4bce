//! Turns the catalog into a snapshot for the planner.

use std::collections::{BTreeMap, BTreeSet};

use futures::TryStreamExt;

use super::{Order, Store};
use crate::agent::{Loads, footprint};
use crate::catalog::{Catalog, Result, Roster};
use crate::model::{Rate, Rates};
use crate::plan::{self, MAX_COPIES, Pod, PodIndex, Policy, Snapshot, VolumeId};

/// The share of a link that moves get even when clients would take all of it.
const LEAST_SHARE: f64 = 0.2;

/// What moves lose of a link for each byte that clients take, since they also hold back while clients wait.
const GIVING_WAY: f64 = 1.4;

pub struct Survey {
    pub snapshot: Snapshot,
    /// The length of each block of the snapshot.
    pub lens: Vec<u32>,
    /// The volumes that blocks name although they are no members.
    pub missed: BTreeSet<VolumeId>,
    /// The positions of the blocks that have their copies on members, and name more volumes than that.
    pub surplus: Vec<usize>,
}

/// With `seal`, blocks that are still being appended to are sealed, so that they can move.
pub async fn take(store: &Store, roster: &Roster, order: &Order, seal: bool) -> Result<Survey> {
    let for_clients = store.peers.reports().await.values().map(|report| report.client_rate).sum();
    let loads =
        if matches!(order.terms.policy, Policy::Weighted(_)) { store.peers.loads().await } else { Loads::new() };
    read(&store.catalog, roster, order, for_clients, &loads, seal).await
}

/// `for_clients` is the bytes a second that all pods together have lately received for clients.
pub async fn read(
    catalog: &Catalog,
    roster: &Roster,
    order: &Order,
    for_clients: f64,
    loads: &Loads,
    seal: bool,
) -> Result<Survey> {
    let mut members: Vec<_> = roster.members().collect();
    members.sort_by_key(|(_, volume)| volume.ordinal);
    let for_clients = for_clients / f64::from(order.goal.pods.max(1));
    let spare = |rate: Rate| rate * (1.0 - GIVING_WAY * for_clients / rate.get()).max(LEAST_SHARE);
    let (mut zones, mut nodes) = (BTreeMap::new(), BTreeMap::new());
    let mut pods = Vec::new();
    for (position, (id, volume)) in (0..).zip(&members) {
        let probed = order.rates.of(*id);
        pods.push(Pod {
            volume: *id,
            ordinal: volume.ordinal,
            zone: *zones.entry(&volume.zone).or_insert(position),
            node: *nodes.entry((&volume.zone, &volume.node)).or_insert(position),
            capacity: volume.capacity,
            leaving: order.goal.empties(volume.ordinal),
            rates: Rates { network: probed.network.map(spare), ..probed }.throttled(order.terms.throttle),
        });
    }
    let index: BTreeMap<VolumeId, PodIndex> = pods.iter().map(|pod| pod.volume).zip(0..).collect();

    let (mut blocks, mut lens, mut missed, mut open) = (Vec::new(), Vec::new(), BTreeSet::new(), Vec::new());
    let (mut surplus, copies) = (Vec::new(), order.copies as usize);
    let mut add = |id, block: crate::catalog::Block| {
        missed.extend(block.copies.iter().filter(|volume| !index.contains_key(volume)));
        let holders: plan::Holders =
            block.copies.iter().filter_map(|volume| index.get(volume).copied()).take(MAX_COPIES).collect();
        surplus.extend((block.copies.len() > copies && holders.len() >= copies).then_some(blocks.len()));
        blocks.push(plan::Block { id, size: footprint(block.len) as u32, holders });
        lens.push(block.len);
    };
    let mut scan = catalog.all_blocks();
    while let Some((id, block)) = scan.try_next().await? {
        if block.sealed || !seal { add(id, block.value) } else { open.push(id) }
    }
    for ids in open.chunks(32) {
        let sealed = futures::future::try_join_all(ids.iter().map(|&id| catalog.seal(id))).await?;
        ids.iter().zip(sealed).for_each(|(&id, block)| block.into_iter().for_each(|block| add(id, block)));
    }
    let load = |block: &plan::Block| loads.get(&block.id).copied().unwrap_or(0.0);
    let loads = if loads.is_empty() { Vec::new() } else { blocks.iter().map(load).collect() };
    Ok(Survey { snapshot: Snapshot { pods, blocks, copies, medium: order.medium, loads }, lens, missed, surplus })
}
