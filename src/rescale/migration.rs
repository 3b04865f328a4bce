//! One step of a rescale or a repair: survey, plan, check, execute, and again until nothing is left.
//!
//! It keeps no state of its own. Whoever starts it anew finds the rest of the work in the catalog.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::balance::Passes;
use super::execute::{Backlog, DelaySuspects, Tally, execute};
use super::handle::StoreHandle;
use super::inventory::Inventory;
use super::report::report_of;
use super::request::{Gear, Goal, MigrationRequest};
use super::survey;
use crate::api::{DelayCause, RescaleReport};
use crate::host::VolumeId;
use crate::model::seconds;
use crate::plan::{self, Choice, DoesNotFit, FillGoal, FollowUp, Plan, Release, Snapshot, Strategy};
use crate::store::catalog::{self, Roster, Versioned, VolumeRecord, VolumeState};

/// Writes during a grow upset the fill again; so many plans chase it at most.
const EVEN_OUT_PASSES: usize = 3;
/// Another pass is worth making only if a pod is off the mean by more than this share.
const EVEN_ENOUGH: f64 = 0.015;
/// A plan that is on course to take so many times its estimate is looked into, so often.
const BEHIND: f64 = 1.25;
const EXAMINE_EVERY: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, Default)]
pub struct Progress {
    /// The first plan's estimate, and its busiest pods' seconds at their probed rates.
    pub planned: Option<(RescaleReport, f64)>,
    pub bytes_moved: u64,
    /// Of this step and all later ones.
    pub bytes_left: u64,
    /// What has arrived of those. Without it, progress would stand still for as long as a block takes.
    pub partial_bytes: u64,
    pub time_left: Duration,
    /// Of this step.
    pub receivers: Vec<Backlog>,
    /// The time in which blocks were moving.
    pub moving: Duration,
    /// The pods from this ordinal up look empty. It is a cue to ask the gate, and no proof.
    pub empty_from: Option<u32>,
    /// If they are not empty, the copies that each block seems to have on the others.
    pub kept: Option<u16>,
    /// Or they keep their blocks, and are to be parked.
    pub parks: bool,
    pub held_back_by: Option<DelayCause>,
    pub trouble: Option<String>,
    /// A repair or a replacement needs another pod.
    pub lacks_room: bool,
    pub ended: Option<Ended>,
}

#[derive(Clone, Debug)]
pub enum Ended {
    Done {
        evened_out: bool,
    },
    /// With the reason, if it stopped short.
    Balanced(Option<String>),
    DoesNotFit(DoesNotFit),
    Failed(catalog::Error),
}

/// Stops when it is dropped.
pub struct Migration {
    pub request: MigrationRequest,
    progress: watch::Receiver<Progress>,
    _task: AbortOnDropHandle<()>,
}

impl Migration {
    pub fn start(store: StoreHandle, request: MigrationRequest) -> Self {
        let (sender, progress) = watch::channel(Progress::default());
        let MigrationRequest { from, goal: Goal { pods: to, vacate, .. }, .. } = request;
        let span = tracing::info_span!("rescale", from, to, vacate);
        let runner = Runner { store, request: request.clone(), progress: sender };
        let task = async move {
            let ended = runner.run().await.unwrap_or_else(Ended::Failed);
            runner.progress.send_modify(|progress| progress.ended = Some(ended));
        };
        Self {
            request,
            progress,
            _task: AbortOnDropHandle::new(tokio::spawn(tracing::Instrument::instrument(task, span))),
        }
    }

    pub fn progress(&self) -> Progress {
        let gone = self.progress.has_changed().is_err();
        let mut progress = self.progress.borrow().clone();
        if gone {
            progress.ended.get_or_insert(Ended::Failed(catalog::Error::Rejected("the migration crashed".into())));
        }
        progress
    }

    /// Returns when there is something to act on, not for mere bytes moved.
    pub async fn changed(&mut self) {
        let _ = self.progress.changed().await;
    }
}

/// Whether the data would fit on the pods that stay. It changes nothing.
pub async fn check_fit(
    store: &StoreHandle,
    roster: &Roster,
    request: &MigrationRequest,
) -> catalog::Result<Result<(), DoesNotFit>> {
    let inventory = survey::take_inventory(store, roster, request, false).await?;
    let request = request.clone();
    off_thread(move || match request.gear() {
        Some(_) => request.choose(&inventory, FillGoal::AsItIs).map(drop),
        None => Plan::drain(&inventory.snapshot, Release::Together).map(drop),
    })
    .await
}

/// The size at which a geared store serves all its blocks without the `failed` pods.
pub async fn cover(
    store: &StoreHandle,
    roster: &Roster,
    request: &MigrationRequest,
    failed: &[u32],
) -> catalog::Result<u32> {
    let inventory = survey::read_inventory(&store.catalog, roster, request, 0.0, &Default::default(), false).await?;
    Ok(request.layout.as_ref().map_or(0, |layout| layout.cover(&inventory.snapshot, failed)))
}

async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> catalog::Result<T> {
    crate::host::off_thread(work)
        .await
        .map_err(|error| catalog::Error::Rejected(format!("the planner crashed: {error}")))
}

struct Runner {
    store: StoreHandle,
    request: MigrationRequest,
    progress: watch::Sender<Progress>,
}

impl Runner {
    async fn run(&self) -> catalog::Result<Ended> {
        let mut pause = Duration::from_millis(250);
        let mut even_passes = 0;
        let mut passes = Passes::default();
        let Self { store: StoreHandle { catalog, .. }, request: MigrationRequest { goal, .. }, .. } = self;
        if let Some((layout, gear)) = self.request.gear() {
            return self.shift(layout, gear).await;
        }
        if goal.recopy {
            self.fail_writes_under_way().await?;
        }
        loop {
            let roster = catalog.roster().await?;
            let inventory = survey::take_inventory(&self.store, &roster, &self.request, true).await?;
            let Inventory { snapshot, missed, surplus, .. } = &inventory;
            self.note_repaired(&roster, missed).await?;
            let untrimmed = super::trim::run(&self.store, &roster, snapshot, surplus).await?;
            let trimming = (untrimmed > 0).then(|| format!("{untrimmed} blocks still have their extra copies"));
            // An entry for a lost volume does not get in the planner's way, so it holds up no repair.
            if snapshot.blocks.iter().any(|block| block.holders.len() > snapshot.copies) || untrimmed < surplus.len() {
                if let Some(trouble) = trimming {
                    self.report_and_back_off(trouble, &mut pause).await;
                }
                continue;
            }
            let request = self.request.clone();
            let inventory = Arc::new(off_thread(move || request.with_doomed(inventory)).await?);
            let snapshot = &*inventory.snapshot;
            // Weights may leave the fill uneven on purpose.
            let chases = even_passes < EVEN_OUT_PASSES && snapshot.loads.is_empty();
            let even_out = goal.even_out && (even_passes == 0 || (chases && !is_even(snapshot)));
            let (choice, violation) = match self.plan(inventory.clone(), Goal { even_out, ..*goal }.level()).await? {
                Ok(checked) => checked,
                Err(why) if snapshot.pods.iter().any(|pod| pod.ordinal >= goal.pods) => {
                    return Ok(Ended::DoesNotFit(why));
                }
                Err(why) => {
                    self.progress.send_modify(|progress| progress.lacks_room = true);
                    let task = goal
                        .vacate
                        .map_or("missing copies cannot be made".into(), |pod| format!("pod {pod} cannot be emptied"));
                    self.report_and_back_off(format!("{task}: {why}"), &mut pause).await;
                    continue;
                }
            };
            let is_drain = !choice.plan.empty_after.is_empty();
            let is_repair = choice.plan.moves.first().is_some_and(|step| step.stage == 0);
            let had_work = !choice.plan.moves.is_empty();
            let lost = snapshot.blocks.iter().filter(|block| block.holders.is_empty()).count();
            if let Some(balance) = goal.balance.filter(|_| !is_repair)
                && let Some(end) =
                    passes.look(balance.band, snapshot, had_work, self.progress.borrow().trouble.as_deref())
            {
                return Ok(Ended::Balanced(end));
            }
            let trouble = self.attempt(&inventory, choice, violation).await?.or(trimming).or_else(|| {
                // A fenced pod keeps a copy that had been given up, but cannot list it again.
                let fenced = if snapshot.leaving().is_empty() { "" } else { " set the size back in case a leaving pod has an old copy," };
                (lost > 0 && !had_work).then(|| format!("{lost} blocks have no copy on any pod that answers; bring the silent ones back,{fenced} or accept the loss by deleting the keys that `elasticstore fsck` names"))
            });
            if let Some(trouble) = trouble {
                self.report_and_back_off(trouble, &mut pause).await;
                continue;
            }
            self.progress.send_if_modified(|progress| progress.trouble.take().is_some());
            if is_drain || !had_work {
                return Ok(Ended::Done { evened_out: !is_drain && goal.even_out });
            } else if !is_repair {
                even_passes += 1;
            }
        }
    }

    /// A change of gear. It may survey only part of the store, so it judges neither repairs nor extra copies.
    async fn shift(&self, layout: &plan::Layout, gear: Gear) -> catalog::Result<Ended> {
        let mut pause = Duration::from_millis(250);
        let mut passes = 0;
        let Self { store, request, .. } = self;
        loop {
            let roster = store.catalog.roster().await?;
            let inventory = match gear {
                Gear::Park => Ok(survey::take_inventory(store, &roster, request, true).await?),
                Gear::Settle(pods) | Gear::Reintegrate(pods) | Gear::Tidy(pods) => {
                    survey::displaced_inventory(store, &roster, request, layout, pods).await?
                }
            };
            let (had_work, trouble) = match inventory.map(Arc::new) {
                Err((ordinal, fault)) => (true, Some(format!("pod {ordinal} does not say what it holds: {fault}"))),
                Ok(inventory) => match self.plan(inventory.clone(), FillGoal::AsItIs).await? {
                    Ok((choice, violation)) => {
                        (!choice.plan.moves.is_empty(), self.attempt(&inventory, choice, violation).await?)
                    }
                    Err(why) => return Ok(Ended::DoesNotFit(why)),
                },
            };
            passes += 1;
            match trouble {
                Some(trouble) if !matches!(gear, Gear::Tidy(_)) => self.report_and_back_off(trouble, &mut pause).await,
                // The first pass may have freed the room for more.
                None if had_work && matches!(gear, Gear::Settle(_)) && passes < EVEN_OUT_PASSES => {}
                _ => return Ok(Ended::Done { evened_out: gear != Gear::Park && request.goal.even_out }),
            }
        }
    }

    /// Returns the trouble, if there was any.
    async fn attempt(
        &self,
        inventory: &Inventory,
        choice: Choice,
        violation: Option<plan::Violation>,
    ) -> catalog::Result<Option<String>> {
        if let Some(violation) = violation {
            return Ok(Some(format!("the plan failed its check, so it is not run: {violation}. Please report this")));
        }
        let request = self.request.clone();
        let snapshot = inventory.snapshot.clone();
        let (follow_up, choice) = off_thread(move || (request.follow_up(&snapshot, &choice.plan), choice)).await?;
        let Tally { failures, last_failure, .. } = self.carry_out(inventory, choice, follow_up).await?;
        let cause = last_failure.unwrap_or("their commit failed".into());
        Ok((failures > 0).then(|| format!("{failures} copies could not be made, and will be tried again: {cause}")))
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

    async fn report_and_back_off(&self, trouble: String, pause: &mut Duration) {
        tracing::warn!(trouble);
        self.progress.send_modify(|progress| progress.trouble = Some(trouble));
        tokio::time::sleep(*pause).await;
        *pause = (*pause * 2).min(LONGEST_PAUSE);
    }

    async fn plan(
        &self,
        inventory: Arc<Inventory>,
        level: FillGoal,
    ) -> catalog::Result<Result<(Choice, Option<plan::Violation>), DoesNotFit>> {
        let request = self.request.clone();
        off_thread(move || request.choose(&inventory, level)).await
    }

    /// Executes the first step of the chosen way.
    async fn carry_out(&self, inventory: &Inventory, choice: Choice, follow_up: FollowUp) -> catalog::Result<Tally> {
        let Inventory { snapshot, lens, .. } = inventory;
        let report = report_of(&choice, follow_up, snapshot, &self.request);
        if !choice.plan.moves.is_empty() {
            let RescaleReport { strategy, bytes_planned, estimate_seconds, bound_seconds, .. } = &report;
            tracing::info!(strategy, bytes_planned, estimate_seconds, bound_seconds, "moving blocks");
        }
        let Choice { mut plan, chosen, .. } = choice;
        let all_bytes = plan.bytes() + follow_up.bytes;
        let estimate = chosen.estimate + follow_up.estimate;
        if let Strategy::Steps(pods) = chosen.strategy {
            plan.moves.retain(|step| step.stage <= pods);
        }
        let last_stage = if let Strategy::Steps(pods) = chosen.strategy { pods } else { u16::MAX };
        let leaving = snapshot.leaving().into_iter().map(|pod| snapshot.pod(pod).ordinal).zip(plan.empty_after.clone());
        let leaving: Vec<_> = leaving.filter(|(ordinal, _)| self.request.goal.empties(*ordinal)).collect();
        let step_bytes = plan.bytes();
        let step_estimate = chosen.fit.slowdown * chosen.first_work;
        let later_steps = estimate.as_secs_f64() - step_estimate;

        self.progress.send_modify(|progress| {
            progress.planned.get_or_insert((report, chosen.work + follow_up.work));
            progress.bytes_left = all_bytes;
            progress.time_left = estimate;
            progress.partial_bytes = 0;
        });
        let before = self.progress.borrow().clone();
        let start = Instant::now();
        let suspects = Mutex::new(None);
        let publish = |tally: &Tally| {
            let is_empty =
                |&&(_, stage): &&(u32, u16)| stage <= last_stage && tally.open_stage.is_none_or(|open| stage < open);
            let empty_from = leaving.iter().take_while(is_empty).last().map(|(ordinal, _)| *ordinal);
            let parks = chosen.strategy == Strategy::Park;
            let empty_from = empty_from.or((parks && tally.open_stage.is_none()).then_some(self.request.goal.pods));
            // The first moves to end say little, so the estimate gives way to the measured speed gradually.
            let elapsed = start.elapsed().as_secs_f64();
            let done = (tally.bytes_moved as f64 / step_bytes.max(1) as f64).max(elapsed / step_estimate.max(1e-3));
            let trust = (5.0 * done).min(1.0);
            let step_left = trust * tally.seconds_left + (1.0 - trust) * (step_estimate - elapsed).max(0.0);
            let is_behind = elapsed + step_left > BEHIND * chosen.fit.step(chosen.first_work);
            *suspects.lock() = tally.suspects.clone().filter(|_| is_behind);
            self.progress.send_if_modified(|progress| {
                progress.bytes_moved = before.bytes_moved + tally.bytes_moved;
                progress.bytes_left = all_bytes - step_bytes + tally.bytes_left;
                progress.partial_bytes = tally.partial_bytes;
                progress.time_left = seconds(step_left + later_steps);
                progress.receivers.clone_from(&tally.receivers);
                progress.kept = chosen.strategy.early().filter(|_| tally.open_stage.is_some());
                progress.parks = parks;
                progress.moving = before.moving + start.elapsed();
                // A later plan may run for hours. If the trouble lasts, its end says so again.
                let has_recovered = tally.bytes_moved > 0 && progress.trouble.take().is_some();
                std::mem::replace(&mut progress.empty_from, empty_from) != empty_from || has_recovered
            });
        };
        let reading = async {
            if chosen.strategy.early() == Some(1) {
                super::gate::proof::read_ahead(&self.store, snapshot, lens).await;
            }
            std::future::pending().await
        };
        let tally = tokio::select! {
            biased;
            tally = execute(&self.store, snapshot, lens, (plan, step_estimate), &publish) => tally?,
            never = reading => never,
            never = self.examine(&suspects) => never,
        };
        publish(&tally);
        self.set_hindrance(None);
        Ok(tally)
    }

    /// Says what holds the plan back for as long as there are `suspects`. It never returns.
    async fn examine<T>(&self, suspects: &Mutex<Option<DelaySuspects>>) -> T {
        loop {
            tokio::time::sleep(EXAMINE_EVERY).await;
            let suspects = suspects.lock().clone();
            self.set_hindrance(match suspects {
                Some(suspects) => suspects.examine(&self.store.peers).await,
                None => None,
            });
        }
    }

    fn set_hindrance(&self, hindrance: Option<DelayCause>) {
        self.progress
            .send_if_modified(|progress| std::mem::replace(&mut progress.held_back_by, hindrance) != hindrance);
    }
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
