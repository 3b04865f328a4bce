//! What a geared store adds to its status. Doc comments here are what `kubectl explain` shows.

use super::decide::DecisionInput;
use super::monitor::StoreStats;
use crate::api::{GearStatus, Phase, Status};

/// Adds what a geared store reports.
pub fn with_gear(mut status: Status, input: DecisionInput<'_>, stats: &StoreStats) -> Status {
    let roster = input.roster;
    let wanted = &input.platform.wanted;
    let Some((gear_target, layout)) = input.gear_target.zip(wanted.layout.as_ref()) else { return status };
    let parked = roster.members().filter(|(_, volume)| volume.is_parked()).count();
    let failed =
        roster.unparked().filter(|(id, _)| !roster.live.contains(id)).count() + usize::from(roster.needs_repair());
    // Until the blocks have been counted in this gear, only what the gate has proved is claimed.
    let proved = if parked > 0 { 1 } else { wanted.copies as usize };
    let is_current = |usage: &&crate::store::repair::Usage| {
        usage.parked() == parked && usage.pods.iter().filter(|pod| !pod.live && !pod.is_parked()).count() == failed
    };
    let usage = stats.usage.as_ref().map(|(usage, _)| &**usage).filter(is_current);
    let counted = usage.and_then(|usage| usage.online.iter().position(|&blocks| blocks > 0));
    let gear = GearStatus {
        min_size: layout.min(),
        full_size: layout.full(),
        parked_pods: parked as u32,
        online_copies: counted.unwrap_or(proved.saturating_sub(failed)) as u32,
        woken: gear_target.woken.map(|why| why.to_string()),
    };
    if status.phase == Phase::Ready && (parked > 0 || gear.woken.is_some()) {
        status.message = format!("{}; {}", status.message, gear.text());
    }
    // An autoscaler must not take pods that are awake for a while for its own wish.
    Status { replicas: status.replicas.min(gear_target.asked), gear: Some(gear), ..status }
}
