//! What a rescale would do, by the planner that would do it. It changes nothing.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use super::balance::{NO_MOVE, furthest};
use super::other_work::OtherWork;
use super::report::report_of;
use super::request::{Gear, MigrationRequest};
use super::survey;
use crate::api::{BalanceGoal, RescaleReport};
use crate::host::{Id, VolumeId};
use crate::plan::{self, DoesNotFit, Strategy};
use crate::store::catalog::{BlockMap, Catalog, Result, Roster, Versioned, VolumeRecord, VolumeState};
use crate::store::rpc::Loads;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Preview {
    #[serde(flatten)]
    pub report: RescaleReport,
    /// The ordinals that each step releases, in order.
    pub releases: Vec<Vec<u32>>,
    pub pods: Vec<Share>,
    /// Why a balance would stop short, if it would.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stops_short: Option<String>,
    /// Why the store would not go to the size that is asked for, if it would not.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limited: Option<String>,
    /// The part of the estimate that a grow waits for released pods, which are still finishing requests.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub wait_seconds: Option<f64>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Share {
    pub ordinal: u32,
    pub used_bytes: u64,
    pub send_bytes: u64,
    pub receive_bytes: u64,
    pub used_bytes_after: u64,
    pub capacity_bytes: u64,
    /// Afterwards it has no pod, but keeps its volume.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub parked: bool,
}

/// Pods that are yet to come are taken to be like the others, each on a node of its own in the smallest zone.
pub fn add_pods(roster: &mut Roster, pods: u32) {
    let taken: BTreeSet<_> = roster.members().map(|(_, volume)| volume.ordinal).collect();
    let mut zones = BTreeMap::<String, (usize, VolumeRecord)>::new();
    for (_, volume) in roster.members() {
        zones.entry(volume.zone.clone()).or_insert_with(|| (0, volume.value.clone())).0 += 1;
    }
    for ordinal in (0..pods).filter(|ordinal| !taken.contains(ordinal)) {
        if let Some((count, like)) = zones.values_mut().min_by_key(|(count, _)| *count) {
            *count += 1;
            let value =
                VolumeRecord { ordinal, state: VolumeState::Active, node: format!("new {ordinal}"), ..like.clone() };
            roster.volumes.insert(Id::random(), Versioned { value, revision: 0 });
        }
    }
}

/// What the running pods say of themselves. The default is an idle store that holds just what its catalog lists.
#[derive(Default)]
pub struct PodReadings {
    pub other_work: OtherWork,
    pub loads: Loads,
    /// The bytes on each volume, garbage included.
    pub used: BTreeMap<VolumeId, u64>,
}

pub async fn preview(
    catalog: &Catalog,
    map: &BlockMap,
    request: &MigrationRequest,
    PodReadings { other_work, loads, used }: &PodReadings,
) -> Result<Result<Preview, DoesNotFit>> {
    let mut roster = catalog.roster().await?;
    add_pods(&mut roster, request.goal.pods);
    let mut inventory = survey::read_inventory(catalog, map, &roster, request, *other_work, loads, false).await?;
    let whole = inventory.snapshot.clone();
    if let Some((layout, Gear::Settle(pods) | Gear::Reintegrate(pods) | Gear::Tidy(pods))) = request.gear() {
        survey::keep_displaced(&mut inventory, layout, pods, used);
    }
    let snapshot = &*inventory.snapshot;
    Ok(request.choose(&inventory, request.goal.level()).map(|(choice, _)| {
        let keeps_volumes = choice.plan.constraints.gear.is_some();
        let share = |(pod, used): (&plan::SnapshotPod, u64)| Share {
            ordinal: pod.ordinal,
            used_bytes: used,
            send_bytes: 0,
            receive_bytes: 0,
            used_bytes_after: used,
            capacity_bytes: pod.capacity,
            parked: keeps_volumes && pod.leaving,
        };
        let mut pods: Vec<_> = whole.pods.iter().zip(whole.used()).map(share).collect();
        for step in &choice.plan.moves {
            let size = u64::from(step.size);
            pods[usize::from(step.source)].send_bytes += size;
            pods[usize::from(step.to)].receive_bytes += size;
            pods[usize::from(step.to)].used_bytes_after += size;
            step.from.into_iter().for_each(|from| pods[usize::from(from)].used_bytes_after -= size);
        }
        let leaving = snapshot.leaving().into_iter().map(|pod| snapshot.pod(pod).ordinal);
        let leaving: Vec<_> = leaving.filter(|&ordinal| ordinal < inventory.running).collect();
        let a_step = if let Strategy::Steps(pods) = choice.chosen.strategy { pods.into() } else { usize::MAX };
        let report = report_of(&choice, request.follow_up(snapshot, &choice.plan), snapshot, request);
        let releases = leaving.chunks(a_step).map(Vec::from).collect();
        let stops_short = request.goal.balance.and_then(|BalanceGoal { band, .. }| {
            Some(format!("{}: {NO_MOVE}", furthest(band, &snapshot.after(&choice.plan))?))
        });
        Preview {
            report: RescaleReport { from: request.from, to: request.goal.pods, ..report },
            releases,
            pods,
            stops_short,
            limited: None,
            wait_seconds: None,
        }
    }))
}
