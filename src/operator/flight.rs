//! Takes the steps that `decide` picks, and keeps what one leader knows between them.

use std::time::Duration;

use tokio::time::Instant;

use super::decide::{Fit, Seen, Step};
use super::{Event, Observed, Platform, status};
use crate::catalog::{self, Membership, Roster, Settings, Versioned, Volume, now_millis};
use crate::model::{Sample, seconds};
use crate::plan::{DoesNotFit, Id, VolumeId};
use crate::rescale::gate::{self, Shut, Slot};
use crate::rescale::{Current, Ended, Journal, Measured, Migration, Order, Progress, Report, Store, check_fit};

/// Watches wake the pilot; these only bound how long it sleeps.
const AT_REST: Duration = Duration::from_secs(30);
const AT_WORK: Duration = Duration::from_secs(1);

/// What the leader of a store has in hand. All but the journal and rates is found out again after a restart.
pub struct Flight {
    pub store: Store,
    membership: Membership,
    pub journal: Journal,
    rates: Measured,
    migration: Option<Migration>,
    empty_from: Option<u32>,
    /// The verdict on the wanted size, and when to ask again.
    fit: Option<(Result<(), DoesNotFit>, Instant)>,
    /// Why the gate was shut, until when to leave it be, and the pause after that.
    gate: Option<(String, Instant, Duration)>,
    /// When the rescale last had all its pods, in milliseconds since 1970.
    clock: Option<i64>,
    /// The work that was planned and the time that it has taken, while nothing has disturbed them.
    timing: Option<(f64, Duration)>,
    pub events: Vec<Event>,
}

pub enum Next {
    Decide,
    Observe,
    Sleep(Duration),
}

impl Flight {
    pub async fn new(store: Store) -> catalog::Result<Self> {
        let (journal, rates, membership) =
            (Journal::load(&store).await?, Measured::load(&store).await?, store.peers.membership.clone());
        let events = Vec::new();
        Ok(Self {
            store,
            membership,
            journal,
            rates,
            migration: None,
            empty_from: None,
            fit: None,
            gate: None,
            clock: None,
            timing: None,
            events,
        })
    }

    pub async fn changed(&mut self) {
        let Some(migration) = &mut self.migration else { return self.membership.changed().await };
        tokio::select! {
            () = self.membership.changed() => {}
            () = migration.changed() => {}
        }
    }

    pub fn fit(&self) -> Fit {
        match &self.fit {
            None => Fit::Unknown,
            Some((Ok(()), _)) => Fit::Fits,
            Some((Err(why), again)) => Fit::Refused { why: why.clone(), is_stale: Instant::now() >= *again },
        }
    }

    pub fn seen<'a>(&'a self, platform: &'a Observed, roster: &'a Roster, fit: &'a Fit) -> Seen<'a> {
        Seen {
            platform,
            roster,
            fit,
            rescale: self.journal.current.as_ref(),
            all_probed: self.rates.unprobed(roster).is_empty(),
            is_migrating: self.migration.is_some(),
            empty_from: self.empty_from,
            gate_shut: self.gate.as_ref().filter(|gate| Instant::now() < gate.1).map(|gate| gate.0.as_str()),
        }
    }

    fn tell(&mut self, reason: &'static str, is_warning: bool, text: String) {
        self.events.push(Event { reason, is_warning, text });
    }

    /// Takes in what the migration has found and done.
    pub async fn absorb(&mut self) -> anyhow::Result<Option<Progress>> {
        let Some(migration) = &self.migration else { return Ok(None) };
        let progress = migration.progress();
        self.empty_from = progress.empty_from;
        if let Some(current) = self
            .journal
            .current
            .clone()
            .filter(|current| current.report.is_none() && current.to == migration.order.pods)
            && let Some((report, work)) = progress.planned.clone()
        {
            let report = Report { from: current.from, to: current.to, ..report };
            let planned = Current { started: self.clock, report: Some(report.clone()), ..current };
            self.journal.update(&self.store, |journal| journal.current = Some(planned)).await?;
            self.timing = Some((work, Duration::ZERO));
            self.tell("RescalePlanned", !report.within_max_step_duration, status::considered(&report));
        }
        if progress.trouble.is_some() {
            self.timing = None;
        }
        if let Some(ended) = progress.ended.clone() {
            self.land().await?;
            match ended {
                Ended::Done { evened_out: false } => {}
                Ended::Done { evened_out: true } => {
                    self.journal
                        .update(&self.store, |journal| {
                            journal.current.iter_mut().for_each(|current| current.even_out = false)
                        })
                        .await?;
                }
                Ended::DoesNotFit(why) => self.judge(Err(why), Duration::ZERO),
                Ended::Failed(error) => return Err(error.into()),
            }
            return Ok(None);
        }
        Ok(Some(progress))
    }

    /// Stops the migration, if there is one, and books what it moved.
    async fn land(&mut self) -> catalog::Result<()> {
        let Some(progress) = self.migration.take().map(|migration| migration.progress()) else { return Ok(()) };
        let is_done = matches!(progress.ended, Some(Ended::Done { .. }));
        self.timing = self.timing.filter(|_| is_done).map(|(work, moving)| (work, moving + progress.moving));
        let book = |journal: &mut Journal| {
            journal
                .current
                .iter_mut()
                .flat_map(|current| &mut current.report)
                .for_each(|report| report.bytes_moved += progress.bytes_moved);
        };
        if progress.bytes_moved > 0 { self.journal.update(&self.store, book).await } else { Ok(()) }
    }

    fn judge(&mut self, verdict: Result<(), DoesNotFit>, took: Duration) {
        if let (Err(why), None | Some((Ok(()), _))) = (&verdict, &self.fit) {
            self.tell("RescaleRefused", true, why.to_string());
        }
        // Asking reads the whole block map, so a large store is asked less often.
        self.fit = Some((verdict, Instant::now() + (took * 20).max(Duration::from_secs(10))));
    }

    fn order(&self, observed: &Observed, pods: u32) -> Order {
        let (wanted, current) = (&observed.wanted, self.journal.current.as_ref().filter(|current| current.to == pods));
        Order {
            pods,
            from: current.map_or(pods, |current| current.from),
            even_out: current.is_some_and(|current| current.even_out),
            copies: wanted.copies,
            medium: wanted.medium,
            bandwidth_limit: wanted.bandwidth_limit,
            max_step: wanted.max_step,
            rates: self.rates.clone(),
            samples: self.journal.samples.clone(),
        }
    }

    async fn update_volumes(
        &self,
        roster: &Roster,
        ids: &[VolumeId],
        change: impl Fn(&mut Volume),
    ) -> catalog::Result<()> {
        let mut volumes: Vec<(_, Versioned<Volume>)> = ids.iter().map(|id| (*id, roster.volumes[id].clone())).collect();
        volumes.iter_mut().for_each(|(_, volume)| change(&mut volume.value));
        self.store.catalog.update_volumes(&volumes).await.map(drop)
    }

    pub async fn take(
        &mut self,
        step: Step,
        platform: &mut impl Platform,
        observed: &Observed,
        roster: &Roster,
    ) -> anyhow::Result<Next> {
        if !matches!(step, Step::Migrate { .. } | Step::Release { .. } | Step::DeleteClaim { .. } | Step::Forget(_)) {
            self.land().await?;
        }
        if matches!(step, Step::Grow { .. } | Step::Probe | Step::Wait(_) | Step::Rest) {
            self.clock = None;
        } else {
            self.clock.get_or_insert_with(now_millis);
        }
        let (catalog, wanted) = (self.store.catalog.clone(), &observed.wanted);
        match step {
            Step::Configure { ceiling } => {
                let store = roster.settings.as_ref().map_or_else(Id::random, |settings| settings.store);
                catalog
                    .configure(
                        roster,
                        &Settings { store, copies: wanted.copies, ceiling, bandwidth_limit: wanted.bandwidth_limit },
                    )
                    .await?;
            }
            Step::Begin(current) => {
                self.journal.update(&self.store, |journal| journal.current = Some(current)).await?;
                (self.fit, self.gate, self.empty_from, self.timing, self.clock) =
                    (None, None, None, None, Some(now_millis()));
            }
            Step::Grow { pods } => {
                self.empty_from = None;
                platform.grow(pods).await?;
                return Ok(Next::Observe);
            }
            Step::SetState(volumes, state) => {
                self.empty_from = None;
                self.update_volumes(roster, &volumes, |volume| volume.state = state.clone()).await?;
            }
            Step::SetZone(volume, zone) => {
                self.update_volumes(roster, &[volume], |volume| volume.zone.clone_from(&zone)).await?
            }
            Step::Probe => {
                self.rates.probe(&self.store, roster).await?;
                return Ok(Next::Observe);
            }
            Step::CheckFit => {
                let start = Instant::now();
                let verdict = check_fit(&self.store, roster, &self.order(observed, wanted.pods)).await?;
                self.judge(verdict, start.elapsed());
            }
            Step::Migrate { pods } => {
                let order = self.order(observed, pods);
                if self.migration.as_ref().is_none_or(|migration| migration.order != order) {
                    self.land().await?;
                    self.migration = Some(Migration::start(self.store.clone(), order));
                }
                return Ok(Next::Sleep(AT_WORK));
            }
            Step::Release { pods } => return self.release(pods, platform, observed).await.map(|()| Next::Observe),
            Step::DeleteClaim { ordinal } => return platform.delete_claim(ordinal).await.map(|()| Next::Observe),
            Step::Forget(volume) => catalog.forget_volume(volume, &roster.volumes[&volume]).await?,
            Step::Conclude => self.conclude().await?,
            Step::Wait(_) => return Ok(Next::Sleep(AT_WORK)),
            Step::Rest => return Ok(Next::Sleep(self.fit.as_ref().map_or(AT_REST, |_| AT_REST / 6))),
        }
        Ok(Next::Decide)
    }

    async fn release(&mut self, pods: u32, platform: &mut impl Platform, observed: &Observed) -> anyhow::Result<()> {
        let slot = |ordinal| Slot {
            pod: observed.pods.get(&ordinal).map(|pod| pod.uid.clone()),
            claim: observed.claims.get(&ordinal).map(|claim| claim.uid.clone()),
        };
        match gate::release(&self.store, pods, slot).await {
            Ok(pass) => {
                self.gate = None;
                if !platform.shrink(pass).await? {
                    return Ok(());
                }
                let which = if pods + 1 == observed.size {
                    format!("pod {pods}")
                } else {
                    format!("pods {pods} to {}", observed.size - 1)
                };
                self.tell(
                    "PodsReleased",
                    false,
                    format!(
                        "{which} released: every block has {} verified copies on the other pods",
                        observed.wanted.copies
                    ),
                );
            }
            Err(Shut::Catalog(error)) => return Err(error.into()),
            Err(shut) => {
                let (why, pause) = (shut.to_string(), self.gate.as_ref().map_or(AT_WORK, |gate| gate.2));
                if self.gate.as_ref().is_none_or(|gate| gate.0 != why) {
                    self.tell("GateShut", true, why.clone());
                }
                // The next migration looks again for what is left to move.
                (self.gate, self.empty_from, self.timing) =
                    (Some((why, Instant::now() + pause, (pause * 2).min(AT_REST))), None, None);
            }
        }
        Ok(())
    }

    async fn conclude(&mut self) -> catalog::Result<()> {
        let current = self.journal.current.clone().unwrap_or_default();
        let actual = seconds((now_millis() - current.started.unwrap_or_else(now_millis)) as f64 / 1000.0);
        let report = current.report.map(|report| Report { actual_seconds: Some(Report::rounded(actual)), ..report });
        let sample = self.timing.take().zip(report.as_ref()).map(|((work, moving), report)| Sample {
            bottleneck: report.bottleneck,
            work,
            moving: moving.as_secs_f64(),
            fixed: actual.saturating_sub(moving).as_secs_f64() / f64::from(report.steps.max(1)),
            estimate: report.estimate_seconds,
            actual: actual.as_secs_f64(),
        });
        let close = |journal: &mut Journal| {
            (journal.current, journal.last) = (None, report.clone().or(journal.last.take()));
            journal.samples.extend(sample);
        };
        self.journal.update(&self.store, close).await?;
        (self.fit, self.empty_from) = (None, None);
        if let Some(report) = report {
            self.tell("RescaleFinished", false, status::finished(&report));
        }
        Ok(())
    }
}
