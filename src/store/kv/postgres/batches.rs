//! Sends batches as the arrays that the function `commit` in `sql/commits.sql` takes.

use tokio_postgres::Row;
use tokio_postgres::types::Type;

use super::connections::{Connections, within_patience};
use super::errors::{failed, lacks_room_for_locks};
use super::locks::Locks;
use super::writers::{Turn, Writers};
use crate::store::kv::contract::{Batch, Condition, KeyRange, Operation, Revision};
use crate::store::kv::error::Result;

const EXISTS: Revision = -1;
const EMPTY: Revision = -2;

#[derive(Default)]
struct Conditions<'a> {
    batch: Vec<i32>,
    key: Vec<&'a [u8]>,
    revision: Vec<Revision>,
}

#[derive(Default)]
struct Deletes<'a> {
    batch: Vec<i32>,
    start: Vec<&'a [u8]>,
    stop: Vec<Vec<u8>>,
}

#[derive(Default)]
struct Puts<'a> {
    batch: Vec<i32>,
    key: Vec<&'a [u8]>,
    value: Vec<&'a [u8]>,
    lease: Vec<Option<i64>>,
}

#[derive(Default)]
struct Arrays<'a> {
    conditions: Conditions<'a>,
    deletes: Deletes<'a>,
    puts: Puts<'a>,
}

impl<'a> Arrays<'a> {
    fn test(&mut self, batch: i32, condition: &'a Condition) {
        let (key, revision) = match condition {
            Condition::Unchanged(key, revision) => (key, *revision),
            Condition::Exists(key) => (key, EXISTS),
            Condition::Empty(prefix) => (prefix, EMPTY),
        };
        self.conditions.batch.push(batch);
        self.conditions.key.push(key.as_bytes());
        self.conditions.revision.push(revision);
    }

    fn apply(&mut self, batch: i32, operation: &'a Operation) {
        match operation {
            Operation::Put { key, value, lease } => {
                self.puts.batch.push(batch);
                self.puts.key.push(key.as_bytes());
                self.puts.value.push(value);
                self.puts.lease.push(lease.map(|lease| lease.0));
            }
            Operation::Delete(key) => self.delete(batch, key, [key.as_bytes(), &[0]].concat()),
            Operation::DeletePrefix(prefix) => self.delete(batch, prefix, KeyRange::prefix(prefix).end),
        }
    }

    fn delete(&mut self, batch: i32, start: &'a str, stop: Vec<u8>) {
        self.deletes.batch.push(batch);
        self.deletes.start.push(start.as_bytes());
        self.deletes.stop.push(stop);
    }

    async fn send(&self, connections: &Connections, writer: &Turn<'_>, locks: Option<Locks>) -> Result<Row> {
        let Self { conditions, deletes, puts } = self;
        let (lock_ids, lock_modes) = locks.map(Locks::into_arrays).unzip();
        let sql = "SELECT * FROM store_schema.commit($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14)";
        let parameters = [
            (&writer.id as _, Type::INT8),
            (&writer.acknowledged as _, Type::INT8),
            (&lock_ids as _, Type::INT4_ARRAY),
            (&lock_modes as _, Type::BOOL_ARRAY),
            (&conditions.batch as _, Type::INT4_ARRAY),
            (&conditions.key as _, Type::BYTEA_ARRAY),
            (&conditions.revision as _, Type::INT8_ARRAY),
            (&deletes.batch as _, Type::INT4_ARRAY),
            (&deletes.start as _, Type::BYTEA_ARRAY),
            (&deletes.stop as _, Type::BYTEA_ARRAY),
            (&puts.batch as _, Type::INT4_ARRAY),
            (&puts.key as _, Type::BYTEA_ARRAY),
            (&puts.value as _, Type::BYTEA_ARRAY),
            (&puts.lease as _, Type::INT8_ARRAY),
        ];
        Box::pin(connections.write(sql, &parameters)).await
    }
}

/// All conditions are tested before any batch is applied.
pub(super) async fn commit(
    connections: &Connections,
    writers: &Writers,
    batches: &[Batch],
) -> Result<Vec<Option<Revision>>> {
    let mut arrays = Arrays::default();
    for (number, batch) in (0..).zip(batches) {
        batch.check_limits()?;
        batch.conditions.iter().for_each(|condition| arrays.test(number, condition));
        batch.operations.iter().for_each(|operation| arrays.apply(number, operation));
    }
    within_patience(async {
        let writer = writers.take().await;
        let row = match arrays.send(connections, &writer, Locks::of(batches)).await {
            // One lock for all is slower, but needs no room.
            Err(error) if lacks_room_for_locks(&error) => arrays.send(connections, &writer, None).await?,
            row => row?,
        };
        let revision: Revision = row.try_get(0).map_err(failed)?;
        let refused: Vec<i32> = row.try_get(1).map_err(failed)?;
        writer.acknowledge(revision);
        Ok((0..batches.len() as i32).map(|number| (!refused.contains(&number)).then_some(revision)).collect())
    })
    .await
}
