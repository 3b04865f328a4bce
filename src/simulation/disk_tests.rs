//! Disks over many minutes of the simulated clock.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::clients;
use super::tests::run_story;
use super::world::World;
use crate::api::DISK_FAILING;
use crate::host::simulated;
use crate::model::Medium;
use crate::store::catalog::Catalog;
use crate::store::repair::read_usage;

/// Gives these pods' disks a hundred times the usual time for a sync, and all others the usual one.
fn slow_down(world: &World, ordinals: Range<u32>) {
    let cluster = world.cluster.lock();
    let folders = ordinals.map(|ordinal| (cluster.machines[cluster.pods[&ordinal].machine].folder.clone(), 100));
    simulated::with(|host| host.slowdown = folders.collect());
}

#[test]
fn a_disk_is_replaced_only_if_it_alone_stays_a_hundred_times_slower() {
    let story = async |world: &Arc<World>| {
        let _operator = world.plain_store(|wanted| (wanted.medium, wanted.pods) = (Medium::Disk, 4)).await;
        let machines = || world.cluster.lock().pods.values().map(|pod| pod.machine).collect::<Vec<_>>();
        let before = machines();
        slow_down(world, 0..4);
        world.stays_ready(330).await;
        slow_down(world, 1..2);
        world.stays_ready(280).await;

        let status = world.await_status(60, |status| status.is(DISK_FAILING)).await;
        assert!(status.notes().any(|note| note.message.contains("too slow on pod 1;")), "{status:?}");
        world.converge().await;
        let is_replaced: Vec<_> = before.into_iter().zip(machines()).map(|(old, new)| old != new).collect();
        assert_eq!(is_replaced, [false, true, false, false]);
        clients::verify(world).await;
    };
    run_story(0, story).unwrap();
}

#[test]
fn a_disk_that_takes_the_test_file_but_no_copies_is_replaced() {
    let story = async |world: &Arc<World>| {
        let _operator = world.plain_store(|wanted| (wanted.medium, wanted.pods) = (Medium::Disk, 4)).await;
        let machine = || world.cluster.lock().pods[&1].machine;
        let before = machine();
        simulated::with(|host| host.damaged.insert(world.cluster.lock().machines[before].folder.clone()));
        let writes = async {
            loop {
                clients::fill(world, 1).await;
                sleep(Duration::from_secs(5)).await;
            }
        };
        tokio::select! {
            biased;
            _ = world.await_status(300, |status| status.is(DISK_FAILING)) => {}
            () = writes => {}
        }
        world.converge().await;
        assert_ne!(machine(), before);
    };
    run_story(0, story).unwrap();
}

#[test]
fn a_scrub_reads_every_copy_although_its_agent_never_runs_for_a_whole_interval() {
    let story = async |world: &Arc<World>| {
        let interval = Duration::from_secs(160);
        let _operator = world
            .plain_store(|wanted| {
                (wanted.medium, wanted.pods, wanted.copies) = (Medium::Disk, 2, 2);
                (wanted.scrub_interval, wanted.grace) = (interval, interval);
            })
            .await;
        clients::fill(world, 8).await;
        let catalog = Catalog::new(world.engine.clone());
        let scrubbed_at = async || read_usage(&catalog).await.unwrap().pods[0].scrubbed_at;
        let restart = || world.change(|cluster| cluster.pods.get_mut(&0).unwrap().container = None);
        // The first scrub may have passed some blocks before they were written.
        while scrubbed_at().await.is_none() {
            sleep(Duration::from_secs(1)).await;
        }
        let first = scrubbed_at().await;
        let folder = world.change(|cluster| cluster.machines[cluster.pods[&0].machine].folder.join("blocks"));
        for file in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            let mut bytes = std::fs::read(&file).unwrap();
            bytes[16] ^= 1;
            std::fs::write(file, bytes).unwrap();
        }

        let mut restarts = 0;
        while scrubbed_at().await == first {
            assert!(restarts < 5, "the scrub starts over at each restart");
            restart();
            restarts += 1;
            sleep(interval / 3).await;
        }
        assert!(restarts >= 3 && scrubbed_at().await > first);
        let agent = world.cluster.lock().running(1).unwrap().1.upgrade().unwrap();
        assert!(agent.fsck().await.unwrap().is_healthy());
    };
    run_story(0, story).unwrap();
}
