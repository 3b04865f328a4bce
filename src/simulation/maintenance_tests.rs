//! Node drains, rolls and stops. The times are those of the simulated clock.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::platform::Operator;
use super::random::millis;
use super::tests::run_story;
use super::world::{Fate, SimulatedCluster, World};
use super::{clients, faults};
use crate::api::{OnDrain, Phase, STALLED};
use crate::autoscale::{AutoscalePolicy, Reading};
use crate::model::{Medium, Size};
use crate::rescale::Journal;
use crate::store::agent::testing::LARGE;
use crate::store::catalog::{Block, Catalog};

const GRACE: Duration = Duration::from_secs(30);

/// Two copies of so many blocks, and of a few more.
async fn store(world: &Arc<World>, medium: Medium, pods: u32, blocks: u32) -> Operator {
    let operator = world
        .plain_store(|wanted| {
            (wanted.medium, wanted.pods, wanted.copies, wanted.volume_size) = (medium, pods, 2, Size(256 << 20));
            wanted.grace = GRACE;
        })
        .await;
    for key in 0..blocks {
        assert!(clients::write_through(world, 0, &key.to_string(), Some(format!("{key}-{LARGE}"))).await);
    }
    operator
}

impl World {
    fn set_cordon(&self, machine: usize, is_cordoned: bool) {
        self.change(|cluster| cluster.machines[machine].node.is_leaving = is_cordoned);
    }

    fn machines(&self) -> Vec<usize> {
        self.cluster.lock().pods.values().map(|pod| pod.machine).collect()
    }

    /// Asks as `kubectl drain` does, until the pod may go.
    async fn evict(&self, ordinal: u32, machine: usize) {
        let deadline = Instant::now() + Duration::from_secs(900);
        // The simulated operator deletes a released pod at once, where the real one leaves it to the drain.
        let has_gone = |cluster: &SimulatedCluster| cluster.pods.get(&ordinal).is_none_or(|pod| pod.machine != machine);
        while !self.change(|cluster| has_gone(cluster) || cluster.evict(ordinal)) {
            assert!(Instant::now() < deadline, "pod {ordinal} was never let go: {}", self.status().message);
            sleep(Duration::from_millis(200)).await;
        }
    }

    /// The volumes that have each block.
    fn copies(&self) -> BTreeMap<String, Vec<crate::host::VolumeId>> {
        self.catalog.records::<Block>("block/").into_iter().map(|(id, block)| (id, block.copies)).collect()
    }

    fn has_given_up_a_volume(&self) -> bool {
        self.cluster.lock().volumes.values().any(|(_, fate)| *fate == Some(Fate::Removed))
    }

    async fn journal(&self) -> Journal {
        Journal::load(&Catalog::new(self.engine.clone())).await.unwrap()
    }

    /// Runs `work`, and returns every phase that the store showed meanwhile.
    async fn phases_during(&self, work: impl Future<Output = ()>) -> BTreeSet<String> {
        let mut seen = BTreeSet::new();
        let watch = async {
            loop {
                let status = self.status();
                seen.insert(if status.phase == Phase::Degraded {
                    status.message
                } else {
                    format!("{:?}", status.phase)
                });
                sleep(Duration::from_millis(5)).await;
            }
        };
        tokio::select! { biased; () = watch => {}, () = work => {} }
        seen
    }
}

#[test]
fn a_roll_of_five_pods_moves_a_quarter_more_than_is_stored_at_most_and_sends_nothing_to_a_leaving_node() {
    let story = async |world: &Arc<World>| {
        let _operator = store(world, Medium::Disk, 5, 150).await;
        let before = world.copies();
        let stored: u64 = world.catalog.records::<Block>("block/").values().map(|block| 2 * u64::from(block.len)).sum();
        let old: BTreeSet<_> = before.values().flatten().copied().collect();
        world.machines().into_iter().for_each(|machine| world.set_cordon(machine, true));
        let roll = async {
            world.await_status(60, |status| status.message.contains("pod 1 of 5")).await;
            for ordinal in [2, 0] {
                world.evict(ordinal, ordinal as usize).await;
                let has_gained = |(id, copies): (&String, &Vec<_>)| {
                    copies.iter().any(|to| old.contains(to) && !before[id].contains(to))
                };
                assert!(!world.copies().iter().any(has_gained));
            }
            world.converge().await;
        };
        assert_eq!(Vec::from_iter(world.phases_during(roll).await), ["Ready", "Replacing"]);
        let history = world.journal().await.history;
        let [row] = &history[..] else { panic!("{history:?}") };
        assert_eq!(row.pods_rolled, Some(5));
        let moved = row.report.bytes_moved as f64 / stored as f64;
        assert!((1.0..=1.25).contains(&moved), "{moved}");
        assert!((0.9..1.1).contains(&(row.report.bytes_planned as f64 / row.report.bytes_moved as f64)));
        clients::verify(world).await;
    };
    (0..3).for_each(|seed| _ = run_story(seed, story).unwrap());
}

#[test]
fn nodes_that_are_drained_together_for_a_reboot_go_one_at_a_time_and_nothing_moves() {
    let story = async |world: &Arc<World>| {
        let _operator = store(world, Medium::Disk, 4, 20).await;
        world.change(|cluster| cluster.wanted.maintenance.on_drain = Some(OnDrain::Restart));
        let before = world.copies();
        let reboot = async |(ordinal, machine)| {
            world.set_cordon(machine, true);
            world.evict(ordinal, machine).await;
            sleep(GRACE / 2).await;
            assert_eq!((0..4).filter(|&pod| world.cluster.lock().running(pod).is_some()).count(), 3);
            world.set_cordon(machine, false);
        };
        futures::future::join_all((0..).zip(world.machines()).map(reboot)).await;
        world.converge().await;
        assert_eq!(world.copies(), before);

        // This node does not come back.
        world.set_cordon(1, true);
        world.evict(1, 1).await;
        world.converge().await;
        assert!(world.has_given_up_a_volume());
        clients::verify(world).await;
    };
    (0..3).for_each(|seed| _ = run_story(seed, story).unwrap());
}

#[test]
fn no_volume_is_given_up_while_no_new_pod_can_run_and_the_status_says_so() {
    for (seed, is_drain) in [(0, true), (1, false)] {
        let story = async move |world: &Arc<World>| {
            let mut operator = store(world, Medium::Disk, 4, 10).await;
            let before = world.copies();
            world.change(|cluster| {
                cluster.is_full = true;
                cluster.template += u32::from(!is_drain);
                cluster.machines.iter_mut().for_each(|machine| machine.node.is_leaving = is_drain);
            });
            sleep(GRACE / 2).await;
            drop(std::mem::replace(&mut operator, Operator::start(world)));
            sleep(5 * GRACE).await;
            let status = world.status();
            let expected = if is_drain { "pod 4 has nowhere to run" } else { "pod 3 has not come back" };
            assert!(status.is(STALLED) && status.message.contains(expected), "{status:?}");
            assert_eq!(world.copies(), before);

            world.change(|cluster| {
                cluster.is_full = false;
                cluster.machines.iter_mut().for_each(|machine| machine.node.is_leaving = false);
            });
            world.converge().await;
            assert!(world.machines().into_iter().eq(0..4));
        };
        run_story(seed, story).unwrap();
    }
}

#[test]
fn a_healthy_upgrade_or_a_new_bandwidth_limit_never_looks_like_trouble() {
    for (seed, medium) in [(0, Medium::Disk), (1, Medium::Memory)] {
        let story = async move |world: &Arc<World>| {
            let _operator = store(world, medium, 4, 10).await;
            world.change(|cluster| cluster.template += 1);
            assert_eq!(Vec::from_iter(world.phases_during(world.converge()).await), ["Ready", "Replacing"]);
            for limit in [Some(1e5), None] {
                world.change(|cluster| cluster.wanted.options.throttle = limit.and_then(crate::model::Rate::new));
                assert_eq!(Vec::from_iter(world.phases_during(sleep(GRACE)).await), ["Ready"]);
            }
        };
        run_story(seed, story).unwrap();
    }
}

#[test]
fn several_nodes_that_get_their_notice_at_once_are_emptied_together() {
    let story = async |world: &Arc<World>| {
        let _operator = store(world, Medium::Disk, 6, 60).await;
        world.change(|cluster| cluster.wanted.options.deadline = Some(Duration::from_secs(30)));
        let ending = &world.machines()[..3];
        ending.iter().for_each(|&machine| world.set_cordon(machine, true));
        sleep(Duration::from_secs(30)).await;
        world.change(|cluster| {
            for &machine in ending {
                cluster.machines[machine].node.is_down = true;
                cluster.pods.values_mut().filter(|pod| pod.machine == machine).for_each(|pod| pod.container = None);
                cluster.end_volume(machine, Fate::Destroyed);
            }
        });
        world.converge().await;
        clients::verify(world).await;
    };
    (0..3).for_each(|seed| _ = run_story(seed, story).unwrap());
}

#[test]
fn a_parked_pod_is_woken_and_replaced_when_its_node_is_cordoned() {
    let story = async |world: &Arc<World>| {
        let _operator = store(world, Medium::Disk, 5, 10).await;
        let layout = serde_json::json!({"replicas": 3, "replicationFactor": 2, "storage": {"size": "1Gi"}, "layout": {"kind": "springfs", "fullSize": 5, "minSize": 2}});
        let geared = serde_json::from_value::<crate::api::Spec>(layout).unwrap().wanted().unwrap();
        world.change(|cluster| {
            (cluster.has_gears, cluster.wanted.layout, cluster.wanted.scrub_interval) =
                (true, geared.layout, geared.scrub_interval)
        });
        world.converge().await;
        world.change(|cluster| cluster.wanted.pods = 3);
        world.converge().await;
        let machine = world.cluster.lock().claims[&4].machine;
        world.set_cordon(machine, true);
        let woken = |status: &crate::api::Status| status.gear.as_ref().and_then(|gear| gear.woken.clone());
        world.await_status(5, |status| woken(status).is_some_and(|why| why.contains("node of parked pod 4"))).await;
        world.converge().await;
        assert!(world.cluster.lock().claims.values().all(|claim| claim.machine != machine));
        clients::verify(world).await;
    };
    run_story(0, story).unwrap();
}

#[test]
fn a_store_stops_only_if_its_nodes_stay_and_starts_again_at_any_size() {
    for (seed, pods) in [(0, 2), (1, 4), (2, 6)] {
        let story = async move |world: &Arc<World>| {
            let _operator = store(world, Medium::Disk, 4, 30).await;
            world.change(|cluster| cluster.wanted.pods = 0);
            let status = world.await_status(5, |status| status.phase == Phase::Refused).await;
            assert!(status.message.contains("nodesStay") && status.ready_replicas == 4);
            world.change(|cluster| cluster.wanted.maintenance.nodes_stay = true);
            world.await_status(30, |status| status.phase == Phase::Stopped).await;
            sleep(3 * GRACE).await;
            assert!(world.machines().is_empty() && world.status().notes().next().is_none());

            world.set_cordon(1, true);
            world.await_status(5, |status| status.is(crate::api::NODES_AT_RISK)).await;
            world.set_cordon(1, false);
            world.change(|cluster| cluster.wanted.pods = pods);
            let phases = world.phases_during(world.converge()).await;
            assert!(phases.iter().all(|phase| !phase.contains("silent")), "{phases:?}");
            assert_eq!(BTreeSet::from_iter(world.copies().into_values().flatten()).len(), pods as usize);
            clients::verify(world).await;
        };
        run_story(seed, story).unwrap();
    }
}

#[test]
fn a_stopped_store_gives_up_no_volume_whose_pod_finds_no_room_to_start() {
    let story = async |world: &Arc<World>| {
        let _operator = store(world, Medium::Disk, 4, 10).await;
        world.change(|cluster| (cluster.wanted.maintenance.nodes_stay, cluster.wanted.pods) = (true, 0));
        world.await_status(30, |status| status.phase == Phase::Stopped).await;
        world.change(|cluster| (cluster.creates_below, cluster.wanted.pods) = (Some(3), 4));
        sleep(5 * GRACE).await;
        assert!(world.status().is(STALLED) && world.status().message.contains("pod 3 has nowhere to run"));
        world.change(|cluster| cluster.creates_below = None);
        world.converge().await;
        assert!(!world.has_given_up_a_volume());
    };
    run_story(0, story).unwrap();
}

#[test]
fn a_roll_whose_spare_is_refused_gives_up_no_volume() {
    let story = async |world: &Arc<World>| {
        let _operator = store(world, Medium::Memory, 4, 10).await;
        world.change(|cluster| (cluster.creates_below, cluster.template) = (Some(4), 1));
        sleep(5 * GRACE).await;
        assert!(world.status().is(STALLED) && !world.has_given_up_a_volume());
    };
    run_story(0, story).unwrap();
}

#[test]
fn evictions_and_stops_among_other_faults_lose_nothing() {
    let story = async |world: &Arc<World>| {
        world.change(|cluster| {
            cluster.wanted.maintenance.on_drain = Some(OnDrain::Restart);
            cluster.wanted.maintenance.nodes_stay = true;
        });
        let mut operator = Operator::start(world);
        world.converge().await;
        let clients = clients::start(world).await;
        let end = Instant::now() + Duration::from_secs(60);
        let meddle = async {
            while Instant::now() < end {
                let (pods, medium) = world.change(|cluster| (cluster.wanted.pods, cluster.wanted.medium));
                let ordinal = super::random::pick(0..pods.into()) as u32;
                let stops = medium == Medium::Disk && super::random::one_in(3);
                world.change(|cluster| cluster.wanted.pods = if stops { 0 } else { pods });
                for _ in 0..5 {
                    world.change(|cluster| cluster.evict(ordinal));
                    sleep(millis(0..4000)).await;
                }
                world.change(|cluster| {
                    cluster.wanted.pods = Some(cluster.wanted.pods).filter(|&now| now > 0).unwrap_or(pods)
                });
            }
        };
        tokio::join!(biased; meddle, faults::inflict(world, &mut operator, faults::CARDS, end));
        clients.stop().await;
        // No drain is waiting any more, so a cordoned node would keep its pod.
        world.change(|cluster| cluster.wanted.maintenance.on_drain = None);
        let wanted = world.cluster.lock().wanted.clone();
        sleep(if wanted.layout.is_some() { wanted.scrub_interval } else { Duration::ZERO }).await;
        world.converge().await;
        world.change(|cluster| cluster.wanted.scrub_interval = Duration::from_secs(1 << 20));
        world.converge().await;
        clients::verify(world).await;
    };
    let failures: Vec<_> = (0..30).filter_map(|seed| Some((seed, run_story(seed, story).err()?))).collect();
    assert_eq!(failures, []);
}

#[test]
fn the_autoscaler_keeps_its_readings_for_the_next_leader() {
    let story = async |world: &Arc<World>| {
        let mut operator = store(world, Medium::Disk, 3, 0).await;
        let policy = AutoscalePolicy { least: 3, most: 3, fill: 0.7, ..AutoscalePolicy::default() };
        world.change(|cluster| cluster.wanted.autoscaling = Some(policy));
        let first_kept = async || {
            let notes = world.catalog.records::<Vec<Reading>>("note/readings-");
            notes.into_values().flatten().map(|reading| reading.at).reduce(f64::min).unwrap()
        };
        sleep(Duration::from_secs(300)).await;
        let first = first_kept().await;
        drop(std::mem::replace(&mut operator, Operator::start(world)));
        sleep(Duration::from_secs(300)).await;
        assert_eq!(first_kept().await, first);
    };
    run_story(0, story).unwrap();
}
