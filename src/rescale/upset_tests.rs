//! Migrations in a store that does not hold still, on real agents.

use std::sync::Arc;

use parking_lot::Mutex;

use super::execute::{self, commit, executor};
use super::handle::StoreHandle;
use super::migration::Migration;
use super::request::{Goal, MigrationRequest};
use super::tests::{finish, lead, pursue, pursue_on, with_last_pod_full};
use super::{gate, survey};
use crate::model::Rate;
use crate::plan::{self, FillGoal, RescaleOptions};
use crate::store::agent::testing::{LARGE, Rig, eventually, set_state};
use crate::store::catalog::VolumeState;
use crate::store::fault::{Fault, UNKNOWN_REQUEST};
use crate::store::rpc::Request;

fn drain_to(pods: u32) -> MigrationRequest {
    MigrationRequest {
        goal: Goal { pods, ..Goal::default() },
        from: pods + 1,
        copies: 2,
        ..MigrationRequest::default()
    }
}

#[tokio::test]
async fn agents_of_the_first_release_are_given_their_moves_one_by_one() {
    let rig = with_last_pod_full(2, 4).await;
    rig.fence(2).await;
    let refused = Arc::new(Mutex::new(0));
    let count = refused.clone();
    let transport = rig.intercept(move |request| {
        let is_new = matches!(request, Request::Enqueue(_) | Request::Collect(_) | Request::ConfirmEach(_));
        *count.lock() += u32::from(is_new);
        is_new.then(|| Fault::Failed(format!("{UNKNOWN_REQUEST}: unknown variant")))
    });
    let store = StoreHandle::lead(&rig.catalog, transport).await.unwrap();
    let progress = finish(Migration::start(store, drain_to(2))).await;
    assert!(*refused.lock() > 0 && progress.empty_from() == Some(2));
    assert!(rig.fsck().await.is_healthy());
}

#[tokio::test]
async fn a_block_that_is_gone_is_asked_for_once_and_counts_as_neither_moved_nor_left() {
    let rig = with_last_pod_full(2, 6).await;
    rig.fence(2).await;
    let store = lead(&rig).await;
    let request = drain_to(2);
    let inventory = survey::take_inventory(&store, &rig.catalog.roster().await.unwrap(), &request, true).await.unwrap();
    let plan = plan::choose(&inventory.snapshot, FillGoal::AsItIs, &[], request.options).unwrap().plan;
    let planned = plan.bytes();
    for key in 0..4 {
        rig.delete(&key.to_string()).await;
    }
    rig.empty_trash().await;
    eventually("the deleted blocks are swept", async || rig.files() == 2 * 2).await;

    let handed_over = Arc::new(Mutex::new(0));
    let count = handed_over.clone();
    let transport = rig.intercept(move |request| {
        if let Request::Enqueue(enqueue) = request {
            *count.lock() += enqueue.moves.len();
        }
        None
    });
    let store = StoreHandle::lead(&rig.catalog, transport).await.unwrap();
    let tally = executor::execute(&store, &inventory.snapshot, &inventory.lens, (plan, 1.0), |_| ()).await.unwrap();
    assert_eq!((tally.bytes_moved, tally.bytes_left, tally.failures), (planned / 3, 0, 0));
    assert_eq!(*handed_over.lock(), 6);
}

#[tokio::test]
async fn a_receiver_that_restarts_costs_no_new_plan_and_no_move_that_was_made() {
    let mut rig = with_last_pod_full(2, 12).await;
    rig.fence(2).await;
    let throttle = Rate::new(4.0 * LARGE as f64);
    rig.configure(|settings| settings.bandwidth_limit = throttle).await;
    let migration = pursue_on(&rig, drain_to(2).goal, RescaleOptions { throttle, ..RescaleOptions::default() }).await;
    eventually("a block has moved", async || migration.progress().bytes_moved > 0).await;
    rig.stop(1).await;
    rig.start(1).await.unwrap();

    let is_over = async || {
        let progress = migration.progress();
        assert_eq!(progress.trouble, None, "the plan was given up");
        progress.ended.is_some()
    };
    eventually("the migration ends", is_over).await;
    let progress = finish(migration).await;
    assert!(progress.bytes_moved <= progress.planned.unwrap().0.bytes_planned);
    assert!(progress.emptied.is_some_and(|emptied| emptied.first == 2) && rig.fsck().await.is_healthy());
}

#[tokio::test]
async fn a_receivers_sweep_costs_its_copies_a_new_receipt_and_fails_no_commit() {
    let mut rig = with_last_pod_full(2, 1).await;
    let (block, record) = rig.blocks().await.pop_first().unwrap();
    let to = rig.volume(1);
    let from = rig.volume(2);
    let receipt = rig.peers.pull(to, block, record.len, from).await.unwrap().receipt;
    // An agent advances its epoch when it starts, as it does when it sweeps.
    rig.stop(1).await;
    rig.start(1).await.unwrap();

    let store = lead(&rig).await;
    rig.kv.before_put("block/", async {});
    rig.kv.before_put("block/", async { panic!("the batch was sent twice") });
    let copy = execute::NewCopy { block, len: record.len, to, from: Some(from), receipt: Some(receipt.epoch) };
    assert_eq!(commit::commit(&store, vec![copy]).await.unwrap(), [true]);
    assert_eq!(rig.locate("0").await.1, [0, 1]);
}

#[tokio::test]
async fn the_estimate_of_a_drain_covers_the_evening_out_that_follows_it() {
    // As after a grow from one pod to three that was called off before anything had moved.
    let mut rig = Rig::new(1, 1).await;
    rig.fill(6).await;
    for ordinal in [1, 2] {
        rig.start(ordinal).await.unwrap();
    }
    rig.fence(2).await;
    let goal = Goal { pods: 2, even_out: true, ..Goal::default() };
    let drain = finish(pursue(&rig, goal).await).await;
    gate::release(&lead(&rig).await, 2, |_| gate::Slot { pod: Some("2".into()), claim: None }).await.unwrap();
    rig.stop(2).await;
    let even_out = finish(pursue(&rig, goal).await).await;

    assert!(drain.bytes_moved == 0 && even_out.bytes_moved > 0);
    assert_eq!(drain.planned.unwrap().0.bytes_planned, even_out.bytes_moved);
}

#[tokio::test]
async fn a_migration_that_falls_behind_names_the_pod_that_it_waits_for() {
    let rig = with_last_pod_full(2, 4).await;
    rig.fence(2).await;
    // The agents have a limit that the estimate knows nothing of.
    rig.configure(|settings| settings.bandwidth_limit = Rate::new(4096.0)).await;
    let options = RescaleOptions { throttle: Rate::new(1e6), ..RescaleOptions::default() };
    let migration = pursue_on(&rig, drain_to(2).goal, options).await;
    eventually("it says why", async || migration.progress().held_back_by.is_some_and(|cause| cause.pod == 1)).await;
    rig.configure(|settings| settings.bandwidth_limit = None).await;
    assert_eq!(finish(migration).await.held_back_by, None);
}

#[tokio::test]
async fn trouble_is_over_as_soon_as_the_next_plan_moves_blocks() {
    let rig = with_last_pod_full(2, 12).await;
    rig.fence(2).await;
    let throttle = Rate::new(4.0 * LARGE as f64);
    rig.configure(|settings| settings.bandwidth_limit = throttle).await;
    let is_away = Arc::new(Mutex::new(true));
    let seen = is_away.clone();
    let transport = rig.intercept(move |request| {
        (matches!(request, Request::Enqueue(_)) && *seen.lock()).then(|| Fault::Unreachable("it is away".into()))
    });
    let migration = Migration::start(StoreHandle::lead(&rig.catalog, transport).await.unwrap(), drain_to(2));
    eventually("the first plan fails", async || migration.progress().trouble.is_some()).await;
    *is_away.lock() = false;
    eventually("a block has moved", async || migration.progress().bytes_moved > 0).await;
    assert_eq!(migration.progress().trouble, None);
}

#[tokio::test]
async fn a_repair_makes_what_it_can_while_a_second_pod_is_silent_and_the_rest_when_that_is_back() {
    let mut rig = Rig::new(2, 2).await;
    rig.put("on the silent pod", LARGE).await.unwrap();
    rig.start(2).await.unwrap();
    rig.stop(1).await;
    rig.put("on a live pod", LARGE).await.unwrap();
    rig.start(3).await.unwrap();
    rig.stop(0).await;
    set_state(&rig.catalog, 0..1, VolumeState::Lost).await;

    let migration = pursue(&rig, Goal { pods: 4, ..Goal::default() }).await;
    eventually("it can do no more", async || migration.progress().trouble.is_some()).await;
    assert!(migration.progress().trouble.unwrap().starts_with("pod 1 is silent"));
    assert_eq!(rig.locate("on a live pod").await.1, [2, 3]);

    rig.start(1).await.unwrap();
    finish(migration).await;
    assert!(rig.fsck().await.is_healthy());
}

#[tokio::test]
async fn no_pod_goes_until_the_copies_on_a_failing_disk_have_been_made_elsewhere() {
    let mut rig = Rig::new(2, 2).await;
    rig.fill(2).await;
    for ordinal in [2, 3] {
        rig.start(ordinal).await.unwrap();
    }
    rig.fence(3).await;
    let failing = rig.volume(0);
    // Its own check would find the disk sound, and take the flag back.
    rig.stop(0).await;
    let lease = rig.catalog.grant(std::time::Duration::from_secs(3600)).await.unwrap();
    rig.catalog.set_failing(failing, true, lease).await.unwrap();
    let slot = |_| gate::Slot { pod: Some("3".into()), claim: None };
    let ask_gate = async || gate::release(&lead(&rig).await, 3, slot).await;
    assert!(matches!(ask_gate().await, Err(gate::RemovalBlocked::TooFewCopies { good: 1, .. })));

    finish(pursue(&rig, Goal { pods: 3, ..Goal::default() }).await).await;
    assert_eq!(rig.locate("0").await.1, [1, 2]);
    assert!(ask_gate().await.is_ok());
}

#[tokio::test]
async fn the_gate_counts_no_copy_on_a_memory_pod_that_is_stopping() {
    let mut rig = Rig::new(2, 2).await;
    rig.fill(1).await;
    rig.start(2).await.unwrap();
    rig.fence(2).await;
    let lease = rig.catalog.grant(std::time::Duration::from_secs(3600)).await.unwrap();
    rig.catalog.note_stopping(rig.volume(0), lease).await.unwrap();
    let verdict = gate::release(&lead(&rig).await, 2, |_| gate::Slot { pod: Some("2".into()), claim: None }).await;
    assert!(matches!(verdict, Err(gate::RemovalBlocked::TooFewCopies { good: 1, .. })));
}

#[tokio::test]
async fn a_repair_is_planned_anew_when_a_lost_volume_returns() {
    let rig = Rig::new(2, 2).await;
    let request = MigrationRequest { lost: [rig.volume(1)].into(), ..drain_to(2) };
    let mut roster = rig.catalog.roster().await.unwrap();
    assert!(!request.asks_the_same(&drain_to(2), &roster));
    roster.volumes.remove(&rig.volume(1));
    assert!(request.asks_the_same(&drain_to(2), &roster));
}
