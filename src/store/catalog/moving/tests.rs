//! Moves between real servers: under load, with crashes and rivals, and with processes that lag or are older.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::time::Duration;

use futures::future::join_all;
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;

use super::copy::Pass;
use super::fence;
use super::mover::{Mover, move_catalog};
use super::moving_kv::MovingKv;
use super::progress::{Obstacle, Progress};
use super::readiness::obstacle;
use super::testing::Servers;
use crate::host::Id;
use crate::store::catalog::engine_tests::contract;
use crate::store::catalog::error::Error;
use crate::store::catalog::handle::Catalog;
use crate::store::catalog::keys::volume_key;
use crate::store::catalog::record::{Versioned, decode};
use crate::store::catalog::recovery::Recoverer;
use crate::store::catalog::restore::Restorer;
use crate::store::catalog::roster::{Roster, Settings, VolumeRecord, VolumeState};
use crate::store::kv::{self, Batch, Batching, Entry, KeyRange, Kv, MAX_OPERATIONS, Operation, SNAPSHOT_PAGE};

const LONG: Duration = Duration::from_secs(600);

async fn put(kv: &dyn Kv, key: &str) -> i64 {
    kv.commit(Batch::default().put(key, &())).await.unwrap().unwrap()
}

async fn get(kv: &dyn Kv, key: &str) -> Option<Entry> {
    kv.get(&[key.into()]).await.unwrap().pop().unwrap()
}

async fn all(kv: &dyn Kv, prefix: &str) -> Vec<Entry> {
    kv.range(&KeyRange::prefix(prefix), 100_000).await.unwrap()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn under_load_no_call_fails_no_write_is_lost_and_no_read_is_stale() {
    const OLD: usize = 2 * SNAPSHOT_PAGE + 500;
    const WRITERS: usize = 6;
    let servers = Servers::start().await;
    let store = servers.store("busy", OLD).await;
    let before = all(&*store.etcd, "old/").await;
    let acknowledged: [AtomicI64; WRITERS] = Default::default();
    let has_moved = AtomicBool::new(false);
    let processes = [(); 2].map(|()| Batching::new(store.process()));

    // Each step raises a counter, makes a key on either side of the old ones, and deletes an old one.
    let write = async |writer: usize| {
        let counter = format!("counter/{writer}");
        let mut revision = 0;
        let mut steps = 0;
        let mut steps_left = 10;
        while steps_left > 0 {
            steps_left -= usize::from(has_moved.load(Ordering::SeqCst));
            let mut batch = Batch::default();
            batch.if_unchanged(&counter, revision).put(&counter, &steps);
            batch.put(format!("new/{writer}/{steps}"), &()).put(format!("z/{writer}/{steps}"), &());
            batch.delete(format!("old/{}", steps * WRITERS + writer));
            let next = processes[writer % 2].commit(&batch).await.unwrap().expect("its last write was lost");
            assert!(next > revision);
            revision = next;
            acknowledged[writer].store(revision, Ordering::SeqCst);
            steps += 1;
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        steps
    };
    let read = async |writer: usize| {
        let kv = store.process();
        let counter = format!("counter/{writer}");
        let mut reads_left = 20;
        while reads_left > 0 {
            reads_left -= usize::from(has_moved.load(Ordering::SeqCst));
            let least = acknowledged[writer].load(Ordering::SeqCst);
            let found = if writer == 0 { get(&*kv, &counter).await } else { all(&*kv, &counter).await.pop() };
            assert!(found.map_or(0, |entry| entry.revision) >= least);
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    let moved = store.finish_move().map(|()| has_moved.store(true, Ordering::SeqCst));
    let (steps, ..) = tokio::join!(join_all((0..WRITERS).map(write)), join_all((0..2).map(read)), moved);

    let is_kept = |entry: &Entry| {
        let number = decode::<usize>(entry).unwrap().value;
        number / WRITERS >= steps[number % WRITERS]
    };
    assert!(all(&*store.postgres, "old/").await == Vec::from_iter(before.into_iter().filter(is_kept)));
    for prefix in ["new/", "z/"] {
        assert_eq!(all(&*store.postgres, prefix).await.len(), steps.iter().sum::<usize>());
    }
}

#[tokio::test]
async fn a_crash_after_any_step_leaves_one_catalog_in_force_with_everything() {
    const FENCE: usize = 5;
    let servers = Servers::start().await;
    let crash_after = async |last: usize| {
        let store = servers.store(&format!("crash_{last}"), 300).await;
        let kv = store.process();
        let before = store.records().await;
        async {
            let go_on = |step| (step <= last).then_some(());
            let mover = store.mover().await;
            go_on(1)?;
            mover.copy.pass(Pass::Copy, "old/1", drop).await.unwrap();
            go_on(2)?;
            mover.copy_and_compare().await.unwrap();
            go_on(3)?;
            // The shortest that etcd grants. It has to run out by itself.
            let ttl = if last < FENCE { Duration::from_secs(2) } else { LONG };
            let pause = fence::pause(&store.etcd, store.etcd.grant(ttl).await.unwrap()).await.unwrap().unwrap();
            go_on(4)?;
            let sealed = mover.seal(pause).await.unwrap().unwrap();
            go_on(FENCE)?;
            Some(mover.fence(sealed).await.unwrap().unwrap())
        }
        .await;

        assert!(store.records().await == before, "{last}");
        let mut batch = Batch::default();
        kv.commit(batch.delete("old/1").put("old/10", &"changed").put("new", &())).await.unwrap().unwrap();
        let in_force =
            [store.etcd.guarded_by(fence::GUARD).get(&[]).await.is_ok(), store.postgres.get(&[]).await.is_ok()];
        assert_eq!(in_force, [last < FENCE, last == FENCE], "{last}");

        let expected = store.records().await;
        store.etcd.compact().await.unwrap();
        store.finish_move().await;
        assert!(all(&*store.postgres, "").await == expected, "{last}");
    };
    join_all((0..=FENCE).map(crash_after)).await;
}

#[tokio::test]
async fn a_commit_waits_out_the_pause_while_reads_go_on() {
    let servers = Servers::start().await;
    let store = servers.store("paused", 1).await;
    let kv = store.process();
    let (mover, sealed) = store.sealed().await;
    let guarded = store.etcd.guarded_by(fence::GUARD);
    let batches = ["a", "b"].map(|key| Batch::default().put(key, &()).clone());
    assert!(matches!(guarded.commit(&batches[0]).await, Err(kv::Error::Fenced)));
    assert!(matches!(kv::Combining::commit_each(&guarded, &batches).await, Err(kv::Error::Fenced)));
    assert_eq!((get(&*kv, "b").await, all(&*kv, "old/").await.len()), (None, 1));
    assert_eq!(store.records().await.len(), 2, "a backup must not have the pause");

    let (revision, fence) = tokio::join!(put(&*kv, "a"), mover.fence(sealed));
    assert!(revision > fence.unwrap().unwrap().revision);
    assert_eq!((get(&*store.etcd, "a").await, get(&*store.postgres, "a").await.is_some()), (None, true));
}

#[tokio::test]
async fn a_process_that_slept_through_the_switch_reads_nothing_stale() {
    let servers = Servers::start().await;
    let store = servers.store("slept", 0).await;
    let [getter, lister, watcher] = [(); 3].map(|()| store.process());
    assert_eq!((get(&*getter, "key").await, all(&*lister, "key").await), (None, vec![]));
    let mut changes = watcher.watch("key").await.unwrap();
    store.finish_move().await;
    put(&*store.process(), "key").await;

    assert!(get(&*getter, "key").await.is_some() && all(&*lister, "key").await.len() == 1);
    watcher.keep_looking(None).await;
    assert_eq!(changes.next().await, None);
    let unaware = MovingKv::new(store.etcd.clone()).get(&["key".into()]).await.unwrap_err().to_string();
    assert!(unaware.contains("schema elasticstore_slept") && unaware.contains("spec.catalog.postgres"), "{unaware}");
}

#[tokio::test]
async fn a_deposed_mover_can_neither_switch_nor_spoil_the_copy() {
    let servers = Servers::start().await;
    let store = servers.store("rivals", 10).await;
    let settings = store.settings().await;
    let (deposed, sealed) = store.sealed().await;
    let successor = Mover::begin(&store.etcd, &store.postgres, &settings, &drop).await.unwrap().unwrap();
    put(&*store.process(), "later").await;
    assert!(deposed.fence(sealed).await.unwrap().is_none());

    successor.copy_and_compare().await.unwrap();
    let expected = store.records().await;
    let sealed = successor.seal(store.pause().await).await.unwrap().unwrap();
    let everything = KeyRange::prefix("");
    assert!(matches!(deposed.copy.import.replace(&everything, &[]).await, Err(kv::Error::Rejected(_))));
    successor.fence(sealed).await.unwrap().unwrap();

    // One that begins between the fence and its first reader.
    assert!(Mover::begin(&store.etcd, &store.postgres, &settings, &drop).await.unwrap().is_none());
    assert!(store.records().await == expected);
    assert!(successor.copy.import.replace(&everything, &[]).await.is_err());
}

#[tokio::test]
async fn only_the_copy_that_the_fence_names_comes_in_force() {
    let servers = Servers::start().await;
    let mut store = servers.store("right", 1).await;
    let right = std::mem::replace(&mut store.postgres, servers.empty_store("stale").await.postgres);
    drop(store.sealed().await);
    assert!(fence::call_off(&store.etcd).await.unwrap());
    let astray = store.process();
    let stale = std::mem::replace(&mut store.postgres, right);
    store.finish_move().await;

    let refusal = astray.get(&["old/0".into()]).await.unwrap_err().to_string();
    assert!(refusal.contains("does not have the finished copy") && !stale.is_in_force().await.unwrap(), "{refusal}");
    assert!(!fence::call_off(&store.etcd).await.unwrap());
}

#[tokio::test]
async fn a_schema_of_another_catalog_is_neither_used_nor_overwritten() {
    let servers = Servers::start().await;
    let earlier = servers.store("earlier", 1).await;
    let mut later = servers.store("later", 2).await;
    later.postgres = earlier.postgres.clone();
    let check = async || {
        let refusal = move_catalog(&later.etcd, &later.postgres, &drop).await.unwrap_err().to_string();
        assert!(refusal.contains("elasticstore_earlier holds another catalog"), "{refusal}");
        let kv = later.process();
        for _ in 0..2 {
            kv.look(Some("pod")).await.unwrap();
        }
        assert_eq!((kv.has_moved(), all(&*kv, "old/").await.len()), (false, 2));
    };
    earlier.mover().await;
    check().await;
    earlier.finish_move().await;
    check().await;
}

#[tokio::test]
async fn a_moved_store_does_without_its_etcd() {
    let mut servers = Servers::start().await;
    let store = servers.store("alone", 1).await;
    let prepared = store.process();
    let settings = store.settings().await;
    store.mover().await;
    prepared.look(Some("pod")).await.unwrap();
    store.finish_move().await;

    store.etcd.commit(Batch::default().apply(Operation::DeletePrefix(String::new()))).await.unwrap();
    assert!(get(&*store.process(), "old/0").await.is_some());
    store.finish_move().await;

    // As if it had been restored from a snapshot.
    let restored = Operation::Put { key: settings.key, value: settings.value, lease: None };
    store.etcd.commit(Batch::default().apply(restored)).await.unwrap();
    store.finish_move().await;
    let kv = store.process();
    kv.keep_looking(None).await;
    assert!(get(&*kv, "old/0").await.is_some());
    servers.etcd.kill(0);
    prepared.look(Some("pod")).await.unwrap();
    assert!(get(&*prepared, "old/0").await.is_some());
}

#[tokio::test]
async fn a_copy_that_differs_or_has_lost_a_write_is_found_out() {
    let servers = Servers::start().await;
    let store = servers.store("damaged", 10).await;
    for (damage, finding) in [
        ("UPDATE elasticstore_damaged.records SET revision = 1 WHERE key = 'old/3'", "1 records"),
        ("DELETE FROM elasticstore_damaged.records WHERE key > 'old/7'", "2 records"),
        ("UPDATE elasticstore_damaged.import SET step = step - 1", "has lost a part"),
    ] {
        let mover = store.mover().await;
        mover.copy_and_compare().await.unwrap();
        servers.postgres.execute(damage);
        let error = mover.copy.pass(Pass::Compare, "", drop).await.unwrap_err().to_string();
        assert!(error.contains(finding), "{error}");
    }
}

#[tokio::test]
async fn a_mover_that_could_not_write_a_change_never_switches() {
    let servers = Servers::start().await;
    let store = servers.store("no_room", 0).await;
    let mover = store.mover().await;
    mover.copy_and_compare().await.unwrap();
    servers.postgres.execute(
        "CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE disk_full; END'; \
         CREATE TRIGGER fail BEFORE INSERT ON elasticstore_no_room.records FOR EACH ROW EXECUTE FUNCTION fail()",
    );
    put(&*store.process(), "key").await;
    let error = mover.wait_until_ready().await.unwrap_err().to_string();
    assert!(error.contains("PostgreSQL's disk is full"), "{error}");

    servers.postgres.execute("DROP FUNCTION fail CASCADE");
    assert!(mover.seal(store.pause().await).await.is_err());
    store.finish_move().await;
    assert!(get(&*store.postgres, "key").await.is_some());
}

#[tokio::test]
async fn the_switch_waits_for_a_server_whose_commits_are_not_durable() {
    let servers = Servers::start().await;
    let store = servers.store("unsafe", 0).await;
    servers.postgres.execute("ALTER SYSTEM SET fsync = off");
    servers.postgres.execute("SELECT pg_reload_conf()");
    while store.postgres.risks().await.unwrap().is_empty() {}
    let (mover, pause) = (store.mover().await, store.pause().await);
    mover.copy_and_compare().await.unwrap();
    assert!(mover.seal(pause).await.unwrap().is_none());
}

#[tokio::test]
async fn a_full_etcd_is_copied_and_the_switch_follows_once_it_has_room() {
    let servers = Servers::start().await;
    let store = servers.store("full", 10).await;
    let mut overwrite = Batch::default();
    overwrite.apply(Operation::Put { key: "large".into(), value: vec![b'x'; 1 << 20], lease: None });
    while store.etcd.commit(&overwrite).await.is_ok() {}
    let is_waiting = tokio::sync::Notify::new();
    let report = |progress| {
        if progress == Progress::Waiting(Obstacle::EtcdIsFull) {
            is_waiting.notify_one();
        }
    };
    let make_room = async {
        is_waiting.notified().await;
        assert_eq!(servers.postgres.execute("SELECT count(*) FROM elasticstore_full.records"), "12");
        store.process().commit(Batch::default().delete("old/0")).await.unwrap().unwrap();
        let expected = store.records().await;
        assert!(store.etcd.recover_space().await.unwrap());
        expected
    };
    let (moved, expected) = tokio::join!(move_catalog(&store.etcd, &store.postgres, &report), make_room);
    assert!(moved.unwrap().is_some() && all(&*store.postgres, "").await == expected);
}

#[tokio::test]
async fn leases_go_along_with_their_ids_and_keys() {
    let servers = Servers::start().await;
    let store = servers.store("leases", 0).await;
    let kv = store.process();
    let [kept, revoked, unused] =
        [kv.grant(LONG).await, kv.grant(LONG).await, kv.grant(LONG).await].map(Result::unwrap);
    kv.commit(Batch::default().put_leased("l/kept", &(), Some(kept)).put_leased("l/revoked", &(), Some(revoked)))
        .await
        .unwrap();
    let mover = store.mover().await;
    mover.copy_and_compare().await.unwrap();

    // The copy would bring its key back.
    let pause = store.pause().await;
    mover.copy.follow_up_to(pause).await.unwrap();
    store.etcd.revoke(revoked).await.unwrap();
    assert!(mover.renew_leases().await.unwrap().is_none() && kv.renew(kept).await.unwrap());
    store.finish_move().await;

    let other = store.process();
    assert_eq!((other.renew(kept).await.unwrap(), other.renew(revoked).await.unwrap()), (true, false));
    let running = "SELECT ttl, ends < now() + interval '1 day' FROM elasticstore_leases.leases";
    assert_eq!(servers.postgres.execute(running), "00:10:00|t");
    kv.commit(Batch::default().put_leased("l/late", &(), Some(unused))).await.unwrap().unwrap();
    kv.revoke(kept).await.unwrap();
    assert_eq!(Vec::from_iter(all(&*kv, "l/").await.into_iter().map(|entry| entry.key)), ["l/late"]);
}

#[tokio::test]
async fn an_older_release_stops_the_switch_and_finds_the_old_etcd_unusable_after_it() {
    let servers = Servers::start().await;
    let store = servers.store("older", 0).await;
    // It has no guard, as in those releases.
    let older = Catalog::new(store.etcd.clone());
    let (mover, sealed) = store.sealed().await;
    let volume = VolumeRecord::stand_in(0, "pod".into(), None);
    older.commit(Batch::default().put(volume_key(Id(7)), &volume)).await.unwrap();
    assert!(mover.fence(sealed).await.unwrap().is_none());

    store.finish_move().await;
    assert_eq!(older.settings().await.unwrap(), None);
    assert!(matches!(older.roster().await, Err(Error::Unreadable { .. })));
    assert!(matches!(Restorer::begin(&older).await, Err(Error::Unreadable { .. })));
    assert!(matches!(Recoverer::begin(&older).await, Err(Error::Unreadable { .. })));
    assert_eq!(Catalog::new(store.process()).roster().await.unwrap().volumes.len(), 1);
}

#[tokio::test]
async fn the_pause_tests_again_that_every_pod_can_follow() {
    let servers = Servers::start().await;
    let store = servers.store("joined", 0).await;
    let mover = store.mover().await;
    mover.copy_and_compare().await.unwrap();
    mover.wait_until_ready().await.unwrap();
    let volume = VolumeRecord { state: VolumeState::Active, ..VolumeRecord::stand_in(0, "pod".into(), None) };
    store.etcd.commit(Batch::default().put(volume_key(Id(7)), &volume)).await.unwrap();
    assert!(mover.seal(store.pause().await).await.unwrap().is_none());
}

#[test]
fn the_switch_waits_for_old_releases_and_for_live_pods_that_are_cut_off() {
    let mut roster = Roster::default();
    let noted = BTreeSet::from(["0".to_owned()]);
    assert_eq!(obstacle(&roster, &noted), Some(Obstacle::NoSettings));
    let settings = |format| Some(Versioned { value: Settings { format, ..Settings::default() }, revision: 1 });
    roster.settings = settings(Some(3));
    assert_eq!(obstacle(&roster, &noted), Some(Obstacle::OldOperator));
    roster.settings = settings(Some(4));
    for (state, format, is_live, expected) in [
        (VolumeState::Active, 3, false, Some(Obstacle::OldPods(vec![1]))),
        (VolumeState::Lost, 3, true, Some(Obstacle::OldPods(vec![1]))),
        (VolumeState::Draining, 4, true, Some(Obstacle::PodsCutOff(vec![1]))),
        (VolumeState::Parked, 3, false, None),
        (VolumeState::Active, 4, false, None),
    ] {
        let volume = VolumeRecord { state, format: Some(format), ..VolumeRecord::stand_in(1, "1".into(), None) };
        roster.volumes.insert(Id(1), Versioned { value: volume, revision: 1 });
        roster.live = is_live.then_some(Id(1)).into_iter().collect();
        assert_eq!(obstacle(&roster, &noted), expected);
    }
}

#[tokio::test]
async fn the_guard_takes_one_condition_and_the_moved_catalog_keeps_the_contract() {
    let servers = Servers::start().await;
    let store = servers.store("contract", 0).await;
    let kv = Arc::new(Batching::new(store.process()));
    let keys = Vec::from_iter((0..MAX_OPERATIONS).map(|number| format!("widest/{number}")));
    let mut batch = Batch::default();
    keys.iter().for_each(|key| _ = batch.if_absent(key).put(key, &()));
    batch.conditions.pop();
    assert!(kv.commit(&batch).await.unwrap().is_some() && kv.commit(&batch).await.unwrap().is_none());
    assert!(kv.get(&keys).await.unwrap().iter().all(Option::is_some) && !kv.is_backed_up_by_its_server());

    let steps = Mutex::new(Vec::new());
    move_catalog(&store.etcd, &store.postgres, &|progress| steps.lock().push(progress)).await.unwrap();
    assert!(steps.lock().contains(&Progress::Comparing { records: 129, copied: 129 }));
    contract(kv.clone()).await;
    assert!(kv.is_backed_up_by_its_server());
}
