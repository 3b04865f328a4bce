//! A pod's medium and speeds, and which of them can limit a rescale.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::units::Rate;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema, clap::ValueEnum)]
pub enum Medium {
    #[default]
    Disk,
    Memory,
}

impl Medium {
    /// Whether a block that was read once can be passed on without reading it again.
    pub fn is_buffered(self) -> bool {
        self == Self::Disk
    }
}

/// One pod's speeds. The network is full duplex, while a device shares its time between reading
/// and writing. A rate that is not given is unlimited.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Rates {
    pub network: Option<Rate>,
    pub read: Option<Rate>,
    pub write: Option<Rate>,
}

impl Rates {
    pub fn throttled(self, limit: Option<Rate>) -> Self {
        Self { network: slower(self.network, limit), ..self }
    }

    pub fn receiving(&self) -> Option<Rate> {
        slower(self.network, self.write)
    }

    /// Each rate's median. A rate that a throttle hid counts as faster than any that was measured.
    pub fn typical(all: &[Self]) -> Self {
        let median = |rate: fn(&Self) -> Option<Rate>| {
            let mut measured: Vec<_> = all.iter().filter_map(rate).collect();
            measured.sort_by(|a, b| a.get().total_cmp(&b.get()));
            measured.get(all.len() / 2).copied()
        };
        Self {
            network: median(|rates| rates.network),
            read: median(|rates| rates.read),
            write: median(|rates| rates.write),
        }
    }
}

fn slower(a: Option<Rate>, b: Option<Rate>) -> Option<Rate> {
    a.into_iter().chain(b).reduce(|a, b| if a < b { a } else { b })
}

/// The seconds that `bytes` take at `rate`.
pub fn time(bytes: f64, rate: Option<Rate>) -> f64 {
    rate.map_or(0.0, |rate| bytes / rate.get())
}

/// The link or device that a rescale waits for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
pub enum Bottleneck {
    #[default]
    Nothing,
    ReceiverNetwork,
    ReceiverDevice,
    SenderNetwork,
    SenderDevice,
    SharedDevices,
    BandwidthLimit,
}

impl fmt::Display for Bottleneck {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Nothing => "nothing, as no data has to move",
            Self::ReceiverNetwork => "the network of the receiving pods",
            Self::ReceiverDevice => "how fast the receiving pods' devices write",
            Self::SenderNetwork => "the network of the sending pods",
            Self::SenderDevice => "how fast the sending pods' devices read",
            Self::SharedDevices => "the devices, which must share their time between reading and writing",
            Self::BandwidthLimit => "spec.rescale.bandwidthLimit",
        })
    }
}

/// The longest of some times, each with its cause. Of equal ones, the first.
pub fn longest<T: Default>(options: impl IntoIterator<Item = (f64, T)>) -> (f64, T) {
    options.into_iter().fold((0.0, T::default()), |most, term| if term.0 > most.0 * (1.0 + 1e-9) { term } else { most })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::units::Rate;

    #[test]
    fn one_slow_link_among_those_that_a_throttle_hid_is_not_typical() {
        let typical = |links: [f64; 3]| {
            Rates::typical(&links.map(|link| Rates { network: Rate::new(link), ..Rates::default() })).network
        };
        assert_eq!(typical([f64::INFINITY, 1.0, f64::INFINITY]), None);
        assert_eq!(typical([2.0, f64::INFINITY, 1.0]), Rate::new(2.0));
    }
}
