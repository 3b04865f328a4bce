//! What the catalog needs from its key-value store. Every engine passes `catalog/engine_tests.rs`.

use std::time::Duration;

use async_trait::async_trait;
use futures::stream::BoxStream;

use super::error::{Error, Result};

/// etcd's default limits, which the other engines enforce too.
pub const MAX_OPERATIONS: usize = 128;
pub const MAX_BATCH_BYTES: usize = 1_500_000;

pub const SNAPSHOT_PAGE: usize = 4096;

/// A commit that changes something has a higher one than all that had ended when it began, and than all earlier ones to
/// its keys. Of two commits at once, the lower may end later: see [`Kv::settle`]. Zero stands for "no such key".
pub type Revision = i64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub key: String,
    pub value: Vec<u8>,
    pub revision: Revision,
}

/// The keys from `start` up to but not including `end`, in byte order.
#[derive(Clone, Debug)]
pub struct KeyRange {
    pub start: Vec<u8>,
    pub end: Vec<u8>,
}

impl KeyRange {
    pub fn prefix(prefix: &str) -> Self {
        // No UTF-8 text contains this byte.
        Self { start: prefix.into(), end: [prefix.as_bytes(), &[0xff]].concat() }
    }

    /// Leaves out `key` and all before it.
    pub fn after(self, key: &str) -> Self {
        self.not_before([key.as_bytes(), &[0]].concat())
    }

    /// Leaves out every key that starts with `prefix`, and all before them.
    pub fn after_prefix(self, prefix: &str) -> Self {
        self.not_before(Self::prefix(prefix).end)
    }

    fn not_before(self, start: Vec<u8>) -> Self {
        Self { start: self.start.max(start), end: self.end }
    }

    pub fn is_empty(&self) -> bool {
        self.start >= self.end
    }
}

#[derive(Clone, Debug)]
pub enum Condition {
    /// The key was last written at this revision; at zero, it does not exist.
    Unchanged(String, Revision),
    Exists(String),
    /// No key has this prefix.
    Empty(String),
}

#[derive(Clone, Debug)]
pub enum Operation {
    Put { key: String, value: Vec<u8>, lease: Option<Lease> },
    Delete(String),
    DeletePrefix(String),
}

/// Applied whole if every condition holds, else not at all. No key may be written twice.
#[derive(Clone, Debug, Default)]
pub struct Batch {
    pub conditions: Vec<Condition>,
    pub operations: Vec<Operation>,
}

impl Batch {
    pub fn if_unchanged(&mut self, key: impl Into<String>, revision: Revision) -> &mut Self {
        self.require(Condition::Unchanged(key.into(), revision))
    }

    pub fn if_absent(&mut self, key: impl Into<String>) -> &mut Self {
        self.if_unchanged(key, 0)
    }

    pub fn require(&mut self, condition: Condition) -> &mut Self {
        self.conditions.push(condition);
        self
    }

    pub fn delete(&mut self, key: impl Into<String>) -> &mut Self {
        self.apply(Operation::Delete(key.into()))
    }

    pub fn apply(&mut self, operation: Operation) -> &mut Self {
        self.operations.push(operation);
        self
    }

    /// Its operations or its conditions, whichever are more, and the bytes that it writes.
    pub fn size(&self) -> (usize, usize) {
        let bytes = self.operations.iter().map(|operation| match operation {
            Operation::Put { key, value, .. } => key.len() + value.len(),
            Operation::Delete(key) | Operation::DeletePrefix(key) => key.len(),
        });
        (self.operations.len().max(self.conditions.len()), bytes.sum())
    }

    pub fn check_limits(&self) -> Result<()> {
        let (count, bytes) = self.size();
        if count > MAX_OPERATIONS || bytes > MAX_BATCH_BYTES {
            return Err(Error::Rejected(format!("a batch of {count} operations and {bytes} bytes is too large")));
        }
        Ok(())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Lease(pub i64);

/// A key was written, or deleted if `value` is `None`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyChange {
    pub key: String,
    pub value: Option<Vec<u8>>,
    pub revision: Revision,
}

#[derive(Clone, Copy, Debug)]
pub struct KvUsage {
    pub bytes: u64,
    pub quota: Option<u64>,
}

/// Every read sees every commit that finished before it began.
#[async_trait]
pub trait Kv: Send + Sync {
    /// Up to [`MAX_OPERATIONS`] keys, as of one moment.
    async fn get(&self, keys: &[String]) -> Result<Vec<Option<Entry>>>;
    /// The first `limit` entries of the span, as of one moment.
    async fn range(&self, span: &KeyRange, limit: usize) -> Result<Vec<Entry>>;
    /// All entries as of one moment, in order, a page at a time.
    fn snapshot(&self) -> BoxStream<'_, Result<Vec<Entry>>>;
    /// `None` if a condition failed. After [`Error::Unavailable`] the batch may still be applied.
    async fn commit(&self, batch: &Batch) -> Result<Option<Revision>>;
    /// Keys put with the lease vanish once it goes unrenewed for `ttl`.
    async fn grant(&self, ttl: Duration) -> Result<Lease>;
    /// False if the lease has run out.
    async fn renew(&self, lease: Lease) -> Result<bool>;
    async fn revoke(&self, lease: Lease) -> Result<()>;
    /// Every change from now on, in an order in which the commits could have run. The stream ends rather than skip one.
    async fn watch(&self, prefix: &str) -> Result<BoxStream<'static, Vec<KeyChange>>>;
    async fn usage(&self) -> Result<KvUsage>;
    /// Afterwards no commit can appear that has a lower revision than one that was seen before.
    async fn settle(&self) -> Result<()> {
        Ok(())
    }
    /// How often the server has been found to lack a commit that it acknowledged to this process, if the engine can tell.
    async fn rollbacks(&self) -> Result<u64> {
        Ok(0)
    }
    /// Whether a range may cost as much as all its keys, whatever the limit. On etcd it does.
    fn counts_whole_ranges(&self) -> bool {
        true
    }
    /// Whether the server's own backups take the place of the store's.
    fn is_backed_up_by_its_server(&self) -> bool {
        false
    }
}
