//! The leader stays in charge of its store. The times are those of the simulated clock.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::tests::run_story;
use super::world::World;
use crate::api::Phase;
use crate::store::catalog::{self, Catalog};

#[test]
fn a_shrink_is_called_off_while_the_gate_waits_for_a_pod() {
    let story = async |world: &Arc<World>| {
        let _operator = world.plain_store(|wanted| (wanted.pods, wanted.copies) = (4, 3)).await;
        world.change(|cluster| {
            // The gate waits 15 s for its files. Before that, two plans each wait 3 s for its report.
            let mut faults = cluster.machines[cluster.pods[&0].machine].link.lock();
            faults.cut_from_agents = Some(Instant::now() + Duration::from_secs(30));
            drop(faults);
            cluster.wanted.pods = 3;
        });
        sleep(Duration::from_secs(12)).await;
        assert_eq!(world.status().phase, Phase::Shrinking);
        world.change(|cluster| cluster.wanted.pods = 4);
        world.await_status(6, |status| status.phase != Phase::Shrinking).await;
        world.converge().await;
    };
    run_story(0, story).unwrap();
}

#[test]
fn a_leader_at_rest_takes_its_store_back_from_a_predecessor_that_woke_up_late() {
    let story = async |world: &Arc<World>| {
        let _operator = world.plain_store(|_| ()).await;
        let predecessor = Catalog::new(world.engine.clone()).lead().await.unwrap();
        sleep(Duration::from_secs(60)).await;
        assert!(matches!(predecessor.keep_note("late", &()).await, Err(catalog::Error::NotLeader)));
    };
    run_story(0, story).unwrap();
}
