//! The least time that a rescale can take, given equal pods and perfect placement.
//! Each resource sets a minimum; the bound is the largest, and names the bottleneck.

use std::time::Duration;

use super::hardware::{Bottleneck, Medium, Rates, longest, time};
use super::units::{Size, seconds};

#[derive(Clone, Copy, Debug)]
pub struct Rescale {
    pub from: u32,
    pub to: u32,
    pub copies: u32,
    /// The copies of each block that must be on staying pods before leaving pods go.
    pub keep: u32,
    /// Before the rescale, copies included.
    pub data_per_pod: Size,
    pub medium: Medium,
    pub rates: Rates,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Bound {
    /// Until the leaving pods may go. For a grow, the same as `stable`.
    pub release: Duration,
    pub release_bottleneck: Bottleneck,
    /// Until every block has all its copies where they will stay.
    pub stable: Duration,
    pub bottleneck: Bottleneck,
    pub bytes_moved: u64,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Impossible {
    #[error("a store keeps at least one copy of each block")]
    NoCopies,
    #[error("{pods} pods cannot hold {copies} copies of a block, each on a pod of its own; use at least {copies} pods")]
    TooFewPods { pods: u32, copies: u32 },
    #[error("the copies to keep must be from 1 to the {copies} that a block has, not {keep}")]
    Keep { keep: u32, copies: u32 },
}

/// The chance that exactly `hits` of `draws` distinct pods out of `all` are among `marked` ones.
fn chance(all: u32, marked: u32, draws: u32, hits: u32) -> f64 {
    let ln_choose = |n: u32, k: u32| (0..k).map(|i| (f64::from(n - i) / f64::from(k - i)).ln()).sum::<f64>();
    if hits > marked || draws - hits > all - marked {
        return 0.0;
    }
    (ln_choose(marked, hits) + ln_choose(all - marked, draws - hits) - ln_choose(all, draws)).exp()
}

impl Rescale {
    pub fn bound(&self) -> Result<Bound, Impossible> {
        let pods = self.from.min(self.to);
        let copies = self.copies;
        let keep = self.keep;
        if copies == 0 {
            Err(Impossible::NoCopies)
        } else if pods < copies {
            Err(Impossible::TooFewPods { pods, copies })
        } else if !(1..=copies).contains(&keep) {
            Err(Impossible::Keep { keep, copies })
        } else if self.to == self.from {
            Ok(Bound::default())
        } else {
            Ok(if self.to < self.from { self.shrink() } else { self.grow() })
        }
    }

    fn sizes(&self) -> (f64, f64, f64, f64) {
        (self.from.into(), self.to.into(), self.from.abs_diff(self.to).into(), self.data_per_pod.0 as f64)
    }

    /// The time for one pod to send, and for one to receive, so many bytes.
    fn transfer(&self, sent: f64, received: f64) -> [(f64, Bottleneck); 4] {
        [
            (time(received, self.rates.network), Bottleneck::ReceiverNetwork),
            (time(received, self.rates.write), Bottleneck::ReceiverDevice),
            (time(sent, self.rates.network), Bottleneck::SenderNetwork),
            (time(sent, self.rates.read), Bottleneck::SenderDevice),
        ]
    }

    fn devices(&self, read: f64, written: f64, pods: f64) -> (f64, Bottleneck) {
        ((time(read, self.rates.read) + time(written, self.rates.write)) / pods, Bottleneck::SharedDevices)
    }

    fn shrink(&self) -> Bound {
        let (n, m, x, d) = self.sizes();
        let r = self.copies;
        // The distinct data with exactly so many copies on leaving pods.
        let data = |leaving: u32| n * d / f64::from(r) * chance(self.from, self.from - self.to, r, leaving);
        let read_and_written = |keep: u32| {
            let short = (r - keep + 1..=r).map(|leaving| (data(leaving), f64::from(leaving - (r - keep))));
            let (distinct, written) =
                short.fold((0.0, 0.0), |sum, (bytes, copies)| (sum.0 + bytes, sum.1 + bytes * copies));
            (if self.medium.is_buffered() { distinct } else { written }, written)
        };
        let (read, written) = read_and_written(self.keep);
        let release =
            longest(self.transfer(data(r) / x, written / m).into_iter().chain([self.devices(read, written, n)]));
        let read_by_leaving = self.rates.read.map_or(read, |rate| read.min(x * rate.get() * release.0));
        let stable = longest([
            release,
            (time(x * d / m, self.rates.network), Bottleneck::ReceiverNetwork),
            self.devices(read_and_written(r).0 - read_by_leaving, x * d, m),
        ]);
        Bound {
            release: seconds(release.0),
            release_bottleneck: release.1,
            stable: seconds(stable.0),
            bottleneck: stable.1,
            bytes_moved: (x * d) as u64,
        }
    }

    fn grow(&self) -> Bound {
        let (n, m, x, d) = self.sizes();
        let share = n * d / m;
        let sent = d / f64::from(self.copies) * (1.0 - chance(self.to, self.from, self.copies, self.copies));
        let shared = (!self.medium.is_buffered()).then(|| self.devices(x * share, x * share, m));
        let (time, bottleneck) = longest(self.transfer(sent, share).into_iter().chain(shared));
        Bound {
            release: seconds(time),
            release_bottleneck: bottleneck,
            stable: seconds(time),
            bottleneck,
            bytes_moved: (x * share) as u64,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::hardware::{Bottleneck, Medium, Rates};

    fn parse(row: &str) -> (Rescale, f64, f64) {
        let cells: Vec<_> = row.split(',').collect();
        let [from, to, copies, keep] = [0, 1, 2, 3].map(|cell| cells[cell].parse().unwrap());
        let [network, read, write] = [6, 7, 8].map(|cell| cells[cell].parse().ok());
        let medium = if cells[5] == "disk" { Medium::Disk } else { Medium::Memory };
        let rescale = Rescale {
            from,
            to,
            copies,
            keep,
            data_per_pod: cells[4].parse().unwrap(),
            medium,
            rates: Rates { network, read, write },
        };
        (rescale, cells[9].parse().unwrap(), cells[10].parse().unwrap())
    }

    fn bottlenecks(row: &str) -> (Bottleneck, Bottleneck) {
        let bound = parse(&format!("{row},0,0")).0.bound().unwrap();
        (bound.release_bottleneck, bound.bottleneck)
    }

    #[test]
    fn every_expected_bound_is_reproduced() {
        let rows: Vec<_> = include_str!("../../tests/data/bounds.csv").lines().skip(1).collect();
        assert_eq!(rows.len(), 66);
        for row in rows {
            let (rescale, release, stable) = parse(row);
            let bound = rescale.bound().unwrap();
            assert!((bound.release.as_secs_f64() - release).abs() < 1e-4, "{row}: {bound:?}");
            assert!((bound.stable.as_secs_f64() - stable).abs() < 1e-4, "{row}: {bound:?}");
        }
    }

    #[test]
    fn the_largest_term_names_the_bottleneck() {
        use Bottleneck::*;
        assert_eq!(bottlenecks("20,16,3,3,1Gi,memory,1Gi,,"), (ReceiverNetwork, ReceiverNetwork));
        assert_eq!(bottlenecks("20,16,3,1,1Gi,memory,1Gi,,"), (SenderNetwork, ReceiverNetwork));
        assert_eq!(bottlenecks("20,16,3,3,1Gi,disk,,1Gi,1Gi"), (SharedDevices, SharedDevices));
        assert_eq!(bottlenecks("20,6,3,3,1Gi,disk,,1Gi,1Gi"), (ReceiverDevice, ReceiverDevice));
        assert_eq!(bottlenecks("10,40,1,1,1Gi,disk,,1Gi,1Gi"), (SenderDevice, SenderDevice));
        assert_eq!(bottlenecks("5,5,3,3,1Gi,disk,1Gi,,"), (Nothing, Nothing));
    }

    #[test]
    fn impossible_rescales_have_no_bound() {
        let bound = |row: &str| parse(&format!("{row},1Gi,disk,1Gi,,,0,0")).0.bound().unwrap_err();
        assert_eq!(bound("6,2,3,3"), Impossible::TooFewPods { pods: 2, copies: 3 });
        assert_eq!(bound("6,4,3,0"), Impossible::Keep { keep: 0, copies: 3 });
        assert_eq!(bound("6,4,0,0"), Impossible::NoCopies);
    }
}
