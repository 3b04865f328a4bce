//! What a geared store adds to its status. Doc comments here are what `kubectl explain` shows.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::decide::Seen;
use super::lookout::Vitals;
use super::{Phase, Status};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct GearStatus {
    /// The fewest pods that the layout runs on.
    pub min_size: u32,
    /// The most.
    pub full_size: u32,
    /// The volumes that keep their data without a pod.
    pub parked_pods: u32,
    /// Every block has at least this many copies on running pods. The rest are on parked volumes.
    pub online_copies: u32,
    /// Why more pods run than are asked for, if they do.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub woken: Option<String>,
}

impl GearStatus {
    pub fn text(&self) -> String {
        let copies = if self.online_copies == 1 { "1 copy".into() } else { format!("{} copies", self.online_copies) };
        let woken = self.woken.as_ref().map(|why| format!("; more pods run {why}")).unwrap_or_default();
        format!("{} pods are parked, and every block has at least {copies} online{woken}", self.parked_pods)
    }
}

impl Status {
    pub(super) fn geared(mut self, seen: Seen<'_>, vitals: &Vitals) -> Self {
        let (roster, wanted) = (seen.roster, &seen.platform.wanted);
        let Some((gearing, layout)) = seen.gearing.zip(wanted.layout.as_ref()) else { return self };
        let parked = roster.members().filter(|(_, volume)| volume.parked).count();
        let failed =
            roster.unparked().filter(|(id, _)| !roster.live.contains(id)).count() + usize::from(roster.needs_repair());
        // Until the blocks have been counted in this gear, only what the gate has proved is claimed.
        let proved = if parked > 0 { 1 } else { wanted.copies as usize };
        let is_current = |census: &&crate::agent::Census| {
            census.parked() == parked
                && census.pods.iter().filter(|pod| !pod.live && !pod.is_parked()).count() == failed
        };
        let census = vitals.census.as_ref().map(|(census, _)| &**census).filter(is_current);
        let counted = census.and_then(|census| census.online.iter().position(|&blocks| blocks > 0));
        let gear = GearStatus {
            min_size: layout.min(),
            full_size: layout.full(),
            parked_pods: parked as u32,
            online_copies: counted.unwrap_or(proved.saturating_sub(failed)) as u32,
            woken: gearing.woken.map(|why| why.to_string()),
        };
        if self.phase == Phase::Ready && (parked > 0 || gear.woken.is_some()) {
            self.message = format!("{}; {}", self.message, gear.text());
        }
        // An autoscaler must not take pods that are awake for a while for its own wish.
        Self { replicas: self.replicas.min(gearing.asked), gear: Some(gear), ..self }
    }
}
