//! How many pods a geared store runs. Pure.
//!
//! Only changes of gear are made with pods parked. For anything else all are woken, and it is done as in any store.

use std::fmt;

use super::decide::{Members, Seen};
use super::upkeep::{Upkeep, is_in_place};
use crate::catalog::{Volume, VolumeState};
use crate::plan::Layout;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Woken {
    Cover(u32),
    ClaimGone(u32),
    Scrub(u32),
    Mend(u32),
    Repair,
    Upkeep,
    Resize,
}

impl fmt::Display for Woken {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cover(pod) => write!(out, "to cover for pod {pod}"),
            Self::ClaimGone(pod) => write!(out, "because the claim of parked pod {pod} is gone"),
            Self::Scrub(pod) => write!(out, "to scrub the volume of pod {pod}"),
            Self::Mend(pod) => write!(out, "to replace bad copies on pod {pod}"),
            Self::Repair => out.write_str("to restore missing copies"),
            Self::Upkeep => out.write_str("while a pod is replaced or restarted"),
            Self::Resize => out.write_str("to empty the volumes above layout.fullSize"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Gearing {
    /// What the spec asks for, within the layout's sizes.
    pub asked: u32,
    pub pods: u32,
    /// Why `pods` is more than that.
    pub woken: Option<Woken>,
    /// Whether pods that are not needed are parked. If not, they are emptied.
    pub parks: bool,
}

fn needs_all(layout: &Layout, seen: Seen<'_>) -> Option<Woken> {
    let (roster, size) = (seen.roster, seen.platform.size);
    let members: Members = roster.members().map(|(id, volume)| (volume.ordinal, (id, &volume.value))).collect();
    // Its successor may never start, and holds nothing that anyone waits for.
    let is_settled = |volume: &Volume| {
        matches!(volume.state, VolumeState::Retired { in_place: true, .. })
            && volume.ordinal >= seen.platform.wanted.pods
            && !is_in_place(seen, volume)
    };
    let has_left = roster.volumes.values().any(|volume| {
        !volume.is_member() && volume.ordinal < size && !members.contains_key(&volume.ordinal) && !is_settled(volume)
    });
    let is_vacating = roster.settings.as_ref().is_some_and(|settings| settings.vacating.is_some());
    if roster.needs_repair() || seen.recopy {
        Some(Woken::Repair)
    } else if members.range(layout.full()..).next().is_some() {
        Some(Woken::Resize)
    } else {
        let has_chores = Upkeep::new(&seen.platform.wanted, seen, &members).has_chores();
        (has_left || is_vacating || has_chores || seen.restarted.is_some()).then_some(Woken::Upkeep)
    }
}

/// `called` is what the waker asks for. `None` for a store with the default layout.
pub fn choose(seen: Seen<'_>, called: Option<(u32, Woken)>) -> Option<Gearing> {
    let (layout, asked) = (seen.platform.wanted.layout.as_ref()?, seen.platform.wanted.pods);
    let (holding, all) = (seen.roster.volumes.values(), needs_all(layout, seen));
    let holding = holding.filter(|volume| volume.is_member() || volume.state == VolumeState::Lost);
    // No pod is started that has nothing to give.
    let top = holding.map(|volume| volume.ordinal + 1).max().unwrap_or(0).min(layout.full());
    let more =
        all.map(|why| (top, why)).or(called).map(|(pods, why)| (pods.min(top), why)).filter(|more| more.0 > asked);
    Some(Gearing {
        asked,
        pods: more.map_or(asked, |more| more.0),
        woken: more.map(|more| more.1),
        parks: all.is_none(),
    })
}

/// Why the store does not run as many pods as `spec.replicas` says.
pub fn limit(layout: &Layout, replicas: u32) -> Option<String> {
    let (least, most, pods) = (layout.min(), layout.full(), layout.nearest(replicas));
    (pods != replicas).then(|| {
        format!("{replicas} pods are asked for, but the store runs {pods}: spec.layout has from {least} to {most}")
    })
}
