//! A few connections to the server, and the limits of a call.

use std::sync::Arc;
use std::time::Duration;

use deadpool::managed::{Object, Pool, PoolError, QueueMode};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tokio::sync::Semaphore;
use tokio_postgres::Row;
use tokio_postgres::types::{ToSql, Type};

use super::address::PostgresAddress;
use super::errors::failed;
use super::hosts::Hosts;
use crate::store::kv::error::{Error, Result};

/// Two groups of commits, one of reads, and one more. Calls that wait together go as one, so more would gain little.
const MAX_CONNECTIONS: usize = 4;
/// Writers that wait for a standby must leave a connection to readers.
pub(super) const MAX_WRITERS: usize = MAX_CONNECTIONS - 1;
/// A connection that has not been needed for so long is closed.
const LONGEST_IDLE: Duration = Duration::from_secs(60);
const PATIENCE: Duration = Duration::from_secs(10);
/// The same as for etcd. Callers then ask for fewer records.
pub(super) const MAX_REPLY_BYTES: usize = 64 << 20;
/// Stands for the store's schema in every statement.
const SCHEMA: &str = "store_schema";

pub(super) type Parameters<'a> = [(&'a (dyn ToSql + Sync), Type)];

#[derive(Clone)]
pub(super) struct Connections {
    pool: Pool<Hosts>,
    writers: Arc<Semaphore>,
    schema: String,
}

/// A connection that is closed when it is dropped, since the server may still be working on its call.
struct InUse(Option<Object<Hosts>>);

impl InUse {
    fn connection(&self) -> &super::hosts::Connection {
        self.0.as_ref().expect("only `finish` and `drop` take it")
    }

    fn client(&self) -> &tokio_postgres::Client {
        &self.connection().client
    }

    fn finish(mut self) {
        self.0 = None;
    }
}

impl Drop for InUse {
    fn drop(&mut self) {
        drop(self.0.take().map(Object::take));
    }
}

/// Of a row whose second column is a key.
pub(super) fn key_of(row: &Row) -> Result<String> {
    Ok(String::from_utf8_lossy(row.try_get(1).map_err(failed)?).into_owned())
}

pub(super) async fn within_patience<T>(call: impl Future<Output = Result<T>>) -> Result<T> {
    let silent = |_| Error::Unavailable(format!("PostgreSQL: no answer in {} s", PATIENCE.as_secs()));
    tokio::time::timeout(PATIENCE, call).await.map_err(silent)?
}

impl Connections {
    /// It connects only when it is first used.
    pub fn new(address: &PostgresAddress, schema: &str) -> anyhow::Result<Self> {
        let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_';
        anyhow::ensure!(
            schema.starts_with("elasticstore_") && schema.len() <= 63 && schema.chars().all(is_plain),
            "{schema:?} is not the name of a store's schema"
        );
        let pool = Pool::builder(Hosts::new(address)?).max_size(MAX_CONNECTIONS).queue_mode(QueueMode::Lifo).build()?;
        Ok(Self { pool, writers: Semaphore::new(MAX_WRITERS).into(), schema: schema.into() })
    }

    pub fn rekey(&self, address: &PostgresAddress) -> anyhow::Result<()> {
        self.pool.manager().rekey(address)
    }

    async fn take(&self) -> Result<InUse> {
        self.pool.retain(|_, used| used.last_used() < LONGEST_IDLE);
        match self.pool.get().await {
            Ok(connection) => Ok(InUse(Some(connection))),
            Err(PoolError::Backend(error)) => Err(error),
            Err(error) => Err(Error::Unavailable(format!("PostgreSQL: {error}"))),
        }
    }

    async fn start(
        &self,
        connection: &InUse,
        sql: &str,
        parameters: &Parameters<'_>,
    ) -> Result<BoxStream<'static, Result<Row>>> {
        let sql = sql.replace(SCHEMA, &self.schema);
        let rows = connection.client().query_typed_raw(&sql, parameters.to_vec()).await.map_err(failed)?;
        Ok(rows.map_err(failed).boxed())
    }

    /// It returns only once the server has committed the statement.
    pub async fn rows(&self, sql: &str, parameters: &Parameters<'_>) -> Result<Vec<Row>> {
        within_patience(async {
            let connection = self.take().await?;
            let mut arriving = self.start(&connection, sql, parameters).await?;
            let mut rows = Vec::new();
            let mut bytes = 0;
            while let Some(row) = arriving.try_next().await? {
                bytes += row.raw_size_bytes();
                if bytes > MAX_REPLY_BYTES {
                    return Err(Error::Rejected(format!("a reply has more than {MAX_REPLY_BYTES} bytes")));
                }
                rows.push(row);
            }
            if !self.pool.manager().is_current(connection.connection()) {
                return Err(Error::Unavailable(
                    "PostgreSQL: the answer came from a host that is no longer used".into(),
                ));
            }
            connection.finish();
            Ok(rows)
        })
        .await
    }

    pub async fn row(&self, sql: &str, parameters: &Parameters<'_>) -> Result<Row> {
        let missing = || Error::Unavailable(format!("PostgreSQL: the table {}.head is empty", self.schema));
        self.rows(sql, parameters).await?.pop().ok_or_else(missing)
    }

    /// The same for a statement that may wait for other writers.
    pub async fn write(&self, sql: &str, parameters: &Parameters<'_>) -> Result<Row> {
        within_patience(async {
            let _turn = self.writers.acquire().await;
            self.row(sql, parameters).await
        })
        .await
    }

    /// The rows of a long reading as they come, on a connection that no longer counts among the few.
    pub async fn stream(&self, sql: &str) -> Result<BoxStream<'static, Result<Row>>> {
        let mut connection = within_patience(self.take()).await?;
        // Sorting a large table would take longer than we wait for its first row.
        let begin = "BEGIN READ ONLY; SET LOCAL enable_sort = off; SET LOCAL statement_timeout = 0";
        within_patience(async { connection.client().batch_execute(begin).await.map_err(failed) }).await?;
        let rows = within_patience(self.start(&connection, sql, &[])).await?;
        let client = connection.0.take().map(Object::take);
        let next = |(mut rows, client): (BoxStream<'static, Result<Row>>, _)| async move {
            Ok(within_patience(rows.try_next()).await?.map(|row| (row, (rows, client))))
        };
        Ok(stream::try_unfold((rows, client), next).boxed())
    }

    /// Runs several statements as one transaction, for as long as they take.
    pub async fn script(&self, sql: &str) -> Result<()> {
        let connection = within_patience(self.take()).await?;
        connection.client().batch_execute(&sql.replace(SCHEMA, &self.schema)).await.map_err(failed)?;
        connection.finish();
        Ok(())
    }
}
