//! The story of each seed, with the catalog in a real PostgreSQL.

use std::sync::Arc;
use std::time::Duration;

use super::faults;
use super::postgres::PostgresCatalog;
use super::tests::{LARGE_BLOCK, for_each_seed, run_story_on, story};
use super::world::World;
use crate::store::kv::test_postgres::TestPostgres;

const COMPARE_EVERY: Duration = Duration::from_secs(5);

/// The invariants judge the expected records, so the server must have just those.
async fn compare(world: &World, catalog: &PostgresCatalog) {
    if let Some(key) = catalog.differing_key().await {
        world.fail(format!("the server's record of {key:?} is not what the commits have written"));
    }
}

async fn keep_comparing(world: &World, catalog: &PostgresCatalog) {
    loop {
        tokio::time::sleep(COMPARE_EVERY).await;
        compare(world, catalog).await;
    }
}

/// Every other seed has large blocks.
fn run(server: &TestPostgres, seed: u64) -> Result<u64, String> {
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    let schema = format!("elasticstore_{seed}");
    let catalog = PostgresCatalog::create(runtime.handle().clone(), server, &schema);
    let parts = (catalog.expected.clone(), Arc::new(catalog.clone()));
    let outcome = run_story_on(
        seed,
        move || World::on(parts.0, parts.1),
        async move |world| {
            world.cluster.lock().wanted.block_size = (seed % 2 == 1).then_some(LARGE_BLOCK);
            tokio::select! {
                biased;
                () = keep_comparing(world, &catalog) => {}
                () = story(world, faults::CARDS, true) => compare(world, &catalog).await,
            }
        },
    );
    server.execute(&format!("DROP SCHEMA {schema} CASCADE"));
    outcome
}

#[test]
fn nothing_is_lost_with_the_catalog_in_postgres() {
    let server = TestPostgres::start_without_syncs();
    for_each_seed("POSTGRES_SEEDS", "0..2", |seed| run(&server, seed));
}
