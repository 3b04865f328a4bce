//! The next step towards the wanted store. Pure: wanted and seen in, one step out.
//!
//! Every step is safe to repeat and is chosen afresh from what is seen, so an operator that dies
//! between two steps is simply followed by one that decides the next.

use std::collections::BTreeMap;
use std::fmt;

use super::{Observed, Wanted};
use crate::catalog::{Roster, Volume, VolumeState};
use crate::plan::{DoesNotFit, VolumeId};
use crate::rescale::Current;

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Fit {
    #[default]
    Unknown,
    Fits,
    /// `is_stale` once objects may have been deleted since.
    Refused {
        why: DoesNotFit,
        is_stale: bool,
    },
}

#[derive(Clone, Copy)]
pub struct Seen<'a> {
    pub platform: &'a Observed,
    pub roster: &'a Roster,
    pub rescale: Option<&'a Current>,
    /// Whether the data fits on the wanted pods.
    pub fit: &'a Fit,
    pub all_probed: bool,
    pub is_migrating: bool,
    /// The migration believes the pods from here up to be empty.
    pub empty_from: Option<u32>,
    /// Why the gate was shut a moment ago, if it was.
    pub gate_shut: Option<&'a str>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    /// Writes the catalog's settings with this ceiling.
    Configure {
        ceiling: u32,
    },
    /// Notes a new goal, which replaces any other at once.
    Begin(Current),
    Grow {
        pods: u32,
    },
    SetState(Vec<VolumeId>, VolumeState),
    SetZone(VolumeId, String),
    Probe,
    CheckFit,
    /// Moves blocks, or goes on doing so, until only the first `pods` are needed.
    Migrate {
        pods: u32,
    },
    /// Asks the gate, and shrinks if it opens.
    Release {
        pods: u32,
    },
    DeleteClaim {
        ordinal: u32,
    },
    Forget(VolumeId),
    Conclude,
    Wait(Reason),
    Rest,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Reason {
    NotJoined { ordinal: u32, problem: Option<String> },
    Silent { ordinal: u32, problem: Option<String> },
    OldPodOrClaim { ordinal: u32 },
    Gate(String),
}

impl fmt::Display for Reason {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let because =
            |problem: &Option<String>| problem.as_ref().map(|problem| format!(": {problem}")).unwrap_or_default();
        match self {
            Self::NotJoined { ordinal, problem } => {
                write!(out, "waiting for pod {ordinal} to join{}", because(problem))
            }
            Self::Silent { ordinal, problem } => {
                write!(out, "pod {ordinal} is silent, and no pod goes until it is back{}", because(problem))
            }
            Self::OldPodOrClaim { ordinal } => write!(
                out,
                "waiting for the released pod {ordinal} and its claim to go, before that ordinal is used again"
            ),
            Self::Gate(why) => write!(out, "no pod may go yet: {why}"),
        }
    }
}

type Members<'a> = BTreeMap<u32, (VolumeId, &'a Volume)>;

pub fn decide(wanted: &Wanted, seen: Seen<'_>) -> Step {
    let (size, roster) = (seen.platform.size, seen.roster);
    let members: Members = roster.members().map(|(id, volume)| (volume.ordinal, (id, &volume.value))).collect();
    let is_refused = wanted.pods < size && matches!(seen.fit, Fit::Refused { .. });
    // A retirement is final, so a release that has begun is finished whatever is wanted now.
    let half_released = retired(roster)
        .map(|(_, volume, _)| volume.ordinal)
        .filter(|ordinal| *ordinal < size && !members.contains_key(ordinal));
    let target = half_released.fold(if is_refused { size } else { wanted.pods }, u32::min);

    let settings =
        roster.settings.as_ref().map(|settings| (settings.ceiling, settings.copies, settings.bandwidth_limit));
    if settings != Some((target, wanted.copies, wanted.bandwidth_limit)) {
        return Step::Configure { ceiling: target };
    }
    let about_pods = begin(wanted, seen)
        .or_else(|| clear_away(seen, &members))
        .or_else(|| set_state(&members, VolumeState::Draining, VolumeState::Active, |ordinal| ordinal < target))
        .or_else(|| grow(seen, &members, target))
        .or_else(|| release(seen, &members, target))
        .or_else(|| await_pods(seen, &members, target))
        .or_else(|| set_zone(seen, &members));
    if let Some(step) = about_pods {
        return step;
    }
    if !seen.all_probed {
        return Step::Probe;
    }
    if wanted.pods < size
        && matches!(seen.fit, Fit::Unknown | Fit::Refused { is_stale: true, .. })
        && !(is_refused && seen.is_migrating)
    {
        return Step::CheckFit;
    }
    if let Some(fence) = set_state(&members, VolumeState::Active, VolumeState::Draining, |ordinal| ordinal >= target) {
        return fence;
    }
    if target < size || roster.needs_repair() || (!is_refused && seen.rescale.is_some_and(|rescale| rescale.even_out)) {
        Step::Migrate { pods: target }
    } else if seen.rescale.is_some() && !is_refused {
        Step::Conclude
    } else {
        Step::Rest
    }
}

fn retired(roster: &Roster) -> impl Iterator<Item = (VolumeId, &Volume, Option<&String>)> {
    roster.volumes.iter().filter_map(|(id, volume)| match &volume.state {
        VolumeState::Retired { claim } => Some((*id, &volume.value, claim.as_ref())),
        _ => None,
    })
}

fn begin(wanted: &Wanted, seen: Seen<'_>) -> Option<Step> {
    let (size, to) = (seen.platform.size, wanted.pods);
    let goal = seen.rescale.map_or(size, |rescale| rescale.to);
    let old = seen.rescale.cloned().unwrap_or_default();
    // A drain or a grow that is called off leaves pods part empty.
    let has_moved = old.has_moved || old.report.is_some();
    let even_out = to > size || old.even_out || (has_moved && to > old.to);
    (size > 0 && goal != to).then(|| Step::Begin(Current { from: size, to, even_out, has_moved, ..Current::default() }))
}

/// Deletes the claims of released pods, and forgets their volumes once pod and claim are gone.
fn clear_away(seen: Seen<'_>, members: &Members) -> Option<Step> {
    let Observed { size, pods, claims, .. } = seen.platform;
    let of_retired = retired(seen.roster).find_map(|(id, Volume { ordinal, pod, .. }, released)| {
        let has_pod = pods.get(ordinal).is_some_and(|now| now.uid == *pod);
        match claims.get(ordinal).filter(|claim| Some(&claim.uid) == released) {
            Some(claim) => (ordinal >= size && !claim.terminating && !members.contains_key(ordinal))
                .then_some(Step::DeleteClaim { ordinal: *ordinal }),
            None => (!has_pod && (ordinal >= size || members.contains_key(ordinal))).then_some(Step::Forget(id)),
        }
    });
    // A claim that never had a volume holds nothing. Any other that we have no proof for is kept.
    let never_bound = || claims.range(size..).find(|(_, claim)| !claim.bound && !claim.terminating && *size > 0);
    of_retired.or_else(|| never_bound().map(|(&ordinal, _)| Step::DeleteClaim { ordinal }))
}

fn set_state(members: &Members, from: VolumeState, to: VolumeState, applies: impl Fn(u32) -> bool) -> Option<Step> {
    let volumes: Vec<_> = members
        .values()
        .filter(|(_, volume)| volume.state == from && applies(volume.ordinal))
        .map(|(id, _)| *id)
        .collect();
    (!volumes.is_empty()).then_some(Step::SetState(volumes, to))
}

/// Members get their pods back even above the target, as after someone shrank the StatefulSet by hand.
fn grow(seen: Seen<'_>, members: &Members, target: u32) -> Option<Step> {
    let Observed { size, claims, .. } = seen.platform;
    let pods = members.keys().next_back().map_or(0, |last| last + 1).max(target);
    let is_in_use = |&ordinal: &u32| {
        claims.get(&ordinal).is_some_and(|claim| claim.terminating)
            || (!members.contains_key(&ordinal) && retired(seen.roster).any(|(_, volume, _)| volume.ordinal == ordinal))
    };
    (pods > *size).then(|| {
        (*size..pods)
            .find(is_in_use)
            .map_or(Step::Grow { pods }, |ordinal| Step::Wait(Reason::OldPodOrClaim { ordinal }))
    })
}

/// For an ordinal with no member: its volume has retired, or its agent cannot have run.
fn holds_nothing(seen: Seen<'_>, ordinal: u32) -> bool {
    retired(seen.roster).any(|(_, volume, _)| volume.ordinal == ordinal)
        || seen.platform.pods.get(&ordinal).is_none_or(|pod| !pod.scheduled)
}

/// The highest pods that look free to go. Whether they are is for the gate to say.
fn release(seen: Seen<'_>, members: &Members, target: u32) -> Option<Step> {
    let looks_free = |ordinal: &u32| match members.get(ordinal) {
        Some((_, volume)) => {
            volume.state == VolumeState::Draining && seen.empty_from.is_some_and(|first| *ordinal >= first)
        }
        None => holds_nothing(seen, *ordinal),
    };
    // The gate would stay shut, and waiting at it would keep the repair from running.
    let pods =
        (target..seen.platform.size).rev().take_while(looks_free).last().filter(|_| !seen.roster.needs_repair())?;
    match seen.gate_shut {
        None => Some(Step::Release { pods }),
        Some(_) if seen.is_migrating => None,
        Some(why) => Some(Step::Wait(Reason::Gate(why.into()))),
    }
}

/// A pod that says nothing may hold anything.
fn await_pods(seen: Seen<'_>, members: &Members, target: u32) -> Option<Step> {
    (0..seen.platform.size).find_map(|ordinal| {
        let pod = seen.platform.pods.get(&ordinal);
        let problem = pod.and_then(|pod| pod.problem.clone());
        let reason = match members.get(&ordinal) {
            Some((id, volume))
                if seen.roster.live.contains(id)
                    && pod.is_some_and(|pod| pod.uid == volume.pod && !pod.terminating) =>
            {
                return None;
            }
            Some(_) => Reason::Silent { ordinal, problem },
            None if ordinal >= target && holds_nothing(seen, ordinal) => return None,
            None => Reason::NotJoined { ordinal, problem },
        };
        Some(Step::Wait(reason))
    })
}

fn set_zone(seen: Seen<'_>, members: &Members) -> Option<Step> {
    members.iter().find_map(|(ordinal, (id, volume))| {
        let zone = seen.platform.pods.get(ordinal)?.zone.as_ref().filter(|zone| **zone != volume.zone)?;
        Some(Step::SetZone(*id, zone.clone()))
    })
}
