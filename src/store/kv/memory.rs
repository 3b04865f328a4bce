//! The simulation's key-value store, which goes by the runtime's clock. It passes `contract.rs` too.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use async_trait::async_trait;
use futures::channel::mpsc;
use futures::stream::{self, BoxStream, StreamExt};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::time::Instant;

use super::contract::{Batch, Condition, Entry, KeyChange, KeyRange, Kv, KvUsage, Lease, Operation, Revision};
use super::error::{Error, Result};

type Observer = Box<dyn Fn(&[KeyChange]) + Send + Sync>;

#[derive(Default)]
pub struct Memory {
    state: Mutex<State>,
    /// Called after every change, before anyone else can act on it.
    pub observer: OnceLock<Observer>,
}

#[derive(Default)]
struct State {
    revision: Revision,
    entries: BTreeMap<Vec<u8>, (Entry, Option<Lease>)>,
    leases: BTreeMap<Lease, (Duration, Instant)>,
    watchers: Vec<(String, mpsc::UnboundedSender<Vec<KeyChange>>)>,
}

impl State {
    fn within(&self, span: &KeyRange) -> impl Iterator<Item = &Entry> + use<'_> {
        self.entries.range(span.start.clone().min(span.end.clone())..span.end.clone()).map(|(_, (entry, _))| entry)
    }

    fn holds(&self, condition: &Condition) -> bool {
        let revision = |key: &String| self.entries.get(key.as_bytes()).map_or(0, |(entry, _)| entry.revision);
        match condition {
            Condition::Unchanged(key, expected) => revision(key) == *expected,
            Condition::Exists(key) => revision(key) > 0,
            Condition::Empty(prefix) => self.within(&KeyRange::prefix(prefix)).next().is_none(),
        }
    }

    fn apply(&mut self, operation: &Operation) -> Vec<KeyChange> {
        let revision = self.revision;
        let keys = match operation.clone() {
            Operation::Put { key, value, lease } => {
                self.entries
                    .insert(key.clone().into(), (Entry { key: key.clone(), value: value.clone(), revision }, lease));
                return vec![KeyChange { key, value: Some(value), revision }];
            }
            Operation::Delete(key) => vec![key],
            Operation::DeletePrefix(prefix) => {
                self.within(&KeyRange::prefix(&prefix)).map(|entry| entry.key.clone()).collect()
            }
        };
        let deleted = keys.into_iter().filter(|key| self.entries.remove(key.as_bytes()).is_some());
        deleted.map(|key| KeyChange { key, value: None, revision }).collect()
    }
}

impl Memory {
    pub fn start() -> Arc<Self> {
        let memory = Arc::new(Self::default());
        let expiring = memory.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(Duration::from_millis(500)).await;
                let leases = expiring.state.lock().leases.clone();
                leases
                    .into_iter()
                    .filter(|(_, (_, end))| *end <= Instant::now())
                    .for_each(|(lease, _)| expiring.end(lease));
            }
        });
        memory
    }

    /// The records below a prefix, by the rest of their keys.
    pub fn records<T: DeserializeOwned>(&self, prefix: &str) -> BTreeMap<String, T> {
        let parse = |value: &[u8]| {
            serde_json::from_slice(value.strip_prefix(b"1 ").or(value.strip_prefix(b"2 ")).unwrap()).unwrap()
        };
        let record = |entry: &Entry| (entry.key[prefix.len()..].to_owned(), parse(&entry.value));
        self.state.lock().within(&KeyRange::prefix(prefix)).map(record).collect()
    }

    /// How many records there are below a prefix, and their newest revision. Any change among them changes one of the two.
    pub fn version_of(&self, prefix: &str) -> (usize, Revision) {
        let state = self.state.lock();
        let entries = state.within(&KeyRange::prefix(prefix));
        entries.fold((0, 0), |(count, newest), entry| (count + 1, entry.revision.max(newest)))
    }

    fn end(&self, lease: Lease) {
        let mut state = self.state.lock();
        state.leases.remove(&lease);
        let leased = state.entries.values().filter(|(_, holder)| *holder == Some(lease));
        let operations: Vec<_> = leased.map(|(entry, _)| Operation::Delete(entry.key.clone())).collect();
        drop(state);
        self.apply(&operations);
    }

    fn apply(&self, operations: &[Operation]) -> Revision {
        let mut state = self.state.lock();
        state.revision += 1;
        let changes: Vec<_> = operations.iter().flat_map(|operation| state.apply(operation)).collect();
        state.watchers.retain(|(prefix, watcher)| {
            let wanted: Vec<_> = changes.iter().filter(|change| change.key.starts_with(prefix)).cloned().collect();
            wanted.is_empty() || watcher.unbounded_send(wanted).is_ok()
        });
        let revision = state.revision;
        drop(state);
        self.observer.get().inspect(|observer| observer(&changes));
        revision
    }
}

#[async_trait]
impl Kv for Memory {
    async fn get(&self, keys: &[String]) -> Result<Vec<Option<Entry>>> {
        let state = self.state.lock();
        Ok(keys.iter().map(|key| state.entries.get(key.as_bytes()).map(|(entry, _)| entry.clone())).collect())
    }

    async fn range(&self, span: &KeyRange, limit: usize) -> Result<Vec<Entry>> {
        Ok(self.state.lock().within(span).take(limit).cloned().collect())
    }

    fn snapshot(&self) -> BoxStream<'_, Result<Vec<Entry>>> {
        stream::iter([Ok(self.state.lock().within(&KeyRange::prefix("")).cloned().collect())]).boxed()
    }

    async fn commit(&self, batch: &Batch) -> Result<Option<Revision>> {
        batch.check_limits()?;
        let state = self.state.lock();
        let is_stale = |operation: &Operation| matches!(operation, Operation::Put { lease: Some(lease), .. } if !state.leases.contains_key(lease));
        if batch.operations.iter().any(is_stale) {
            return Err(Error::Rejected("the lease has run out".into()));
        }
        let holds = batch.conditions.iter().all(|condition| state.holds(condition));
        drop(state);
        Ok(holds.then(|| self.apply(&batch.operations)))
    }

    async fn grant(&self, ttl: Duration) -> Result<Lease> {
        let mut state = self.state.lock();
        state.revision += 1;
        let lease = Lease(state.revision);
        state.leases.insert(lease, (ttl, Instant::now() + ttl));
        Ok(lease)
    }

    async fn renew(&self, lease: Lease) -> Result<bool> {
        Ok(self.state.lock().leases.get_mut(&lease).map(|(ttl, end)| *end = Instant::now() + *ttl).is_some())
    }

    async fn revoke(&self, lease: Lease) -> Result<()> {
        self.end(lease);
        Ok(())
    }

    async fn watch(&self, prefix: &str) -> Result<BoxStream<'static, Vec<KeyChange>>> {
        let (sender, changes) = mpsc::unbounded();
        self.state.lock().watchers.push((prefix.into(), sender));
        Ok(changes.boxed())
    }

    async fn usage(&self) -> Result<KvUsage> {
        Ok(KvUsage { bytes: self.state.lock().entries.len() as u64, quota: None })
    }
}
