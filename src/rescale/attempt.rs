//! Carries out one plan of a migration, and keeps its progress up to date.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use super::error::{Result, plan_off_thread};
use super::execute::{DelaySuspects, Tally, execute};
use super::handle::StoreHandle;
use super::inventory::Inventory;
use super::progress::{Emptied, HowEmptied, Progress};
use super::report::report_of;
use super::request::MigrationRequest;
use crate::api::{DelayCause, RescaleReport};
use crate::model::{counted, seconds};
use crate::plan::{self, Choice, FollowUp, Strategy};

/// A plan that is on course to take so many times its estimate is looked into, so often.
const BEHIND: f64 = 1.25;
const EXAMINE_EVERY: Duration = Duration::from_secs(2);

pub struct Attempt<'a> {
    pub store: &'a StoreHandle,
    pub request: &'a MigrationRequest,
    pub progress: &'a watch::Sender<Progress>,
    /// False for a plan that is only urgent work ahead of the goal. Its estimate would be far too short for the whole.
    pub gives_estimate: bool,
}

impl Attempt<'_> {
    /// Returns the trouble, if there was any.
    pub async fn run(
        &self,
        inventory: &Inventory,
        choice: Choice,
        violation: Option<plan::Violation>,
    ) -> Result<Option<String>> {
        if let Some(violation) = violation {
            return Ok(Some(format!("the plan failed its check, so it is not run: {violation}. Please report this")));
        }
        let request = self.request.clone();
        let snapshot = inventory.snapshot.clone();
        let (follow_up, choice) = plan_off_thread(move || (request.follow_up(&snapshot, &choice.plan), choice)).await?;
        let Tally { failures, last_failure, .. } = self.carry_out(inventory, choice, follow_up).await?;
        let cause = last_failure.unwrap_or("their commit failed".into());
        Ok((failures > 0)
            .then(|| format!("{} could not be made, and will be tried again: {cause}", counted(failures, "copy"))))
    }

    /// Executes the first step of the chosen way.
    async fn carry_out(&self, inventory: &Inventory, choice: Choice, follow_up: FollowUp) -> Result<Tally> {
        let Inventory { snapshot, lens, .. } = inventory;
        let report = report_of(&choice, follow_up, snapshot, self.request);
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
            if self.gives_estimate {
                progress.planned.get_or_insert((report, chosen.work + follow_up.work));
            }
            progress.bytes_left = all_bytes;
            progress.time_left = estimate;
            progress.partial_bytes = 0;
        });
        let before = self.progress.borrow().clone();
        let start = Instant::now();
        let suspects = Mutex::new(None);
        let publish = |tally: &Tally| {
            let is_empty = |&&(ordinal, stage): &&(u32, u16)| {
                stage <= last_stage && is_done(tally, chosen.strategy, ordinal, stage)
            };
            let empty_from = leaving.iter().take_while(is_empty).last().map(|(ordinal, _)| *ordinal);
            let parks = chosen.strategy == Strategy::Park;
            let empty_from = empty_from.or((parks && tally.open_stage.is_none()).then_some(self.request.goal.pods));
            let how = match chosen.strategy.early().filter(|_| tally.open_stage.is_some()) {
                Some(copies) => HowEmptied::UpToCopies(copies),
                None if parks => HowEmptied::ForParking,
                None => HowEmptied::Wholly,
            };
            let emptied = empty_from.map(|first| Emptied { first, how });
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
                progress.moving = before.moving + start.elapsed();
                // A later plan may run for hours. If the trouble lasts, its end says so again.
                let has_recovered = tally.bytes_moved > 0 && progress.trouble.take().is_some();
                std::mem::replace(&mut progress.emptied, emptied) != emptied || has_recovered
            });
        };
        let reading = async {
            if chosen.strategy.early() == Some(1) {
                super::gate::proof::read_ahead(self.store, snapshot, lens).await;
            }
            std::future::pending().await
        };
        let tally = tokio::select! {
            biased;
            tally = execute(self.store, snapshot, lens, (plan, step_estimate), &publish) => tally?,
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

/// Whether a leaving pod, which the plan lets go after `stage`, has nothing left to wait for.
fn is_done(tally: &Tally, strategy: Strategy, ordinal: u32, stage: u16) -> bool {
    let Some(open) = tally.open_stage else { return true };
    // A stage also makes the copies that later pods have of the same blocks. Its own pod need not wait for those.
    let goes_singly = matches!(strategy, Strategy::RollingRelease | Strategy::Steps(_));
    let is_repairing = open == 0;
    stage < open || (goes_singly && !is_repairing && tally.highest_giver < Some(ordinal))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn in_a_rolling_release_a_pod_waits_only_for_its_own_copies_and_for_repairs() {
        let tally = |open, giver| Tally { open_stage: Some(open), highest_giver: Some(giver), ..Tally::default() };
        let pod_9_is_done = |tally, strategy| is_done(&tally, strategy, 9, 1);
        assert!(pod_9_is_done(tally(1, 8), Strategy::RollingRelease));
        assert!(!pod_9_is_done(tally(1, 9), Strategy::RollingRelease));
        assert!(!pod_9_is_done(tally(0, 8), Strategy::RollingRelease));
        assert!(!pod_9_is_done(tally(1, 8), Strategy::Park));
        assert!(pod_9_is_done(tally(2, 9), Strategy::EarlyRelease(1)));
    }
}
