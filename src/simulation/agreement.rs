//! The dry run must say what the operator then does: the same size, the same plan, or the same refusal.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::TryStreamExt;
use tokio::time::sleep;

use super::clients;
use super::random::{MAX_PODS, one_in, pick};
use super::world::World;
use crate::api::{LIMITED, Phase, RescaleReport, Status};
use crate::host::BlockId;
use crate::reconcile::{DryRun, dry_run};
use crate::rescale::PodReadings;
use crate::store::catalog::{Block, Catalog};

/// Long enough for deleted objects to leave the block map, and for a geared store to bring its blocks home.
const SETTLING: Duration = Duration::from_secs(45);
const MOST_SECONDS: u32 = 300;

/// Asks a store at rest for a random size, first in a dry run and then in earnest.
pub async fn check(world: &World) {
    // So much that the smaller sizes do not fit.
    let is_crowded = one_in(4);
    if is_crowded {
        clients::fill(world, pick(14..24)).await;
    }
    world.change(|cluster| {
        cluster.hpa = one_in(2).then(|| "an HPA".into());
        cluster.wanted.balance = None;
    });
    sleep(SETTLING).await;

    let (mut wanted, hpa, size) = world.change(|cluster| (cluster.wanted.clone(), cluster.hpa.clone(), cluster.size));
    let pods = pick(wanted.copies.into()..MAX_PODS + 1) as u32;
    wanted.pods = pods;
    let agents = (0..size).filter_map(|ordinal| world.cluster.lock().running(ordinal)?.1.upgrade());
    let readings = PodReadings { used: agents.map(|agent| agent.usage()).collect(), ..PodReadings::default() };
    let asked = DryRun { wanted, hpa, balance: None, readings };
    let catalog = Catalog::new(world.engine.clone());
    let blocks_before = blocks(&catalog).await;
    // A parked volume cannot say how much of its room its garbage takes.
    let is_room_known = !(is_crowded && has_parked_garbage(world, &catalog).await);
    let foretold = dry_run(&catalog, &asked).await.unwrap();

    world.change(|cluster| cluster.wanted.pods = pods);
    let status = outcome(world).await;
    // A repack or an expiry in between changes what there is to move.
    let has_same_blocks = blocks(&catalog).await == blocks_before;
    let summary = |report: &RescaleReport| {
        (
            report.from,
            report.to,
            report.strategy.clone(),
            (has_same_blocks && is_room_known).then_some(report.bytes_planned),
        )
    };
    let agrees = match &foretold {
        Err(why) => status.phase == Phase::Refused && status.message.ends_with(&why.to_string()),
        Ok(preview) => {
            let limit = status.conditions.iter().find(|condition| condition.type_ == LIMITED);
            let is_same_plan = |done: &RescaleReport| summary(done) == summary(&preview.report);
            is_at_rest(&status)
                && status.replicas == preview.report.to
                && limit.map(|limit| &limit.message) == preview.limited.as_ref()
                && (preview.report.to == size || status.last_rescale.as_ref().is_some_and(is_same_plan))
        }
    };
    if !agrees {
        let foretold = foretold.map(|preview| (summary(&preview.report), preview.limited));
        let done = status.last_rescale.as_ref().map(summary);
        world.fail(format!(
            "for {size} → {pods} pods the dry run said {foretold:?}, but it did {done:?}: {}",
            status.message
        ));
    }
}

/// Each block's length and room, and whether only the trash refers to it. A grow leaves such a block where it is.
async fn blocks(catalog: &Catalog) -> BTreeMap<BlockId, (u32, u64, bool)> {
    let trashed = catalog.trashed().await.unwrap();
    let is_trash = |id, block: &Block| trashed.get(&id).is_some_and(|&bytes| bytes >= block.live);
    let blocks = catalog.all_blocks().map_ok(|(id, block)| (id, (block.len, block.footprint(), is_trash(id, &block))));
    blocks.try_collect().await.unwrap()
}

async fn has_parked_garbage(world: &World, catalog: &Catalog) -> bool {
    let roster = catalog.roster().await.unwrap();
    let parked_copies = |block: &Block| block.copies.iter().filter(|&&copy| roster.is_parked(copy)).count();
    let listed: Vec<_> = catalog.all_blocks().map_ok(|(_, block)| parked_copies(&block)).try_collect().await.unwrap();
    let cluster = world.cluster.lock();
    let parked = cluster.claims.iter().filter(|(ordinal, _)| !cluster.pods.contains_key(ordinal));
    let files = |machine: usize| cluster.machines[machine].folder.join("blocks").read_dir().map_or(0, Iterator::count);
    parked.map(|(_, claim)| files(claim.machine)).sum::<usize>() > listed.into_iter().sum()
}

/// The store may have been filled until it refused a write.
fn is_at_rest(status: &Status) -> bool {
    let is_full = status.notes().any(|note| note.reason == "NoRoom");
    status.phase == Phase::Ready || (status.only_refuses_writes() && is_full)
}

/// The status once it has been at rest or `Refused` for some seconds. If it asks for `reclaim`, the user runs that.
async fn outcome(world: &World) -> Status {
    let mut calm = 0;
    let mut has_reclaimed = false;
    for _ in 0..MOST_SECONDS {
        sleep(Duration::from_secs(1)).await;
        let status = world.cluster.lock().status.clone();
        has_reclaimed = has_reclaimed || world.reclaim_if_asked().await;
        let has_ended = is_at_rest(&status) || status.phase == Phase::Refused;
        calm = if has_ended { calm + 1 } else { 0 };
        if calm == 4 {
            break;
        }
    }
    world.cluster.lock().status.clone()
}
