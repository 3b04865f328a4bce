//! Recoveries from the last member of a real etcd, and from a rollback.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::join_all;
use futures::stream;
use tokio::net::TcpStream;

use super::quorum::{LostQuorum, MemberHealth, ask_member, judge};
use super::recover::{Rollback, read_volumes};
use super::restore::RecoveringPod;
use crate::rescale::Journal;
use crate::store::agent::testing::{BUCKET, LARGE, Rig, content, eventually};
use crate::store::agent::{RecoveryMode, RecoveryRequest};
use crate::store::catalog::{
    CatalogState, Description, Error, Expect, NEWEST_FORMAT, Recoverer, RestoreOutcome, Restorer, Upload,
};
use crate::store::kv::Batching;
use crate::store::kv::test_etcd::TestEtcd;
use crate::store::rpc::Connection;

async fn on_etcd(pods: u32) -> (TestEtcd, Rig) {
    let etcd = TestEtcd::start(3).await;
    let rig = Rig::on(Batching::new(Arc::new(etcd.client("/"))), pods, 1).await;
    (etcd, rig)
}

async fn lost_quorum(etcd: &TestEtcd) -> anyhow::Result<Option<LostQuorum>> {
    let ask = async |address: &String| ask_member(TcpStream::connect(address).await.ok()?).await.ok();
    judge(&join_all(etcd.health.iter().map(ask)).await)
}

/// Does to members 0 and 1 what the command has Kubernetes do.
async fn replace_lost_members(etcd: &mut TestEtcd) {
    let expected = Some(LostQuorum { survivor: 2, lost: vec![0, 1] });
    eventually("member 2 is the survivor", async || lost_quorum(etcd).await.is_ok_and(|found| found == expected)).await;
    for member in [0, 1] {
        etcd.restart_empty(member);
        etcd.wait_until_serving().await;
    }
    assert_eq!(lost_quorum(etcd).await.unwrap(), None);
}

/// The pods of agents that have stopped.
fn waiting_pods(rig: &Rig, pods: u32) -> Vec<(u32, Connection)> {
    let connect = |ordinal| {
        let (ours, theirs) = tokio::io::duplex(64 << 10);
        let pod =
            RecoveryMode { catalog: rig.catalog.clone(), folder: rig.folder(ordinal), ordinal, pod: String::new() };
        tokio::spawn(pod.serve_connection(theirs));
        (ordinal, Box::new(ours) as Connection)
    };
    (0..pods).map(connect).collect()
}

async fn find_rollback(rig: &Rig) -> Option<Rollback> {
    Rollback::find(stream::iter(waiting_pods(rig, 1).into_iter().map(|(_, pod)| pod))).await.unwrap()
}

async fn accept_rollback(rig: &Rig, pods: u32) -> RestoreOutcome {
    let volumes = read_volumes(waiting_pods(rig, pods)).await.unwrap();
    find_rollback(rig).await.unwrap().accept(&volumes).await.unwrap()
}

async fn upload_with_a_part(rig: &Rig, key: &str) -> Upload {
    let id = rig.catalog.create_upload(BUCKET, key, BTreeMap::new()).await.unwrap();
    let upload = rig.catalog.upload(BUCKET, key, id).await.unwrap().value;
    let body = rig.stage(content(key, LARGE)).await.unwrap();
    rig.catalog.put_part(&upload, 1, &body, Description::default()).await.unwrap();
    upload
}

async fn complete(rig: &Rig, upload: &Upload) {
    let name = (BUCKET, &upload.key[..], upload.id);
    let joined =
        rig.catalog.complete_upload::<Error>(name, &Expect::Anything, |_, _| Ok((vec![1], Default::default())));
    joined.await.unwrap();
}

#[tokio::test]
async fn a_survivor_that_has_every_commit_loses_nothing_and_stops_no_agent() {
    let (mut etcd, mut rig) = on_etcd(1).await;
    etcd.kill(0);
    etcd.wait_until_serving().await;
    rig.put("last", LARGE).await.unwrap();
    etcd.kill(1);

    replace_lost_members(&mut etcd).await;
    rig.put("later", LARGE).await.unwrap();
    assert_eq!(rig.agents[&0].unready(), None);
    rig.stop(0).await;
    rig.start(0).await.unwrap();
    assert!(find_rollback(&rig).await.is_none());
    assert_eq!(rig.get(0, "last").await.unwrap(), content("last", LARGE));
}

#[tokio::test]
async fn a_survivor_that_lags_keeps_what_it_holds_even_if_that_has_moved() {
    let (mut etcd, mut rig) = on_etcd(2).await;
    for key in ["kept", "moved", "deleted"] {
        rig.put(key, LARGE).await.unwrap();
    }
    let upload = upload_with_a_part(&rig, "open").await;
    rig.catalog.keep_note(Journal::NOTE, &Journal { uneven: true, ..Journal::default() }).await.unwrap();
    // Each member answers a read only once it has all that came before.
    etcd.wait_until_serving().await;
    etcd.kill_last().await;

    rig.put("forgotten", LARGE).await.unwrap();
    let (moved, holders) = rig.locate("moved").await;
    let from = holders[0];
    let len = rig.blocks().await[&moved].len;
    rig.peers.pull(rig.volume(1 - from), moved, len, rig.volume(from)).await.unwrap();
    std::fs::remove_file(rig.file(from, moved)).unwrap();
    let (deleted, holders) = rig.locate("deleted").await;
    rig.delete("deleted").await;
    rig.empty_trash().await;
    eventually("it is swept", async || !rig.file(holders[0], deleted).exists()).await;
    etcd.kill(0);
    etcd.kill(1);
    // It now serves no client until it has a quorum.
    etcd.restart(2);

    replace_lost_members(&mut etcd).await;
    eventually("an agent notices", async || matches!(rig.catalog.state().await, Ok(CatalogState::RolledBack))).await;
    find_rollback(&rig).await.unwrap().suspend().await.unwrap();
    eventually("all agents stop", async || rig.agents.values().all(|agent| agent.unready().is_some())).await;
    for pod in [0, 1] {
        rig.stop(pod).await;
    }
    let outcome = accept_rollback(&rig, 2).await;
    assert_eq!((outcome.objects, outcome.dropped_keys), (2, vec![format!("{BUCKET}/deleted")]));

    for pod in [0, 1] {
        rig.start(pod).await.unwrap();
    }
    complete(&rig, &upload).await;
    for key in ["kept", "moved", "open"] {
        assert_eq!(rig.get(0, key).await.unwrap(), content(key, LARGE));
    }
    assert!(rig.fsck().await.is_healthy());
    assert!(rig.catalog.roster().await.unwrap().current_hold().is_some());
    let journal = Journal::load(&rig.catalog).await.unwrap();
    assert!(journal.uneven && journal.recopy);
}

#[test]
fn no_member_is_given_up_unless_just_one_has_the_catalog_and_none_has_a_leader() {
    let alone = Some(MemberHealth { has_leader: false, has_records: true });
    let empty = Some(MemberHealth { has_leader: false, has_records: false });
    let following = Some(MemberHealth { has_leader: true, has_records: true });
    assert_eq!(judge(&[None, following, None]).unwrap(), None);
    assert_eq!(judge(&[empty, alone, None]).unwrap(), Some(LostQuorum { survivor: 1, lost: vec![2] }));
    assert!(judge(&[alone, alone, None]).unwrap_err().to_string().contains("several members"));
    assert!(judge(&[empty, None, None]).unwrap_err().to_string().contains("elasticstore restore"));
}

#[tokio::test]
async fn a_sound_catalog_is_not_suspended_and_a_suspended_one_is_not_restored_over() {
    let mut rig = Rig::new(1, 1).await;
    rig.put("key", LARGE).await.unwrap();
    let volume = rig.volume(0);
    rig.stop(0).await;
    assert!(Recoverer::begin(&rig.catalog).await.is_err());

    rig.catalog.note_ahead(volume).await.unwrap();
    let first = Recoverer::begin(&rig.catalog).await.unwrap();
    let refusal = Restorer::begin(&rig.catalog).await.err().unwrap();
    assert!(refusal.to_string().contains("run `elasticstore recover` again"));

    assert_eq!(accept_rollback(&rig, 1).await.objects, 1);
    assert!(first.commit(vec![(format!("object/{BUCKET}/key"), None)]).await.is_err());
    rig.start(0).await.unwrap();
    assert_eq!(rig.get(0, "key").await.unwrap(), content("key", LARGE));
}

#[tokio::test]
async fn a_recovery_puts_the_bytes_of_a_lost_part_in_the_trash_only_once() {
    let mut rig = Rig::new(1, 1).await;
    let open = upload_with_a_part(&rig, "open").await;
    let completed = upload_with_a_part(&rig, "completed").await;
    let volume = rig.volume(0);
    rig.stop(0).await;
    complete(&rig, &completed).await;
    for block in rig.blocks().await.into_keys() {
        std::fs::remove_file(rig.file(0, block)).unwrap();
    }
    rig.catalog.note_ahead(volume).await.unwrap();

    assert_eq!(accept_rollback(&rig, 1).await.dropped_objects, 1);
    assert!(rig.catalog.parts(open.id).await.unwrap().is_empty() && rig.blocks().await.is_empty());
    assert_eq!(Vec::from_iter(rig.catalog.trashed().await.unwrap().into_values()), [LARGE as u32; 2]);
}

#[tokio::test]
async fn a_recovery_leaves_out_the_objects_that_have_become_holes_and_no_others() {
    const SIZE: usize = 64 << 10;
    let mut rig = Rig::new(2, 2).await;
    rig.allow_holes().await;
    for key in ["before", "deleted", "after"] {
        rig.put(key, SIZE).await.unwrap();
    }
    let (block, _) = rig.locate("deleted").await;
    let volume = rig.volume(0);
    // This copy keeps all its bytes.
    rig.stop(1).await;
    let earlier = rig.kv.entries("").await;
    let whole = rig.agents[&0].usage();
    rig.delete("deleted").await;
    rig.empty_trash().await;
    eventually("it is punched out", async || rig.agents[&0].usage() != whole).await;
    let holes = rig.blocks().await[&block].holes.clone();
    rig.stop(0).await;
    rig.kv.restore(earlier).await;
    rig.catalog.note_ahead(volume).await.unwrap();

    let (ordinal, connection) = waiting_pods(&rig, 1).remove(0);
    let mut of_an_older_command = RecoveringPod { ordinal, connection, backups: Vec::new() };
    let refusal = of_an_older_command.call::<()>(RecoveryRequest::Inventory { offset: 0 }).await.unwrap_err();
    assert!(refusal.to_string().contains("the volume has holes"));

    let before = rig.kv.entries("").await;
    let volumes = read_volumes(waiting_pods(&rig, 2)).await.unwrap();
    let mut named = Vec::new();
    find_rollback(&rig).await.unwrap().preview(&volumes, |name| named.push(name.to_owned())).await.unwrap();
    assert_eq!((named, rig.kv.entries("").await), (vec![format!("{BUCKET}/deleted")], before));

    assert_eq!(accept_rollback(&rig, 2).await.dropped_keys, [format!("{BUCKET}/deleted")]);
    assert_eq!(rig.blocks().await[&block].holes, holes);
    for pod in [0, 1] {
        rig.start(pod).await.unwrap();
    }
    for key in ["before", "after"] {
        assert_eq!(rig.get(0, key).await.unwrap(), content(key, SIZE));
    }
    assert!(rig.fsck().await.is_healthy());
}

#[tokio::test]
async fn a_recovery_keeps_the_counts_of_the_buckets_right_without_a_new_count() {
    let mut rig = Rig::new(0, 1).await;
    rig.configure(|settings| settings.format = Some(NEWEST_FORMAT)).await;
    rig.catalog.count_buckets().await.unwrap();
    rig.start(0).await.unwrap();
    rig.fill(3).await;
    let volume = rig.volume(0);
    rig.stop(0).await;
    for key in ["0", "2"] {
        std::fs::remove_file(rig.file(0, rig.locate(key).await.0)).unwrap();
    }
    rig.catalog.note_ahead(volume).await.unwrap();
    assert_eq!(accept_rollback(&rig, 1).await.dropped_objects, 2);
    rig.start(0).await.unwrap();
    let usage = rig.catalog.bucket_usage().await.unwrap()[BUCKET];
    assert_eq!((usage.objects, usage.bytes), (1, LARGE as u64));
}

#[tokio::test]
async fn a_catalog_from_before_all_volumes_joined_is_recovered_but_one_that_knows_any_is_not() {
    let mut rig = Rig::new(1, 1).await;
    rig.put("key", LARGE).await.unwrap();
    let first = rig.volume(0);
    rig.stop(0).await;
    let earlier = rig.kv.entries("").await;
    rig.start(1).await.unwrap();
    let second = rig.volume(1);
    rig.stop(1).await;
    let (block, _) = rig.locate("key").await;
    std::fs::rename(rig.file(0, block), rig.file(1, block)).unwrap();
    rig.kv.restore(earlier).await;
    assert!(Rollback::find_by_unknown_volumes(waiting_pods(&rig, 2)).await.is_none());
    assert!(Recoverer::begin_if_all_are_unknown(&rig.catalog, &[first, second]).await.is_err());

    std::fs::remove_dir_all(rig.folder(0)).unwrap();
    assert!(rig.start(1).await.is_err() && find_rollback(&rig).await.is_none());
    let rollback = Rollback::find_by_unknown_volumes(waiting_pods(&rig, 2)).await.unwrap();
    let volumes = read_volumes(waiting_pods(&rig, 2)).await.unwrap();
    assert_eq!(rollback.accept(&volumes).await.unwrap().objects, 1);
    rig.start(1).await.unwrap();
    assert_eq!(rig.get(1, "key").await.unwrap(), content("key", LARGE));
}
