//! What clients and neighbours take of the pods' links and processors, and what that leaves for moves.

use std::collections::BTreeMap;

use crate::host::VolumeId;
use crate::model::{Busy, Costs, Rate, Rates};
use crate::store::rpc::AgentReport;

/// The share of a link that moves get even when clients would take all of it.
const LEAST_SHARE: f64 = 0.2;
/// What moves lose of a link for each byte that clients take, since they also hold back while clients wait.
const GIVING_WAY: f64 = 1.4;
/// Fewer bytes a second than this, in the whole store, are only the fading memory of earlier clients.
const NO_CLIENTS: f64 = 4096.0;

/// The default is an idle store.
#[derive(Clone, Copy, Debug, Default)]
pub struct OtherWork {
    /// The bytes a second that all pods together have lately received for clients.
    received: f64,
    /// Of the typical pod, since clients spread over the pods anew when their number changes.
    busy: Busy,
}

impl OtherWork {
    pub fn of(reports: &BTreeMap<VolumeId, AgentReport>) -> Self {
        let busy: Vec<_> = reports.values().filter_map(|report| report.busy).collect();
        Self { received: reports.values().map(|report| report.client_rate).sum(), busy: Busy::quantile(&busy, 0.5) }
    }

    pub fn has_clients(self) -> bool {
        self.received > NO_CLIENTS
    }

    /// What is left of a pod's rates and cores, if it is one of `pods`.
    pub fn leave(self, rates: Rates, costs: Costs, pods: u32, throttle: Option<Rate>) -> (Rates, Costs) {
        let taken = GIVING_WAY * self.received / f64::from(pods.max(1));
        let network = rates.network.map(|rate| rate * (1.0 - taken / rate.get()).max(LEAST_SHARE));
        let rates = Rates { network, ..rates }.throttled(throttle);
        let mut costs = self.busy.leave(costs);
        // Under a throttle the link has time to spare, so a piece that waited for a core delays no other.
        if rates.network != network {
            costs.chance_of_waiting = 0.0;
        }
        (rates, costs)
    }
}
