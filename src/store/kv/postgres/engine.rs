//! The contract's calls, as statements.

use std::time::Duration;

use async_trait::async_trait;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tokio_postgres::Row;
use tokio_postgres::types::Type;

use super::address::PostgresAddress;
use super::connections::{Connections, MAX_REPLY_BYTES, MAX_WRITERS, Parameters, key_of};
use super::errors::failed;
use super::writers::Writers;
use super::{batches, setup, watch};
use crate::store::kv::batching::Combining;
use crate::store::kv::contract::{Batch, Entry, KeyChange, KeyRange, Kv, KvUsage, Lease, Revision, SNAPSHOT_PAGE};
use crate::store::kv::error::Result;
use crate::store::kv::metrics::count_read;

/// A page of a snapshot ends early once it has so many bytes.
const PAGE_BYTES: usize = 8 << 20;

pub struct Postgres {
    pub(super) connections: Connections,
    writers: Writers,
    commits: tokio::sync::watch::Sender<()>,
}

fn entry(row: &Row) -> Result<Entry> {
    Ok(Entry { revision: row.try_get(0).map_err(failed)?, key: key_of(row)?, value: row.try_get(2).map_err(failed)? })
}

async fn next_page(rows: &mut BoxStream<'static, Result<Row>>) -> Result<Vec<Entry>> {
    let mut page = Vec::new();
    let mut bytes = 0;
    while page.len() < SNAPSHOT_PAGE
        && bytes < PAGE_BYTES
        && let Some(row) = rows.try_next().await?
    {
        bytes += row.raw_size_bytes();
        page.push(entry(&row)?);
    }
    count_read(page.len());
    Ok(page)
}

impl Postgres {
    /// Connects on first use, and never makes the schema.
    pub fn new(address: &PostgresAddress, schema: &str) -> anyhow::Result<Self> {
        let connections = Connections::new(address, schema)?;
        Ok(Self { connections, writers: Writers::new(MAX_WRITERS), commits: Default::default() })
    }

    /// Opens the catalog in this schema, which it makes or migrates if need be.
    pub async fn open(address: &PostgresAddress, schema: &str) -> anyhow::Result<Self> {
        Self::new(address, schema)?.prepare(true).await
    }

    /// The same, but a schema that it makes is not in force, and so refuses every call of [`Kv`].
    pub async fn open_for_move(address: &PostgresAddress, schema: &str) -> anyhow::Result<Self> {
        Self::new(address, schema)?.prepare(false).await
    }

    async fn prepare(self, in_force: bool) -> anyhow::Result<Self> {
        setup::prepare(&self.connections, in_force).await?;
        for risk in self.risks().await? {
            tracing::warn!("PostgreSQL's {risk}");
        }
        Ok(self)
    }

    /// What could make the server forget a commit that it has acknowledged.
    pub async fn risks(&self) -> Result<Vec<&'static str>> {
        setup::risks(&self.connections).await
    }

    /// Takes up another password, authority or host.
    pub fn rekey(&self, address: &PostgresAddress) -> anyhow::Result<()> {
        self.connections.rekey(address)
    }

    async fn entries(&self, sql: &str, parameters: &Parameters<'_>) -> Result<Vec<Entry>> {
        let rows = self.connections.rows(sql, parameters).await?;
        count_read(rows.len());
        rows.iter().map(entry).collect()
    }
}

#[async_trait]
impl Combining for Postgres {
    async fn commit_each(&self, batches: &[Batch]) -> Result<Vec<Option<Revision>>> {
        let revisions = batches::commit(&self.connections, &self.writers, batches).await?;
        self.commits.send_replace(());
        Ok(revisions)
    }
}

#[async_trait]
impl Kv for Postgres {
    async fn get(&self, keys: &[String]) -> Result<Vec<Option<Entry>>> {
        let wanted = Vec::from_iter(keys.iter().map(String::as_bytes));
        let mut found = self.entries("SELECT * FROM store_schema.get($1)", &[(&wanted, Type::BYTEA_ARRAY)]).await?;
        found.sort_unstable_by(|a, b| a.key.cmp(&b.key));
        let find = |key: &String| Some(found[found.binary_search_by(|entry| entry.key.cmp(key)).ok()?].clone());
        Ok(keys.iter().map(find).collect())
    }

    async fn range(&self, span: &KeyRange, limit: usize) -> Result<Vec<Entry>> {
        let limit = i64::try_from(limit).unwrap_or(i64::MAX);
        let sql = format!("SELECT * FROM store_schema.range($1, $2, $3, {MAX_REPLY_BYTES})");
        self.entries(&sql, &[(&span.start, Type::BYTEA), (&span.end, Type::BYTEA), (&limit, Type::INT8)]).await
    }

    /// One statement sees one moment, however long its rows take to read.
    fn snapshot(&self) -> BoxStream<'_, Result<Vec<Entry>>> {
        let pages = async {
            self.settle().await?;
            let sql = "SELECT * FROM store_schema.records WHERE store_schema.check_usable() ORDER BY key";
            let rows = self.connections.stream(sql).await?.fuse().boxed();
            Result::Ok(stream::try_unfold(rows, async |mut rows| {
                let page = next_page(&mut rows).await?;
                Ok((!page.is_empty()).then_some((page, rows)))
            }))
        };
        stream::once(pages).try_flatten().boxed()
    }

    async fn commit(&self, batch: &Batch) -> Result<Option<Revision>> {
        Ok(self.commit_each(std::slice::from_ref(batch)).await?.pop().flatten())
    }

    async fn grant(&self, ttl: Duration) -> Result<Lease> {
        let id: i64 = rand::random_range(1..i64::MAX);
        let parameters = [(&id as _, Type::INT8), (&ttl.as_secs_f64() as _, Type::FLOAT8)];
        self.connections.write("SELECT store_schema.grant($1, make_interval(secs => $2))", &parameters).await?;
        Ok(Lease(id))
    }

    async fn renew(&self, lease: Lease) -> Result<bool> {
        self.connections
            .row("SELECT store_schema.renew($1)", &[(&lease.0, Type::INT8)])
            .await?
            .try_get(0)
            .map_err(failed)
    }

    async fn revoke(&self, lease: Lease) -> Result<()> {
        self.connections.write("SELECT store_schema.revoke($1)", &[(&lease.0, Type::INT8)]).await?;
        self.commits.send_replace(());
        Ok(())
    }

    async fn watch(&self, prefix: &str) -> Result<BoxStream<'static, Vec<KeyChange>>> {
        watch::start(&self.connections, prefix, self.commits.subscribe()).await
    }

    /// The server does not say how much room its disk has.
    async fn usage(&self) -> Result<KvUsage> {
        let sql = "SELECT sum(pg_total_relation_size(relid))::bigint FROM pg_partition_tree('store_schema.records') \
            WHERE store_schema.check_usable()";
        let row = self.connections.row(sql, &[]).await?;
        Ok(KvUsage { bytes: row.try_get::<_, i64>(0).map_err(failed)? as u64, quota: None })
    }

    async fn settle(&self) -> Result<()> {
        self.connections.write("SELECT store_schema.lock_all()", &[]).await.map(drop)
    }

    async fn rollbacks(&self) -> Result<u64> {
        self.writers.count_rollbacks(&self.connections).await
    }

    fn counts_whole_ranges(&self) -> bool {
        false
    }

    fn is_backed_up_by_its_server(&self) -> bool {
        true
    }
}
