//! The pods' measured rates. A pod is probed each time its agent starts.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use futures::future::join_all;
use serde::{Deserialize, Serialize};

use super::execute::{BATCH, COMMITS_AT_ONCE};
use super::handle::StoreHandle;
use super::other_work::OtherWork;
use crate::host::{Id, VolumeId, processor};
use crate::model::{CommitCost, Costs, Rate, Rates};
use crate::store::catalog::{Catalog, Result, Roster};
use crate::store::fault::Fault;

const NOTE: &str = "rates";
/// A link is probed from this many peers at once, so that one slow peer does not show in it.
const PEERS: usize = 3;
/// A short probe is no more exact than this. Closer to the median, a pod counts as typical.
const NOISE: f64 = 1.2;
/// A link that reads slower than expected is probed so often at most.
const LINK_TRIES: usize = 4;
/// Two readings that are no further apart than this agree.
const AGREEMENT: f64 = 1.05;

/// The best of as many readings as it takes to reach the `expected` rate, or for two in a row to agree. A slow link
/// reads the same each time. A machine that is busy starting pods reads lower than its link, and differently each time.
async fn best_reading<F>(expected: Option<Rate>, mut read: impl FnMut() -> F) -> Result<Option<Rate>, Fault>
where
    F: Future<Output = Result<Option<Rate>, Fault>>,
{
    let Some(mut last) = read().await? else { return Ok(None) };
    let mut best = last;
    for _ in 1..LINK_TRIES {
        if expected.is_none_or(|expected| best * NOISE >= expected) {
            break;
        }
        let Some(rate) = read().await? else { return Ok(None) };
        best = if rate > best { rate } else { best };
        if rate < last * AGREEMENT && last < rate * AGREEMENT {
            break;
        }
        last = rate;
    }
    Ok(Some(best))
}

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
        let unprobed = self.unprobed(roster);
        let model_of = self.models(roster, &unprobed);
        let volumes: Vec<_> = unprobed.iter().copied().filter(|id| model_of[id] == *id).collect();
        self.measure(store, roster, &volumes).await;
        for (id, model) in model_of {
            self.probes.insert(id, Probe { session: roster.volumes[&id].session, ..self.probes[&model] });
        }
        if self.commit_cost.is_none() {
            let time = store.catalog.probe_commits(COMMITS_AT_ONCE, BATCH).await;
            let time = time.inspect_err(|error| tracing::warn!(%error, "could not probe the catalog")).ok();
            self.commit_cost =
                time.map(|time| CommitCost { seconds: time.as_secs_f64(), machine: processor::machine() });
        }
        let members: Vec<_> = roster.unparked().map(|(id, _)| id).collect();
        self.probes.retain(|id, _| members.contains(id) || roster.is_parked(*id));
        self.typical = Rates::typical(&self.probes.values().map(|probe| probe.rates).collect::<Vec<_>>());
        tracing::info!(pods = volumes.len(), typical = ?self.typical, "probed");
        for id in volumes {
            tracing::debug!(volume = %id, probe = ?self.probes.get(&id), commits = ?self.commit_cost, "probed");
        }
        store.catalog.keep_note(NOTE, self).await
    }

    /// For each of these volumes, the one whose probe stands for it. That is itself, except in `dev`, whose pods have
    /// one address on loopback and share all hardware.
    fn models(&self, roster: &Roster, unprobed: &[VolumeId]) -> BTreeMap<VolumeId, VolumeId> {
        let is_local = |id: &VolumeId| roster.volumes[id].address.ip() == Ipv4Addr::LOCALHOST;
        // A pod that was alone had no link to probe.
        let is_complete = |probe: &Probe| probe.rates.network.is_some() || probe.limit.is_some();
        let probed = roster.unparked().map(|(id, _)| id).filter(|id| !unprobed.contains(id));
        let probed = probed.filter(|id| self.probes.get(id).is_some_and(is_complete));
        let local = probed.chain(unprobed.iter().copied()).find(is_local);
        unprobed.iter().map(|&id| (id, local.filter(|_| is_local(&id)).unwrap_or(id))).collect()
    }

    async fn measure(&mut self, store: &StoreHandle, roster: &Roster, volumes: &[VolumeId]) {
        let peers = &store.peers;
        peers.membership.catch_up(roster).await;
        let limit = roster.settings.as_ref().and_then(|settings| settings.bandwidth_limit);
        let has_clients = OtherWork::of(&peers.reports().await).has_clients();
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
            let probes = round.iter().zip(senders.chunks(PEERS)).map(|(&id, senders)| {
                // Beside clients a low reading does not count, so there is no need to check it.
                best_reading(known[&id].filter(|_| !has_clients), move || peers.probe_network(id, senders.into()))
            });
            for (id, rate) in round.iter().zip(join_all(probes).await) {
                let rate = rate.inspect_err(|fault| tracing::warn!(volume = %id, %fault, "could not probe a link"));
                let rate = rate.ok().flatten().map(|measured| link_rate(measured, known[id], has_clients));
                self.probes.entry(*id).and_modify(|probe| probe.rates.network = rate);
            }
        }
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

    #[tokio::test]
    async fn a_link_that_reads_slow_is_probed_until_it_reads_as_expected_or_the_same_twice() {
        let best_and_tries = async |expected: f64, readings: &[f64]| {
            let mut left = readings.iter();
            let read = || std::future::ready(Ok(Rate::new(*left.next().unwrap())));
            let best = best_reading(Rate::new(expected), read).await.unwrap().unwrap();
            (best.get(), readings.len() - left.len())
        };
        assert_eq!(best_and_tries(100.0, &[90.0, 99.0]).await, (90.0, 1));
        assert_eq!(best_and_tries(100.0, &[20.0, 50.0, 95.0, 99.0]).await, (95.0, 3));
        assert_eq!(best_and_tries(100.0, &[25.0, 24.0, 99.0]).await, (25.0, 2));
        assert_eq!(best_and_tries(100.0, &[10.0, 60.0, 20.0, 40.0, 99.0]).await, (60.0, 4));
    }
}
