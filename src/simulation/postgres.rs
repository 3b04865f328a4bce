//! The shipped PostgreSQL engine and schema on a real server, as the catalog of a simulation.
//!
//! A paused clock jumps ahead whenever all tasks wait, and would do so while the server works. So each call runs on
//! another runtime, and the simulation's thread blocks until it has ended. Calls therefore take no simulated time, and
//! never overlap. The schema's clock is set to the simulated one, by which leases end.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use async_trait::async_trait;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tokio::runtime::Handle;
use tokio_postgres::{Client, Row, Statement};

use crate::host;
use crate::store::kv::memory::Memory;
use crate::store::kv::test_postgres::TestPostgres;
use crate::store::kv::{
    Batch, Entry, Error, KeyChange, KeyRange, Kv, KvUsage, Lease, Operation, Postgres, Result, Revision,
};

/// As in the engine, whose own watch would wait in real time.
const POLL_EVERY: Duration = Duration::from_millis(250);

const SIMULATED_CLOCK: &str = "
    CREATE UNLOGGED SEQUENCE store_schema.simulated_millis MINVALUE 0;
    CREATE OR REPLACE FUNCTION store_schema.clock() RETURNS timestamptz LANGUAGE plpgsql AS $$
    BEGIN
        RETURN (SELECT to_timestamp(last_value / 1000.0) FROM store_schema.simulated_millis);
    END $$";

/// What runs in real time.
struct Schema {
    engine: Postgres,
    client: Client,
    /// In milliseconds, as it was last set.
    clock: AtomicI64,
    set_clock: Statement,
    poll: Statement,
    tick: Statement,
    unleased_records: Statement,
}

/// The transactions that had ended at a poll, and the log's generation then.
type Seen = (String, i64);

fn key_of(row: &Row) -> String {
    String::from_utf8(row.get("key")).unwrap()
}

impl Schema {
    async fn create(server: &TestPostgres, name: &str) -> Self {
        let engine = server.client(name).await;
        let client = server.connection().await;
        let named = |sql: &str| sql.replace("store_schema", name);
        client.batch_execute(&named(SIMULATED_CLOCK)).await.unwrap();
        let prepare = async |sql| client.prepare(&named(sql)).await.unwrap();
        Self {
            engine,
            clock: AtomicI64::new(0),
            set_clock: prepare("SELECT setval('store_schema.simulated_millis', $1)").await,
            poll: prepare("SELECT * FROM store_schema.poll($1, $2::text::pg_snapshot)").await,
            tick: prepare("SELECT store_schema.tick()").await,
            unleased_records: prepare("SELECT key, value FROM store_schema.records WHERE lease IS NULL").await,
            client,
        }
    }

    async fn set_clock(&self, millis: i64) {
        if self.clock.swap(millis, Ordering::Relaxed) != millis {
            self.client.execute(&self.set_clock, &[&millis]).await.unwrap();
        }
    }

    /// `None` if the log may have lost changes since `seen`.
    async fn poll(&self, prefix: &str, seen: Option<Seen>) -> Option<(Seen, Vec<KeyChange>)> {
        let (ended, generation) = seen.unzip();
        let rows = self.client.query(&self.poll, &[&prefix.as_bytes(), &ended]).await.unwrap();
        let (state, changes) = rows.split_first()?;
        let seen: Seen = (state.get("now_seen"), state.get("generation"));
        if generation.is_some_and(|before| seen.1 > before + 1) {
            return None;
        }
        if state.get("is_tick_due") {
            self.client.execute(&self.tick, &[]).await.unwrap();
        }
        let change = |row: &Row| KeyChange { key: key_of(row), value: row.get("value"), revision: row.get("revision") };
        Some((seen, changes.iter().map(change).collect()))
    }
}

#[derive(Clone)]
pub struct PostgresCatalog {
    runtime: Handle,
    schema: Arc<Schema>,
    /// The records without a lease, as the acknowledged commits should have left them. The invariants read these.
    pub expected: Arc<Memory>,
}

impl PostgresCatalog {
    /// `runtime` must have threads of its own, and outlast the simulation.
    pub fn create(runtime: Handle, server: &TestPostgres, schema: &str) -> Self {
        let schema = Arc::new(runtime.block_on(Schema::create(server, schema)));
        Self { runtime, schema, expected: Arc::default() }
    }

    fn call<T: Send + 'static, F>(&self, work: impl FnOnce(Arc<Schema>) -> F) -> T
    where
        F: Future<Output = T> + Send + 'static,
    {
        let (sender, answer) = mpsc::channel();
        let work = work(self.schema.clone());
        self.runtime.spawn(async move { sender.send(work.await).is_ok() });
        answer.recv().expect("the call has panicked")
    }

    /// For a call that reads the clock.
    fn call_now<T: Send + 'static, F>(&self, work: impl FnOnce(Arc<Schema>) -> F + Send + 'static) -> T
    where
        F: Future<Output = T> + Send + 'static,
    {
        let now = host::now_millis();
        self.call(|schema| async move {
            schema.set_clock(now).await;
            work(schema).await
        })
    }

    fn poll(&self, prefix: &str, seen: Option<Seen>) -> Option<(Seen, Vec<KeyChange>)> {
        let prefix = prefix.to_owned();
        self.call_now(|schema| async move { schema.poll(&prefix, seen).await })
    }

    /// A key at which the server's records are not the expected ones.
    pub async fn differing_key(&self) -> Option<String> {
        let rows = self.call(|schema| async move { schema.client.query(&schema.unleased_records, &[]).await.unwrap() });
        let mut found: BTreeMap<String, Vec<u8>> = rows.iter().map(|row| (key_of(row), row.get("value"))).collect();
        let expected = self.expected.range(&KeyRange::prefix(""), usize::MAX).await.unwrap();
        let differing = expected.into_iter().find(|entry| found.remove(&entry.key).as_ref() != Some(&entry.value));
        differing.map(|entry| entry.key).or(found.into_keys().next())
    }
}

/// What a batch does to the records that have no lease.
fn without_leases(batch: &Batch) -> Batch {
    let unleased = |operation: &Operation| match operation {
        Operation::Put { key, lease: Some(_), .. } => Operation::Delete(key.clone()),
        other => other.clone(),
    };
    Batch { conditions: Vec::new(), operations: batch.operations.iter().map(unleased).collect() }
}

#[async_trait]
impl Kv for PostgresCatalog {
    async fn get(&self, keys: &[String]) -> Result<Vec<Option<Entry>>> {
        let keys = keys.to_vec();
        self.call(|schema| async move { schema.engine.get(&keys).await })
    }

    async fn range(&self, span: &KeyRange, limit: usize) -> Result<Vec<Entry>> {
        let span = span.clone();
        self.call(|schema| async move { schema.engine.range(&span, limit).await })
    }

    fn snapshot(&self) -> BoxStream<'_, Result<Vec<Entry>>> {
        stream::iter([self.call(|schema| async move { schema.engine.snapshot().try_concat().await })]).boxed()
    }

    async fn commit(&self, batch: &Batch) -> Result<Option<Revision>> {
        let sent = batch.clone();
        let outcome = self.call(|schema| async move { schema.engine.commit(&sent).await });
        match &outcome {
            Ok(Some(_)) => _ = self.expected.commit(&without_leases(batch)).await?,
            // Only the simulated links fail.
            Err(Error::Unavailable(why)) => panic!("{why}"),
            _ => {}
        }
        outcome
    }

    async fn grant(&self, ttl: Duration) -> Result<Lease> {
        self.call_now(move |schema| async move { schema.engine.grant(ttl).await })
    }

    async fn renew(&self, lease: Lease) -> Result<bool> {
        self.call_now(move |schema| async move { schema.engine.renew(lease).await })
    }

    async fn revoke(&self, lease: Lease) -> Result<()> {
        self.call(|schema| async move { schema.engine.revoke(lease).await })
    }

    async fn watch(&self, prefix: &str) -> Result<BoxStream<'static, Vec<KeyChange>>> {
        let logged = prefix.to_owned();
        self.call_now(|schema| async move { schema.engine.watch(&logged).await.map(drop) })?;
        let (seen, _) = self.poll(prefix, None).expect("the prefix is logged");
        let next = async |(catalog, prefix, seen): (Self, String, Seen)| {
            tokio::time::sleep(POLL_EVERY).await;
            let (seen, changes) = catalog.poll(&prefix, Some(seen))?;
            Some((changes, (catalog, prefix, seen)))
        };
        let polls = stream::unfold((self.clone(), prefix.to_owned(), seen), next);
        Ok(polls.filter(|changes| std::future::ready(!changes.is_empty())).boxed())
    }

    async fn usage(&self) -> Result<KvUsage> {
        self.call(|schema| async move { schema.engine.usage().await })
    }

    async fn settle(&self) -> Result<()> {
        self.call(|schema| async move { schema.engine.settle().await })
    }

    async fn rollbacks(&self) -> Result<u64> {
        self.call(|schema| async move { schema.engine.rollbacks().await })
    }

    fn is_backed_up_by_its_server(&self) -> bool {
        self.schema.engine.is_backed_up_by_its_server()
    }
}
