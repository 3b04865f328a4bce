//! What follows from a decision's input, worked out once for all the rules.

use super::action::PodAction;
use super::budget::{DisruptionBudget, may_start};
use super::input::{DecisionInput, FitCheck, Members, members_of};
use super::successors::{first_spare, has_successor};
use crate::api::DesiredState;
use crate::host::VolumeId;
use crate::model::Medium;
use crate::rescale::Goal;
use crate::store::catalog::{NEWEST_FORMAT, Roster, Settings, VolumeRecord, VolumeState};

/// What the store as a whole is going through.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// It is at rest, or is starting for the first time.
    None,
    Repair,
    /// Pods are replaced or restarted one at a time, with any spare pods that this takes.
    Replace,
    Shrink,
    Grow,
}

pub struct Situation<'a> {
    pub input: DecisionInput<'a>,
    pub members: Members<'a>,
    pub budget: DisruptionBudget,
    /// The wanted pods and the spare ones. A spare comes and goes as in any other rescale.
    pub wanted: u32,
    /// The size to work towards now. It is above `wanted` while a shrink is held.
    pub target: u32,
    pub copies: u32,
    /// The replication factor has changed, and some blocks still have the old one.
    pub recopy: bool,
    /// The data does not fit on the wanted pods.
    pub is_refused: bool,
    /// No pod may be fenced for a shrink now.
    pub is_held: bool,
    /// The pod that is next to be replaced or restarted.
    pub next_action: Option<PodAction>,
    /// The same, if the budget allows it now.
    pub action: Option<PodAction>,
    /// What the catalog's settings should be.
    pub settings: Settings,
}

impl<'a> Situation<'a> {
    pub fn new(input: DecisionInput<'a>) -> Self {
        let DecisionInput { roster, platform, .. } = input;
        let spec = &platform.wanted;
        let members = members_of(roster);
        let budget = DisruptionBudget::new(spec, input, &members);
        let wanted = spec.pods + budget.spares(spec, input);

        // Writes would stop if they needed more pods than there are yet.
        let writable = members.values().filter(|(id, _)| roster.live.contains(id)).count() as u32;
        let had = roster.settings.as_ref().map_or(spec.copies, |settings| settings.copies);
        let copies = if spec.copies > had.max(writable) { had } else { spec.copies };
        let recopy = input.recopy || copies != had;

        let is_refused = wanted < platform.size && matches!(input.fit, FitCheck::Refused { .. });
        let is_held = is_refused || recopy || is_starved(spec, input, &members, wanted);
        // A retirement is final, so a release that has begun is finished whatever is wanted now.
        let released = half_released(input, &members).map(|old| old.volume.ordinal);
        let target = released.fold(if is_held { platform.size.max(wanted) } else { wanted }, u32::min);

        let next_action = budget.next(input, target);
        let action = next_action.filter(|action| !recopy || (action.is_down && action.keeps_volume)).filter(|action| {
            may_start(action, input, &members, target) && has_successor(action, &budget.actions, input)
        });
        let being_deleted = retired(roster)
            .find(|old| old.in_place && old.has_pod(input) && !members.contains_key(&old.volume.ordinal))
            .map(|old| old.volume.ordinal);
        let being_emptied = action.filter(|action| !action.keeps_volume).map(|action| action.ordinal);
        let settings = Settings {
            store: roster.settings.as_ref().map(|settings| settings.store).unwrap_or_default(),
            copies,
            ceiling: target,
            vacating: being_emptied.or(being_deleted),
            bandwidth_limit: spec.options.throttle,
            scrub_seconds: Some(spec.scrub_interval.as_secs().max(1)),
            backup_seconds: Some(spec.backup_interval.as_secs().max(1)),
            backup_to: spec.backup_to.clone(),
            layout: spec.layout.clone(),
            in_memory: spec.medium == Medium::Memory,
            holes: true,
            format: Some(NEWEST_FORMAT),
            block_size: spec.block_size.map(|size| size.0),
            restore_window_seconds: spec.restore_window.map(|window| window.as_secs().max(1)),
        };
        Self {
            input,
            members,
            budget,
            wanted,
            target,
            copies,
            recopy,
            is_refused,
            is_held,
            next_action,
            action,
            settings,
        }
    }

    pub fn operation(&self) -> Operation {
        let DecisionInput { roster, platform, recopy, restarted, uneven, .. } = self.input;
        let is_replacing = self.next_action.is_some() || restarted.is_some() || uneven;
        match self.input.rescale {
            _ if roster.needs_repair() || recopy => Operation::Repair,
            // The shrink only takes a spare back.
            Some(_) if self.input.roll.is_some() && self.input.without_spares == Some(platform.wanted.pods) => {
                Operation::Replace
            }
            Some(rescale) if rescale.to < platform.size => Operation::Shrink,
            Some(rescale) if is_replacing && rescale.from.max(rescale.to) > platform.wanted.pods => Operation::Replace,
            Some(_) => Operation::Grow,
            None if is_replacing => Operation::Replace,
            None if platform.size > platform.wanted.pods => Operation::Shrink,
            None => Operation::None,
        }
    }

    pub fn size(&self) -> u32 {
        self.input.platform.size
    }

    /// Whether some blocks lack copies.
    pub fn is_urgent(&self) -> bool {
        self.input.roster.needs_repair() || self.recopy
    }

    /// Whether the pods from `target` up are parked. Otherwise they are emptied.
    pub fn parks(&self) -> bool {
        self.input.gear_target.is_some_and(|gear| gear.parks) && !self.is_urgent()
    }

    /// A pod that is to be parked need not be there, unless its volume has yet to pass the gate.
    pub fn may_be_absent(&self, ordinal: u32) -> bool {
        self.parks()
            && ordinal >= self.target
            && self.members.get(&ordinal).is_none_or(|(_, volume)| volume.is_parked())
    }

    /// What a migration would now be asked for, apart from a change of gear or a balance.
    pub fn goal(&self) -> Goal {
        let after_rescale = !self.is_refused && self.input.rescale.is_some_and(|rescale| rescale.even_out);
        let is_uneven = self.input.uneven || after_rescale;
        Goal {
            pods: self.target,
            vacate: self.settings.vacating.filter(|ordinal| self.members.contains_key(ordinal)),
            even_out: is_uneven && self.budget.missing == 0 && !self.is_urgent(),
            recopy: self.recopy,
            ..Goal::default()
        }
    }
}

/// The pods that stay, work, and are to be replaced or restarted.
pub fn pending_actions(input: DecisionInput<'_>) -> Vec<PodAction> {
    let mut actions = DisruptionBudget::new(&input.platform.wanted, input, &members_of(input.roster)).actions;
    actions.retain(|action| action.is_routine() && action.ordinal < first_spare(input));
    actions
}

/// Whether a shrink must lift its fences for now, because too few staying pods can take writes.
fn is_starved(spec: &DesiredState, input: DecisionInput<'_>, members: &Members, pods: u32) -> bool {
    let (live, silent): (Vec<_>, Vec<_>) =
        members.range(..pods).partition(|(_, (id, _))| input.roster.live.contains(id));
    !silent.is_empty() && live.len() < spec.copies as usize
}

/// A volume that has passed the gate, and whose record is still there.
pub struct Retired<'a> {
    pub id: VolumeId,
    pub volume: &'a VolumeRecord,
    pub claim: Option<&'a String>,
    pub in_place: bool,
}

impl Retired<'_> {
    pub fn has_pod(&self, input: DecisionInput<'_>) -> bool {
        input.platform.pods.get(&self.volume.ordinal).is_some_and(|pod| pod.uid == self.volume.pod)
    }
}

pub fn retired(roster: &Roster) -> impl Iterator<Item = Retired<'_>> {
    roster.volumes.iter().filter_map(|(&id, volume)| match &volume.state {
        VolumeState::Retired { claim, in_place } => {
            Some(Retired { id, volume, claim: claim.as_ref(), in_place: *in_place })
        }
        _ => None,
    })
}

/// The volumes that a shrink has retired, but whose ordinals the store still has.
pub fn half_released<'a>(input: DecisionInput<'a>, members: &Members) -> impl Iterator<Item = Retired<'a>> {
    retired(input.roster).filter(move |old| {
        !old.in_place && old.volume.ordinal < input.platform.size && !members.contains_key(&old.volume.ordinal)
    })
}
