//! The steps that ask the gate, and act on its verdict.

use tokio::time::Instant;

use super::state::{AT_REST, AT_WORK, LeaderState};
use crate::host::now_millis;
use crate::reconcile::decide::PodAction;
use crate::reconcile::platform::{Observed, Platform};
use crate::rescale::{self, RemovalBlocked, Slot};
use crate::store::catalog::{self, Roster};

impl LeaderState {
    pub(super) async fn park(
        &mut self,
        pods: u32,
        platform: &mut impl Platform,
        observed: &Observed,
    ) -> anyhow::Result<()> {
        let verdict = rescale::park(&self.store, pods, |ordinal| slot(observed, ordinal)).await;
        if let Some(pass) = self.handle_gate_result(verdict)?
            && platform.shrink(pass).await?
        {
            let which = those_from(pods, observed);
            let copies = observed.wanted.copies;
            self.emit_event(
                "PodsParked",
                false,
                format!("{which} parked: every block has {copies} verified copies, at least one of them online"),
            );
        }
        Ok(())
    }

    pub(super) async fn release(
        &mut self,
        pods: u32,
        platform: &mut impl Platform,
        observed: &Observed,
        roster: &Roster,
    ) -> anyhow::Result<()> {
        // The spec may have changed since the plan was made, so both must allow it.
        let keep = self.kept.zip(observed.wanted.options.keep).map(|(planned, allowed)| planned.max(allowed));
        let verdict = match keep {
            Some(keep) => rescale::release_early(&self.store, pods, keep, |ordinal| slot(observed, ordinal)).await,
            None => rescale::release(&self.store, pods, |ordinal| slot(observed, ordinal)).await,
        };
        if let (Ok(_), Some(keep)) = (&verdict, keep) {
            let text = format!(
                "pods from {pods} up go with {keep} of {} copies of each block verified on the others; the rest are being made",
                observed.wanted.copies
            );
            self.emit_event("RedundancyReduced", true, text);
        }
        if let Some(pass) = self.handle_gate_result(verdict)?
            && platform.shrink(pass).await?
        {
            let is_early = keep.is_some() || roster.short.is_some();
            let grounds = if is_early { " early".into() } else { format!(": {}", proof(observed)) };
            self.emit_event("PodsReleased", false, format!("{} released{grounds}", those_from(pods, observed)));
            self.note_release().await?;
        }
        Ok(())
    }

    /// Books the time of a release that was planned to be early.
    async fn note_release(&mut self) -> catalog::Result<()> {
        let mut current = self.journal.current.clone().unwrap_or_default();
        let Some(early) = current.report.as_mut().and_then(|report| report.early_release.as_mut()) else {
            return Ok(());
        };
        early.actual_seconds = current.started.map(|started| (now_millis() - started) as f64 / 1000.0);
        self.journal.update(&self.store, |journal| journal.current = Some(current)).await
    }

    pub(super) async fn vacate(
        &mut self,
        PodAction { ordinal, cause, .. }: PodAction,
        observed: &Observed,
    ) -> anyhow::Result<()> {
        let verdict = rescale::vacate(&self.store, ordinal, |ordinal| slot(observed, ordinal)).await;
        if self.handle_gate_result(verdict)?.is_some() {
            self.empty_from = None;
            self.emit_event(
                "PodReplaced",
                false,
                format!("pod {ordinal} is replaced, since {cause}: {}", proof(observed)),
            );
        }
        Ok(())
    }

    /// `None` if the gate is shut.
    fn handle_gate_result<T>(&mut self, verdict: Result<T, RemovalBlocked>) -> catalog::Result<Option<T>> {
        let why = match verdict {
            Ok(pass) => {
                self.gate = None;
                return Ok(Some(pass));
            }
            Err(RemovalBlocked::Catalog(error)) => return Err(error),
            Err(shut) => shut.to_string(),
        };
        let pause = self.gate.as_ref().map_or(AT_WORK, |gate| gate.2);
        if self.gate.as_ref().is_none_or(|gate| gate.0 != why) {
            self.emit_event("GateShut", true, why.clone());
        }
        // The next migration looks again for what is left to move.
        self.gate = Some((why, Instant::now() + pause, (pause * 2).min(AT_REST)));
        self.empty_from = None;
        self.timing = None;
        Ok(None)
    }
}

fn those_from(first: u32, observed: &Observed) -> String {
    match observed.size - 1 {
        last if last == first => format!("pod {first}"),
        last => format!("pods {first} to {last}"),
    }
}

fn slot(observed: &Observed, ordinal: u32) -> Slot {
    Slot {
        pod: observed.pods.get(&ordinal).map(|pod| pod.uid.clone()),
        claim: observed.claims.get(&ordinal).map(|claim| claim.uid.clone()),
    }
}

fn proof(observed: &Observed) -> String {
    format!("every block has {} verified copies on the other pods", observed.wanted.copies)
}
