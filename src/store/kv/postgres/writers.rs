//! Notices that the server has lost a commit that it acknowledged, as after a failover to a standby that lagged.
//!
//! Each commit is made by one of a process's few *writers*, and leaves its revision in that writer's row. The writer
//! remembers the last revision that it was told of. A row with a lower one has been rolled back.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::Instant;
use tokio_postgres::types::Type;

use super::connections::Connections;
use super::errors::failed;
use crate::store::kv::contract::Revision;
use crate::store::kv::error::Result;

/// The server deletes a row that has been idle for 30 days. That must not look like a rollback.
const REMEMBERED_FOR: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Copy)]
struct Row {
    id: i64,
    acknowledged: Option<(Revision, Instant)>,
}

impl Row {
    fn new() -> Self {
        Self { id: rand::random(), acknowledged: None }
    }

    /// The row's id, and the least revision that it must have.
    fn expected(&self) -> (i64, Revision) {
        let recent = self.acknowledged.filter(|(_, when)| when.elapsed() < REMEMBERED_FOR);
        (self.id, recent.map_or(0, |(revision, _)| revision))
    }
}

struct Writer {
    row: Mutex<Row>,
    /// Two commits with one row would wait for each other's sync.
    in_use: tokio::sync::Mutex<()>,
}

pub(super) struct Writers {
    all: Vec<Writer>,
    idle: Semaphore,
    rollbacks: AtomicU64,
}

/// A writer, for one commit.
pub(super) struct Turn<'a> {
    pub id: i64,
    pub acknowledged: Revision,
    row: &'a Mutex<Row>,
    // In this order, so that whoever gets the permit finds a writer.
    _in_use: tokio::sync::MutexGuard<'a, ()>,
    _permit: SemaphorePermit<'a>,
}

impl Turn<'_> {
    pub fn acknowledge(self, revision: Revision) {
        let mut row = self.row.lock();
        // After a rollback, a lower revision must not hide the one that was lost.
        if row.id == self.id {
            row.acknowledged = Some((revision.max(self.acknowledged), Instant::now()));
        }
    }
}

impl Writers {
    pub fn new(count: usize) -> Self {
        let writer = |_| Writer { row: Row::new().into(), in_use: Default::default() };
        Self { all: (0..count).map(writer).collect(), idle: Semaphore::new(count), rollbacks: AtomicU64::new(0) }
    }

    pub async fn take(&self) -> Turn<'_> {
        let permit = self.idle.acquire().await.expect("it is never closed");
        let idle = self.all.iter().find_map(|writer| Some((&writer.row, writer.in_use.try_lock().ok()?)));
        let (row, in_use) = idle.expect("there is a writer for each permit");
        let (id, acknowledged) = row.lock().expected();
        Turn { id, acknowledged, row, _in_use: in_use, _permit: permit }
    }

    /// Looks at the rows. Returns how often one has been found behind, now or earlier.
    pub async fn count_rollbacks(&self, connections: &Connections) -> Result<u64> {
        const BEHIND: &str = "
            SELECT ARRAY(
                SELECT id FROM unnest($1, $2) AS ours (id, acknowledged) LEFT JOIN store_schema.writers USING (id)
                WHERE coalesce(revision, 0) < acknowledged
            ) WHERE store_schema.check_usable()";
        let (ids, revisions): (Vec<_>, Vec<_>) = self.all.iter().map(|writer| writer.row.lock().expected()).unzip();
        let found = connections.row(BEHIND, &[(&ids, Type::INT8_ARRAY), (&revisions, Type::INT8_ARRAY)]).await?;
        let behind: Vec<i64> = found.try_get(0).map_err(failed)?;
        for writer in &self.all {
            let mut row = writer.row.lock();
            if behind.contains(&row.id) {
                self.rollbacks.fetch_add(1, Ordering::SeqCst);
                *row = Row::new();
            }
        }
        Ok(self.rollbacks.load(Ordering::SeqCst))
    }
}
