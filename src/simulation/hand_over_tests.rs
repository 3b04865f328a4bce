//! Pods that are told to stop without having been released. The times are those of the simulated clock.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use tokio::time::{Instant, sleep};

use super::clients;
use super::platform::Operator;
use super::tests::run_story;
use super::world::{Fate, World};
use crate::model::{Medium, Size};
use crate::store::agent::testing::{LARGE, set_state};
use crate::store::catalog::{Block, Catalog, VolumeState};

/// Two copies of so many blocks, and of a few more.
async fn store(world: &Arc<World>, medium: Medium, pods: u32, blocks: u32) -> Operator {
    let operator = world
        .plain_store(|wanted| {
            (wanted.medium, wanted.pods, wanted.copies, wanted.volume_size) = (medium, pods, 2, Size(256 << 20));
            wanted.grace = Duration::from_secs(3600);
        })
        .await;
    for key in 0..blocks {
        assert!(clients::write_through(world, 0, &key.to_string(), Some(format!("{key}-{LARGE}"))).await);
    }
    operator
}

/// Tells them all at once, and returns how long the last took.
async fn stop(world: &World, ordinals: Range<u32>) -> Duration {
    let start = Instant::now();
    let agent = |ordinal| world.cluster.lock().running(ordinal).unwrap().1.upgrade().unwrap();
    join_all(ordinals.map(agent).map(async |agent| agent.hand_over().await)).await;
    start.elapsed()
}

/// The blocks that have so many copies on these pods.
async fn blocks_with(world: &World, copies: usize, ordinals: Range<u32>) -> BTreeSet<String> {
    let roster = Catalog::new(world.engine.clone()).roster().await.unwrap();
    let there = |block: &Block| block.copies.iter().filter(|id| ordinals.contains(&roster.volumes[id].ordinal)).count();
    let blocks = world.catalog.records::<Block>("block/").into_iter();
    blocks.filter(|(_, block)| there(block) == copies).map(|(id, _)| id).collect()
}

#[test]
fn as_many_memory_pods_as_there_are_copies_stop_together_under_writes_and_nothing_is_lost() {
    for seed in 0..3 {
        let story = async |world: &Arc<World>| {
            let _operator = store(world, Medium::Memory, 4, 30).await;
            assert!(!blocks_with(world, 2, 2..4).await.is_empty());
            let writes = async {
                for key in 0..100 {
                    assert!(clients::write_through(world, 0, &format!("new-{key}"), clients::new_etag()).await);
                    sleep(Duration::from_millis(100)).await;
                }
            };
            tokio::join!(biased; stop(world, 2..4), writes);
            world.change(|cluster| {
                for ordinal in 2..4 {
                    let pod = cluster.pods.remove(&ordinal).unwrap();
                    // As for a pod that has passed the gate, the run fails if any block still lists the volume.
                    cluster.end_volume(pod.machine, Fate::Removed);
                }
            });
            world.converge().await;
            clients::verify(world).await;
        };
        run_story(seed, story).unwrap();
    }
}

#[test]
fn the_blocks_with_no_other_copy_are_handed_over_first() {
    let story = async |world: &Arc<World>| {
        let _operator = store(world, Medium::Memory, 4, 240).await;
        let forever = Instant::now() + Duration::from_secs(3600);
        world.change(|cluster| cluster.machines[cluster.pods[&2].machine].link.lock().cut = Some(forever));
        sleep(Duration::from_secs(15)).await;
        let endangered = blocks_with(world, 2, 2..4).await;
        let held = blocks_with(world, 1, 3..4).await;
        assert!(endangered.len() > 20 && held.len() > endangered.len() + 60, "{endangered:?} of {held:?}");

        let none_is_endangered = async {
            while !blocks_with(world, 2, 2..4).await.is_empty() {
                sleep(Duration::from_millis(1)).await;
            }
        };
        tokio::select! {
            biased;
            () = none_is_endangered => {}
            _ = stop(world, 3..4) => panic!("it left endangered blocks"),
        }
        // The moves that began together with the endangered ones may have ended, but not those that came later.
        assert!(blocks_with(world, 1, 3..4).await.len() > held.len() / 4);
    };
    run_story(0, story).unwrap();
}

#[test]
fn a_disk_pod_a_released_pod_and_a_whole_store_move_nothing_and_stop_at_once() {
    for (medium, stopped) in [(Medium::Disk, 3..4), (Medium::Memory, 3..4), (Medium::Memory, 0..4)] {
        let story = async move |world: &Arc<World>| {
            let operator = store(world, medium, 4, 10).await;
            drop(operator);
            if medium == Medium::Memory && stopped.len() == 1 {
                let retired = VolumeState::Retired { claim: None, in_place: false };
                set_state(&Catalog::new(world.engine.clone()), 3..4, retired).await;
            }
            // Every agent has heard of that by then.
            sleep(Duration::from_secs(5)).await;
            let before = blocks_with(world, 1, 3..4).await;
            assert!(stop(world, stopped).await < Duration::from_secs(3));
            assert!(!before.is_empty() && before.is_disjoint(&blocks_with(world, 0, 3..4).await));
            assert!(clients::write_through(world, 0, "under way", clients::new_etag()).await);
        };
        run_story(0, story).unwrap();
    }
}
