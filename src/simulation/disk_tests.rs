//! Disks over many minutes of the simulated clock.

use std::ops::Range;
use std::sync::Arc;

use super::clients;
use super::tests::run_story;
use super::world::World;
use crate::api::DISK_FAILING;
use crate::host::simulated;
use crate::model::Medium;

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
