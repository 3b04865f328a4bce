//! What clients notice of one agent that freezes. The times are those of the simulated clock.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::random::pick;
use super::tests::run_story;
use super::world::World;
use super::{clients, platform};

const PODS: u32 = 6;
const FROZEN_POD: u32 = PODS - 1;
const KEYS: u64 = 40;
/// Longer than its lease.
const FROZEN_FOR: Duration = Duration::from_secs(20);

async fn story(world: &Arc<World>, keeps_its_lease: bool) {
    world.change(|cluster| {
        cluster.has_gears = false;
        cluster.wanted.layout = None;
        cluster.wanted.balance = None;
        cluster.wanted.pods = PODS;
        cluster.wanted.grace = 10 * FROZEN_FOR;
    });
    let _operator = platform::Operator::start(world);
    world.converge().await;
    clients::start(world).await.stop().await;
    let other_pod = || pick(0..FROZEN_POD.into()) as u32;
    for key in 0..KEYS {
        assert!(clients::write_through(world, other_pod(), &key.to_string(), clients::new_etag()).await);
    }

    let thaw = Instant::now() + FROZEN_FOR;
    world.change(|cluster| {
        let mut faults = cluster.machines[cluster.pods[&FROZEN_POD].machine].link.lock();
        faults.cut_from_agents = Some(thaw);
        faults.cut = Some(thaw).filter(|_| !keeps_its_lease);
    });
    while Instant::now() < thaw {
        let key = pick(0..KEYS).to_string();
        let start = Instant::now();
        let is_served = match pick(0..2) {
            0 => clients::read(world, other_pod(), &key).await,
            _ => clients::write_through(world, other_pod(), &key, clients::new_etag()).await,
        };
        assert!(is_served && start.elapsed() < Duration::from_secs(1), "a request took {:?}", start.elapsed());
        sleep(Duration::from_millis(20)).await;
    }
    world.converge().await;
    clients::verify(world).await;
}

#[test]
fn requests_through_the_other_pods_end_within_a_second() {
    for seed in 0..8 {
        run_story(seed, async move |world| story(world, seed % 2 == 0).await).unwrap();
    }
}
