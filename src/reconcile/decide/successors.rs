//! Keeps a healthy volume until a pod runs that can take its place. Pure.
//!
//! A successor gets its pod's name, so it cannot be started first. A spare pod is started in its stead. If no node can run
//! that one, as when all are cordoned or the new template fits none, nothing is given up.
//!
//! The spare also saves moves. The first pod of a roll is emptied into it, and each later one into the successor of the
//! one before, so that no copy but the spare's moves twice.

use super::action::{Cause, PodAction};
use super::input::DecisionInput;
use crate::reconcile::drains::Drain;

/// Whether the action gives up a volume that could as well stay. Whoever deletes a pod or claim has given it up already.
fn is_by_choice(action: &PodAction, input: DecisionInput<'_>) -> bool {
    let is_deleted = input.platform.pods.get(&action.ordinal).is_some_and(|pod| pod.terminating)
        || input.platform.claims.get(&action.ordinal).is_some_and(|claim| claim.terminating);
    action.is_routine() && !action.keeps_volume && !is_deleted
}

/// Whether the successor may fail to get a node or a volume. If it asks only for what its predecessor had, it will not.
fn is_in_doubt(action: &PodAction, input: DecisionInput<'_>) -> bool {
    let needs_other_place =
        input.platform.pods.get(&action.ordinal).is_some_and(|pod| pod.needs_other_place || pod.is_misplaced);
    is_by_choice(action, input) && (action.cause != Cause::NewTemplate || needs_other_place)
}

/// With a deadline, the nodes that are leaving end whatever the store does, so there is no time to wait for a spare.
fn is_hurried(action: &PodAction, input: DecisionInput<'_>) -> bool {
    action.cause == Cause::NodeDrained && input.platform.wanted.options.deadline.is_some()
}

/// How many more pods on nodes that stay it takes to hold all copies.
fn staying_pods_lacking(input: DecisionInput<'_>, pods: u32) -> u32 {
    let staying = (0..pods).filter(|&ordinal| input.platform.drain(ordinal) != Some(Drain::Move)).count();
    input.platform.wanted.copies.saturating_sub(staying as u32)
}

/// The fewest spares with which none is lacking. One whose own node is drained does not count.
fn spares_for_all_copies(input: DecisionInput<'_>, pods: u32) -> u32 {
    (0..).take_while(|spares| staying_pods_lacking(input, pods + spares) > 0).count() as u32
}

/// The first ordinal of a spare. A geared store wants every pod that has a volume, a spare that has joined included.
pub fn first_spare(input: DecisionInput<'_>) -> u32 {
    let pods = input.platform.wanted.pods;
    input.without_spares.filter(|_| input.gear_target.is_some()).map_or(pods, |before| before.min(pods))
}

/// The lowest ordinal from there up whose pod, if it has one, need not be replaced itself.
fn sound_spare(actions: &[PodAction], input: DecisionInput<'_>) -> u32 {
    let in_doubt = actions.iter().filter(|action| is_in_doubt(action, input));
    in_doubt.fold(first_spare(input), |spare, action| spare + u32::from(action.ordinal == spare))
}

/// The pods to run beyond the wanted ones. `actions` are by ordinal.
pub fn spares(actions: &[PodAction], input: DecisionInput<'_>) -> u32 {
    let pods = input.platform.wanted.pods;
    let first = first_spare(input);
    // A shrink comes first, and its pods are no spares.
    if input.platform.size > pods && input.without_spares != Some(first) {
        return 0;
    }
    let lacks_spare = input.roll.is_some_and(|roll| roll.lacks_spare);
    let for_action = |action: &PodAction| match action {
        _ if is_hurried(action, input) => spares_for_all_copies(input, pods),
        _ if is_in_doubt(action, input) => (sound_spare(actions, input) + 1).saturating_sub(pods),
        _ => u32::from(!lacks_spare && input.gear_target.is_none()),
    };
    // While the others need it, a spare that must itself be replaced needs a successor like any pod.
    let is_rolling = input.restarted.is_some() || actions.iter().any(|action| action.ordinal < first);
    let counts = |action: &&PodAction| {
        if action.ordinal < first { is_by_choice(action, input) } else { is_rolling && is_in_doubt(action, input) }
    };
    // The need of one action depends only on its kind, and a large store has a thousand of them.
    let mut kinds: Vec<_> = actions.iter().filter(counts).collect();
    kinds.sort_by_key(|action| (is_hurried(action, input), is_in_doubt(action, input)));
    kinds.dedup_by_key(|action| (is_hurried(action, input), is_in_doubt(action, input)));
    kinds.into_iter().map(for_action).max().unwrap_or(0)
}

/// Whether the action may go ahead, given that all the store's pods serve.
pub fn has_successor(action: &PodAction, actions: &[PodAction], input: DecisionInput<'_>) -> bool {
    let size = input.platform.size;
    match action {
        _ if !is_in_doubt(action, input) => true,
        _ if is_hurried(action, input) => staying_pods_lacking(input, size) == 0,
        _ => sound_spare(actions, input) < size,
    }
}

/// The pod that a roll has left empty: the last successor, or at first the spare.
pub fn empty_pod(input: DecisionInput<'_>) -> Option<u32> {
    let wanted = &input.platform.wanted;
    // A single pod is emptied sooner into all the others.
    let roll = input.roll.filter(|roll| wanted.passes_data_on() && roll.pods_to_empty() > 1)?;
    roll.last_replaced.or((input.platform.size > wanted.pods).then(|| input.platform.size - 1))
}
