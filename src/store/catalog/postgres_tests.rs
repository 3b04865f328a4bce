//! What is hard to get right on PostgreSQL: rivals on many connections, the order of revisions, leases and the log.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::join_all;

use super::clone_tests::{BUCKET, delete, put};
use super::error::Error;
use super::handle::Catalog;
use crate::store::kv::test_postgres::TestPostgres;
use crate::store::kv::{Batch, KeyRange, Kv, Postgres};

const SCHEMA: &str = "elasticstore_test";

/// It first waits for any tick that a watch has begun.
fn tick_after(server: &TestPostgres, change: &str) {
    let wait = format!("SELECT pg_advisory_xact_lock('{SCHEMA}.head'::regclass::oid::integer, 1)");
    server.execute(&format!("{wait}; UPDATE {SCHEMA}.upkeep SET {change}; SELECT {SCHEMA}.tick()"));
}

/// They race to make the schema too.
async fn clients(server: &TestPostgres) -> Vec<Arc<Postgres>> {
    join_all((0..8).map(|_| server.client(SCHEMA))).await.into_iter().map(Arc::new).collect()
}

#[tokio::test]
async fn no_batch_fails_beside_rivals_for_other_keys_and_a_watch_sees_each_once() {
    let server = TestPostgres::start();
    let clients = clients(&server).await;
    let changes = clients[0].watch("k/").await.unwrap();
    let insert = async |(client, kv): (usize, &Arc<Postgres>)| {
        let mut revisions = Vec::new();
        for key in (0..50).map(|number| format!("k/{client}/{number}")) {
            revisions.push(kv.commit(Batch::default().if_absent(&key).put(&key, &())).await.unwrap().unwrap());
        }
        revisions
    };
    let seen = changes.flat_map(futures::stream::iter).map(|change| change.revision).take(400).collect::<Vec<_>>();
    let (committed, mut seen) = tokio::join!(join_all(clients.iter().enumerate().map(insert)), seen);
    let mut committed = committed.concat();
    committed.sort_unstable();
    seen.sort_unstable();
    assert_eq!(seen, committed);
}

#[tokio::test]
async fn no_object_is_left_in_a_bucket_that_is_deleted_meanwhile() {
    let server = TestPostgres::start();
    let catalogs = Vec::from_iter(clients(&server).await.into_iter().map(|kv| Catalog::new(kv)));
    for round in 0..100 {
        catalogs[0].create_bucket(BUCKET).await.unwrap();
        let remove = async {
            // So that it meets each step of the write.
            for _ in 0..round % 10 {
                catalogs[1].bucket(BUCKET).await.unwrap();
            }
            catalogs[1].delete_bucket(BUCKET).await
        };
        match tokio::join!(put(&catalogs[2], "k", &[1]), remove) {
            (Ok(()), Err(Error::BucketNotEmpty)) => delete(&catalogs[0], "k").await,
            (Err(Error::NoSuchBucket), Ok(())) => {}
            outcomes => panic!("{outcomes:?}"),
        }
    }
}

#[tokio::test]
async fn records_and_leases_outlast_a_crash_of_the_server_however_long_it_is_away() {
    let mut server = TestPostgres::start();
    let kv = server.client(SCHEMA).await;
    let lease = kv.grant(Duration::from_secs(600)).await.unwrap();
    let mut changes = kv.watch("").await.unwrap();
    let before = kv.commit(Batch::default().put_leased("leased", &(), Some(lease))).await.unwrap();
    server.execute(&format!("UPDATE {SCHEMA}.leases SET ends = ends - interval '1 hour'"));
    server.crash_and_restart();
    let _ = server.client(SCHEMA).await.watch("").await.unwrap();
    tick_after(&server, "ticked = ticked - interval '1 second'");
    assert_eq!(changes.next().await, None, "the log is lost");
    // On the connections from before the crash.
    let catalog = Catalog::new(Arc::new(kv));
    assert!(catalog.renew(lease).await.unwrap());
    assert_eq!(catalog.kv().range(&KeyRange::prefix(""), 9).await.unwrap()[0].revision, before.unwrap());
}

#[tokio::test]
async fn the_log_is_trimmed_and_a_watch_that_has_fallen_behind_it_ends() {
    let server = TestPostgres::start();
    let kv = server.client(SCHEMA).await;
    let mut changes = kv.watch("k/").await.unwrap();
    kv.commit(Batch::default().put("k/1", &()).put("unwatched", &())).await.unwrap();
    let logged = || server.execute(&format!("SELECT count(*) FROM {SCHEMA}.changes"));
    for expected in ["1", "1", "0"] {
        assert_eq!(logged(), expected);
        tick_after(&server, "ticked = 'epoch', trimmed = 'epoch'");
    }
    assert_eq!(changes.next().await, None);
}

#[tokio::test]
async fn a_commit_is_durable_even_where_the_server_does_not_wait_by_default() {
    let server = TestPostgres::start();
    server.client(SCHEMA).await;
    let commit = format!("SELECT {SCHEMA}.commit(1, 0{})", ", '{}'".repeat(12));
    let said = server.execute(&format!("SET synchronous_commit = off; {commit}; SHOW synchronous_commit"));
    assert_eq!(said.lines().last(), Some("on"));
}

/// Makes each commit that writes the key "slow" wait after it has got its revision, until the table `go` has a row.
fn hold_up_slow_commits(server: &TestPostgres) {
    server.execute(&format!(
        "CREATE TABLE go (); CREATE FUNCTION hold_up() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            WHILE NOT EXISTS (SELECT FROM go) LOOP PERFORM pg_sleep(0.01); END LOOP; RETURN NULL;
        END $$;
        CREATE TRIGGER hold_up AFTER INSERT ON {SCHEMA}.records FOR EACH ROW WHEN (new.key = 'slow')
        EXECUTE FUNCTION hold_up()"
    ));
}

async fn until_sessions_wait(server: &TestPostgres, event: &str, sessions: usize) {
    let count = format!("SELECT count(*) FROM pg_stat_activity WHERE wait_event = '{event}'");
    while server.execute(&count) != sessions.to_string() {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

#[tokio::test]
async fn a_slow_commit_holds_up_only_its_rivals_and_settling_and_no_watch_misses_it() {
    let server = TestPostgres::start();
    let clients = clients(&server).await;
    let mut changes = clients[0].watch("").await.unwrap();
    hold_up_slow_commits(&server);
    let commit = async |client: usize, absent: &str, key: &str| {
        clients[client].commit(Batch::default().if_absent(absent).put(key, &())).await.unwrap()
    };
    let others = async {
        until_sessions_wait(&server, "PgSleep", 1).await;
        let quick = commit(2, "quick", "quick").await;
        assert_eq!(changes.next().await.unwrap()[0].key, "quick");
        let let_go = async {
            until_sessions_wait(&server, "advisory", 2).await;
            server.execute("INSERT INTO go DEFAULT VALUES");
        };
        let (rival, settled, ()) = tokio::join!(commit(3, "slow", "rival"), clients[4].settle(), let_go);
        settled.unwrap();
        assert_eq!(rival, None);
        quick
    };
    let (slow, quick) = tokio::join!(commit(1, "rival", "slow"), others);
    assert!(slow.is_some() && slow < quick);
    assert_eq!(changes.next().await.unwrap()[0].key, "slow");
}

#[tokio::test]
async fn a_commit_succeeds_when_the_server_has_no_room_for_its_locks() {
    let server = TestPostgres::start();
    let kv = server.client(SCHEMA).await;
    // A commit that holds the locks of its keys goes on to fill the server's table of locks.
    server.execute(&format!(
        "CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            IF (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()) > 1 THEN
                PERFORM pg_advisory_xact_lock(number) FROM generate_series(1, 1000000) AS number;
            END IF;
            RETURN NULL;
        END $$;
        CREATE TRIGGER refuse AFTER INSERT ON {SCHEMA}.records FOR EACH ROW EXECUTE FUNCTION refuse()"
    ));
    let catalog = Catalog::new(Arc::new(kv));
    catalog.keep_note("k", &1).await.unwrap();
    assert_eq!(catalog.note("k").await.unwrap(), Some(1));
}

#[tokio::test]
async fn the_loss_of_the_last_commit_is_noticed_whatever_commits_follow() {
    let server = TestPostgres::start();
    let kv = server.client(SCHEMA).await;
    let commit = async || kv.commit(Batch::default().put("k", &())).await.unwrap().unwrap();
    for (rollbacks, commits_after) in [(0, 0), (1, 3)] {
        let kept = commit().await;
        commit().await;
        assert_eq!(kv.rollbacks().await.unwrap(), rollbacks);
        server.execute(&format!("UPDATE {SCHEMA}.writers SET revision = least(revision, {kept})"));
        for _ in 0..commits_after {
            commit().await;
        }
        assert_eq!(kv.rollbacks().await.unwrap(), rollbacks + 1);
    }
}

#[tokio::test]
async fn a_log_that_was_dumped_from_another_server_is_not_replayed() {
    let server = TestPostgres::start();
    server.client("elasticstore_earlier").await;
    // As a tool for change capture makes one. It refuses updates of tables without a key.
    server.execute("CREATE PUBLICATION everything FOR ALL TABLES");
    let kv = server.client(SCHEMA).await;
    let mut before = kv.watch("k/").await.unwrap();
    kv.commit(Batch::default().put("k/old", &())).await.unwrap();
    server.execute(&format!(
        "UPDATE {SCHEMA}.changes SET transaction = '9999999'; UPDATE {SCHEMA}.upkeep SET started = 'epoch'"
    ));
    assert_eq!(before.next().await, None);
    let mut changes = kv.watch("k/").await.unwrap();
    kv.commit(Batch::default().put("k/new", &())).await.unwrap();
    assert_eq!(Vec::from_iter(changes.next().await.unwrap().into_iter().map(|change| change.key)), ["k/new"]);
}

#[tokio::test]
async fn plans_made_for_an_empty_catalog_read_few_pages_of_a_full_one() {
    let server = TestPostgres::start();
    server.client(SCHEMA).await;
    let key = "'{object/b/7}'";
    let calls = [
        format!("get({key})"),
        "range('object/b/7', 'object/c', 3, 9999)".into(),
        format!(
            "commit(1, 0, NULL, NULL, '{{0}}', {key}, '{{-1}}', '{{0}}', '{{object/b/70}}', '{{object/b/700}}', '{{0}}', {key}, '{{v}}', '{{NULL}}')"
        ),
    ];
    let each = |verb: &str| String::from_iter(calls.iter().map(|call| format!("{verb} * FROM {SCHEMA}.{call};")));
    server.execute("VACUUM ANALYZE");
    let fill = format!(
        "INSERT INTO {SCHEMA}.records SELECT 1, ('object/b/' || n)::bytea, '' FROM generate_series(10, 50000) n;"
    );
    let said = server.execute(&[each("SELECT"), fill, each("EXPLAIN (ANALYZE, BUFFERS) SELECT")].concat());
    let hits = said.lines().filter_map(|line| line.strip_prefix("  Buffers: shared hit=")?.split([' ', ',']).next());
    let pages = Vec::from_iter(hits.map(|pages| pages.parse::<u32>().unwrap()));
    assert!(pages.len() >= calls.len() && pages.iter().all(|pages| *pages < 200), "{said}");
}
