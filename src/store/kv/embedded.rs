//! The catalog's store on one machine: a redb file.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use futures::stream::{self, BoxStream, StreamExt};
use parking_lot::Mutex;
use redb::{Database, ReadableDatabase, ReadableTable, Table, TableDefinition};
use tokio::sync::{broadcast, mpsc, oneshot};

use super::contract::{
    Batch, Condition, Entry, KeyChange, KeyRange, Kv, KvUsage, Lease, Operation, Revision, SNAPSHOT_PAGE,
};
use super::error::{Error, Result};
use super::metrics::count_read;

/// A key's revision, lease (or zero) and value.
type Stored = (Revision, i64, &'static [u8]);
const ENTRIES: TableDefinition<&[u8], Stored> = TableDefinition::new("entries");
/// Every key that was put with a lease, so that they are found without a scan.
const LEASED: TableDefinition<(i64, &str), ()> = TableDefinition::new("leased");
const REVISION: TableDefinition<(), Revision> = TableDefinition::new("revision");

/// Commits that wait together share one sync.
const GROUP: usize = 256;
const CACHE_BYTES: usize = 64 << 20;

pub struct Embedded {
    shared: Arc<Shared>,
    jobs: mpsc::Sender<Queued>,
}

struct Shared {
    database: Database,
    path: PathBuf,
    leases: Mutex<BTreeMap<Lease, (Duration, Instant)>>,
    changes: broadcast::Sender<Arc<Vec<KeyChange>>>,
}

enum Job {
    Commit(Batch),
    Expire(BTreeSet<Lease>),
}

type Queued = (Job, oneshot::Sender<Result<Option<Revision>>>);

impl Embedded {
    pub fn open(path: &Path) -> Result<Self> {
        let database = Database::builder().set_cache_size(CACHE_BYTES).create(path).map_err(failed)?;
        let shared = Arc::new(Shared {
            database,
            path: path.into(),
            leases: Mutex::default(),
            changes: broadcast::channel(1024).0,
        });
        // The holders of these leases ended with the last process.
        shared.write(&[]).map_err(failed)?;
        shared.write(&[Job::Expire(shared.stored_leases().map_err(failed)?)]).map_err(failed)?;
        let (jobs, queue) = mpsc::channel(GROUP);
        tokio::spawn(write_queued(Arc::downgrade(&shared), queue));
        Ok(Self { shared, jobs })
    }

    async fn submit(&self, job: Job) -> Result<Option<Revision>> {
        let (done, result) = oneshot::channel();
        self.jobs.send((job, done)).await.map_err(failed)?;
        result.await.map_err(failed)?
    }

    async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(redb::ReadOnlyTable<&'static [u8], Stored>) -> Result<T, redb::Error> + Send + 'static,
    ) -> Result<T> {
        let shared = self.shared.clone();
        let task = tokio::task::spawn_blocking(move || read(shared.database.begin_read()?.open_table(ENTRIES)?));
        task.await.map_err(failed)?.map_err(failed)
    }
}

async fn write_queued(shared: Weak<Shared>, mut queue: mpsc::Receiver<Queued>) {
    loop {
        let mut group = Vec::new();
        let _ = tokio::time::timeout(Duration::from_millis(500), queue.recv_many(&mut group, GROUP)).await;
        let Some(shared) = shared.upgrade() else { return };
        let (mut jobs, waiters): (Vec<_>, Vec<_>) = group.into_iter().unzip();
        let now = Instant::now();
        let expired: BTreeSet<_> =
            shared.leases.lock().extract_if(.., |_, (_, end)| *end <= now).map(|(lease, _)| lease).collect();
        if !expired.is_empty() {
            jobs.push(Job::Expire(expired));
        }
        if jobs.is_empty() {
            continue;
        }
        let written = tokio::task::spawn_blocking(move || shared.write(&jobs).map_err(failed)).await;
        let written = written.unwrap_or_else(|error| Err(failed(error)));
        for (index, waiter) in waiters.into_iter().enumerate() {
            let _ = waiter.send(written.as_ref().map(|results| results[index]).map_err(Clone::clone));
        }
    }
}

impl Shared {
    fn stored_leases(&self) -> Result<BTreeSet<Lease>, redb::Error> {
        let table = self.database.begin_read()?.open_table(LEASED)?;
        table.iter()?.map(|row| Ok(Lease(row?.0.value().0))).collect()
    }

    fn write(&self, jobs: &[Job]) -> Result<Vec<Option<Revision>>, redb::Error> {
        let transaction = self.database.begin_write()?;
        let mut counter = transaction.open_table(REVISION)?;
        let mut writer = Writer {
            entries: transaction.open_table(ENTRIES)?,
            leased: transaction.open_table(LEASED)?,
            revision: counter.get(())?.map_or(0, |revision| revision.value()),
            changes: Vec::new(),
        };
        let results = jobs.iter().map(|job| writer.run(job)).collect::<Result<_, _>>()?;
        counter.insert((), writer.revision)?;
        let changes = std::mem::take(&mut writer.changes);
        drop((writer, counter));
        transaction.commit()?;
        let _ = self.changes.send(Arc::new(changes));
        Ok(results)
    }
}

struct Writer<'a> {
    entries: Table<'a, &'static [u8], Stored>,
    leased: Table<'a, (i64, &'static str), ()>,
    revision: Revision,
    changes: Vec<KeyChange>,
}

impl Writer<'_> {
    fn run(&mut self, job: &Job) -> Result<Option<Revision>, redb::Error> {
        match job {
            Job::Commit(batch) => {
                for condition in &batch.conditions {
                    if !self.holds(condition)? {
                        return Ok(None);
                    }
                }
                self.revision += 1;
                batch.operations.iter().try_for_each(|operation| self.apply(operation))?;
            }
            Job::Expire(leases) => {
                self.revision += 1;
                leases.iter().try_for_each(|lease| self.expire(lease.0))?;
            }
        }
        Ok(Some(self.revision))
    }

    fn holds(&self, condition: &Condition) -> Result<bool, redb::Error> {
        let revision = |key: &str| self.entries.get(key.as_bytes()).map(|row| row.map_or(0, |row| row.value().0));
        Ok(match condition {
            Condition::Unchanged(key, expected) => revision(key)? == *expected,
            Condition::Exists(key) => revision(key)? > 0,
            Condition::Empty(prefix) => range(&self.entries, &KeyRange::prefix(prefix), 1)?.is_empty(),
        })
    }

    fn apply(&mut self, operation: &Operation) -> Result<(), redb::Error> {
        match operation {
            Operation::Put { key, value, lease } => {
                self.entries
                    .insert(key.as_bytes(), (self.revision, lease.map_or(0, |lease| lease.0), value.as_slice()))?;
                if let Some(lease) = lease {
                    self.leased.insert((lease.0, key.as_str()), ())?;
                }
                self.changes.push(KeyChange { key: key.clone(), value: Some(value.clone()), revision: self.revision });
                Ok(())
            }
            Operation::Delete(key) => self.delete(key),
            Operation::DeletePrefix(prefix) => range(&self.entries, &KeyRange::prefix(prefix), usize::MAX)?
                .iter()
                .try_for_each(|entry| self.delete(&entry.key)),
        }
    }

    fn delete(&mut self, key: &str) -> Result<(), redb::Error> {
        if self.entries.remove(key.as_bytes())?.is_some() {
            self.changes.push(KeyChange { key: key.into(), value: None, revision: self.revision });
        }
        Ok(())
    }

    fn expire(&mut self, lease: i64) -> Result<(), redb::Error> {
        let keys = self.leased.range((lease, "")..(lease + 1, ""))?.map(|row| Ok(row?.0.value().1.to_owned()));
        for key in keys.collect::<Result<Vec<_>, redb::Error>>()? {
            self.leased.remove((lease, key.as_str()))?;
            // The key may have been put again since, under another lease or none.
            if self.entries.get(key.as_bytes())?.is_some_and(|row| row.value().1 == lease) {
                self.delete(&key)?;
            }
        }
        Ok(())
    }
}

fn entry(key: &[u8], (revision, _, value): (Revision, i64, &[u8])) -> Entry {
    Entry { key: String::from_utf8_lossy(key).into_owned(), value: value.to_vec(), revision }
}

fn range(
    table: &impl ReadableTable<&'static [u8], Stored>,
    span: &KeyRange,
    limit: usize,
) -> Result<Vec<Entry>, redb::Error> {
    if span.is_empty() {
        return Ok(vec![]);
    }
    let rows = table.range(span.start.as_slice()..span.end.as_slice())?.take(limit);
    rows.map(|row| Ok(row.map(|(key, stored)| entry(key.value(), stored.value()))?)).collect()
}

fn failed(error: impl std::fmt::Display) -> Error {
    Error::Unavailable(format!("redb: {error}"))
}

#[async_trait]
impl Kv for Embedded {
    async fn get(&self, keys: &[String]) -> Result<Vec<Option<Entry>>> {
        count_read(keys.len());
        let keys = keys.to_vec();
        self.read(move |table| {
            let get = |key: &String| Ok(table.get(key.as_bytes())?.map(|row| entry(key.as_bytes(), row.value())));
            keys.iter().map(get).collect()
        })
        .await
    }

    async fn range(&self, span: &KeyRange, limit: usize) -> Result<Vec<Entry>> {
        let span = span.clone();
        self.read(move |table| range(&table, &span, limit)).await.inspect(|page| count_read(page.len()))
    }

    fn snapshot(&self) -> BoxStream<'_, Result<Vec<Entry>>> {
        let next = move |(table, span): (Option<_>, KeyRange)| async move {
            let table = match table {
                Some(table) => table,
                None => self.read(Ok).await?,
            };
            let from = span.clone();
            let read = move || range(&table, &from, SNAPSHOT_PAGE).map(|page| (page, table));
            let (page, table) = tokio::task::spawn_blocking(read).await.map_err(failed)?.map_err(failed)?;
            count_read(page.len());
            let rest = page.last().map(|last| span.after(&last.key));
            Ok(rest.map(|rest| (page, (Some(table), rest))))
        };
        stream::try_unfold((None, KeyRange::prefix("")), next).boxed()
    }

    async fn commit(&self, batch: &Batch) -> Result<Option<Revision>> {
        batch.check_limits()?;
        for operation in &batch.operations {
            if let Operation::Put { lease: Some(lease), .. } = operation
                && !self.shared.leases.lock().contains_key(lease)
            {
                return Err(Error::Rejected("the lease has run out".into()));
            }
        }
        self.submit(Job::Commit(batch.clone())).await
    }

    async fn grant(&self, ttl: Duration) -> Result<Lease> {
        let lease = Lease(rand::random_range(1..i64::MAX));
        self.shared.leases.lock().insert(lease, (ttl, Instant::now() + ttl));
        Ok(lease)
    }

    async fn renew(&self, lease: Lease) -> Result<bool> {
        Ok(self.shared.leases.lock().get_mut(&lease).map(|(ttl, end)| *end = Instant::now() + *ttl).is_some())
    }

    async fn revoke(&self, lease: Lease) -> Result<()> {
        self.shared.leases.lock().remove(&lease);
        self.submit(Job::Expire([lease].into())).await.map(drop)
    }

    async fn watch(&self, prefix: &str) -> Result<BoxStream<'static, Vec<KeyChange>>> {
        let start = (self.shared.changes.subscribe(), prefix.to_owned());
        Ok(stream::unfold(start, |(mut changes, prefix)| async move {
            loop {
                let all = changes.recv().await.ok()?;
                let wanted: Vec<_> = all.iter().filter(|change| change.key.starts_with(&prefix)).cloned().collect();
                if !wanted.is_empty() {
                    return Some((wanted, (changes, prefix)));
                }
            }
        })
        .boxed())
    }

    async fn usage(&self) -> Result<KvUsage> {
        Ok(KvUsage { bytes: std::fs::metadata(&self.shared.path).map_err(failed)?.len(), quota: None })
    }
}
