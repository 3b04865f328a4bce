//! The room of overwritten objects comes back as fast as clients need it.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::clients;
use super::random::pick;
use super::tests::run_story;
use super::world::World;
use crate::model::{Medium, Size};
use crate::store::agent::testing::LARGE;

const SIZE: u64 = 128 << 10;
/// They take 60% of a volume.
const KEYS: u64 = 72;

#[test]
fn steady_overwriting_never_fills_a_store() {
    let story = async |world: &Arc<World>| {
        let _operator = world.plain_store(|wanted| (wanted.pods, wanted.copies) = (3, 3)).await;
        let write = async |key: u64, round: u64| {
            let is_stored = clients::write_through(world, 0, &key.to_string(), Some(format!("{round}-{SIZE}"))).await;
            assert!(is_stored, "write {round} was refused");
        };
        for key in 0..KEYS {
            write(key, key).await;
        }
        for round in KEYS..4 * KEYS {
            write(pick(0..KEYS), round).await;
            sleep(Duration::from_secs(3)).await;
        }
        clients::verify(world).await;
    };
    run_story(0, story).unwrap();
}

#[test]
fn garbage_is_collected_although_every_agent_is_killed_every_few_seconds() {
    let story = async |world: &Arc<World>| {
        let _operator = world
            .plain_store(|wanted| {
                (wanted.pods, wanted.copies) = (3, 3);
                wanted.volume_size = Size(64 << 20);
            })
            .await;
        let mut stored = 0;
        for round in 0..150 {
            sleep(Duration::from_secs(4)).await;
            stored += usize::from(clients::write_through(world, 0, "key", Some(format!("{round}-{LARGE}"))).await);
            world.change(|cluster| cluster.pods.values_mut().for_each(|pod| pod.container = None));
        }
        assert!(stored > 140, "only {stored} writes were stored");
        assert!(most_files(world) < 60, "a volume holds {} files", most_files(world));
    };
    run_story(0, story).unwrap();
}

#[test]
fn garbage_does_not_pile_up_while_the_pods_are_restarted_in_turn() {
    let story = async |world: &Arc<World>| {
        let _operator =
            world.plain_store(|wanted| (wanted.pods, wanted.copies, wanted.medium) = (4, 3, Medium::Disk)).await;
        let mut most = 0;
        for second in 0..140 {
            if second % 7 == 0 {
                world.change(|cluster| cluster.terminate(second / 7 % 4));
            }
            clients::write_through(world, (second / 7 + 2) % 4, "key", Some(format!("{second}-{LARGE}"))).await;
            sleep(Duration::from_secs(1)).await;
            most = most.max(most_files(world));
        }
        assert!(most < 25, "a volume held {most} files");
    };
    for seed in 0..4 {
        run_story(seed, story).unwrap();
    }
}

/// On any one volume.
fn most_files(world: &World) -> usize {
    let cluster = world.cluster.lock();
    let files = |machine: usize| cluster.machines[machine].folder.join("blocks").read_dir().map_or(0, Iterator::count);
    cluster.pods.values().map(|pod| files(pod.machine)).max().unwrap_or(0)
}
