//! What holds back a rescale that runs behind its estimate.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::agent::Peers;
use crate::agent::wire::{Strain, Waits};
use crate::plan::Pod;

/// A processor that is this busy is taken to be the limit.
const SATURATED: f64 = 0.85;
/// Clients are named once they take this share of a link that is the limit.
const CLIENTS_SHARE: f64 = 0.2;

/// What a rescale waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Resource {
    Network,
    Clients,
    Sources,
    Device,
    Processor,
    Catalog,
    SilentPod,
}

/// What holds a rescale back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Hindrance {
    /// Network: the pod's link. Clients: their share of that link. Sources: the devices or bandwidth limit of the pods
    /// that it reads from. Device: its own. Processor: its CPU limit, or its node's cores. Catalog: the commits.
    /// SilentPod: it does not answer.
    pub resource: Resource,
    /// The ordinal of the pod at which it was found.
    pub pod: u32,
}

impl fmt::Display for Hindrance {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let pod = self.pod;
        match self.resource {
            Resource::Network => write!(out, "the network to pod {pod}"),
            Resource::Clients => write!(out, "clients, who share the link of pod {pod}"),
            Resource::Sources => write!(out, "how fast the pods that send to pod {pod} read"),
            Resource::Device => write!(out, "how fast the device of pod {pod} writes"),
            Resource::Processor => write!(out, "the processor of pod {pod}; see its CPU limit and its node's load"),
            Resource::Catalog => out.write_str("how fast the catalog commits"),
            Resource::SilentPod => write!(out, "pod {pod}, which does not answer"),
        }
    }
}

/// The pods to look at: the receiver that will end last, and the source with the most moves under way.
#[derive(Clone, Debug)]
pub struct Suspects {
    pub receiver: Pod,
    pub source: Pod,
    pub is_catalog_behind: bool,
}

impl Suspects {
    /// It takes a second.
    pub async fn examine(&self, peers: &Peers) -> Option<Hindrance> {
        match futures::join!(peers.strain(self.receiver.volume), peers.strain(self.source.volume)) {
            (Ok(receiver), source) => Some(self.verdict(&receiver, &source.unwrap_or_default())),
            (Err(fault), _) if fault.is_unknown_request() => None,
            (Err(_), _) => Some(Hindrance { resource: Resource::SilentPod, pod: self.receiver.ordinal }),
        }
    }

    fn verdict(&self, receiver: &Strain, source: &Strain) -> Hindrance {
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
        Hindrance { resource, pod: pod.ordinal }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::synthetic::Store;

    #[test]
    fn it_names_what_the_pulls_wait_for_unless_a_processor_or_the_catalog_is_the_cause_of_that() {
        let pods = Store::new(4, 3).snapshot().pods;
        let suspects = Suspects { receiver: pods[1].clone(), source: pods[3].clone(), is_catalog_behind: false };
        let waiting = |source, link, device| Strain {
            waits: Waits { source, link, device },
            processor: 0.3,
            for_moves: 100,
            for_clients: 5,
        };
        let (on_link, idle) = (waiting(1.0, 6.0, 1.0), Strain::default());
        let cases = [
            (on_link, idle, Resource::Network, 1),
            (Strain { for_clients: 60, ..on_link }, idle, Resource::Clients, 1),
            (waiting(6.0, 1.0, 1.0), idle, Resource::Sources, 1),
            (waiting(1.0, 1.0, 6.0), idle, Resource::Device, 1),
            (Strain { processor: 0.97, ..on_link }, idle, Resource::Processor, 1),
            (on_link, Strain { processor: 0.97, ..idle }, Resource::Processor, 3),
        ];
        for (receiver, source, resource, pod) in cases {
            assert_eq!(suspects.verdict(&receiver, &source), Hindrance { resource, pod });
        }
        let behind = Suspects { is_catalog_behind: true, ..suspects };
        assert_eq!(behind.verdict(&idle, &idle).resource, Resource::Catalog);
    }
}
