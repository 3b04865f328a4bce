//! How many pods a geared store runs. Pure.
//!
//! Only changes of gear are made with pods parked. For anything else all are woken, and it is done as in any store.

use super::budget::{DisruptionBudget, is_in_place};
use super::input::{DecisionInput, GearTarget, WakeReason, members_of};
use crate::plan::Layout;
use crate::store::catalog::{VolumeRecord, VolumeState};

fn needs_all(layout: &Layout, input: DecisionInput<'_>) -> Option<WakeReason> {
    let roster = input.roster;
    let size = input.platform.size;
    let members = members_of(roster);
    // Its successor may never start, and holds nothing that anyone waits for.
    let is_settled = |volume: &VolumeRecord| {
        matches!(volume.state, VolumeState::Retired { in_place: true, .. })
            && volume.ordinal >= input.platform.wanted.pods
            && !is_in_place(input, volume)
    };
    let has_left = roster.volumes.values().any(|volume| {
        !volume.is_member() && volume.ordinal < size && !members.contains_key(&volume.ordinal) && !is_settled(volume)
    });
    let is_vacating = roster.settings.as_ref().is_some_and(|settings| settings.vacating.is_some());
    if roster.needs_repair() || input.recopy {
        Some(WakeReason::Repair)
    } else if members.range(layout.full()..).next().is_some() {
        Some(WakeReason::Resize)
    } else {
        let has_actions = DisruptionBudget::new(&input.platform.wanted, input, &members).has_actions();
        (has_left || is_vacating || has_actions || input.restarted.is_some()).then_some(WakeReason::Maintenance)
    }
}

/// `called` is what `ParkedVolumes` asks for. `None` for a store with the default layout.
pub fn choose(input: DecisionInput<'_>, called: Option<(u32, WakeReason)>) -> Option<GearTarget> {
    let layout = input.platform.wanted.layout.as_ref()?;
    let asked = input.platform.wanted.pods;
    let holding = input.roster.volumes.values();
    let all = needs_all(layout, input);
    let holding = holding.filter(|volume| volume.is_member() || volume.state == VolumeState::Lost);
    // No pod is started that has nothing to give.
    let top = holding.map(|volume| volume.ordinal + 1).max().unwrap_or(0).min(layout.full());
    let more =
        all.map(|why| (top, why)).or(called).map(|(pods, why)| (pods.min(top), why)).filter(|more| more.0 > asked);
    Some(GearTarget {
        asked,
        pods: more.map_or(asked, |more| more.0),
        woken: more.map(|more| more.1),
        parks: all.is_none(),
    })
}
