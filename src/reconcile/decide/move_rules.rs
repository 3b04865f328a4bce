//! The rules that prepare, run and conclude a migration.

use super::input::{DecisionInput, FitCheck};
use super::situation::Situation;
use super::step::Step;
use crate::rescale::{Gear, Goal};

/// A repair does not wait for a silent pod, which may never return. The migration makes the copies that it can
/// without that pod, and its goal stays the same however often the pod comes and goes.
pub fn repair_around_silent_pods(now: &Situation<'_>) -> Option<Step> {
    let roster = now.input.roster;
    let has_silent = roster.silent().any(|(_, volume)| !volume.is_parked());
    let has_live = roster.members().any(|(id, _)| roster.live.contains(&id));
    // A catalog that was rolled back does not know what the volumes hold.
    let may_repair = roster.needs_repair() && roster.ahead.is_empty() && !now.recopy;
    (has_silent && has_live && may_repair).then(|| drain_or_repair(now))?
}

pub fn probe(now: &Situation<'_>) -> Option<Step> {
    (!now.input.all_probed).then_some(Step::Probe)
}

/// A shrink that does not fit is refused before any pod is fenced.
pub fn check_fit(now: &Situation<'_>) -> Option<Step> {
    let is_due = match now.input.fit {
        // The plan for parking is its own check, and is worth making only once.
        FitCheck::Unknown => !now.is_held && !now.parks(),
        FitCheck::Refused { is_stale, .. } => *is_stale && !now.input.is_migrating && !now.recopy,
        FitCheck::Fits => false,
    };
    (now.wanted < now.size() && is_due).then_some(Step::CheckFit { pods: now.wanted })
}

/// Empties or parks the pods that go, and restores missing copies.
pub fn drain_or_repair(now: &Situation<'_>) -> Option<Step> {
    let goal = now.goal();
    let is_urgent = now.is_urgent() || now.input.gate_awaits_failing_disk();
    if now.target >= now.size() && !is_urgent && goal.vacate.is_none() {
        return None;
    }
    // Evening out would undo a layout.
    let even_out = goal.even_out && now.input.gear_target.is_none();
    let gear = now.parks().then_some(Gear::Park);
    Some(Step::Migrate(Goal { gear, even_out, ..goal }, now.action.filter(|_| goal.vacate.is_some())))
}

/// In a geared store this brings blocks home. Pods that are awake only for a while get none.
pub fn even_out(now: &Situation<'_>) -> Option<Step> {
    let goal = now.goal();
    let bring_home = if now.input.uneven { Gear::Settle } else { Gear::Reintegrate };
    let gear = now.input.gear_target.map(|gear| bring_home(gear.asked));
    goal.even_out.then_some(Step::Migrate(Goal { gear, ..goal }, None))
}

pub fn conclude_rescale(now: &Situation<'_>) -> Option<Step> {
    (now.input.rescale.is_some() && !now.is_held).then_some(Step::Conclude)
}

/// A geared store at rest now and then brings home the blocks that were written elsewhere.
pub fn tidy(now: &Situation<'_>) -> Option<Step> {
    let gear = Some(Gear::Tidy(now.input.gear_target?.asked));
    (now.input.tidy && now.input.rescale.is_none()).then(|| Step::Migrate(Goal { gear, ..now.goal() }, None))
}

pub fn balance(now: &Situation<'_>) -> Option<Step> {
    let DecisionInput { balance, rescale, gear_target, .. } = now.input;
    let is_due = balance.is_some() && rescale.is_none() && gear_target.is_none();
    is_due.then(|| Step::Migrate(Goal { balance, ..now.goal() }, None))
}
