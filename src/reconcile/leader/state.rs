//! What one leader knows between steps.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use crate::api::RescaleReport;
use crate::host::{Id, VolumeId, now_millis};
use crate::model::{Sample, seconds};
use crate::plan::DoesNotFit;
use crate::reconcile::balancer::Balancer;
use crate::reconcile::decide::{DecisionInput, FitCheck, GearTarget, Overdue, PodAction, Reason, Step};
use crate::reconcile::floor::ScaleDownFloor;
use crate::reconcile::messages;
use crate::reconcile::monitor::StoreStats;
use crate::reconcile::parked_volumes::ParkedVolumes;
use crate::reconcile::platform::{Deletion, Event, Observed, Platform};
use crate::rescale::{
    CurrentRescale, Ended, Gear, Goal, Journal, Migration, MigrationRequest, PastRescale, ProbedRates, Progress,
    StoreHandle, check_fit,
};
use crate::store::catalog::{self, Membership, Roster, Settings, Versioned, VolumeRecord, VolumeState};

/// Watches wake the reconciler; these only bound how long it sleeps.
pub const AT_REST: Duration = Duration::from_secs(30);
pub const AT_WORK: Duration = Duration::from_secs(1);
/// A woken pod more likely waits for room on its node than has lost its volume, so it gets this many grace periods.
const WAKING_GRACES: u32 = 6;

/// What the leader of a store has in hand. All but the journal and rates is found out again after a restart.
pub struct LeaderState {
    pub store: StoreHandle,
    pub(super) membership: Membership,
    pub journal: Journal,
    pub rates: ProbedRates,
    pub(super) migration: Option<Migration>,
    /// These four are the migration's.
    pub(super) started: Instant,
    pub(super) empty_from: Option<u32>,
    pub(super) kept: Option<u16>,
    pub(super) parkable: bool,
    pub(super) parked: ParkedVolumes,
    pub(super) gear_target: Option<GearTarget>,
    pub(super) tidy_at: Instant,
    pub(super) balancer: Balancer,
    /// The verdict on the wanted size, and when to ask again.
    pub(super) fit: Option<(Result<(), DoesNotFit>, Instant)>,
    /// Why the gate was shut, until when to leave it be, and the pause after that.
    pub(super) gate: Option<(String, Instant, Duration)>,
    /// When the rescale last had all its pods, in milliseconds since 1970.
    pub(super) clock: Option<i64>,
    /// The work that was planned and the time that it has taken, while nothing has disturbed them.
    pub(super) timing: Option<(f64, Duration)>,
    /// Since when each member has been silent, and each pod stranded, by our own clock.
    pub(super) silent: BTreeMap<VolumeId, Instant>,
    pub(super) waking: BTreeMap<VolumeId, Instant>,
    pub(super) stranded: BTreeMap<String, Instant>,
    /// The rescale was planned by an earlier leader, which may not have booked all that it moved.
    pub(super) has_unbooked_bytes: bool,
    pub(super) lacks_room: bool,
    pub(super) restarted: Option<u32>,
    pub floor: Option<ScaleDownFloor>,
    pub events: Vec<Event>,
}

pub enum Next {
    Decide,
    Observe,
    Sleep(Duration),
}

impl LeaderState {
    pub async fn new(store: StoreHandle) -> catalog::Result<Self> {
        let journal = Journal::load(&store.catalog).await?;
        let rates = ProbedRates::load(&store.catalog).await?;
        let membership = store.peers.membership.clone();
        let events = Vec::new();
        Ok(Self {
            has_unbooked_bytes: journal.current.as_ref().is_some_and(|current| current.report.is_some()),
            store,
            membership,
            journal,
            rates,
            migration: None,
            empty_from: None,
            kept: None,
            started: Instant::now(),
            parkable: false,
            parked: ParkedVolumes::default(),
            gear_target: None,
            tidy_at: Instant::now(),
            balancer: Balancer::default(),
            fit: None,
            gate: None,
            clock: None,
            timing: None,
            silent: BTreeMap::new(),
            waking: BTreeMap::new(),
            stranded: BTreeMap::new(),
            lacks_room: false,
            restarted: None,
            floor: None,
            events,
        })
    }

    pub async fn changed(&mut self) {
        let Some(migration) = &mut self.migration else { return self.membership.changed().await };
        tokio::select! {
            biased;
            () = self.membership.changed() => {}
            () = migration.changed() => {}
        }
    }

    pub fn fit(&self) -> FitCheck {
        match &self.fit {
            None => FitCheck::Unknown,
            Some((Ok(()), _)) => FitCheck::Fits,
            Some((Err(why), again)) => FitCheck::Refused { why: why.clone(), is_stale: Instant::now() >= *again },
        }
    }

    /// The platform as `decide` should see it: an autoscaler's wish is cut down to what is safe.
    pub async fn restrain(&mut self, observed: &Observed) -> catalog::Result<Observed> {
        let mut observed = observed.clone();
        let before = self.floor.take();
        if let Some(layout) = &observed.wanted.layout {
            observed.wanted.pods = layout.nearest(observed.wanted.pods);
        }
        let asked = observed.wanted.pods;
        let size = observed.size;
        let goal = self.journal.current.as_ref().map(|now| now.to);
        if asked >= size || (observed.hpa.is_none() && observed.wanted.autoscaling.is_none()) {
            return Ok(observed);
        }
        let told = before.as_ref().filter(|old| old.floor > old.asked).map(|old| old.floor);
        // The floor stands while a rescale runs, or writes and deletes would keep changing its goal.
        let mut floor = match before.filter(|old| old.asked == asked && (goal.is_some() || !old.is_stale())) {
            Some(floor) => floor,
            // Parked volumes keep their data, so only a refusal limits how far a geared store goes.
            None if observed.wanted.layout.is_some() => {
                ScaleDownFloor::new(asked, size, &Default::default(), Duration::ZERO)
            }
            None => {
                let start = Instant::now();
                let usage = crate::store::repair::read_usage(&self.store.catalog).await?;
                ScaleDownFloor::new(asked, size, &usage, start.elapsed())
            }
        };
        if let FitCheck::Refused { why, .. } = self.fit()
            && goal == Some(floor.floor)
            && floor.floor < size
        {
            floor.raise(why.to_string());
        }
        if let Some(text) = floor.limit().filter(|_| told != Some(floor.floor)) {
            self.emit_event("ShrinkLimited", true, text);
        }
        observed.wanted.pods = floor.floor;
        self.floor = Some(floor);
        Ok(observed)
    }

    pub fn overdue(&mut self, observed: &Observed, roster: &Roster) -> Overdue {
        let awake = roster.members().filter(|(_, volume)| !volume.parked || volume.ordinal < observed.size);
        let (live, silent): (Vec<_>, Vec<_>) = awake.partition(|(id, _)| roster.live.contains(id));
        let (waking, silent): (Vec<_>, Vec<_>) = silent.into_iter().partition(|(_, volume)| volume.parked);
        // With a broken image no woken pod starts, and that says nothing about their volumes. But a repair waits for them.
        let is_untried = !roster.needs_repair()
            && observed.pods.values().any(|pod| pod.outdated)
            && !observed.pods.values().any(|pod| pod.ready && !pod.outdated);
        let is_excused =
            |ordinal| is_untried && observed.pods.get(ordinal).is_some_and(|pod| pod.scheduled && !pod.node.is_down);
        let waking = waking.into_iter().filter(|(_, volume)| !is_excused(&volume.ordinal)).map(|(id, _)| id);
        // If all are silent, it is more likely the catalog that was away, and each gets its time afresh.
        if live.is_empty() {
            self.reset_grace_periods();
        }
        let stranded = observed.stranded().map(|pod| pod.uid.clone());
        let grace = observed.wanted.grace;
        let mut silent = lasting(&mut self.silent, silent.into_iter().map(|(id, _)| id), grace);
        silent.extend(lasting(&mut self.waking, waking, grace.saturating_mul(WAKING_GRACES)));
        Overdue { silent, stranded: lasting(&mut self.stranded, stranded, grace) }
    }

    /// What was not watched may have changed and changed back.
    pub fn reset_grace_periods(&mut self) {
        self.silent.clear();
        self.waking.clear();
        self.stranded.clear();
    }

    pub fn input<'a>(
        &'a self,
        platform: &'a Observed,
        roster: &'a Roster,
        fit: &'a FitCheck,
        overdue: &'a Overdue,
        stats: &StoreStats,
    ) -> DecisionInput<'a> {
        let balancing = self.migration.as_ref().and_then(|migration| migration.request.goal.balance);
        // A pod that has only restarted is probed after the migration, which a probe would interrupt.
        let can_wait = |volume| self.migration.is_some() && self.rates.knows(volume);
        DecisionInput {
            balance: self.balancer.due(platform, &self.journal, stats, balancing),
            overdue,
            lacks_room: self.lacks_room,
            restarted: self.restarted,
            uneven: self.journal.uneven,
            recopy: self.journal.recopy,
            platform,
            roster,
            fit,
            rescale: self.journal.current.as_ref(),
            all_probed: self.rates.unprobed(roster).into_iter().all(can_wait),
            is_migrating: self.migration.is_some(),
            empty_from: self.empty_from,
            parkable: self.parkable,
            gear_target: self.gear_target,
            tidy: Instant::now() >= self.tidy_at,
            gate_shut: self.gate.as_ref().filter(|gate| Instant::now() < gate.1).map(|gate| gate.0.as_str()),
        }
    }

    pub(super) fn emit_event(&mut self, reason: &'static str, is_warning: bool, text: String) {
        self.events.push(Event { reason, is_warning, text });
    }

    /// Takes in what the migration has found and done.
    pub async fn poll_migration(&mut self) -> anyhow::Result<Option<Progress>> {
        let Some(migration) = &self.migration else { return Ok(None) };
        let progress = migration.progress();
        let goal = migration.request.goal;
        self.empty_from = progress.empty_from;
        self.kept = progress.kept;
        self.parkable = progress.parks;
        self.lacks_room |= progress.lacks_room;
        if let Some(current) = self.journal.current.clone().filter(|current| {
            current.report.is_none()
                && current.to == goal.pods
                && goal.vacate.is_none()
                && !goal.recopy
                && goal.balance.is_none()
                && !matches!(goal.gear, Some(Gear::Tidy(_)))
        }) && let Some((report, work)) = progress.planned.clone()
        {
            let report = RescaleReport { from: current.from, to: current.to, ..report };
            let planned = CurrentRescale { started: self.clock, report: Some(report.clone()), ..current };
            self.journal.update(&self.store, |journal| journal.current = Some(planned)).await?;
            self.timing = Some((work, Duration::ZERO));
            let is_late = report.deadline.as_ref().is_some_and(|deadline| !deadline.met);
            self.emit_event(
                "RescalePlanned",
                is_late || !report.within_max_step_duration,
                messages::considered(&report),
            );
        }
        if progress.planned.is_some() && std::mem::take(&mut self.has_unbooked_bytes) {
            let ours = progress.bytes_moved + progress.bytes_left;
            self.record_bytes_moved(|report| report.bytes_moved.max(report.bytes_planned.saturating_sub(ours))).await?;
        }
        if progress.trouble.is_some() {
            self.timing = None;
        }
        if let Some(ended) = progress.ended.clone() {
            self.stop_migration().await?;
            if goal.gear.is_some_and(|gear| gear != Gear::Park) {
                self.tidied(self.started, progress.moving);
            }
            match ended {
                Ended::Done { evened_out } if evened_out || goal.recopy => {
                    let note = |journal: &mut Journal| {
                        journal.current.iter_mut().for_each(|current| current.even_out &= !evened_out);
                        journal.uneven = journal.uneven && !evened_out;
                        journal.recopy = journal.recopy && !goal.recopy;
                    };
                    self.journal.update(&self.store, note).await?;
                    self.fit = self.fit.take().filter(|_| !goal.recopy);
                }
                Ended::Done { .. } => {}
                Ended::Balanced(why) => {
                    let Some(balance) = goal.balance else { return Ok(None) };
                    let (balanced, event) = self.balancer.end(balance, why, &progress, &self.journal);
                    self.journal.update(&self.store, |journal| journal.balanced = Some(balanced)).await?;
                    self.events.push(event);
                }
                Ended::DoesNotFit(why) => self.record_fit(Err(why), Duration::ZERO),
                Ended::Failed(error) => return Err(error.into()),
            }
            return Ok(None);
        }
        Ok(Some(progress))
    }

    /// Stops the migration, if there is one, and books what it moved.
    async fn stop_migration(&mut self) -> catalog::Result<()> {
        let Some(progress) = self.migration.take().map(|migration| migration.progress()) else { return Ok(()) };
        self.balancer.distrust_usage();
        let is_done = matches!(progress.ended, Some(Ended::Done { .. }));
        self.timing = self.timing.filter(|_| is_done).map(|(work, moving)| (work, moving + progress.moving));
        if progress.bytes_moved > 0 {
            self.record_bytes_moved(|report| report.bytes_moved + progress.bytes_moved).await
        } else {
            Ok(())
        }
    }

    /// Sets the bytes that the rescale under way has moved, apart from those of the running migration.
    async fn record_bytes_moved(&mut self, bytes: impl Fn(&RescaleReport) -> u64) -> catalog::Result<()> {
        let record_bytes_moved = |journal: &mut Journal| {
            let report = journal.current.as_mut().and_then(|current| current.report.as_mut());
            report.into_iter().for_each(|report| report.bytes_moved = bytes(report));
        };
        self.journal.update(&self.store, record_bytes_moved).await
    }

    fn record_fit(&mut self, verdict: Result<(), DoesNotFit>, took: Duration) {
        if let (Err(why), None | Some((Ok(()), _))) = (&verdict, &self.fit) {
            self.emit_event("RescaleRefused", true, why.to_string());
        }
        // Asking reads the whole block map, so a large store is asked less often.
        self.fit = Some((verdict, Instant::now() + (took * 20).max(Duration::from_secs(10))));
    }

    fn request(&self, observed: &Observed, roster: &Roster, goal: Goal) -> MigrationRequest {
        let current = self.journal.current.as_ref().filter(|current| current.to == goal.pods);
        let from = current.map_or(goal.pods, |current| current.from);
        let samples = self.journal.samples.clone();
        let request = MigrationRequest {
            from,
            rates: self.rates.clone(),
            samples,
            ..MigrationRequest::new(&observed.wanted, goal, roster)
        };
        let ending = observed.pods.iter().filter(|(_, pod)| pod.node.is_leaving).map(|(ordinal, _)| *ordinal);
        let doomed = ending.filter(|_| goal.vacate.is_some() && request.options.deadline.is_some()).collect();
        let lost = roster.volumes.iter().filter(|(_, volume)| volume.state == VolumeState::Lost);
        MigrationRequest { doomed, lost: lost.map(|(id, _)| *id).collect(), ..request }
    }

    /// Whether the running migration is of use while a pod is silent: the spec still asks for it, no volume has joined
    /// since it was planned, and its first plan has not failed. Every further plan would wait for that pod too.
    fn may_go_on(&self, observed: &Observed, roster: &Roster) -> bool {
        let is_wanted =
            |request: &MigrationRequest| request.asks_the_same(&self.request(observed, roster, request.goal), roster);
        let is_of_use = |migration: &Migration| is_wanted(&migration.request) && migration.progress().trouble.is_none();
        self.migration.as_ref().is_some_and(is_of_use) && roster.unparked().all(|(id, _)| self.rates.knows(id))
    }

    async fn set_state(&mut self, roster: &Roster, ids: &[VolumeId], state: VolumeState) -> catalog::Result<()> {
        let mut volumes: Vec<(_, Versioned<VolumeRecord>)> =
            ids.iter().map(|id| (*id, roster.volumes[id].clone())).collect();
        volumes.iter_mut().for_each(|(_, volume)| (volume.value.state, volume.value.parked) = (state.clone(), false));
        self.empty_from = None;
        if self.store.catalog.update_volumes(&volumes).await? && state == VolumeState::Lost {
            for (_, volume) in volumes {
                let text =
                    format!("pod {} stayed silent for repair.gracePeriod, so its copies are made anew", volume.ordinal);
                self.emit_event("PodGivenUp", true, text);
            }
        }
        Ok(())
    }

    pub async fn take(
        &mut self,
        step: Step,
        platform: &mut impl Platform,
        observed: &Observed,
        roster: &Roster,
    ) -> anyhow::Result<Next> {
        let is_silent = matches!(step, Step::Wait(Reason::Silent { .. }));
        // While a pod is silent no migration starts, but one that runs goes on with the moves that do not need that pod.
        let keeps_migrating = (is_silent && self.may_go_on(observed, roster))
            || matches!(
                step,
                Step::Migrate(..)
                    | Step::Release { .. }
                    | Step::Park { .. }
                    | Step::DeleteClaim { .. }
                    | Step::DeletePod { .. }
                    | Step::Forget(_)
            );
        if !keeps_migrating {
            self.stop_migration().await?;
        }
        if is_silent {
            self.timing = None;
        }
        if matches!(step, Step::Grow { .. } | Step::Probe | Step::Wait(_) | Step::Rest) {
            self.clock = None;
        } else {
            self.clock.get_or_insert_with(now_millis);
        }
        let catalog = self.store.catalog.clone();
        match step {
            Step::Configure(settings) => {
                let old = roster.settings.as_deref();
                if old.is_some_and(|old| old.copies != settings.copies) {
                    self.journal.update(&self.store, |journal| journal.recopy = true).await?;
                }
                if old.is_some_and(|old| old.layout != settings.layout) {
                    self.journal.update(&self.store, |journal| journal.uneven = true).await?;
                    self.fit = None;
                }
                self.empty_from = None;
                catalog
                    .configure(roster, &Settings { store: old.map_or_else(Id::random, |old| old.store), ..settings })
                    .await?;
            }
            Step::Begin(current) => {
                let without_spares = Some(observed.wanted.pods).filter(|&pods| pods < current.to);
                let begin = |journal: &mut Journal| {
                    journal.current = Some(current);
                    journal.without_spares = without_spares.or(journal.without_spares);
                };
                self.journal.update(&self.store, begin).await?;
                self.has_unbooked_bytes = false;
                self.fit = None;
                self.gate = None;
                self.empty_from = None;
                self.timing = None;
                self.clock = Some(now_millis());
            }
            Step::Grow { pods } => {
                self.empty_from = None;
                platform.grow(pods).await?;
                return Ok(Next::Observe);
            }
            Step::SetState(volumes, state) => self.set_state(roster, &volumes, state).await?,
            Step::Describe(volumes) => {
                let versioned = |(id, value)| (id, Versioned { value, revision: roster.volumes[&id].revision });
                catalog.update_volumes(&volumes.into_iter().map(versioned).collect::<Vec<_>>()).await?;
            }
            Step::GiveUp(value) => {
                catalog.update_volumes(&[(Id::random(), Versioned { value, revision: 0 })]).await?;
            }
            Step::Probe => {
                self.rates.probe(&self.store, roster).await?;
                return Ok(Next::Observe);
            }
            Step::CheckFit { pods } => {
                let start = Instant::now();
                let gear = self.gear_target.filter(|gear_target| gear_target.parks).map(|_| Gear::Park);
                let request = self.request(observed, roster, Goal { pods, gear, ..Goal::default() });
                let verdict = check_fit(&self.store, roster, &request).await?;
                self.record_fit(verdict, start.elapsed());
            }
            Step::Migrate(goal, _)
                if !self.journal.uneven && (goal.vacate.is_some() || goal.recopy || roster.has_lost()) =>
            {
                self.journal.update(&self.store, |journal| journal.uneven = true).await?;
            }
            Step::Migrate(goal, _) => {
                self.lacks_room &= !goal.even_out;
                let request = self.request(observed, roster, goal);
                if self.migration.as_ref().is_none_or(|migration| !migration.request.asks_the_same(&request, roster)) {
                    self.stop_migration().await?;
                    self.migration = Some(Migration::start(self.store.clone(), request));
                    self.started = Instant::now();
                }
                return Ok(Next::Sleep(AT_WORK));
            }
            Step::Release { pods } => {
                return self.release(pods, platform, observed, roster).await.map(|()| Next::Observe);
            }
            Step::Park { pods } => return self.park(pods, platform, observed).await.map(|()| Next::Observe),
            Step::DeleteClaim { ordinal } => return platform.delete_claim(ordinal).await.map(|()| Next::Observe),
            Step::Vacate(action) => return self.vacate(action, observed).await.map(|()| Next::Observe),
            Step::Restart(PodAction { ordinal, cause, .. }) => {
                if platform.delete_pod(ordinal, Deletion::Restart).await? {
                    self.restarted = Some(ordinal);
                    self.emit_event(
                        "PodRestarted",
                        false,
                        format!("pod {ordinal} is restarted on its volume, since {cause}"),
                    );
                }
                return Ok(Next::Observe);
            }
            Step::Restarted => self.restarted = None,
            Step::DeletePod { ordinal } => {
                let is_deleted = platform.delete_pod(ordinal, Deletion::Released).await?;
                return Ok(if is_deleted { Next::Observe } else { Next::Sleep(AT_WORK) });
            }
            Step::Forget(volume) => catalog.forget_volume(volume, &roster.volumes[&volume]).await?,
            Step::Conclude => self.conclude(observed.wanted.pods).await?,
            Step::Wait(_) => return Ok(Next::Sleep(AT_WORK)),
            Step::Rest => return Ok(Next::Sleep(self.fit.as_ref().map_or(AT_REST, |_| AT_REST / 6))),
        }
        Ok(Next::Decide)
    }

    async fn conclude(&mut self, wanted: u32) -> catalog::Result<()> {
        let current = self.journal.current.clone().unwrap_or_default();
        let actual = seconds((now_millis() - current.started.unwrap_or_else(now_millis)) as f64 / 1000.0);
        let report = current
            .report
            .map(|report| RescaleReport { actual_seconds: Some(RescaleReport::rounded(actual)), ..report });
        let sample = self.timing.take().zip(report.as_ref()).map(|((work, moving), report)| Sample {
            bottleneck: report.bottleneck,
            overhead: report.overhead,
            work,
            moving: moving.as_secs_f64(),
            fixed: actual.saturating_sub(moving).as_secs_f64() / f64::from(report.steps.max(1)),
            estimate: report.estimate_seconds,
            actual: actual.as_secs_f64(),
        });
        let close = |journal: &mut Journal| {
            journal.current = None;
            journal.last = report.clone().or(journal.last.take());
            journal.samples.extend(sample);
            journal.without_spares.take_if(|_| current.to <= wanted);
            let finished = jiff::Timestamp::from_second(now_millis() / 1000).unwrap_or_default();
            let past = |report| PastRescale { finished, report: RescaleReport { alternatives: Vec::new(), ..report } };
            journal.history.extend(report.clone().map(past));
        };
        self.journal.update(&self.store, close).await?;
        self.fit = None;
        self.empty_from = None;
        if let Some(report) = report {
            self.emit_event("RescaleFinished", false, messages::finished(&report));
        }
        Ok(())
    }
}

/// Keeps in `since` only what is there `now`, and returns what has been for the grace period.
fn lasting<K: Ord + Clone>(
    since: &mut BTreeMap<K, Instant>,
    now: impl IntoIterator<Item = K>,
    grace: Duration,
) -> Vec<K> {
    let first_seen = |key| {
        let when = since.get(&key).copied().unwrap_or_else(Instant::now);
        (key, when)
    };
    *since = now.into_iter().map(first_seen).collect();
    since.iter().filter(|(_, when)| when.elapsed() >= grace).map(|(key, _)| key.clone()).collect()
}
