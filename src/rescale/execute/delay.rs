//! What holds back a rescale that runs behind its estimate.

use crate::api::{DelayCause, Resource};
use crate::plan::SnapshotPod;
use crate::store::rpc::{Peers, Strain, Waits};

/// A processor that is this busy is taken to be the limit.
const SATURATED: f64 = 0.85;
/// Clients are named once they take this share of a link that is the limit.
const CLIENTS_SHARE: f64 = 0.2;

/// The pods to look at: the receiver that will end last, and the source with the most moves under way.
#[derive(Clone, Debug)]
pub struct DelaySuspects {
    pub receiver: SnapshotPod,
    pub source: SnapshotPod,
    pub is_catalog_behind: bool,
}

impl DelaySuspects {
    /// It takes a second.
    pub async fn examine(&self, peers: &Peers) -> Option<DelayCause> {
        match futures::join!(peers.strain(self.receiver.volume), peers.strain(self.source.volume)) {
            (Ok(receiver), source) => Some(self.verdict(&receiver, &source.unwrap_or_default())),
            (Err(fault), _) if fault.is_unknown_request() => None,
            (Err(_), _) => Some(DelayCause { resource: Resource::SilentPod, pod: self.receiver.ordinal }),
        }
    }

    fn verdict(&self, receiver: &Strain, source: &Strain) -> DelayCause {
        let Waits { source: for_source, link, device } = receiver.waits;
        let received = (receiver.for_clients + receiver.for_moves) as f64;
        let (resource, pod) = if self.is_catalog_behind {
            (Resource::Catalog, &self.receiver)
        } else if receiver.processor >= SATURATED {
            (Resource::Processor, &self.receiver)
        } else if source.processor >= SATURATED {
            (Resource::Processor, &self.source)
        } else if device > link.max(for_source) {
            (Resource::Device, &self.receiver)
        } else if for_source > link {
            (Resource::Sources, &self.receiver)
        } else if receiver.for_clients as f64 > CLIENTS_SHARE * received {
            (Resource::Clients, &self.receiver)
        } else {
            (Resource::Network, &self.receiver)
        };
        DelayCause { resource, pod: pod.ordinal }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::SyntheticStore;

    #[test]
    fn it_names_what_the_pulls_wait_for_unless_a_processor_or_the_catalog_is_the_cause_of_that() {
        let pods = SyntheticStore::new(4, 3).snapshot().pods;
        let suspects = DelaySuspects { receiver: pods[1].clone(), source: pods[3].clone(), is_catalog_behind: false };
        let waiting = |source, link, device| Strain {
            waits: Waits { source, link, device },
            processor: 0.3,
            for_moves: 100,
            for_clients: 5,
        };
        let on_link = waiting(1.0, 6.0, 1.0);
        let idle = Strain::default();
        let cases = [
            (on_link, idle, Resource::Network, 1),
            (Strain { for_clients: 60, ..on_link }, idle, Resource::Clients, 1),
            (waiting(6.0, 1.0, 1.0), idle, Resource::Sources, 1),
            (waiting(1.0, 1.0, 6.0), idle, Resource::Device, 1),
            (Strain { processor: 0.97, ..on_link }, idle, Resource::Processor, 1),
            (on_link, Strain { processor: 0.97, ..idle }, Resource::Processor, 3),
        ];
        for (receiver, source, resource, pod) in cases {
            assert_eq!(suspects.verdict(&receiver, &source), DelayCause { resource, pod });
        }
        let behind = DelaySuspects { is_catalog_behind: true, ..suspects };
        assert_eq!(behind.verdict(&idle, &idle).resource, Resource::Catalog);
    }
}
