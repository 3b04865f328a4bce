//! The loop of a migration: take the inventory, plan, check, execute, and again until nothing is left.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

use super::attempt::Attempt;
use super::balance::BalancePasses;
use super::error::{Result, plan_off_thread};
use super::handle::StoreHandle;
use super::inventory::Inventory;
use super::progress::{Ended, Progress};
use super::request::{Gear, Goal, MigrationRequest};
use super::survey;
use crate::host::VolumeId;
use crate::model::counted;
use crate::plan::{self, DoesNotFit, FillGoal, PodIndex, RescaleOptions, Snapshot};
use crate::store::catalog::{self, Roster, Versioned, VolumeRecord, VolumeState};

/// Writes during a grow upset the fill again; so many plans chase it at most.
const EVEN_OUT_PASSES: usize = 3;
/// Another pass is worth making only if a pod is off the mean by more than this share.
const EVEN_ENOUGH: f64 = 0.015;
/// After so many failed passes in a row, garbage on the volumes is taken to be there to stay.
const PASSES_TO_SWEEP: usize = 5;
pub const RECLAIM: &str = "the room is taken by copies that the catalog does not know; `elasticstore reclaim` deletes \
                           them for good, so first make sure that no restore needs them";
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

pub struct Runner {
    store: StoreHandle,
    request: MigrationRequest,
    progress: watch::Sender<Progress>,
    /// The passes so far that evened out the fill or brought blocks home.
    even_passes: usize,
    /// The passes in a row that could not make all their copies.
    failed_passes: usize,
    balance_passes: BalancePasses,
}

/// What follows a pass.
enum Next {
    End(Ended),
    Again,
    /// Again after a pause. The status shows the reason meanwhile.
    Retry(String),
}

impl Runner {
    pub fn new(store: StoreHandle, request: MigrationRequest, progress: watch::Sender<Progress>) -> Self {
        Self { store, request, progress, even_passes: 0, failed_passes: 0, balance_passes: BalancePasses::default() }
    }

    pub async fn run(mut self) {
        let ended = self.make_passes().await.unwrap_or_else(Ended::Failed);
        self.progress.send_modify(|progress| progress.ended = Some(ended));
    }

    async fn make_passes(&mut self) -> Result<Ended> {
        if self.request.goal.recopy {
            self.fail_writes_under_way().await?;
        }
        let mut pause = FIRST_PAUSE;
        loop {
            match self.pass().await? {
                Next::End(ended) => return Ok(ended),
                Next::Again => {}
                // Nobody waits for it, and the next one is not far off.
                Next::Retry(_) if self.request.goal.is_tidying() => return Ok(Ended::Done { evened_out: false }),
                Next::Retry(trouble) => {
                    tracing::warn!(trouble);
                    self.progress.send_modify(|progress| progress.trouble = Some(trouble));
                    let _ = tokio::time::timeout(pause, self.some_pod_comes_back()).await;
                    pause = (pause * 2).min(LONGEST_PAUSE);
                }
            }
        }
    }

    async fn some_pod_comes_back(&self) {
        let mut membership = self.store.peers.membership.clone();
        let before = membership.now();
        while membership.now().live.is_subset(&before.live) {
            membership.changed().await;
        }
    }

    async fn pass(&mut self) -> Result<Next> {
        let goal = self.request.goal;
        let roster = self.store.catalog.roster().await?;
        let inventory = match self.take_inventory(&roster).await? {
            Ok(inventory) => inventory,
            Err(trouble) => return Ok(Next::Retry(trouble)),
        };
        let mut untrimmed = None;
        if goal.restores_copies() {
            self.note_repaired(&roster, &inventory.missed).await?;
            let has_lost_blocks = inventory.snapshot.blocks.iter().any(|block| block.holders.is_empty());
            self.progress.send_if_modified(|progress| {
                std::mem::replace(&mut progress.has_lost_blocks, has_lost_blocks) != has_lost_blocks
            });
            let Inventory { snapshot, surplus, .. } = &inventory;
            let left = super::trim::run(&self.store, &roster, snapshot, surplus).await?;
            untrimmed = (left > 0).then(|| format!("extra copies are still left of {}", counted(left, "block")));
            // An entry for a lost volume does not get in the planner's way, so it holds up no repair.
            let has_extra_copies = snapshot.blocks.iter().any(|block| block.holders.len() > snapshot.copies);
            if has_extra_copies || left < surplus.len() {
                return Ok(untrimmed.map_or(Next::Again, Next::Retry));
            }
        }

        let may_repair_partly = goal.restores_copies() && roster.needs_repair();
        let first_silent = roster.silent().map(|(_, volume)| volume.ordinal).min();
        if let Some(ordinal) = first_silent.filter(|_| may_repair_partly) {
            let trouble = lost_blocks(&inventory.snapshot).unwrap_or(format!(
                "pod {ordinal} is silent; the rest of the repair waits until it is back, or repair.gracePeriod has passed"
            ));
            return self.repair_partly(inventory, &roster, trouble).await;
        }

        if goal.restores_copies() && has_failing_holder(&inventory.snapshot, &roster) {
            return self.empty_failing_disks(inventory, &roster).await;
        }

        let request = self.request.clone();
        let is_first = self.even_passes == 0;
        let may_chase = self.even_passes < EVEN_OUT_PASSES;
        let room = self.real_room().await;
        let (inventory, planned, is_garbage_in_the_way) = plan_off_thread(move || {
            let inventory = request.with_doomed(inventory);
            // Weights may leave the fill uneven on purpose.
            let chases = may_chase && inventory.snapshot.loads.is_empty() && !is_even(&inventory.snapshot);
            let level = Goal { even_out: goal.even_out && (is_first || chases), ..goal }.level();
            // If the data does not fit beside the garbage, it is better to keep trying than to refuse.
            if let Some(tighter) = room.as_ref().map(|room| inventory.clone().within(room))
                && let Ok(planned) = request.choose(&tighter, level)
            {
                return (tighter, Ok(planned), false);
            }
            let planned = request.choose(&inventory, level);
            (inventory, planned, room.is_some())
        })
        .await?;
        let snapshot = &*inventory.snapshot;
        let (choice, violation) = match planned {
            Ok(checked) => checked,
            Err(why) => return self.do_without_room(why, inventory, &roster).await,
        };

        let has_moves = !choice.plan.moves.is_empty();
        let is_drain = !choice.plan.empty_after.is_empty();
        let is_repair = goal.restores_copies() && choice.plan.moves.first().is_some_and(|step| step.stage == 0);
        if let Some(balance) = goal.balance.filter(|_| !is_repair) {
            let trouble = self.progress.borrow().trouble.clone();
            if let Some(end) = self.balance_passes.look(balance.band, snapshot, has_moves, trouble.as_deref()) {
                return Ok(Next::End(Ended::Balanced(end)));
            }
        }
        let failures = self.attempt(true).run(&inventory, choice, violation).await?;
        self.failed_passes = if failures.is_some() { self.failed_passes + 1 } else { 0 };
        let failures = failures.map(|why| if is_garbage_in_the_way { format!("{why}; {RECLAIM}") } else { why });
        let lost = || lost_blocks(snapshot).filter(|_| goal.restores_copies() && !has_moves);
        if let Some(trouble) = failures.or(untrimmed).or_else(lost) {
            return Ok(Next::Retry(trouble));
        }
        self.progress.send_if_modified(|progress| progress.trouble.take().is_some());

        self.even_passes += usize::from(!is_repair);
        let may_find_more = match goal.gear {
            None => !is_drain,
            // This pass may have freed the room for more.
            Some(Gear::Settle(_)) => self.even_passes < EVEN_OUT_PASSES,
            Some(Gear::Park | Gear::Reintegrate(_) | Gear::Tidy(_)) => false,
        };
        if has_moves && may_find_more {
            return Ok(Next::Again);
        }
        let evened_out = goal.even_out && !is_drain && goal.gear != Some(Gear::Park);
        Ok(Next::End(Ended::Done { evened_out }))
    }

    /// What the volumes say they can take, once passes keep failing. The catalog does not count the copies that a
    /// volume holds back after a restore, or that its brake withholds.
    async fn real_room(&self) -> Option<BTreeMap<VolumeId, u64>> {
        if self.failed_passes < PASSES_TO_SWEEP {
            return None;
        }
        let reports = self.store.peers.reports().await;
        Some(reports.into_iter().filter_map(|(volume, report)| Some((volume, report.room?))).collect())
    }

    fn attempt(&self, gives_estimate: bool) -> Attempt<'_> {
        Attempt { store: &self.store, request: &self.request, progress: &self.progress, gives_estimate }
    }

    /// The gate counts no copy on a failing disk, so no pod can go before those copies have been made elsewhere.
    async fn empty_failing_disks(&self, inventory: Inventory, roster: &Roster) -> Result<Next> {
        let mut urgent = inventory.clone();
        let failing = roster.failing.clone();
        let request = self.request.clone();
        let (urgent, planned) = plan_off_thread(move || {
            for pod in &mut Arc::make_mut(&mut urgent.snapshot).pods {
                // The pods that the goal empties have their turn later, and receive nothing meanwhile.
                let is_later = pod.leaving;
                pod.leaving = !is_later && failing.contains(&pod.volume);
                pod.capacity = if is_later { 0 } else { pod.capacity };
            }
            let options = RescaleOptions { max_step: None, keep: None, ..request.options };
            let planned = MigrationRequest { options, ..request }.choose(&urgent, FillGoal::AsItIs);
            (urgent, planned)
        })
        .await?;
        match planned {
            Ok((choice, violation)) => {
                Ok(self.attempt(false).run(&urgent, choice, violation).await?.map_or(Next::Again, Next::Retry))
            }
            Err(why) => self.do_without_room(why, inventory, roster).await,
        }
    }

    async fn do_without_room(&self, why: DoesNotFit, inventory: Inventory, roster: &Roster) -> Result<Next> {
        match self.after_refusal(why, &inventory.snapshot) {
            Next::Retry(trouble) if roster.needs_repair() => self.repair_partly(inventory, roster, trouble).await,
            next => Ok(next),
        }
    }

    /// Makes some of the missing copies. `trouble` says why not all can be made, and is shown once no more can.
    async fn repair_partly(&self, mut inventory: Inventory, roster: &Roster, trouble: String) -> Result<Next> {
        let silent = roster.silent().map(|(id, _)| id).collect();
        let request = self.request.clone();
        let (inventory, choice, violation) = plan_off_thread(move || {
            let snapshot = Arc::make_mut(&mut inventory.snapshot);
            let choice = plan::repair_partly(snapshot, &silent, &request.samples, request.options);
            let violation = plan::check(snapshot, &choice.plan).pop();
            (inventory, choice, violation)
        })
        .await?;
        if choice.plan.moves.is_empty() {
            return Ok(Next::Retry(trouble));
        }
        Ok(self.attempt(false).run(&inventory, choice, violation).await?.map_or(Next::Again, Next::Retry))
    }

    /// All blocks, or only those that are away from home if the goal is to bring them there. An error is a pod
    /// that does not answer.
    async fn take_inventory(&self, roster: &Roster) -> Result<Result<Inventory, String>> {
        let Self { store, request, .. } = self;
        Ok(match request.gear() {
            None | Some((_, Gear::Park)) => Ok(survey::take_inventory(store, roster, request, true).await?),
            Some((layout, Gear::Settle(pods) | Gear::Reintegrate(pods) | Gear::Tidy(pods))) => {
                let displaced = survey::displaced_inventory(store, roster, request, layout, pods).await?;
                displaced.map_err(|(ordinal, fault)| format!("pod {ordinal} does not say what it holds: {fault}"))
            }
        })
    }

    /// A shrink is refused. A repair or a replacement cannot be, so it asks for a spare pod and tries again.
    fn after_refusal(&self, why: DoesNotFit, snapshot: &Snapshot) -> Next {
        let goal = self.request.goal;
        if !goal.restores_copies() || snapshot.pods.iter().any(|pod| pod.ordinal >= goal.pods) {
            return Next::End(Ended::DoesNotFit(why));
        }
        self.progress.send_modify(|progress| progress.lacks_room = true);
        Next::Retry(match goal.vacate {
            Some(pod) => format!("pod {pod} cannot be emptied: {why}"),
            None => format!("missing copies cannot be made: {why}"),
        })
    }

    /// `missed` are the volumes that blocks still name, by a survey that began after `roster` was read.
    async fn note_repaired(&self, roster: &Roster, missed: &BTreeSet<VolumeId>) -> catalog::Result<()> {
        for (id, Versioned { value, revision }) in
            roster.volumes.iter().filter(|(id, volume)| volume.state == VolumeState::Lost && !missed.contains(id))
        {
            let value = VolumeRecord { state: VolumeState::Absent, ..value.clone() };
            self.store.catalog.update_volumes(&[(*id, Versioned { value, revision: *revision })]).await?;
        }
        match roster.short.filter(|_| missed.is_empty()) {
            Some(revision) => self.store.catalog.note_whole(revision).await,
            None => Ok(()),
        }
    }

    /// Rewrites every volume's record, so that no write commits with the old number of copies after the survey.
    async fn fail_writes_under_way(&self) -> catalog::Result<()> {
        let roster = self.store.catalog.roster().await?;
        let volumes: Vec<_> = roster.members().map(|(id, volume)| (id, volume.clone())).collect();
        self.store.catalog.update_volumes(&volumes).await?.then_some(()).ok_or(catalog::Error::Contended)
    }
}

/// Whether a pod that is not being emptied anyway has copies on a failing disk.
fn has_failing_holder(snapshot: &Snapshot, roster: &Roster) -> bool {
    let is_failing = |&pod: &PodIndex| !snapshot.pod(pod).leaving && roster.failing.contains(&snapshot.pod(pod).volume);
    !roster.failing.is_empty() && snapshot.blocks.iter().any(|block| block.holders.iter().any(is_failing))
}

/// What to tell the user about blocks that have no copy left, if there are any.
fn lost_blocks(snapshot: &Snapshot) -> Option<String> {
    let lost = snapshot.blocks.iter().filter(|block| block.holders.is_empty()).count();
    // A fenced pod keeps a copy that had been given up, but cannot list it again.
    let fenced =
        if snapshot.leaving().is_empty() { "" } else { " set the size back in case a leaving pod has an old copy," };
    (lost > 0).then(|| {
        format!(
            "{} no copy on any pod that answers; bring the silent ones back,{fenced} or give up the objects that \
             `elasticstore lost` names",
            if lost == 1 { "1 block has".into() } else { format!("{lost} blocks have") }
        )
    })
}

fn is_even(snapshot: &Snapshot) -> bool {
    let fills: Vec<_> = snapshot
        .used()
        .into_iter()
        .zip(&snapshot.pods)
        .map(|(used, pod)| used as f64 / pod.capacity.max(1) as f64)
        .collect();
    let mean = fills.iter().sum::<f64>() / fills.len() as f64;
    fills.iter().all(|fill| (fill - mean).abs() <= mean * EVEN_ENOUGH)
}
