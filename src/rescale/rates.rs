//! The pods' measured rates. A pod is probed each time its agent starts.

use std::collections::BTreeMap;

use futures::future::join_all;
use serde::{Deserialize, Serialize};

use super::execute::{BATCH, COMMITS_AT_ONCE};
use super::handle::StoreHandle;
use crate::host::{Id, VolumeId, processor};
use crate::model::{CommitCost, Costs, Rate, Rates};
use crate::store::catalog::{Catalog, Result, Roster};

const NOTE: &str = "rates";
/// A link is probed from this many peers at once, so that one slow peer does not show in it.
const PEERS: usize = 3;
/// A short probe is no more exact than this. Closer to the median, a pod counts as typical.
const NOISE: f64 = 1.2;
/// Fewer bytes a second than this, in the whole store, are only the fading memory of earlier clients.
const NO_CLIENTS: f64 = 4096.0;

/// The rate to record for a link. `known` is its last one, or the typical one for a new pod.
///
/// A probe gives way to clients as moves do, and is too short to recover from that. So beside clients it may read ten
/// times too low, and shows only that the link is at least so fast.
fn link_rate(measured: Rate, known: Option<Rate>, has_clients: bool) -> Rate {
    known.filter(|&known| has_clients && known > measured).unwrap_or(measured)
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Probe {
    session: Id,
    /// The throttle at the time, which hides all speed above it.
    limit: Option<Rate>,
    rates: Rates,
    #[serde(default)]
    costs: Costs,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ProbedRates {
    probes: BTreeMap<VolumeId, Probe>,
    typical: Rates,
    #[serde(default)]
    commit_cost: Option<CommitCost>,
}

impl ProbedRates {
    pub async fn load(catalog: &Catalog) -> Result<Self> {
        Ok(catalog.note(NOTE).await?.unwrap_or_default())
    }

    pub fn typical(&self) -> Rates {
        self.typical
    }

    pub fn of(&self, volume: VolumeId) -> Rates {
        let own = self.probes.get(&volume).map(|probe| probe.rates).unwrap_or_default();
        let pick = |own: Option<Rate>, typical: Option<Rate>| {
            own.filter(|&own| typical.is_none_or(|typical| own * NOISE < typical || own > typical * NOISE)).or(typical)
        };
        let Rates { network, read, write } = self.typical;
        Rates { network: pick(own.network, network), read: pick(own.read, read), write: pick(own.write, write) }
    }

    /// A pod that is yet to come is taken to be like any other, and on a machine of its own unless all share one.
    pub fn costs_of(&self, volume: VolumeId) -> Costs {
        if let Some(probe) = self.probes.get(&volume) {
            return probe.costs;
        }
        let like = self.probes.values().next().map(|probe| probe.costs).unwrap_or_default();
        let is_shared = self.probes.values().all(|probe| probe.costs.machine == like.machine);
        Costs { machine: if is_shared { like.machine } else { volume.0 as u32 }, ..like }
    }

    pub fn commit_cost(&self) -> CommitCost {
        self.commit_cost.unwrap_or_default()
    }

    /// Whether the volume was probed at any time.
    pub fn knows(&self, volume: VolumeId) -> bool {
        self.probes.contains_key(&volume)
    }

    /// The members that were not probed since they started, or only under a tighter throttle.
    pub fn unprobed(&self, roster: &Roster) -> Vec<VolumeId> {
        let limit = roster.settings.as_ref().and_then(|settings| settings.bandwidth_limit);
        let was_hidden = |probe: &Probe| {
            probe.rates.network.is_none() && probe.limit.is_some_and(|then| limit.is_none_or(|now| now > then))
        };
        // In a geared store pods start all the time, on the same volumes, and are needed at once.
        let is_current = |id, session| {
            let is_same = |probe: &Probe| probe.session == session || roster.layout().is_some();
            self.probes.get(&id).is_some_and(|probe| is_same(probe) && !was_hidden(probe))
        };
        roster.unparked().filter(|(id, volume)| !is_current(*id, volume.session)).map(|(id, _)| id).collect()
    }

    /// A probe that fails leaves the pod with typical rates.
    pub async fn probe(&mut self, store: &StoreHandle, roster: &Roster) -> Result<()> {
        let volumes = self.unprobed(roster);
        let peers = &store.peers;
        peers.membership.catch_up(roster).await;
        let limit = roster.settings.as_ref().and_then(|settings| settings.bandwidth_limit);
        let for_clients: f64 = peers.reports().await.values().map(|report| report.client_rate).sum();
        let has_clients = for_clients > NO_CLIENTS;
        let known: BTreeMap<_, _> = volumes.iter().map(|&id| (id, self.of(id).network)).collect();
        let devices = join_all(volumes.iter().map(|&volume| peers.probe_device(volume))).await;
        let costs = join_all(volumes.iter().map(|&volume| peers.probe_costs(volume))).await;
        for ((id, device), costs) in volumes.iter().zip(devices).zip(costs) {
            let costs = costs
                .inspect_err(|fault| tracing::warn!(volume = %id, %fault, "could not probe a processor"))
                .unwrap_or_default();
            let device = device
                .inspect_err(|fault| tracing::warn!(volume = %id, %fault, "could not probe a device"))
                .unwrap_or_default();
            let rates = Rates { network: None, read: device.read, write: device.write };
            self.probes.insert(*id, Probe { session: roster.volumes[id].session, limit, rates, costs });
        }
        // Links are full duplex, so probes run side by side as long as they share no sender.
        let members: Vec<_> = roster.unparked().map(|(id, _)| id).collect();
        for round in volumes.chunks((members.len() / (PEERS + 1)).max(1)) {
            let senders: Vec<_> = members.iter().copied().filter(|id| !round.contains(id)).collect();
            let probes =
                round.iter().zip(senders.chunks(PEERS)).map(|(&id, senders)| peers.probe_network(id, senders.into()));
            for (id, rate) in round.iter().zip(join_all(probes).await) {
                let rate = rate.inspect_err(|fault| tracing::warn!(volume = %id, %fault, "could not probe a link"));
                let rate = rate.ok().flatten().map(|measured| link_rate(measured, known[id], has_clients));
                self.probes.entry(*id).and_modify(|probe| probe.rates.network = rate);
            }
        }
        if self.commit_cost.is_none() {
            let time = store.catalog.probe_commits(COMMITS_AT_ONCE, BATCH).await;
            let time = time.inspect_err(|error| tracing::warn!(%error, "could not probe the catalog")).ok();
            self.commit_cost =
                time.map(|time| CommitCost { seconds: time.as_secs_f64(), machine: processor::machine() });
        }
        self.probes.retain(|id, _| members.contains(id) || roster.is_parked(*id));
        self.typical = Rates::typical(&self.probes.values().map(|probe| probe.rates).collect::<Vec<_>>());
        tracing::info!(pods = volumes.len(), typical = ?self.typical, "probed");
        tracing::debug!(costs = ?volumes.first().map(|&id| self.costs_of(id)), commits = ?self.commit_cost);
        store.catalog.keep_note(NOTE, self).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_probe_beside_clients_may_raise_the_rate_of_a_link_but_not_lower_it() {
        let [slow, fast] = [1e6, 1e9].map(|rate| Rate::new(rate).unwrap());
        assert_eq!(link_rate(slow, Some(fast), true), fast);
        assert_eq!(link_rate(fast, Some(slow), true), fast);
        assert_eq!(link_rate(slow, Some(fast), false), slow);
        assert_eq!(link_rate(slow, None, true), slow);
    }
}
