//! The rules that pick the next step.

use super::budget::{Cause, DisruptionBudget, PodAction, departed, is_in_place, is_unrecorded, may_start};
use super::input::{DecisionInput, FitCheck, GearTarget, Members, Overdue};
use super::step::{Reason, Step};
use crate::api::DesiredState;
use crate::host::VolumeId;
use crate::reconcile::platform::{Observed, ObservedPod};
use crate::rescale::{Gear, Goal};
use crate::store::catalog::{Roster, Settings, VolumeRecord, VolumeState};

pub fn decide(spec: &DesiredState, input: DecisionInput<'_>) -> Step {
    let size = input.platform.size;
    let roster = input.roster;
    if spec.paused {
        return Step::Wait(Reason::Paused);
    }
    let members: Members = roster.members().map(|(id, volume)| (volume.ordinal, (id, &volume.value))).collect();
    let budget = DisruptionBudget::new(spec, input, &members);
    // A spare pod comes and goes as in any other rescale.
    let wanted = spec.pods + budget.spares(spec, input);
    let is_refused = wanted < size && matches!(input.fit, FitCheck::Refused { .. });
    // Writes would stop if they needed more pods than there are yet.
    let writable = members.values().filter(|(id, _)| roster.live.contains(id)).count() as u32;
    let had = roster.settings.as_ref().map_or(spec.copies, |settings| settings.copies);
    let copies = if spec.copies > had.max(writable) { had } else { spec.copies };
    let recopy = input.recopy || copies != had;
    let is_held = is_refused || recopy || is_starved(spec, input, &members, wanted);
    // A retirement is final, so a release that has begun is finished whatever is wanted now.
    let half_released = retired(roster)
        .filter(|old| !old.in_place)
        .map(|old| old.volume.ordinal)
        .filter(|ordinal| *ordinal < size && !members.contains_key(ordinal));
    let target = half_released.fold(if is_held { size.max(wanted) } else { wanted }, u32::min);

    let pending = budget.next(input, target);
    let action = pending.filter(|action| {
        (!recopy || (action.is_down && action.keeps_volume)) && may_start(action, input, &members, target)
    });
    let has_pod = |old: &Retired| old.in_place && old.has_pod(input) && !members.contains_key(&old.volume.ordinal);
    let vacating = retired(roster).find(has_pod).map(|old| old.volume.ordinal);
    let vacating = action.filter(|action| !action.keeps_volume).map(|action| action.ordinal).or(vacating);
    let settings = Settings {
        store: roster.settings.as_ref().map(|settings| settings.store).unwrap_or_default(),
        copies,
        ceiling: target,
        vacating,
        bandwidth_limit: spec.options.throttle,
        scrub_seconds: Some(spec.scrub_interval.as_secs().max(1)),
        backup_seconds: Some(spec.backup_interval.as_secs().max(1)),
        layout: spec.layout.clone(),
    };
    if roster.settings.as_deref() != Some(&settings) {
        return Step::Configure(settings);
    }
    let is_urgent = roster.needs_repair() || recopy;
    let gear_target = input.gear_target.filter(|gear_target| gear_target.parks && !is_urgent);
    // A pod that is yet to be parked need not be there, unless its volume is yet to be proved.
    let is_spared = |ordinal| {
        gear_target.is_some() && ordinal >= target && members.get(&ordinal).is_none_or(|(_, volume)| volume.parked)
    };
    // Parking rests on the fence, which is lifted only once the volume's agent is back.
    let may_write = |id, volume: &VolumeRecord| {
        !settings.fences(volume.ordinal) && (!volume.parked || (roster.live.contains(&id) && volume.ordinal < size))
    };
    let about_pods = begin(wanted, input)
        .or_else(|| write_off(input, &members))
        .or_else(|| set_state(&members, VolumeState::Draining, VolumeState::Active, may_write))
        .or_else(|| unpark(input, &members).filter(|_| gear_target.is_none()))
        .or_else(|| clear_away(input, &members))
        .or_else(|| grow(input, &members, target).filter(|step| !(is_urgent && matches!(step, Step::Wait(_)))))
        .or_else(|| match gear_target {
            // The model has found parking the faster way, or has yet to say.
            Some(_) if input.parkable || input.empty_from.is_none() => park(input, &members, target, copies),
            _ => release(input, &members, target, copies),
        })
        .or_else(|| remove(input, &members, action?))
        .or_else(|| {
            await_pods(input, &members, target, is_spared, |ordinal| {
                is_urgent || departed(input, ordinal).next().is_some()
            })
        })
        .or_else(|| describe(input, &members));
    if let Some(step) = about_pods {
        return step;
    }
    if !input.all_probed {
        return Step::Probe;
    }
    if wanted < size
        && (is_refused || !is_held)
        && matches!(input.fit, FitCheck::Unknown | FitCheck::Refused { is_stale: true, .. })
        // The plan for parking is its own check, and is worth making only once.
        && (is_refused || gear_target.is_none())
        && !(is_refused && input.is_migrating)
        && !recopy
    {
        return Step::CheckFit { pods: wanted };
    }
    if let Some(fence) =
        set_state(&members, VolumeState::Active, VolumeState::Draining, |_, volume| settings.fences(volume.ordinal))
    {
        return fence;
    }
    let is_uneven = input.uneven || (!is_refused && input.rescale.is_some_and(|rescale| rescale.even_out));
    let vacate = vacating.filter(|ordinal| members.contains_key(ordinal));
    let even_out = is_uneven && budget.missing == 0 && !is_urgent;
    let goal = Goal { pods: target, vacate, even_out, recopy, ..Goal::default() };
    if target < size || is_urgent || vacate.is_some() {
        // Evening out would undo the layout.
        let gear = gear_target.map(|_| Gear::Park);
        let even_out = even_out && input.gear_target.is_none();
        Step::Migrate(Goal { gear, even_out, ..goal }, action.filter(|_| vacate.is_some()))
    } else if let Some(wait) = await_pods(input, &members, target, is_spared, |_| false) {
        wait
    } else if let Some(action) = pending {
        Step::Wait(Reason::Budget(action))
    } else if input.restarted.is_some() {
        Step::Restarted
    } else if goal.even_out {
        // Pods that are awake only for a while get nothing.
        let bring_home = if input.uneven { Gear::Settle } else { Gear::Reintegrate };
        Step::Migrate(Goal { gear: input.gear_target.map(|gear_target| bring_home(gear_target.asked)), ..goal }, None)
    } else if input.rescale.is_some() && !is_held {
        Step::Conclude
    } else if let Some(GearTarget { asked, .. }) = input.gear_target {
        let tidy = Step::Migrate(Goal { gear: Some(Gear::Tidy(asked)), ..goal }, None);
        if input.tidy && input.rescale.is_none() { tidy } else { Step::Rest }
    } else if input.balance.is_some() && input.rescale.is_none() {
        Step::Migrate(Goal { balance: input.balance, ..goal }, None)
    } else {
        Step::Rest
    }
}

/// Whether a shrink must lift its fences for now, because too few staying pods can take writes.
fn is_starved(spec: &DesiredState, input: DecisionInput<'_>, members: &Members, pods: u32) -> bool {
    let (live, silent): (Vec<_>, Vec<_>) =
        members.range(..pods).partition(|(_, (id, _))| input.roster.live.contains(id));
    !silent.is_empty() && live.len() < spec.copies as usize
}

struct Retired<'a> {
    id: VolumeId,
    volume: &'a VolumeRecord,
    claim: Option<&'a String>,
    in_place: bool,
}

impl Retired<'_> {
    fn has_pod(&self, input: DecisionInput<'_>) -> bool {
        input.platform.pods.get(&self.volume.ordinal).is_some_and(|pod| pod.uid == self.volume.pod)
    }
}

fn retired(roster: &Roster) -> impl Iterator<Item = Retired<'_>> {
    roster.volumes.iter().filter_map(|(&id, volume)| match &volume.state {
        VolumeState::Retired { claim, in_place } => {
            Some(Retired { id, volume, claim: claim.as_ref(), in_place: *in_place })
        }
        _ => None,
    })
}

fn begin(to: u32, input: DecisionInput<'_>) -> Option<Step> {
    let size = input.platform.size;
    let goal = input.rescale.map_or(size, |rescale| rescale.to);
    (size > 0 && goal != to).then(|| Step::Begin(input.rescale.cloned().unwrap_or_default().replaced_by(size, to)))
}

/// Gives up the members that have been silent for too long, as long as any other is there to copy from.
fn write_off(input: DecisionInput<'_>, members: &Members) -> Option<Step> {
    let has_live = members.values().any(|(id, _)| input.roster.live.contains(id));
    // A catalog that was rolled back does not know what the volumes hold.
    if !has_live || !input.roster.ahead.is_empty() {
        return None;
    }
    let Overdue { silent, stranded } = input.overdue;
    let mut pods = input.platform.pods.range(..input.platform.size);
    let never_joined = pods.find(|(ordinal, pod)| stranded.contains(&pod.uid) && is_unrecorded(input, **ordinal));
    let lost = (!silent.is_empty()).then(|| Step::SetState(silent.clone(), VolumeState::Lost));
    lost.or(never_joined.map(|(&ordinal, _)| give_up(input, ordinal)))
}

fn give_up(input: DecisionInput<'_>, ordinal: u32) -> Step {
    let pod = input.platform.pods.get(&ordinal).map(|pod| pod.uid.clone()).unwrap_or_default();
    Step::GiveUp(VolumeRecord::stand_in(
        ordinal,
        pod,
        input.platform.claims.get(&ordinal).map(|claim| claim.uid.clone()),
    ))
}

/// Deletes the claims and pods that have passed the gate, and forgets their volumes once both are gone.
fn clear_away(input: DecisionInput<'_>, members: &Members) -> Option<Step> {
    let Observed { size, pods, claims, .. } = input.platform;
    let of_retired = retired(input.roster).find_map(|old| {
        let ordinal = old.volume.ordinal;
        let has_successor = members.contains_key(&old.volume.ordinal);
        // A claim that was made just as its pod was called off has no record of its own.
        let is_late = old.volume.is_stand_in() && old.claim.is_none() && !old.in_place;
        let claim = claims.get(&ordinal).filter(|claim| is_late || Some(&claim.uid) == old.claim);
        // A later pod that was made for this claim would keep it from going, or wait for it in vain.
        let pod = pods.get(&ordinal).filter(|_| old.has_pod(input) || claim.is_some_and(|claim| claim.terminating));
        let may_go = (old.in_place || ordinal >= *size) && !has_successor;
        // A StatefulSet removes the pods past its size, but none from a node that is down.
        let needs_push = |pod: &ObservedPod| if pod.terminating { pod.node.is_down } else { ordinal < *size };
        if claim.is_some_and(|claim| may_go && !claim.terminating) {
            Some(Step::DeleteClaim { ordinal })
        } else if may_go && pod.is_some_and(needs_push) {
            Some(Step::DeletePod { ordinal })
        } else {
            // A successor in the same pod or on the same claim has made them its own.
            (has_successor || (claim.is_none() && pod.is_none() && ordinal >= *size)).then_some(Step::Forget(old.id))
        }
    });
    let is_superseded =
        |volume: &VolumeRecord| volume.state == VolumeState::Absent && members.contains_key(&volume.ordinal);
    let superseded =
        || input.roster.volumes.iter().find(|(_, volume)| is_superseded(volume)).map(|(id, _)| Step::Forget(*id));
    // A claim that never had a volume holds nothing. Any other that we have no proof for is kept.
    let never_bound = || claims.range(size..).find(|(_, claim)| !claim.bound && !claim.terminating && *size > 0);
    of_retired.or_else(superseded).or_else(|| never_bound().map(|(&ordinal, _)| Step::DeleteClaim { ordinal }))
}

fn set_state(
    members: &Members,
    from: VolumeState,
    to: VolumeState,
    applies: impl Fn(VolumeId, &VolumeRecord) -> bool,
) -> Option<Step> {
    let volumes: Vec<_> = members
        .values()
        .filter(|(id, volume)| volume.state == from && applies(*id, volume))
        .map(|(id, _)| *id)
        .collect();
    (!volumes.is_empty()).then_some(Step::SetState(volumes, to))
}

/// A pod that has passed the gate for parking may be needed again before it has stopped.
fn unpark(input: DecisionInput<'_>, members: &Members) -> Option<Step> {
    let is_running = |id, volume: &VolumeRecord| {
        volume.parked && volume.ordinal < input.platform.size && input.roster.live.contains(&id)
    };
    set_state(members, VolumeState::Draining, VolumeState::Draining, is_running)
}

/// Members get their pods back even above the target, as after someone shrank the StatefulSet by hand.
fn grow(input: DecisionInput<'_>, members: &Members, target: u32) -> Option<Step> {
    let Observed { size, claims, .. } = input.platform;
    let may_sleep =
        |volume: &VolumeRecord| volume.parked && input.gear_target.is_some_and(|gear_target| gear_target.parks);
    let pods =
        members.values().rfind(|(_, volume)| !may_sleep(volume)).map_or(0, |(_, last)| last.ordinal + 1).max(target);
    let is_in_use = |&ordinal: &u32| {
        claims.get(&ordinal).is_some_and(|claim| claim.terminating)
            || (!members.contains_key(&ordinal) && retired(input.roster).any(|old| old.volume.ordinal == ordinal))
    };
    (pods > *size).then(|| match (*size..pods).find(is_in_use) {
        // Clients may be waiting for the parked pods below it.
        Some(ordinal) if members.range(*size..ordinal).any(|(_, (_, volume))| volume.parked) => {
            Step::Grow { pods: ordinal }
        }
        Some(ordinal) => Step::Wait(Reason::OldPodOrClaim { ordinal }),
        None => Step::Grow { pods },
    })
}

/// For an ordinal with no member: its volume has left the store, or its agent cannot have run.
fn holds_nothing(input: DecisionInput<'_>, ordinal: u32) -> bool {
    let pod = input.platform.pods.get(&ordinal);
    retired(input.roster).any(|old| old.volume.ordinal == ordinal && !old.in_place)
        || departed(input, ordinal).any(|volume| volume.state == VolumeState::Absent && is_in_place(input, volume))
        || pod.is_none_or(|pod| !pod.scheduled)
}

/// Asks the gate for `step`, unless it was shut a moment ago.
fn at_gate(input: DecisionInput<'_>, step: Step) -> Option<Step> {
    match input.gate_shut {
        None => Some(step),
        Some(_) if input.is_migrating => None,
        Some(why) => Some(Step::Wait(Reason::Gate(why.into()))),
    }
}

/// Restarts the action's pod, or asks the gate for it once it looks empty.
fn remove(input: DecisionInput<'_>, members: &Members, action: PodAction) -> Option<Step> {
    let looks_empty = |(_, volume): &(_, &VolumeRecord)| {
        volume.state == VolumeState::Draining && input.empty_from == Some(action.ordinal)
    };
    // A pod that never joined could still do so as it stops, unless a retired record names it.
    let is_unknown = |pod: &ObservedPod| input.roster.volumes.values().all(|known| known.pod != pod.uid);
    if action.keeps_volume {
        Some(Step::Restart(action))
    } else if action.is_down
        && action.cause == Cause::NewTemplate
        && input.platform.pods.get(&action.ordinal).is_some_and(is_unknown)
    {
        Some(give_up(input, action.ordinal))
    } else {
        members.get(&action.ordinal).is_none_or(looks_empty).then(|| at_gate(input, Step::Vacate(action)))?
    }
}

/// The highest pods that look free to go. Whether they are is for the gate to say.
fn release(input: DecisionInput<'_>, members: &Members, target: u32, copies: u32) -> Option<Step> {
    let looks_free = |ordinal: &u32| match members.get(ordinal) {
        Some((_, volume)) => {
            volume.state == VolumeState::Draining && input.empty_from.is_some_and(|first| *ordinal >= first)
        }
        None => holds_nothing(input, *ordinal),
    };
    // During a repair the gate would stay shut for any others, and waiting at it would keep the repair from running.
    let may_ask = |&ordinal: &u32| !input.roster.needs_repair() || input.roster.has_retired(ordinal..=u32::MAX);
    let pods = (target..input.platform.size).rev().take_while(looks_free).filter(may_ask).last()?;
    let unrecorded = (pods..input.platform.size).find(|&ordinal| is_unrecorded(input, ordinal));
    await_ready(input, members, pods, copies)
        .or_else(|| unrecorded.map(|ordinal| give_up(input, ordinal)))
        .or_else(|| at_gate(input, Step::Release { pods }))
}

fn park(input: DecisionInput<'_>, members: &Members, pods: u32, copies: u32) -> Option<Step> {
    let is_fenced = members.range(pods..).all(|(_, (_, volume))| volume.state == VolumeState::Draining);
    let is_next = pods < input.platform.size && is_fenced && input.empty_from == Some(pods);
    is_next.then(|| await_ready(input, members, pods, copies).or_else(|| at_gate(input, Step::Park { pods })))?
}

/// A pod that has just joined gets no clients until its readiness probe has passed.
fn await_ready(input: DecisionInput<'_>, members: &Members, staying: u32, copies: u32) -> Option<Step> {
    let (ready, unready): (Vec<_>, Vec<_>) = input.platform.pods.range(..staying).partition(|(_, pod)| pod.ready);
    let is_live = |ordinal: &u32| members.get(ordinal).is_some_and(|(id, _)| input.roster.live.contains(id));
    let ordinal = unready.into_iter().map(|(ordinal, _)| *ordinal).find(is_live)?;
    (ready.len() < copies as usize && !input.roster.needs_repair()).then_some(Step::Wait(Reason::NotReady { ordinal }))
}

/// A pod that says nothing may hold anything. One that has not joined is waited for unless it is `excused`.
fn await_pods(
    input: DecisionInput<'_>,
    members: &Members,
    target: u32,
    is_spared: impl Fn(u32) -> bool,
    excused: impl Fn(u32) -> bool,
) -> Option<Step> {
    (0..input.platform.size).filter(|&ordinal| !is_spared(ordinal)).find_map(|ordinal| {
        let pod = input.platform.pods.get(&ordinal);
        let problem = pod.and_then(|pod| pod.problem.clone());
        let reason = match members.get(&ordinal) {
            Some((id, _)) if input.roster.live.contains(id) && input.roster.needs_repair() => return None,
            Some((id, volume))
                if input.roster.live.contains(id)
                    && pod.is_some_and(|pod| pod.uid == volume.pod && !pod.is_stopping()) =>
            {
                return None;
            }
            Some((_, volume)) if volume.parked => Reason::NotJoined { ordinal, problem },
            Some(_) => Reason::Silent { ordinal, problem },
            None if excused(ordinal) || (ordinal >= target && holds_nothing(input, ordinal)) => return None,
            None => Reason::NotJoined { ordinal, problem },
        };
        Some(Step::Wait(reason))
    })
}

/// Notes what only the platform knows about a volume.
fn describe(input: DecisionInput<'_>, members: &Members) -> Option<Step> {
    let changed = members.iter().filter_map(|(ordinal, (id, volume))| {
        let pod = input.platform.pods.get(ordinal).filter(|pod| pod.uid == volume.pod && !volume.parked)?;
        let claim = input.platform.claims.get(ordinal).map(|claim| &claim.uid).or(volume.claim.as_ref());
        let zone = pod.node.zone.as_ref().unwrap_or(&volume.zone);
        let described = VolumeRecord { zone: zone.clone(), claim: claim.cloned(), ..(*volume).clone() };
        (described != **volume).then_some((*id, described))
    });
    Some(changed.collect::<Vec<_>>()).filter(|volumes| !volumes.is_empty()).map(Step::Describe)
}
