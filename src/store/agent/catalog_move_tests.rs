//! Real agents, whose catalog moves from etcd to PostgreSQL.

use std::sync::atomic::{AtomicBool, Ordering};

use super::testing::{Rig, content};
use crate::store::catalog::NEWEST_FORMAT;
use crate::store::catalog::moving::testing::Servers;
use crate::store::catalog::moving::{Obstacle, Progress, move_catalog};
use crate::store::kv::Batching;

const LEN: usize = 1000;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn agents_serve_throughout_a_move_and_none_halts() {
    let servers = Servers::start().await;
    let store = servers.empty_store("agents").await;
    let kv = store.process();
    let mut rig = Box::pin(Rig::on(Batching::new(kv.clone()), 2, 2)).await;
    rig.configure(|settings| settings.format = Some(NEWEST_FORMAT)).await;
    let has_moved = AtomicBool::new(false);
    let second_pod_is_missed = tokio::sync::Notify::new();
    let report = |progress| {
        if progress == Progress::Waiting(Obstacle::PodsCutOff(vec![1])) {
            second_pod_is_missed.notify_one();
        }
    };
    let operator = async {
        move_catalog(&store.etcd, &store.postgres, &report).await.unwrap();
        has_moved.store(true, Ordering::SeqCst);
    };
    let second_pod = async {
        second_pod_is_missed.notified().await;
        kv.keep_looking(Some("1")).await;
    };
    let client = async {
        let mut keys = Vec::new();
        let mut left = 5;
        while left > 0 {
            left -= usize::from(has_moved.load(Ordering::SeqCst));
            let key = keys.len().to_string();
            rig.put(&key, LEN).await.unwrap();
            assert_eq!(rig.get(1, &key).await.unwrap(), content(&key, LEN));
            keys.push(key);
        }
        keys
    };
    let (keys, ..) =
        tokio::join!(Box::pin(client), Box::pin(operator), Box::pin(kv.keep_looking(Some("0"))), Box::pin(second_pod));

    // Its start checks its volume's epoch and mark against the new catalog.
    rig.stop(1).await;
    Box::pin(rig.start(1)).await.unwrap();
    for key in keys {
        assert_eq!(rig.get(1, &key).await.unwrap(), content(&key, LEN));
    }
    assert!(kv.has_moved() && !rig.catalog.is_behind().await.unwrap());
    assert_eq!(rig.catalog.roster().await.unwrap().live.len(), 2);
}
