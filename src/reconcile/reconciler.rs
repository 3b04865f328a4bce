//! Reconciles one store: observes, decides, acts and reports, for as long as it is the leader.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use super::autoscaler::Autoscaler;
use super::decide::{Step, budget, decide, gears};
use super::floor::ScaleDownFloor;
use super::gear_status::with_gear;
use super::leader::{LeaderState, Next};
use super::metrics::{Activity, StoreMetrics};
use super::monitor::{self, LOOK_EVERY};
use super::platform::{Event, NeedsPerson, Observed, Platform};
use super::status::{self, status_during};
use crate::api::{CONFLICT, DEGRADED, LIMITED, Phase, Status};
use crate::autoscale::RescaleCosts;
use crate::rescale::StoreHandle;
use crate::store::catalog;

const AFTER_ERROR: Duration = Duration::from_secs(1);
/// The least time between two statuses that differ only in progress.
const PROGRESS_EVERY: Duration = Duration::from_millis(900);
/// Steps taken in a row before the status is brought up to date.
const STEPS_PER_TURN: usize = 64;

const LOST_CATALOG: &str = "the catalog is empty but the store has volumes; run `elasticstore restore`, \
    or delete the store and its volumes to give the data up";

pub struct Reconciler<P> {
    platform: P,
    leader: Option<LeaderState>,
    /// The last status, without the platform's part of it, and when it was published.
    published: (Status, Instant),
    metrics: Arc<StoreMetrics>,
    monitor: Option<AbortOnDropHandle<()>>,
    autoscaler: Autoscaler,
}

impl<P: Platform> Reconciler<P> {
    /// `status` is what the store last reported.
    pub fn new(platform: P, status: Status, metrics: Arc<StoreMetrics>) -> Self {
        *metrics.status.lock() = status.clone();
        let published = (status, Instant::now());
        let autoscaler = Autoscaler::default();
        Self { platform, leader: None, published, metrics, monitor: None, autoscaler }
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
            let Self { platform, leader, .. } = self;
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
                () = tokio::time::sleep(pause) => {}
            }
        }
    }

    async fn on_error(&mut self, error: anyhow::Error) {
        tracing::warn!(error = format!("{error:#}"), "could not reconcile the store");
        *self.metrics.errors.lock() += 1;
        let catalog = error.downcast_ref::<catalog::Error>();
        if let Some((leader, catalog::Error::Unavailable(_))) = self.leader.as_mut().zip(catalog) {
            leader.reset_grace_periods();
        }
        if let Some(catalog::Error::NotLeader) = catalog {
            // If we are in fact the leader, a predecessor woke up late, and this takes the store back.
            self.leader = None;
            return;
        }
        let is_down = matches!(catalog, Some(catalog::Error::Unavailable(_))) || error.to_string() == LOST_CATALOG;
        let is_available = self.published.0.is("Available") && !is_down;
        let status =
            self.published.0.clone().with_problem(format!("{error:#}"), is_available, error.is::<NeedsPerson>());
        if let Err(error) = self.publish(status).await {
            tracing::warn!(error = format!("{error:#}"), "could not publish the status");
        }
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

    async fn become_leader(&mut self, observed: &Observed) -> anyhow::Result<LeaderState> {
        if self.published.0.conditions.is_empty() {
            self.publish(Status::default().with_problem("waiting for the catalog".into(), false, false)).await?;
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
            return Err(NeedsPerson(LOST_CATALOG.into()).into());
        }
        let store = StoreHandle::lead(&catalog, transport).await?;
        self.platform.take_over().await?;
        self.monitor = Some(monitor::start(store.clone(), self.metrics.stats.clone()));
        Ok(LeaderState::new(store).await?)
    }

    async fn emit_event(&mut self, event: Event) {
        tracing::info!(reason = event.reason, "{}", event.text);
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
        let Some((pods, event)) = self.autoscaler.look(observed, &stats, costs, healthy) else { return Ok(false) };
        if let Some(pods) = pods
            && !self.platform.ask_for(pods).await?
        {
            return Ok(false);
        }
        self.emit_event(event).await;
        Ok(pods.is_some())
    }

    async fn reconcile_once(&mut self) -> anyhow::Result<Duration> {
        let mut asked = self.platform.observe().await?;
        if self.leader.is_none() {
            self.leader = Some(self.become_leader(&asked).await?);
            asked = self.platform.observe().await?;
        }
        if self.autoscale(&asked).await? {
            asked = self.platform.observe().await?;
        }
        for left in (0..STEPS_PER_TURN).rev() {
            let leader = self.leader.as_mut().context("the store has no leader")?;
            let progress = leader.poll_migration().await?;
            let mut observed = leader.restrain(&asked).await?;
            let roster = leader.store.catalog.roster().await?;
            let fit = leader.fit();
            if roster.settings.is_none() && observed.size > 0 {
                return Err(catalog::Error::NotLeader.into());
            }
            let stats = self.metrics.stats.lock().clone();
            leader.gear_up(&mut observed, &roster, &stats).await?;
            if !budget::may_release_early(&observed, leader.journal.without_spares) {
                observed.wanted.options.keep = None;
            }
            let overdue = leader.overdue(&observed, &roster);
            let input = leader.input(&observed, &roster, &fit, &overdue, &stats);
            let step = decide(&observed.wanted, input);
            tracing::debug!(?step);
            let limit = leader.floor.as_ref().and_then(ScaleDownFloor::limit);
            let outside = asked.wanted.layout.as_ref().and_then(|layout| gears::limit(layout, asked.wanted.pods));
            let status = status_during(&step, input, &leader.journal, progress.as_ref());
            let status = with_gear(status, input, &stats)
                .with_condition(DEGRADED, "CopiesMissing", status::shortfall(&roster))
                .with_condition(LIMITED, "DataDoesNotFit", limit.clone())
                .with_condition(LIMITED, "OutsideLayout", outside.filter(|_| limit.is_none()))
                .with_condition(CONFLICT, "TwoAutoscalers", Autoscaler::conflict(&observed));
            *self.metrics.activity.lock() = Activity::new(&step, input, &status, progress.as_ref());
            if step == Step::Probe {
                self.publish(status.clone()).await?;
            }
            let leader = self.leader.as_mut().context("the store has no leader")?;
            let next = leader.take(step, &mut self.platform, &observed, &roster).await?;
            let is_watchful = leader.floor.is_some()
                || observed.wanted.autoscaling.is_some()
                || observed.wanted.balance.is_some()
                || observed.wanted.layout.is_some();
            if let (Next::Sleep(_), _) | (_, 0) = (&next, left) {
                let events = std::mem::take(&mut leader.events);
                self.publish(status).await?;
                for event in events {
                    self.emit_event(event).await;
                }
            }
            match next {
                Next::Decide => {}
                Next::Observe => asked = self.platform.observe().await?,
                Next::Sleep(pause) => return Ok(if is_watchful { pause.min(LOOK_EVERY / 2) } else { pause }),
            }
        }
        Ok(Duration::from_millis(50))
    }
}
