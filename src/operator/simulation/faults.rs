//! What goes wrong, and what the user changes meanwhile.

use std::sync::Arc;

use tokio::time::{Instant, sleep, sleep_until};

use super::kubelet::{Cluster, Fate};
use super::platform::Operator;
use super::{MAX_PODS, World, lay_out, millis, one_in, pick};
use crate::host::simulated;
use crate::model::Medium;

#[derive(Clone, Copy, Debug)]
enum Fault {
    Resize,
    Relayout,
    LoseParked,
    Upgrade,
    Cordon,
    Kill,
    PowerCut,
    EmptyVolume,
    DeadNode,
    FullDisk,
    Cut,
    CutFromAgents,
    Slow,
    CatalogDown,
    CatalogLosesAnswers,
    KillOperator,
    FreezeOperator,
}

const DECK: [Fault; 21] = {
    use Fault::*;
    [
        Resize,
        Resize,
        Resize,
        Resize,
        Relayout,
        LoseParked,
        Upgrade,
        Cordon,
        Kill,
        PowerCut,
        EmptyVolume,
        DeadNode,
        FullDisk,
        Cut,
        CutFromAgents,
        Slow,
        Slow,
        CatalogDown,
        CatalogLosesAnswers,
        KillOperator,
        FreezeOperator,
    ]
};

/// Returns when the last fault has ended.
pub async fn inflict(world: &Arc<World>, operator: &mut Operator, end: Instant) {
    // Runs that each leave out some kinds reach states that the whole mix would not.
    let (deck, pace) =
        (DECK.into_iter().filter(|_| !one_in(3)).chain([Fault::Resize]).collect::<Vec<_>>(), pick(2000..12_000));
    let mut calm = end;
    while Instant::now() < end {
        let (fault, until) = (deck[pick(0..deck.len() as u64) as usize], Instant::now() + millis(100..24_000));
        match fault {
            Fault::KillOperator => *operator = Operator::start(world),
            Fault::FreezeOperator => {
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
            _ => {
                let may_destroy = world.may_destroy_a_volume();
                world.change(|cluster| strike(cluster, fault, until, may_destroy));
                calm = calm.max(until);
            }
        }
        sleep(millis(0..pace)).await;
    }
    sleep_until(calm).await;
}

fn strike(cluster: &mut Cluster, fault: Fault, until: Instant, may_destroy: bool) {
    let ordinal = pick(0..u64::from(cluster.size.max(1))) as u32;
    tracing::info!(?fault, ordinal, lasts = ?until - Instant::now(), may_destroy);
    let Some(pod) = cluster.pods.get_mut(&ordinal).filter(|pod| pod.scheduled) else { return };
    let (number, is_memory) = (pod.machine, cluster.wanted.medium == Medium::Memory);
    let machine = &mut cluster.machines[number];
    match fault {
        Fault::Resize => {
            let pods = pick(cluster.wanted.copies.into()..MAX_PODS + 1) as u32;
            cluster.wanted.pods = cluster.wanted.layout.as_ref().map_or(pods, |layout| layout.nearest(pods));
        }
        Fault::Relayout if cluster.has_gears && one_in(3) => cluster.wanted.layout = None,
        Fault::Relayout if cluster.has_gears => lay_out(&mut cluster.wanted),
        Fault::LoseParked if cluster.has_gears && may_destroy => {
            let asleep = cluster.claims.iter_mut().rfind(|(ordinal, _)| !cluster.pods.contains_key(ordinal));
            if let Some((_, claim)) = asleep {
                claim.terminating |= one_in(2);
                let machine = claim.machine;
                cluster.end_volume(machine, Fate::Destroyed);
            }
        }
        Fault::Upgrade => cluster.template += 1,
        Fault::Cordon => machine.node.is_leaving = true,
        Fault::Kill => pod.container = None,
        Fault::PowerCut if !is_memory => {
            pod.container = None;
            let _ = simulated::with(|host| host.cut_power(&machine.folder.join("blocks")));
        }
        Fault::PowerCut | Fault::EmptyVolume | Fault::DeadNode if may_destroy => {
            pod.container = None;
            machine.node.is_down |= matches!(fault, Fault::DeadNode);
            cluster.end_volume(number, Fate::Destroyed);
        }
        Fault::FullDisk => {
            let folder = machine.folder.clone();
            simulated::with(|host| host.full.insert(folder.clone()));
            tokio::spawn(async move {
                sleep_until(until).await;
                simulated::with(|host| host.full.remove(&folder));
            });
        }
        Fault::Cut => machine.link.lock().cut = Some(until),
        Fault::CutFromAgents => machine.link.lock().cut_from_agents = Some(until),
        Fault::Slow => machine.link.lock().slow = Some(until),
        Fault::CatalogDown => cluster.catalog_link.lock().cut = Some(until),
        Fault::CatalogLosesAnswers => cluster.catalog_link.lock().slow = Some(until),
        _ => {}
    }
}
