//! Reconciles one store: observes, decides, acts and reports, for as long as it is the leader.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use super::autoscaler::Autoscaler;
use super::catalog_health::{self, CatalogHealth};
use super::decide::{Operation, SizeLimit, Step};
use super::error::{Error, Result};
use super::leader::{self, Decided, LeaderState, Next};
use super::metrics::StoreMetrics;
use super::monitor::{self, LOOK_EVERY};
use super::platform::{Observed, Platform};
use super::status::{failing_disks, shortfall, unsent_backup, while_starting};
use super::stopping::{self, HeldStop, stop_refusal};
use crate::api::{
    AVAILABLE, BACKUP_NOT_SENT, CONFLICT, DEGRADED, DISK_FAILING, Event, EventReason, KEYS_SKIPPED, LIMITED, Phase,
    READY, Status,
};
use crate::autoscale::RescaleCosts;
use crate::rescale::StoreHandle;
use crate::store::catalog;
use crate::store::repair::RetainedBytes;

const AFTER_ERROR: Duration = Duration::from_secs(1);
/// The least time between two statuses that differ only in progress.
const PROGRESS_EVERY: Duration = Duration::from_millis(900);
/// Steps taken in a row before the status is brought up to date.
const STEPS_PER_TURN: usize = 64;
/// The platform is maintained at most this often in a row, in case a pod exits as soon as it is started.
const MAINTENANCE_ROUNDS: usize = 3;

pub struct Reconciler<P> {
    platform: P,
    leader: Option<LeaderState>,
    /// The last status, without the platform's part of it, and when it was published.
    published: (Status, Instant),
    metrics: Arc<StoreMetrics>,
    monitor: Option<AbortOnDropHandle<()>>,
    autoscaler: Autoscaler,
    catalog_health: CatalogHealth,
    /// Why the platform's objects are not as the spec says. The status shows it, and all else goes on.
    unmaintained: Option<Error>,
}

impl<P: Platform> Reconciler<P> {
    /// `status` is what the store last reported.
    pub fn new(platform: P, status: Status, metrics: Arc<StoreMetrics>) -> Self {
        *metrics.status.lock() = status.clone();
        let published = (status, Instant::now());
        let autoscaler = Autoscaler::default();
        Self {
            platform,
            leader: None,
            published,
            metrics,
            monitor: None,
            autoscaler,
            catalog_health: CatalogHealth::default(),
            unmaintained: None,
        }
    }

    /// Never returns. Dropping the future stops all that the reconciler has started.
    pub async fn run(&mut self) {
        loop {
            let pause = match self.reconcile_once().instrument(tracing::info_span!("reconcile")).await {
                Ok(pause) => pause,
                Err(error) => {
                    self.on_error(error).await;
                    // Whatever wakes us, since our own report of the error does.
                    tokio::time::sleep(AFTER_ERROR).await;
                    continue;
                }
            };
            let Self { platform, leader, metrics, .. } = self;
            let leader_changed = async {
                match leader {
                    Some(leader) => leader.changed().await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                biased;
                () = platform.changed() => {}
                () = leader_changed => {}
                () = metrics.figures_changed.notified() => {}
                () = tokio::time::sleep(pause) => {}
            }
        }
    }

    async fn on_error(&mut self, error: Error) {
        self.log_error(&error);
        match (&error, &mut self.leader) {
            (Error::Catalog(catalog::Error::Unavailable(_)), Some(leader)) => leader.reset_grace_periods(),
            (Error::Catalog(catalog::Error::NotLeader), leader) => {
                // If we are in fact the leader, a predecessor woke up late, and this takes the store back.
                *leader = None;
                return;
            }
            _ => {}
        }
        // A catalog that has never answered may be among the objects that could not be made.
        let explains_it = self.leader.is_none() && !matches!(error, Error::CatalogLost);
        let cause = self.unmaintained.as_ref().filter(|_| explains_it).unwrap_or(&error);
        let explanation = self.catalog_health.outage().filter(|_| cause.outage().is_some() && !cause.needs_person());
        let message = explanation.unwrap_or_else(|| cause.to_string());
        let outage = cause.outage().or(error.outage());
        let status = self.catalog_health.add_to(with_problem(self.published.0.clone(), cause, outage, message));
        if let Err(error) = self.publish(status).await {
            tracing::warn!(error = format!("{error:#}"), "could not publish the status");
        }
    }

    fn log_error(&self, error: &Error) {
        tracing::warn!(%error, "could not reconcile the store");
        *self.metrics.errors.lock() += 1;
    }

    async fn publish(&mut self, status: Status) -> anyhow::Result<()> {
        let (before, since) = &self.published;
        let status = status.following(before, 0);
        *self.metrics.status.lock() = status.clone();
        let is_progress = status != *before && status.is_like(before);
        if !(is_progress && since.elapsed() < PROGRESS_EVERY) {
            self.platform.publish(status.clone()).await?;
            if status != *before {
                self.published = (status, Instant::now());
            }
        }
        Ok(())
    }

    async fn become_leader(&mut self, observed: &Observed) -> Result<LeaderState> {
        if self.published.0.conditions.is_empty() || matches!(self.published.0.phase, Phase::Stopping | Phase::Stopped)
        {
            let starting = Status { phase: Phase::Starting, ..self.published.0.clone() };
            self.publish(starting.with_problem("waiting for the catalog".into(), false, false)).await?;
        }
        let (catalog, transport) = self.platform.connect().await?;
        if (observed.size > 0 || observed.claims.values().any(|claim| claim.bound))
            && catalog.settings().await?.is_none()
        {
            // A store that was applied again has only its claims, and `restore` needs their pods.
            let pods = observed.claims.keys().next_back().map_or(0, |last| last + 1);
            if pods > observed.size {
                self.platform.grow(pods).await?;
            }
            return Err(Error::CatalogLost);
        }
        let store = StoreHandle::lead(&catalog, transport).await?;
        self.platform.take_over().await?;
        if observed.wanted.autoscaling.is_some() {
            self.autoscaler.restore(&catalog).await?;
        }
        self.monitor =
            Some(monitor::start(store.clone(), self.metrics.stats.clone(), self.metrics.figures_changed.clone()));
        Ok(LeaderState::new(store).await?)
    }

    async fn emit_event(&mut self, event: Event) {
        tracing::info!(reason = %event.reason, "{}", event.text);
        self.platform.record(event).await;
    }

    /// Returns whether it has asked for another size.
    async fn autoscale(&mut self, observed: &Observed) -> anyhow::Result<bool> {
        let wanted = &observed.wanted;
        let stats = self.metrics.stats.lock().clone();
        let Some((leader, (usage, _))) = self.leader.as_ref().zip(stats.usage.as_ref()) else { return Ok(false) };
        let costs = RescaleCosts {
            copies: wanted.copies,
            medium: wanted.medium,
            capacity: usage.mean_capacity(),
            rates: leader.rates.typical().throttled(wanted.options.throttle),
            samples: &leader.journal.samples,
        };
        let healthy =
            matches!(self.published.0.phase, Phase::Ready | Phase::Balancing | Phase::Growing | Phase::Shrinking);
        let verdict = self.autoscaler.look(observed, &stats, costs, healthy);
        if let Err(error) = self.autoscaler.keep(&leader.store.catalog).await {
            tracing::debug!(%error, "could not keep the autoscaler's readings");
        }
        self.carry_out(verdict).await
    }

    /// Returns whether the verdict has asked for another size.
    async fn carry_out(&mut self, verdict: Option<(Option<u32>, Event)>) -> anyhow::Result<bool> {
        let Some((pods, event)) = verdict else { return Ok(false) };
        if let Some(pods) = pods
            && !self.platform.ask_for(pods).await?
        {
            return Ok(false);
        }
        self.emit_event(event).await;
        Ok(pods.is_some())
    }

    /// Observes the platform once its objects are as the spec says, or have failed to become so.
    async fn observe(&mut self) -> Result<Observed> {
        let mut observed = self.platform.observe().await;
        for _ in 0..MAINTENANCE_ROUNDS {
            let Some(outcome) = self.platform.maintain().await else { break };
            self.unmaintained = outcome.err().map(Error::from).inspect(|error| self.log_error(error));
            observed = self.platform.observe().await;
            if self.unmaintained.is_some() {
                break;
            }
        }
        // An object that is missing says less than the reason why it could not be made.
        let observed = observed.map_err(|error| self.unmaintained.take().unwrap_or_else(|| error.into()))?;
        for event in self.catalog_health.observe(&observed.catalog, self.published.0.phase) {
            self.emit_event(event).await;
        }
        Ok(observed)
    }

    /// A stopped store has no catalog, and so no leader and nothing to measure.
    async fn stay_stopped(&mut self, observed: &Observed) -> Result<Duration> {
        (self.leader, self.monitor) = (None, None);
        *self.metrics.stats.lock() = Default::default();
        *self.metrics.activity.lock() = Default::default();
        let mut status = stopping::status(observed, &self.published.0);
        if let Some(error) = &self.unmaintained {
            status = with_problem(status, error, error.outage(), error.to_string());
        }
        self.publish(self.catalog_health.add_move_to(status)).await?;
        Ok(LOOK_EVERY)
    }

    /// For a store that is asked to stop and still runs. Until it may stop, it is looked after at its present size.
    async fn stop_or_step(&mut self, observed: &Observed, must_publish: bool) -> Result<Next> {
        let leader = self.leader.as_mut().context("the store has no leader")?;
        let roster = leader.store.catalog.roster().await?;
        let held = match (stop_refusal(observed), stopping::obstacle(observed, &roster, leader.journal.recopy)) {
            (Some(why), _) => Some(HeldStop::Refused(why)),
            (None, Some(why)) => Some(HeldStop::Later(why)),
            (None, None) if observed.wanted.paused => None,
            (None, None) => {
                leader.note_stop(&roster).await?;
                self.platform.stop().await?;
                let text = "the pods are being stopped, and their claims stay".into();
                self.emit_event(Event::normal(EventReason::Stopping, text)).await;
                return Ok(Next::Observe);
            }
        };
        let mut running = observed.clone();
        running.wanted.pods = leader.present_size(observed);
        self.step(&running, held, must_publish).await
    }

    /// Takes steps until there is only waiting to do. Returns for how long.
    async fn reconcile_once(&mut self) -> Result<Duration> {
        let mut observed = self.observe().await?;
        let verdict = self.autoscaler.follow_schedule(&observed);
        if self.carry_out(verdict).await? {
            observed = self.observe().await?;
        }
        let is_stopped = |observed: &Observed| observed.wanted.pods == 0 && observed.size == 0;
        if self.leader.is_none() && !is_stopped(&observed) {
            self.leader = Some(self.become_leader(&observed).await?);
            observed = self.observe().await?;
        }
        if self.autoscale(&observed).await? {
            observed = self.observe().await?;
        }
        for left in (0..STEPS_PER_TURN).rev() {
            let next = match observed.wanted.pods {
                _ if is_stopped(&observed) => return self.stay_stopped(&observed).await,
                // It was started just now.
                _ if self.leader.is_none() => break,
                0 => self.stop_or_step(&observed, left == 0).await?,
                _ => self.step(&observed, None, left == 0).await?,
            };
            match next {
                Next::Decide => {}
                Next::Observe => observed = self.observe().await?,
                Next::Sleep(pause) => return Ok(pause.min(self.longest_pause(&observed))),
            }
        }
        Ok(Duration::from_millis(50))
    }

    async fn step(&mut self, observed: &Observed, held: Option<HeldStop>, must_publish: bool) -> Result<Next> {
        let stats = self.metrics.stats.lock().clone();
        let leader = self.leader.as_mut().context("the store has no leader")?;
        let Decided { decision, target, roster, mut status, activity } = leader.decide(observed, &stats).await?;
        tracing::debug!(rule = decision.rule, step = ?decision.step);
        *self.metrics.activity.lock() = activity;

        status = stats.figures.clone().add_to(while_starting(status, &decision.step, &self.published.0), &roster);
        status = held.into_iter().fold(status, |status, held| held.add_to(status));
        if let Some(error) = self.unmaintained.as_ref().filter(|_| !observed.wanted.paused) {
            status = with_problem(status, error, error.outage(), error.to_string());
        }
        status = self.catalog_health.add_to(status);
        status = catalog_health::add_warnings(status, &observed.catalog, stats.catalog);
        status = status.with_condition(KEYS_SKIPPED, "Malformed", observed.skipped_keys.clone());
        status = status.with_condition(BACKUP_NOT_SENT, "UploadFailed", unsent_backup(&observed.wanted, &stats));
        status = status.with_condition(DEGRADED, "CopiesMissing", shortfall(&roster));
        status = status.with_condition(DISK_FAILING, "WritesFail", failing_disks(&roster));
        if let Some(SizeLimit { reason, message }) = target.limit {
            status = status.with_condition(LIMITED, reason, Some(message));
        }
        status = status.with_condition(CONFLICT, "TwoAutoscalers", Autoscaler::conflict(observed));
        // A store that is starting has never taken writes, and says what it waits for.
        if let Some(refusal) = leader.refusals.current(&roster).filter(|_| status.phase != Phase::Starting) {
            let retained = stats.space.map_or(0, |space| space.retained_bytes);
            let text = match refusal.reason() {
                "NoRoom" if retained > 0 => format!("{refusal}; {}", RetainedBytes(retained)),
                _ => refusal.to_string(),
            };
            status = status.refusing_writes(refusal.reason(), text);
        }
        // A probe takes seconds. A store that is only measured again, as for a new bandwidth limit, stays ready meanwhile.
        if decision.step == Step::Probe && !(decision.operation == Operation::None && self.published.0.is(READY)) {
            self.publish(status.clone()).await?;
        }

        let leader = self.leader.as_mut().context("the store has no leader")?;
        let next = leader::take(leader, decision.step, &mut self.platform, &target.platform, &roster).await?;
        if must_publish || matches!(next, Next::Sleep(_)) {
            let events = std::mem::take(&mut leader.events);
            self.publish(status).await?;
            for event in events {
                self.emit_event(event).await;
            }
        }
        Ok(next)
    }

    /// No watch tells of a change in the fill, the load or the sending of backups, so a store that depends on them keeps looking.
    fn longest_pause(&self, observed: &Observed) -> Duration {
        let wanted = &observed.wanted;
        let keeps_looking = self.leader.as_ref().is_some_and(LeaderState::has_floor)
            || self.unmaintained.is_some()
            || self.catalog_health.has_member_down()
            || wanted.autoscaling.is_some()
            || wanted.backup_to.is_some()
            || wanted.balance.is_some()
            || wanted.layout.is_some();
        if keeps_looking { LOOK_EVERY / 2 } else { Duration::MAX }
    }
}

/// `message` describes the error. `outage` is why clients cannot write, if they cannot.
fn with_problem(status: Status, error: &Error, outage: Option<&str>, message: String) -> Status {
    let is_available = status.is(AVAILABLE) && outage.is_none();
    let status = status.with_problem(message.clone(), is_available, error.needs_person());
    match outage.filter(|_| !status.phase.is_out_of_service()) {
        Some(reason) => status.refusing_writes(reason, message),
        None => status,
    }
}
