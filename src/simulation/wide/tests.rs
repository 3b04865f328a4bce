//! The cases, and how near to its bound each must end.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::clients::{Clients, OBJECT};
use super::clock::Clock;
use super::network::Network;
use crate::host::Id;
use crate::model::{Rate, Rates};
use crate::plan::{self, BLOCK, Choice, FillGoal, RescaleOptions, Snapshot};
use crate::rescale::{BATCH, StoreHandle, execute};
use crate::store::catalog::{Block, Catalog, Membership, Relocation, Settings, Versioned, VolumeRecord, VolumeState};
use crate::store::kv::memory::Memory;
use crate::store::rpc::Peers;
use crate::store::transfer::Transfers;
use crate::store::transfer::empty::EmptyVolume;

/// The store holds so much that a rescale needs about so many seconds.
const SECONDS: f64 = 1.5;
const ALLOWED: f64 = 1.10;
/// What moves may add to the 99th percentile of a request, which passes five queues.
const ALLOWED_DELAY: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug)]
struct Case {
    from: u32,
    to: u32,
    gbit: u32,
    round_trip: Duration,
    /// At each pod.
    requests_a_second: u32,
    /// A multiple of [`BLOCK`].
    block: u32,
}

struct Figures {
    over_bound: f64,
    p99: Duration,
}

impl Case {
    fn rate(&self) -> Rate {
        Rate::new(f64::from(self.gbit) * 1e9 / 8.0).unwrap()
    }

    fn store(&self) -> plan::SyntheticStore {
        let (from, to) = (f64::from(self.from), f64::from(self.to));
        // The share of the store that each receiver gets.
        let share = if to < from { (from - to) / from / to } else { 1.0 / to };
        let store = plan::SyntheticStore::new(self.from, self.to);
        let blocks = self.rate().get() * SECONDS / share / f64::from(self.block) / store.copies as f64;
        let rates = Rates { network: Some(self.rate()), ..Rates::default() };
        plan::SyntheticStore { blocks: blocks as usize, rates, ..store }
    }

    fn snapshot(&self) -> Snapshot {
        let mut snapshot = self.store().snapshot();
        snapshot.blocks.iter_mut().for_each(|block| block.size = self.block);
        snapshot.pods.iter_mut().for_each(|pod| pod.capacity *= u64::from(self.block / BLOCK));
        snapshot
    }

    fn run(self) -> Figures {
        Clock::runtime().block_on(self.simulate())
    }

    async fn simulate(self) -> Figures {
        crate::host::simulated::begin(1);
        let snapshot = Arc::new(self.snapshot());
        let left_by_clients = 1.0 - f64::from(self.requests_a_second) * OBJECT as f64 / self.rate().get();
        let bound = self.store().bound(&snapshot) / left_by_clients;
        let catalog = catalog_of(&snapshot).await;

        let clock = Arc::new(Clock::new());
        let leader = snapshot.pods.len();
        let network = Network::new(clock.clone(), leader + 1, self.rate(), self.round_trip);
        let membership = Membership::follow(&catalog).await.unwrap();
        let pods: Vec<_> = (0..leader).map(|pod| Peers::new(membership.clone(), network.attach(pod))).collect();
        let transfers = |peers: &Peers| Transfers::new(peers.clone(), Arc::new(EmptyVolume));
        network.pods.get_or_init(|| pods.iter().map(transfers).collect());
        let store = StoreHandle::lead(&catalog, network.attach(leader)).await.unwrap();
        let clients = Clients::start(network, pods, self.requests_a_second);

        let Choice { plan, chosen, .. } =
            plan::choose(&snapshot, FillGoal::Even, &[], RescaleOptions::default()).unwrap();
        let start = Instant::now();
        let rescale = tokio::spawn(async move {
            let bytes = plan.bytes();
            let lens = vec![self.block; snapshot.blocks.len()];
            let tally = execute(&store, &snapshot, &lens, (plan, chosen.work), |_| ()).await.unwrap();
            assert_eq!((tally.failures, tally.bytes_moved), (0, bytes));
        });
        clock.run(rescale, Duration::from_secs_f64(2.0 * bound)).await;
        Figures { over_bound: start.elapsed().as_secs_f64() / bound, p99: clients.p99() }
    }

    /// Prints its figures, and says whether they are good enough.
    fn holds(self) -> bool {
        let Self { from, to, gbit, round_trip, requests_a_second, .. } = self;
        let Figures { over_bound, p99 } = self.run();
        println!(
            "{from:>3} → {to:>3} pods, {gbit:>3} Gbit/s, round trip {round_trip:>5?}, {requests_a_second:>4} requests/s: \
             {over_bound:.3} of the bound, requests' p99 {p99:.1?}"
        );
        over_bound <= ALLOWED && p99 <= 2 * round_trip + ALLOWED_DELAY
    }
}

async fn catalog_of(snapshot: &Snapshot) -> Catalog {
    let catalog = Catalog::new(Memory::start());
    let settings = Settings { copies: snapshot.copies as u32, ceiling: u32::MAX, ..Settings::default() };
    catalog.configure(&Default::default(), &settings).await.unwrap();
    let lease = catalog.grant(Duration::from_secs(3600)).await.unwrap();
    for pod in &snapshot.pods {
        let address = (Ipv4Addr::LOCALHOST, pod.ordinal as u16).into();
        let volume = VolumeRecord {
            state: VolumeState::Active,
            address,
            ..VolumeRecord::stand_in(pod.ordinal, String::new(), None)
        };
        catalog.update_volumes(&[(pod.volume, Versioned { value: volume, revision: 0 })]).await.unwrap();
        catalog.announce(pod.volume, lease).await.unwrap();
    }
    let record = |block: &plan::SnapshotBlock| {
        let copies = block.holders.iter().map(|&pod| Id(pod.into())).collect();
        let value = Block { len: block.size, live: block.size, sealed: true, copies, ..Block::default() };
        Relocation { id: block.id, block: Versioned { value, revision: 0 }, added: Vec::new() }
    };
    for blocks in snapshot.blocks.chunks(BATCH) {
        assert!(catalog.relocate(&blocks.iter().map(record).collect::<Vec<_>>()).await.unwrap());
    }
    catalog
}

const NEAR: Duration = Duration::from_micros(200);
const FAR: Duration = Duration::from_millis(2);

fn all_cases(pods: u32) -> Vec<Case> {
    let block = std::env::var("WIDE_BLOCK_MIB").map_or(BLOCK, |mib| mib.parse::<u32>().unwrap() << 20);
    let mut cases = Vec::new();
    for (from, to) in [(pods, pods * 7 / 10), (pods * 7 / 10, pods)] {
        for gbit in [10, 25, 100] {
            for round_trip in [NEAR, FAR] {
                cases.extend([0, 2000].map(|requests_a_second| Case {
                    from,
                    to,
                    gbit,
                    round_trip,
                    requests_a_second,
                    block,
                }));
            }
        }
    }
    cases
}

/// `WIDE_PODS=20,200` runs every case at those sizes, and `WIDE_BLOCK_MIB=64` then with such blocks.
#[test]
fn a_rescale_fills_wide_links_and_keeps_clients_quick() {
    let cases = match std::env::var("WIDE_PODS") {
        Ok(sizes) => sizes.split(',').flat_map(|pods| all_cases(pods.parse().unwrap())).collect(),
        Err(_) => vec![
            Case { from: 10, to: 7, gbit: 25, round_trip: NEAR, requests_a_second: 2000, block: BLOCK },
            Case { from: 10, to: 7, gbit: 10, round_trip: FAR, requests_a_second: 0, block: BLOCK },
            Case { from: 3, to: 4, gbit: 100, round_trip: FAR, requests_a_second: 2000, block: BLOCK },
            Case { from: 3, to: 4, gbit: 100, round_trip: FAR, requests_a_second: 0, block: 16 * BLOCK },
        ],
    };
    let missed: Vec<_> = cases.into_iter().filter(|case| !case.holds()).collect();
    assert!(missed.is_empty(), "{missed:#?}");
}
