//! Connections from peers, reads for clients and the end of both, on a real agent.

use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use tokio::net::TcpListener;

use super::testing::{LARGE, Rig, set_state};
use crate::store::catalog::VolumeState;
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
async fn only_a_pod_that_was_let_go_is_in_the_way_of_a_grow() {
    let rig = Rig::new(5, 1).await;
    let waits: Vec<_> = rig.agents.values().map(|agent| agent.needed_again().boxed().shared()).collect();
    let needed = async || {
        rig.settle().await;
        waits.iter().map(|wait| wait.clone().now_or_never().is_some()).collect::<Vec<_>>()
    };
    let retired = |in_place| VolumeState::Retired { claim: None, in_place };
    rig.fence(2).await;
    set_state(&rig.catalog, 1..2, retired(true)).await;
    set_state(&rig.catalog, 2..3, VolumeState::Parked).await;
    set_state(&rig.catalog, 3.., retired(false)).await;
    assert_eq!(needed().await, [false; 5]);
    set_state(&rig.catalog, 2..3, VolumeState::Active).await;
    rig.configure(|settings| settings.ceiling = 4).await;
    assert_eq!(needed().await, [false, false, true, true, false]);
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
