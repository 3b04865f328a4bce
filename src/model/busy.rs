//! What it costs moves that processors have other work, such as clients' requests.

use serde::{Deserialize, Serialize};

use super::costs::Costs;

/// The scheduler gives moves their turn however much other work there is, so no more than this share counts as taken.
const MOST_TAKEN: f64 = 0.8;

/// The shares of a pod's cores, and of its machine's, that are in use while nothing moves.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Busy {
    pub pod: f64,
    pub machine: f64,
}

impl Busy {
    /// For each share, the value that the fraction `rank` of `all` lie below. Idle if there are none.
    pub fn quantile(all: &[Self], rank: f64) -> Self {
        let of = |share: fn(&Self) -> f64| {
            let mut shares: Vec<_> = all.iter().map(share).collect();
            shares.sort_by(f64::total_cmp);
            shares.get((rank * all.len() as f64) as usize).copied().unwrap_or(0.0)
        };
        Self { pod: of(|busy| busy.pod), machine: of(|busy| busy.machine) }
    }

    /// A pod's costs with only the cores that the other work leaves.
    pub fn leave(self, costs: Costs) -> Costs {
        let pod = self.pod.clamp(0.0, MOST_TAKEN);
        let machine = self.machine.clamp(0.0, MOST_TAKEN);
        Costs {
            cores: costs.cores * (1.0 - pod),
            machine_cores: costs.machine_cores * (1.0 - machine),
            chance_of_waiting: chance_of_waiting(pod, costs.cores).max(chance_of_waiting(machine, costs.machine_cores)),
            ..costs
        }
    }
}

/// That work finds all cores in use, by Sakasegawa's approximation (1977) for a queue with several servers.
fn chance_of_waiting(taken: f64, cores: f64) -> f64 {
    taken.powf((2.0 * (cores.max(1.0) + 1.0)).sqrt() - 1.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn at_the_same_load_work_waits_far_less_often_for_one_of_many_cores() {
        assert_eq!(chance_of_waiting(0.5, 1.0), 0.5);
        assert!(chance_of_waiting(0.5, 16.0) < 0.04);
        assert_eq!(chance_of_waiting(0.0, 2.0), 0.0);
    }

    #[test]
    fn full_processors_still_leave_moves_a_share() {
        let costs = Costs { cores: 5.0, machine_cores: 10.0, ..Costs::default() };
        let left = Busy { pod: 1.3, machine: 1.0 }.leave(costs);
        assert_eq!((left.cores.round(), left.machine_cores.round()), (1.0, 2.0));
        assert_eq!(Busy::default().leave(costs), costs);
    }
}
