//! Balances on real agents. Numbers in names are those of the cases in the test plan of HDFS's balancer.

use super::error::Error;
use super::execute::{NewCopy, commit};
use super::migration::Migration;
use super::progress::Ended;
use super::request::Goal;
use super::tests::{lead, pursue};
use crate::api::BalanceGoal;
use crate::model::Rate;
use crate::plan::Band;
use crate::store::agent::testing::{Rig, eventually};
use crate::store::catalog;
use crate::store::fault::Fault;

/// Two pods have every block, and a third has none.
async fn lopsided() -> Rig {
    let mut rig = Rig::with_size(2, 2, 16 << 20).await;
    rig.fill(18).await;
    rig.start(2).await.unwrap();
    rig
}

async fn balance(rig: &Rig) -> Migration {
    let balance = Some(BalanceGoal { band: Band { threshold: 10.0, at_once: 1 }, request: None });
    pursue(rig, Goal { pods: 3, balance, ..Goal::default() }).await
}

async fn end(migration: Migration) -> Ended {
    eventually("the balance ends", async || migration.progress().ended.is_some()).await;
    migration.progress().ended.unwrap()
}

async fn on_new_pod(rig: &Rig) -> usize {
    rig.blocks().await.values().filter(|block| block.copies.contains(&rig.volume(2))).count()
}

#[tokio::test]
async fn cases_7_and_8_a_balance_that_is_stopped_or_loses_its_catalog_keeps_what_it_did_and_can_go_on() {
    let rig = lopsided().await;
    rig.configure(|settings| settings.bandwidth_limit = Rate::new(256e3)).await;
    let first = balance(&rig).await;
    eventually("a block has moved", async || on_new_pod(&rig).await > 0).await;
    drop(first);
    assert!(rig.fsck().await.is_healthy());

    let second = balance(&rig).await;
    let _successor = lead(&rig).await;
    assert!(matches!(end(second).await, Ended::Failed(Error::Catalog(catalog::Error::NotLeader))));

    rig.configure(|settings| settings.bandwidth_limit = None).await;
    assert!(matches!(end(balance(&rig).await).await, Ended::Balanced(None)));
    // The mean is 12 blocks, and ten points of a volume are nearly six.
    assert_eq!(on_new_pod(&rig).await, 7);
    assert!(rig.fsck().await.is_healthy());
}

#[tokio::test]
async fn it_stops_with_the_reason_when_its_moves_keep_failing() {
    let mut rig = lopsided().await;
    rig.stop(2).await;
    let Ended::Balanced(Some(why)) = end(balance(&rig).await).await else { panic!("it did not stop short") };
    assert!(why.starts_with("pod 2 stays") && why.contains("no progress") && why.contains("no answer"), "{why}");
}

#[tokio::test]
async fn replacement_cases_1_to_4_only_a_copy_from_a_holder_to_another_pod_replaces_a_holder() {
    let mut rig = Rig::new(3, 3).await;
    rig.fill(1).await;
    rig.start(3).await.unwrap();
    let (block, record) = rig.blocks().await.pop_first().unwrap();
    let store = lead(&rig).await;
    let replace = async |source, to, from| {
        let len = record.len;
        let to = rig.volume(to);
        let from = Some(rig.volume(from));
        let receipt = Some(rig.peers.pull(to, block, len, rig.volume(source)).await?.receipt.epoch);
        commit(&store, vec![NewCopy { block, len, to, from, receipt }]).await.unwrap();
        Ok(rig.locate("0").await.1)
    };
    assert_eq!(replace(3, 3, 2).await, Err(Fault::Source(Fault::Missing.into())));
    assert_eq!(replace(0, 1, 2).await, Ok(vec![0, 1, 2]));
    assert_eq!(replace(0, 3, 1).await, Ok(vec![0, 2, 3]));
    assert_eq!(replace(0, 1, 1).await, Ok(vec![0, 2, 3]));
}
