//! Reads for clients, on a real agent.

use super::testing::{LARGE, Rig};
use crate::store::rpc::{Dataset, Loads, MEMORY, Read};

#[tokio::test]
async fn a_bucket_that_reads_from_the_cache_makes_others_take_turns() {
    let rig = Rig::new(1, 1).await;
    rig.fill(1).await;
    let (block, _) = rig.locate("0").await;
    let service = &rig.agents[&0].service;
    // A bucket counts as reading for a second, which a paused clock keeps from passing.
    tokio::time::pause();
    service.read_for_client(Read::for_client(block, 0, 64, Some(Dataset::of("cached")))).await.unwrap();
    assert!(service.fair.turn(Dataset::of("other")).await.is_some());
}

#[tokio::test]
async fn reads_heat_a_block_and_its_heat_moves_with_it() {
    let mut rig = Rig::new(2, 1).await;
    rig.fill(3).await;
    assert_eq!(rig.peers.loads().await, Loads::new());
    for (pod, key) in [(1, "1"), (0, "0"), (1, "0"), (0, "0"), (1, "0")] {
        rig.get(pod, key).await.unwrap();
    }
    let (hot, holders) = rig.locate("0").await;
    let (warm, _) = rig.locate("1").await;
    let loads = rig.peers.loads().await;
    assert!(loads.len() == 2 && loads[&hot] > 3.9 * loads[&warm], "{loads:?}");
    assert!(f64::from(loads[&hot]) < 4.01 * LARGE as f64 / MEMORY);

    let old = holders[0];
    let len = rig.blocks().await[&hot].len;
    rig.peers.pull(rig.volume(1 - old), hot, len, rig.volume(old)).await.unwrap();
    rig.stop(old).await;
    let moved = rig.peers.loads().await[&hot];
    assert!(moved > loads[&warm] && moved <= loads[&hot], "{moved} after {loads:?}");
}
