//! Steers one store: observes, decides, acts and reports, for as long as it is the leader.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use super::autoscale::{Autoscaler, Costs, Restraint};
use super::decide::{Step, decide};
use super::flight::{Flight, Next};
use super::lookout::{self, LOOK_EVERY};
use super::metrics::Doing;
use super::platform::NeedsPerson;
use super::status::{self, CONFLICT, DEGRADED, LIMITED};
use super::{Event, Gauges, Observed, Phase, Platform, Status, gears, upkeep};
use crate::catalog;
use crate::rescale::Store;

const AFTER_ERROR: Duration = Duration::from_secs(1);
/// The least time between two statuses that differ only in progress.
const PROGRESS_EVERY: Duration = Duration::from_millis(900);
/// Steps taken in a row before the status is brought up to date.
const STEPS_PER_TURN: usize = 64;

const LOST_CATALOG: &str = "the catalog is empty but the store has volumes; run `elasticstore restore`, \
    or delete the store and its volumes to give the data up";

pub struct Pilot<P> {
    platform: P,
    flight: Option<Flight>,
    /// The last status, without the platform's part of it, and when it was published.
    published: (Status, Instant),
    gauges: Arc<Gauges>,
    lookout: Option<AbortOnDropHandle<()>>,
    autoscaler: Autoscaler,
}

impl<P: Platform> Pilot<P> {
    /// `status` is what the store last reported.
    pub fn new(platform: P, status: Status, gauges: Arc<Gauges>) -> Self {
        *gauges.status.lock() = status.clone();
        let (published, autoscaler) = ((status, Instant::now()), Autoscaler::default());
        Self { platform, flight: None, published, gauges, lookout: None, autoscaler }
    }

    /// Never returns. Dropping the future stops all that the pilot has started.
    pub async fn run(&mut self) {
        loop {
            let pause = match self.turn().instrument(tracing::info_span!("reconcile")).await {
                Ok(pause) => pause,
                Err(error) => {
                    self.stumble(error).await;
                    // Whatever wakes us, since our own report of the error does.
                    tokio::time::sleep(AFTER_ERROR).await;
                    continue;
                }
            };
            let Self { platform, flight, .. } = self;
            let in_flight = async {
                match flight {
                    Some(flight) => flight.changed().await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                biased;
                () = platform.changed() => {}
                () = in_flight => {}
                () = tokio::time::sleep(pause) => {}
            }
        }
    }

    async fn stumble(&mut self, error: anyhow::Error) {
        tracing::warn!(error = format!("{error:#}"), "could not steer the store");
        *self.gauges.errors.lock() += 1;
        let catalog = error.downcast_ref::<catalog::Error>();
        if let Some((flight, catalog::Error::Unavailable(_))) = self.flight.as_mut().zip(catalog) {
            flight.lose_sight();
        }
        if let Some(catalog::Error::Deposed) = catalog {
            // If we are in fact the leader, a predecessor woke up late, and this takes the store back.
            self.flight = None;
            return;
        }
        let is_down = matches!(catalog, Some(catalog::Error::Unavailable(_))) || error.to_string() == LOST_CATALOG;
        let is_available = self.published.0.is("Available") && !is_down;
        let status = self.published.0.clone().hindered(format!("{error:#}"), is_available, error.is::<NeedsPerson>());
        if let Err(error) = self.publish(status).await {
            tracing::warn!(error = format!("{error:#}"), "could not publish the status");
        }
    }

    async fn publish(&mut self, status: Status) -> anyhow::Result<()> {
        let (before, since) = &self.published;
        let status = status.following(before, 0);
        *self.gauges.status.lock() = status.clone();
        let is_progress = status != *before && status.is_like(before);
        if !(is_progress && since.elapsed() < PROGRESS_EVERY) {
            self.platform.publish(status.clone()).await?;
            if status != *before {
                self.published = (status, Instant::now());
            }
        }
        Ok(())
    }

    async fn take_off(&mut self, observed: &Observed) -> anyhow::Result<Flight> {
        if self.published.0.conditions.is_empty() {
            self.publish(Status::default().hindered("waiting for the catalog".into(), false, false)).await?;
        }
        let (catalog, tls) = self.platform.connect().await?;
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
        let store = Store::lead(&catalog, tls).await?;
        self.platform.take_over().await?;
        self.lookout = Some(lookout::start(store.clone(), self.gauges.vitals.clone()));
        Ok(Flight::new(store).await?)
    }

    async fn tell(&mut self, event: Event) {
        tracing::info!(reason = event.reason, "{}", event.text);
        self.platform.record(event).await;
    }

    /// Returns whether it has asked for another size.
    async fn autoscale(&mut self, observed: &Observed) -> anyhow::Result<bool> {
        let (wanted, vitals) = (&observed.wanted, self.gauges.vitals.lock().clone());
        let Some((flight, (census, _))) = self.flight.as_ref().zip(vitals.census.as_ref()) else { return Ok(false) };
        let costs = Costs {
            copies: wanted.copies,
            medium: wanted.medium,
            capacity: census.mean_capacity(),
            rates: flight.rates.typical().throttled(wanted.terms.throttle),
            samples: &flight.journal.samples,
        };
        let healthy =
            matches!(self.published.0.phase, Phase::Ready | Phase::Balancing | Phase::Growing | Phase::Shrinking);
        let Some((pods, event)) = self.autoscaler.look(observed, &vitals, costs, healthy) else { return Ok(false) };
        if let Some(pods) = pods
            && !self.platform.ask_for(pods).await?
        {
            return Ok(false);
        }
        self.tell(event).await;
        Ok(pods.is_some())
    }

    async fn turn(&mut self) -> anyhow::Result<Duration> {
        let mut asked = self.platform.observe().await?;
        if self.flight.is_none() {
            self.flight = Some(self.take_off(&asked).await?);
            asked = self.platform.observe().await?;
        }
        if self.autoscale(&asked).await? {
            asked = self.platform.observe().await?;
        }
        for left in (0..STEPS_PER_TURN).rev() {
            let flight = self.flight.as_mut().context("the store has no leader")?;
            let progress = flight.absorb().await?;
            let mut observed = flight.restrain(&asked).await?;
            let (roster, fit) = (flight.store.catalog.roster().await?, flight.fit());
            if roster.settings.is_none() && observed.size > 0 {
                return Err(catalog::Error::Deposed.into());
            }
            let vitals = self.gauges.vitals.lock().clone();
            flight.gear_up(&mut observed, &roster, &vitals).await?;
            if !upkeep::may_release_early(&observed, flight.journal.without_spares) {
                observed.wanted.terms.keep = None;
            }
            let overdue = flight.overdue(&observed, &roster);
            let seen = flight.seen(&observed, &roster, &fit, &overdue, &vitals);
            let step = decide(&observed.wanted, seen);
            tracing::debug!(?step);
            let limit = flight.restraint.as_ref().and_then(Restraint::limit);
            let outside = asked.wanted.layout.as_ref().and_then(|layout| gears::limit(layout, asked.wanted.pods));
            let status = Status::during(&step, seen, &flight.journal, progress.as_ref())
                .geared(seen, &vitals)
                .noting(DEGRADED, "CopiesMissing", status::shortfall(&roster))
                .noting(LIMITED, "DataDoesNotFit", limit.clone())
                .noting(LIMITED, "OutsideLayout", outside.filter(|_| limit.is_none()))
                .noting(CONFLICT, "TwoAutoscalers", Autoscaler::conflict(&observed));
            *self.gauges.doing.lock() = Doing::new(&step, seen, &status, progress.as_ref());
            if step == Step::Probe {
                self.publish(status.clone()).await?;
            }
            let flight = self.flight.as_mut().context("the store has no leader")?;
            let next = flight.take(step, &mut self.platform, &observed, &roster).await?;
            let is_watchful = flight.restraint.is_some()
                || observed.wanted.autoscaling.is_some()
                || observed.wanted.balance.is_some()
                || observed.wanted.layout.is_some();
            if let (Next::Sleep(_), _) | (_, 0) = (&next, left) {
                let events = std::mem::take(&mut flight.events);
                self.publish(status).await?;
                for event in events {
                    self.tell(event).await;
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
