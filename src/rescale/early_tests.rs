//! The gate for an early release, and drains with a deadline, on real agents.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures::future::{err, ok};

use super::execute::{self, commit};
use super::gate::{self, RemovalBlocked, Slot};
use super::handle::StoreHandle;
use super::migration::Migration;
use super::preview::preview;
use super::request::{Goal, MigrationRequest};
use super::tests::{finish, lead, migrate, pursue_on};
use crate::api::Deadline;
use crate::model::Rate;
use crate::plan::RescaleOptions;
use crate::store::agent::testing::{Rig, eventually, set_state};
use crate::store::catalog::VolumeState;
use crate::store::fault::Fault;
use crate::store::rpc::fake_transport::transport_from;
use crate::store::rpc::{Call, Request};

/// Pods 3 to 5 have every block and are fenced. Pod 0 serves the clients.
async fn all_on_leaving_pods(objects: usize) -> Rig {
    let rig = Rig::new(6, 3).await;
    set_state(&rig.catalog, ..3, VolumeState::Draining).await;
    rig.settle().await;
    rig.fill(objects).await;
    set_state(&rig.catalog, ..3, VolumeState::Active).await;
    rig.fence(3).await;
    rig
}

/// Moves the first object's copy.
async fn shift(rig: &Rig, from: u32, to: u32) {
    let (block, record) = rig.blocks().await.pop_first().unwrap();
    let to = rig.volume(to);
    let receipt = Some(rig.peers.pull(to, block, record.len, rig.volume(from)).await.unwrap().receipt.epoch);
    let copy = execute::NewCopy { block, len: record.len, to, from: Some(rig.volume(from)), receipt };
    assert_eq!(commit::commit(&lead(rig).await, vec![copy]).await.unwrap(), [true]);
}

async fn ask_gate(rig: &Rig, first: u32, keep: u16) -> Result<u32, RemovalBlocked> {
    let slot = |ordinal: u32| Slot { pod: Some(ordinal.to_string()), claim: None };
    gate::release_early(&lead(rig).await, first, keep, slot, ok(())).await.map(|pass| pass.pods())
}

#[tokio::test]
async fn the_early_gate_wants_its_copies_on_the_volumes_of_pods_that_stay() {
    let mut rig = all_on_leaving_pods(1).await;
    assert!(matches!(ask_gate(&rig, 3, 0).await, Err(RemovalBlocked::TooFewCopies { good: 0, copies: 1, .. })));
    assert!(
        matches!(ask_gate(&rig, 5, 1).await, Err(RemovalBlocked::TooFewCopies { good: 0, .. })),
        "3 and 4 are leaving too"
    );
    shift(&rig, 3, 1).await;
    assert!(matches!(ask_gate(&rig, 3, 2).await, Err(RemovalBlocked::TooFewCopies { good: 1, copies: 2, .. })));
    std::fs::remove_file(rig.file(1, rig.locate("0").await.0)).unwrap();
    assert!(matches!(ask_gate(&rig, 3, 1).await, Err(RemovalBlocked::TooFewCopies { good: 0, .. })));
    assert!(!rig.catalog.roster().await.unwrap().needs_repair());

    assert_eq!(ask_gate(&rig, 3, 1).await.unwrap(), 3, "the missing copy was replaced");
    assert!(rig.catalog.roster().await.unwrap().needs_repair());
    for ordinal in 3..6 {
        rig.stop(ordinal).await;
    }
    migrate(&rig, 3).await;
    assert_eq!(rig.locate("0").await.1, [0, 1, 2]);
    assert!(!rig.catalog.roster().await.unwrap().needs_repair() && rig.fsck().await.is_healthy());
}

#[tokio::test]
async fn a_damaged_copy_is_not_left_as_the_only_one() {
    let rig = Rig::new(3, 3).await;
    rig.fill(1).await;
    rig.fence(1).await;
    rig.damage(0, rig.locate("0").await.0);
    assert!(matches!(ask_gate(&rig, 1, 1).await, Err(RemovalBlocked::TooFewCopies { good: 0, .. })));
    assert_eq!(rig.fsck().await.good_copies, 3, "it was replaced");
    assert_eq!(ask_gate(&rig, 1, 1).await.unwrap(), 1);
}

#[tokio::test]
async fn a_pod_that_fails_while_sole_copies_are_being_read_shuts_the_early_gate() {
    let rig = Arc::new(all_on_leaving_pods(1).await);
    shift(&rig, 3, 1).await;
    let agents = rig.clone();
    let has_failed = Arc::new(AtomicBool::new(false));
    let transport = transport_from(move |_, call: Call, payload| {
        let ordinal = (0..6).find(|&ordinal| call.volume == Some(agents.volume(ordinal))).unwrap();
        let is_silent = ordinal == 1 && has_failed.load(Ordering::Relaxed);
        let is_reading = matches!(call.request, Request::VerifyBatch(_));
        let has_failed = has_failed.clone();
        let answer = agents.agents[&ordinal].answer(call, payload);
        Box::pin(async move {
            let answer = if is_silent { Err(Fault::Unreachable("it has failed".into())) } else { answer.await };
            has_failed.fetch_or(is_reading, Ordering::Relaxed);
            answer.map(Into::into)
        })
    });
    let slot = |ordinal: u32| Slot { pod: Some(ordinal.to_string()), claim: None };
    let verdict =
        gate::release_early(&StoreHandle::lead(&rig.catalog, transport).await.unwrap(), 3, 1, slot, ok(())).await;
    assert!(matches!(verdict, Err(RemovalBlocked::Silent(1, _))));
}

#[tokio::test]
async fn an_early_release_that_is_called_off_retires_nothing_but_one_that_has_begun_ends() {
    let rig = all_on_leaving_pods(1).await;
    shift(&rig, 3, 1).await;
    let store = lead(&rig).await;
    let slot = |ordinal: u32| Slot { pod: Some(ordinal.to_string()), claim: None };
    let called_off = || gate::release_early(&store, 3, 1, slot, err(RemovalBlocked::NoLongerEarly));
    assert!(matches!(called_off().await, Err(RemovalBlocked::NoLongerEarly)));
    assert_eq!(rig.catalog.roster().await.unwrap().members().count(), 6);

    gate::release_early(&store, 3, 1, slot, ok(())).await.unwrap();
    assert_eq!(called_off().await.unwrap().pods(), 3);
}

#[tokio::test]
async fn a_deadline_is_judged_before_anything_moves() {
    let rig = all_on_leaving_pods(12).await;
    // Each of the three copies takes each receiver ten seconds.
    let goal = Goal { pods: 3, ..Goal::default() };
    let throttle = Rate::new(4.0 * 260.0 * 102.4);
    rig.configure(|settings| settings.bandwidth_limit = throttle).await;
    let mut seen = Vec::new();
    for seconds in [5, 15, 40] {
        let options =
            RescaleOptions { throttle, deadline: Some(Duration::from_secs(seconds)), ..RescaleOptions::default() };
        let request = MigrationRequest { goal, from: 6, copies: 3, options, ..MigrationRequest::default() };
        let Deadline { met, copies, bytes_at_risk, .. } =
            preview(&rig.catalog, &rig.catalog.block_map().await.unwrap(), &request, &Default::default())
                .await
                .unwrap()
                .unwrap()
                .report
                .deadline
                .unwrap();
        seen.push((met, copies, bytes_at_risk / (260 << 10)));
    }
    assert_eq!(seen, [(false, 0, 6), (false, 1, 0), (true, 3, 0)]);
}

#[tokio::test]
async fn the_plan_that_was_running_goes_on_after_the_release() {
    let rig = all_on_leaving_pods(6).await;
    let throttle = Rate::new(256e3);
    rig.configure(|settings| settings.bandwidth_limit = throttle).await;
    let options = RescaleOptions { keep: Some(1), throttle, ..RescaleOptions::default() };
    let migration = pursue_on(&rig, Goal { pods: 3, ..Goal::default() }, options).await;
    eventually("the pods may go", async || migration.progress().empty_from() == Some(3)).await;
    set_state(&rig.catalog, 3.., VolumeState::Retired { claim: None, in_place: false }).await;
    let progress = finish(migration).await;
    assert_eq!(progress.planned.unwrap().0.early_release.unwrap().copies, 1);
    assert_eq!(rig.locate("5").await.1, [0, 1, 2]);
}

#[tokio::test]
async fn with_a_deadline_a_drained_pod_gives_nothing_to_pods_that_end_with_it() {
    let mut rig = Rig::new(2, 2).await;
    rig.fill(4).await;
    for ordinal in 2..5 {
        rig.start(ordinal).await.unwrap();
    }
    set_state(&rig.catalog, 0..1, VolumeState::Draining).await;
    let goal = Goal { pods: 5, vacate: Some(0), ..Goal::default() };
    let doomed = [0, 1, 2].into();
    let options = RescaleOptions { deadline: Some(Duration::from_secs(1)), ..RescaleOptions::default() };
    let request = MigrationRequest { goal, from: 5, copies: 2, options, doomed, ..MigrationRequest::default() };
    assert_eq!(finish(Migration::start(lead(&rig).await, request)).await.empty_from(), Some(0));
    for key in ["0", "1", "2", "3"] {
        assert_eq!(rig.locate(key).await.1, [3, 4]);
    }
}
