//! What goes wrong, and what the user changes meanwhile.

use std::collections::BTreeSet;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use super::platform::Operator;
use super::random::{MAX_PODS, lay_out, millis, one_in, pick};
use super::world::{Fate, SimulatedCluster, World};
use crate::host::simulated;
use crate::model::Medium;

#[derive(Clone, Copy, Debug)]
enum FaultKind {
    Resize,
    Relayout,
    LoseParked,
    Upgrade,
    RefuseTemplate,
    Cordon,
    Kill,
    Preempt,
    PowerCut,
    EmptyVolume,
    DeadNode,
    FullDisk,
    ReadOnlyDisk,
    DamagedDisk,
    LoseFiles,
    Cut,
    CutFromAgents,
    Slow,
    CatalogDown,
    CatalogLosesAnswers,
    KillOperator,
    FreezeOperator,
}

pub const CARDS: usize = 26;
/// An agent takes this long at most to report the last errors of its disk.
const TIME_TO_REPORT: Duration = Duration::from_secs(10);

/// New cards go at the end. A seed that is kept as a test draws from only those that it was found with.
const DECK: [FaultKind; CARDS] = {
    use FaultKind::*;
    [
        Resize,
        Resize,
        Resize,
        Resize,
        Relayout,
        LoseParked,
        Upgrade,
        RefuseTemplate,
        Cordon,
        Kill,
        Preempt,
        PowerCut,
        EmptyVolume,
        DeadNode,
        FullDisk,
        ReadOnlyDisk,
        Cut,
        CutFromAgents,
        Slow,
        Slow,
        CatalogDown,
        CatalogLosesAnswers,
        KillOperator,
        FreezeOperator,
        DamagedDisk,
        LoseFiles,
    ]
};

/// Draws from the first `cards` of the deck. Returns when the last fault has ended.
pub async fn inflict(world: &Arc<World>, operator: &mut Operator, cards: usize, end: Instant) {
    // Runs that each leave out some kinds reach states that the whole mix would not.
    let deck = DECK.into_iter().take(cards).filter(|_| !one_in(3)).chain([FaultKind::Resize]).collect::<Vec<_>>();
    let pace = pick(2000..12_000);
    let mut calm = end;
    while Instant::now() < end {
        let fault = deck[pick(0..deck.len() as u64) as usize];
        let until = Instant::now() + millis(100..24_000);
        match fault {
            FaultKind::KillOperator => *operator = Operator::start(world),
            FaultKind::FreezeOperator => {
                operator.link.lock().cut = Some(until);
                let old = std::mem::replace(operator, Operator::start(world));
                // It wakes, and acts for a while before it finds that it has lost its lease.
                let until = until + millis(0..3000);
                calm = calm.max(until);
                tokio::spawn(async move {
                    sleep_until(until).await;
                    drop(old);
                });
            }
            FaultKind::Preempt => {
                let ordinal = pick(0..world.cluster.lock().size.max(1).into()) as u32;
                calm = calm.max(until);
                tokio::spawn(preempt(world.clone(), ordinal, until));
            }
            _ => {
                let may_destroy = world.may_destroy_a_volume();
                world.change(|cluster| strike(cluster, fault, until, may_destroy));
                calm = calm.max(if matches!(fault, FaultKind::DamagedDisk) { until + TIME_TO_REPORT } else { until });
            }
        }
        sleep(millis(0..pace)).await;
    }
    sleep_until(calm).await;
}

/// Tells a pod to stop although it was not released, and kills it at the end of its grace period.
async fn preempt(world: Arc<World>, ordinal: u32, until: Instant) {
    tracing::info!(fault = ?FaultKind::Preempt, ordinal, lasts = ?until - Instant::now());
    let Some((process, agent)) = world.cluster.lock().running(ordinal) else { return };
    let Some(agent) = agent.upgrade() else { return };
    if process.ended.run_until_cancelled(timeout_at(until, agent.hand_over())).await.is_none() {
        return;
    }
    let may_destroy = world.may_destroy_a_volume();
    world.change(|cluster| {
        // The pod may have been released meanwhile.
        let is_ours = cluster.running(ordinal).is_some_and(|(running, _)| running.ended == process.ended);
        let Some(pod) = cluster.pods.get_mut(&ordinal).filter(|_| is_ours) else { return };
        pod.container = None;
        let machine = pod.machine;
        if cluster.wanted.medium == Medium::Memory && may_destroy {
            cluster.end_volume(machine, Fate::Destroyed);
        }
    });
}

fn strike(cluster: &mut SimulatedCluster, fault: FaultKind, until: Instant, may_destroy: bool) {
    let ordinal = pick(0..u64::from(cluster.size.max(1))) as u32;
    tracing::info!(?fault, ordinal, lasts = ?until - Instant::now(), may_destroy);
    let Some(pod) = cluster.pods.get_mut(&ordinal).filter(|pod| pod.scheduled) else { return };
    let number = pod.machine;
    let is_memory = cluster.wanted.medium == Medium::Memory;
    // The operator starts a limited number of spare pods, so no more disks fail than it has spares for.
    let may_fail_a_disk = !is_memory && cluster.failed_disks.len() < cluster.wanted.copies as usize;
    let machine = &mut cluster.machines[number];
    match fault {
        FaultKind::Resize => {
            let pods = pick(cluster.wanted.copies.into()..MAX_PODS + 1) as u32;
            cluster.wanted.pods = cluster.wanted.layout.as_ref().map_or(pods, |layout| layout.nearest(pods));
        }
        FaultKind::Relayout if cluster.has_gears && one_in(3) => cluster.wanted.layout = None,
        FaultKind::Relayout if cluster.has_gears => lay_out(&mut cluster.wanted),
        FaultKind::LoseParked if cluster.has_gears && may_destroy => {
            let asleep = cluster.claims.iter_mut().rfind(|(ordinal, _)| !cluster.pods.contains_key(ordinal));
            if let Some((_, claim)) = asleep {
                claim.terminating |= one_in(2);
                let machine = claim.machine;
                cluster.end_volume(machine, Fate::Destroyed);
            }
        }
        FaultKind::Upgrade => cluster.template += 1,
        FaultKind::RefuseTemplate => cluster.refuses_template = true,
        FaultKind::Cordon => machine.node.is_leaving = true,
        FaultKind::Kill => pod.container = None,
        FaultKind::PowerCut if !is_memory => {
            pod.container = None;
            let _ = simulated::with(|host| host.cut_power(&machine.folder.join("blocks")));
        }
        FaultKind::PowerCut | FaultKind::EmptyVolume | FaultKind::DeadNode if may_destroy => {
            pod.container = None;
            machine.node.is_down |= matches!(fault, FaultKind::DeadNode);
            cluster.end_volume(number, Fate::Destroyed);
        }
        FaultKind::FullDisk => {
            let folder = machine.folder.clone();
            simulated::with(|host| host.full.insert(folder.clone()));
            tokio::spawn(async move {
                sleep_until(until).await;
                simulated::with(|host| host.full.remove(&folder));
            });
        }
        // Nobody would notice it on a volume that is parked first.
        FaultKind::ReadOnlyDisk if may_fail_a_disk && !cluster.has_gears => {
            cluster.failed_disks.insert(machine.folder.clone());
            simulated::with(|host| host.read_only.insert(machine.folder.clone()));
        }
        FaultKind::DamagedDisk if may_fail_a_disk => {
            let folder = machine.folder.clone();
            cluster.failed_disks.insert(folder.clone());
            simulated::with(|host| host.damaged.insert(folder.clone()));
            tokio::spawn(async move {
                sleep_until(until).await;
                simulated::with(|host| host.damaged.remove(&folder));
            });
        }
        // A volume that is parked before it was checked stays as it is until its next scrub.
        FaultKind::LoseFiles if !is_memory && !cluster.has_gears && may_destroy => {
            pod.container = None;
            cluster.spoilt.extend(spoil_some_files(&machine.folder.join("blocks")));
        }
        FaultKind::Cut => machine.link.lock().cut = Some(until),
        FaultKind::CutFromAgents => machine.link.lock().cut_from_agents = Some(until),
        FaultKind::Slow => machine.link.lock().slow = Some(until),
        FaultKind::CatalogDown => cluster.catalog_link.lock().cut = Some(until),
        FaultKind::CatalogLosesAnswers => cluster.catalog_link.lock().slow = Some(until),
        _ => {}
    }
}

/// Removes files or cuts them short, as an old snapshot or a check of the file system would. Returns those.
fn spoil_some_files(folder: &Path) -> Vec<PathBuf> {
    let files: BTreeSet<_> = folder.read_dir().into_iter().flatten().map(|entry| entry.unwrap().path()).collect();
    let spoilt: Vec<_> = files.into_iter().filter(|_| one_in(2)).collect();
    for path in &spoilt {
        if one_in(2) {
            std::fs::remove_file(path).unwrap();
        } else {
            let file = File::options().write(true).open(path).unwrap();
            file.set_len(file.metadata().unwrap().len() / 2).unwrap();
        }
    }
    spoilt
}
