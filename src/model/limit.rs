//! What sets a rescale's duration: a link or a device, unless the work around the bytes takes longer.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::hardware::Bottleneck;

// Not among the values of `Bottleneck`: the first release fails to read a status or a journal with one that it does
// not know, and its operator may run again after an upgrade.
/// Work that takes longer than any link or device does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
pub enum Overhead {
    Processor,
    Catalog,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Limit {
    pub bottleneck: Bottleneck,
    pub overhead: Option<Overhead>,
}

impl From<Bottleneck> for Limit {
    fn from(bottleneck: Bottleneck) -> Self {
        Self { bottleneck, overhead: None }
    }
}

impl Limit {
    /// Whether both wait for the same kind of thing.
    pub fn is_like(self, other: Self) -> bool {
        let kind = |bottleneck| match bottleneck {
            Bottleneck::ReceiverNetwork | Bottleneck::SenderNetwork => Bottleneck::ReceiverNetwork,
            Bottleneck::ReceiverDevice | Bottleneck::SenderDevice => Bottleneck::SharedDevices,
            other => other,
        };
        self.overhead == other.overhead && (self.overhead.is_some() || kind(self.bottleneck) == kind(other.bottleneck))
    }
}

impl fmt::Display for Limit {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.overhead {
            Some(Overhead::Processor) => out.write_str("the pods' processor time"),
            Some(Overhead::Catalog) => out.write_str("how fast the catalog commits"),
            None => self.bottleneck.fmt(out),
        }
    }
}
