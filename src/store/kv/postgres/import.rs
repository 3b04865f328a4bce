//! Fills a schema that is not in force with the records of another engine, and puts it in force.
//!
//! Only the importer that claimed the schema last can write to it. It numbers its writes, so a server that has lost one
//! in a failover refuses the next. A finished copy gets a *seal*: a random id that any later write removes.

use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use tokio_postgres::Row;
use tokio_postgres::types::{FromSqlOwned, Type};

use super::connections::Parameters;
use super::engine::Postgres;
use super::errors::failed;
use crate::host::Id;
use crate::store::kv::contract::{KeyRange, Lease, Revision};
use crate::store::kv::error::{Error, Result};
use crate::store::kv::etcd::LeasedChange;

fn first_column<T: FromSqlOwned>(row: &Row) -> Result<T> {
    row.try_get(0).map_err(failed)
}

impl Postgres {
    /// The one value that a statement returns. The call is boxed, or the futures of a move would overflow a stack.
    async fn ask<T: FromSqlOwned>(&self, sql: &str, parameters: &Parameters<'_>) -> Result<T> {
        first_column(&Box::pin(self.connections.write(sql, parameters)).await?)
    }

    async fn has_table(&self, table: &str) -> Result<bool> {
        let sql = format!("SELECT to_regclass('store_schema.{table}') IS NOT NULL");
        self.ask(&sql, &[]).await
    }

    pub async fn schema(&self) -> Result<String> {
        self.ask("SELECT 'store_schema'", &[]).await
    }

    /// False also if there is no schema.
    pub async fn is_in_force(&self) -> Result<bool> {
        let sql = "SELECT in_force FROM store_schema.head";
        Ok(self.has_table("head").await? && self.ask(sql, &[]).await?)
    }

    /// Whether the schema is a copy of this store's catalog, and has been put in force.
    pub async fn has_taken_over(&self, store: Id) -> Result<bool> {
        let sql = "SELECT in_force AND source IS NOT DISTINCT FROM $1 FROM store_schema.head, store_schema.import";
        Ok(self.has_table("import").await? && self.ask(sql, &[(&store.to_string(), Type::TEXT)]).await?)
    }

    /// Notes that a pod can write to the schema. False unless that is an unfinished copy of this store's catalog.
    /// Without a pod, it only asks.
    pub async fn note_pod(&self, store: Id, pod: Option<&str>) -> Result<bool> {
        let sql = "WITH copy AS (SELECT FROM store_schema.import, store_schema.head WHERE source = $1 AND NOT in_force), \
            noted AS (INSERT INTO store_schema.import_pods SELECT $2, store_schema.clock() FROM copy WHERE $2 IS NOT NULL \
            ON CONFLICT (pod) DO UPDATE SET seen = excluded.seen) SELECT EXISTS (SELECT FROM copy)";
        let parameters = [(&store.to_string() as _, Type::TEXT), (&pod as _, Type::TEXT)];
        Ok(self.has_table("import").await? && self.ask(sql, &parameters).await?)
    }

    /// The pods that were noted within this time.
    pub async fn noted_pods(&self, within: Duration) -> Result<Vec<String>> {
        let sql =
            "SELECT pod FROM store_schema.import_pods WHERE seen > store_schema.clock() - make_interval(secs => $1)";
        self.connections.rows(sql, &[(&within.as_secs_f64(), Type::FLOAT8)]).await?.iter().map(first_column).collect()
    }

    /// New commits get revisions above `last`. False, with nothing changed, unless the copy has this seal.
    pub async fn put_in_force(&self, seal: Id, last: Revision) -> Result<bool> {
        let sql = "SELECT store_schema.put_in_force($1, $2)";
        let parameters = [(&seal.to_string() as _, Type::TEXT), (&last as _, Type::INT8)];
        Ok(self.has_table("import").await? && self.ask(sql, &parameters).await?)
    }

    /// Takes over a lease that another engine granted, unless the copy has it already.
    pub async fn adopt(&self, lease: Lease, ttl: Duration) -> Result<()> {
        let sql = "INSERT INTO store_schema.leases SELECT $1, ttl, store_schema.clock() + ttl \
            FROM make_interval(secs => $2) AS ttl ON CONFLICT DO NOTHING";
        self.connections.rows(sql, &[(&lease.0, Type::INT8), (&ttl.as_secs_f64(), Type::FLOAT8)]).await.map(drop)
    }
}

/// The right to write to a schema that is not in force. A write that has failed may be repeated, but no other may follow.
pub struct Import<'a> {
    postgres: &'a Postgres,
    importer: i64,
    /// The writes that have succeeded.
    steps: AtomicI64,
}

impl<'a> Import<'a> {
    /// Shuts out all earlier importers, and changes neither the copy nor its seal.
    pub async fn claim(postgres: &'a Postgres, store: Id) -> Result<Self> {
        let importer = rand::random_range(1..i64::MAX);
        let is_in_force = postgres.is_in_force().await?;
        if !is_in_force && !postgres.has_table("import").await? {
            postgres.connections.script(include_str!("sql/import.sql")).await?;
        }
        let sql = "SELECT store_schema.import_claim($1, $2)";
        let parameters = [(&store.to_string() as _, Type::TEXT), (&importer as _, Type::INT8)];
        if is_in_force || !postgres.ask(sql, &parameters).await? {
            let schema = postgres.schema().await?;
            return Err(Error::Rejected(format!(
                "the schema {schema} holds another catalog; name another database, or, if no store needs that \
                 catalog, run DROP SCHEMA {schema} CASCADE and delete the Secret NAME-postgres-owner"
            )));
        }
        Ok(Self { postgres, importer, steps: 0.into() })
    }

    async fn step(&self, sql: &str, more: &Parameters<'_>) -> Result<Row> {
        let step = self.steps.load(Ordering::SeqCst) + 1;
        let parameters = [&[(&self.importer as _, Type::INT8), (&step as _, Type::INT8)], more].concat();
        let row = Box::pin(self.postgres.connections.write(sql, &parameters)).await.map_err(|error| match error {
            // Callers must not take it for the other engine's.
            Error::Full => Error::Rejected("PostgreSQL's disk is full; give it more room".into()),
            other => other,
        })?;
        self.steps.store(step, Ordering::SeqCst);
        Ok(row)
    }

    /// Makes these the only records of the span. Returns how many keys were not as they should be.
    pub async fn replace(&self, span: &KeyRange, records: &[LeasedChange]) -> Result<u64> {
        let keys = Vec::from_iter(records.iter().map(|record| record.change.key.as_bytes()));
        let revisions = Vec::from_iter(records.iter().map(|record| record.change.revision));
        let values = Vec::from_iter(records.iter().map(|record| record.change.value.as_deref()));
        let leases = Vec::from_iter(records.iter().map(|record| record.lease.map(|lease| lease.0)));
        let parameters = [
            (&span.start as _, Type::BYTEA),
            (&span.end as _, Type::BYTEA),
            (&keys as _, Type::BYTEA_ARRAY),
            (&revisions as _, Type::INT8_ARRAY),
            (&values as _, Type::BYTEA_ARRAY),
            (&leases as _, Type::INT8_ARRAY),
        ];
        let row = self.step("SELECT store_schema.import_records($1, $2, $3, $4, $5, $6, $7, $8)", &parameters).await?;
        Ok(first_column::<i64>(&row)? as u64)
    }

    /// No key may come twice.
    pub async fn apply(&self, changes: &[LeasedChange]) -> Result<()> {
        self.replace(&KeyRange { start: Vec::new(), end: Vec::new() }, changes).await.map(drop)
    }

    /// The leases that the copy's records have.
    pub async fn leases(&self) -> Result<Vec<Lease>> {
        let sql = "SELECT * FROM store_schema.import_leases()";
        self.postgres.connections.rows(sql, &[]).await?.iter().map(|row| first_column(row).map(Lease)).collect()
    }

    /// The leases begin to run when the copy is put in force.
    pub async fn seal(&self, seal: Id, leases: &[(Lease, Duration)]) -> Result<()> {
        let (ids, seconds): (Vec<_>, Vec<_>) = leases.iter().map(|(lease, ttl)| (lease.0, ttl.as_secs_f64())).unzip();
        let parameters =
            [(&seal.to_string() as _, Type::TEXT), (&ids as _, Type::INT8_ARRAY), (&seconds as _, Type::FLOAT8_ARRAY)];
        self.step("SELECT store_schema.import_seal($1, $2, $3, $4, $5)", &parameters).await.map(drop)
    }
}
