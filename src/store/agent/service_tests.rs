//! Connections from peers and reads for clients, on a real agent.

use std::time::Duration;

use bytes::Bytes;
use tokio::net::TcpListener;

use super::testing::{LARGE, Rig};
use crate::store::rpc::{Call, Dataset, Loads, MEMORY, Read, Request, Tcp, Transport};

#[tokio::test]
async fn peers_that_keep_idle_connections_lock_nobody_out() {
    let rig = Rig::new(1, 1).await;
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(rig.agents[&0].service.clone().serve_at_most(4, listener));
    let peers = [(); 10].map(|()| Tcp::start(rig.tls.clone()));
    // The second time round, each finds that the connection which it kept has been closed.
    for peer in peers.iter().chain(&peers) {
        let call = peer.call(address, Call { volume: Some(rig.volume(0)), request: Request::Report }, Bytes::new());
        tokio::time::timeout(Duration::from_secs(30), call).await.unwrap().unwrap();
    }
}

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
