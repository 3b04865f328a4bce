//! Makes a catalog from a backup and from what the volumes hold now.
//!
//! The backup says what the blocks mean, and the volumes say where they are, so a rescale since the
//! backup costs nothing. Agents and operator wait while there are no settings, and those are written last.

use std::collections::VecDeque;
use std::io::BufRead;

use anyhow::Context;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::backup::BackupReader;
use super::buckets::Bucket;
use super::error::{Error, Result};
use super::extent::Extent;
use super::handle::Catalog;
use super::holdings::{FoundVolume, Holdings, RestoreOutcome};
use super::keys::{COUNTED_NOTE, ENDED, LEADER_KEY, NAMED_NOTE, SAMPLED_NOTE, SETTINGS, SUSPENDED, note_key};
use super::objects::Object;
use super::record::{decode, parse_key};
use super::roster::Settings;
use super::tally::Corrections;
use super::uploads::Upload;
use crate::store::kv::{Batch, Entry, KeyRange, MAX_BATCH_BYTES, MAX_OPERATIONS, Operation};

/// A key and its value.
pub type RestoredRecord = (String, String);

/// Turns a backup's records into those to write.
pub struct Rebuild<'a, R> {
    pub outcome: RestoreOutcome,
    backup: BackupReader<R>,
    holdings: Holdings<'a>,
    settings: Option<Settings>,
    corrections: Corrections,
    ready: VecDeque<RestoredRecord>,
    /// Written just before the settings. `None` once the backup has ended.
    notes: Option<Batch>,
}

pub(super) fn parse<T: DeserializeOwned>((key, value): &RestoredRecord) -> Result<T> {
    Ok(decode(&Entry { key: key.clone(), value: value.clone().into(), revision: 0 })?.value)
}

impl<'a, R: BufRead> Rebuild<'a, R> {
    pub fn new(backup: BackupReader<R>, volumes: &'a [FoundVolume]) -> anyhow::Result<Self> {
        Ok(Self {
            outcome: RestoreOutcome::default(),
            holdings: Holdings::new(backup.header.store, volumes)?,
            backup,
            settings: None,
            corrections: Corrections::default(),
            ready: VecDeque::new(),
            notes: Some(Batch::default()),
        })
    }

    /// A note for the leader to find.
    pub fn keep_note(&mut self, name: &str, note: &impl Serialize) {
        self.notes.iter_mut().for_each(|notes| _ = notes.put(note_key(name), note));
    }

    /// As many records as one commit takes. None are left when it is empty.
    pub fn page(&mut self) -> anyhow::Result<Vec<RestoredRecord>> {
        while self.ready.len() < MAX_OPERATIONS && self.notes.is_some() {
            let batch = match self.backup.record()? {
                Some(record) => self.translate(record)?,
                None => self.finish()?,
            };
            self.ready.extend(batch.operations.into_iter().filter_map(|operation| match operation {
                Operation::Put { key, value, .. } => Some((key, String::from_utf8_lossy(&value).into_owned())),
                _ => None,
            }));
        }
        let mut bytes = 0;
        let fits = |(key, value): &&RestoredRecord| {
            bytes += key.len() + value.len();
            bytes <= MAX_BATCH_BYTES
        };
        let count = self.ready.iter().take(MAX_OPERATIONS).take_while(fits).count().max(1).min(self.ready.len());
        Ok(self.ready.drain(..count).collect())
    }

    fn translate(&mut self, record: RestoredRecord) -> Result<Batch> {
        let mut batch = Batch::default();
        let (kind, name) = record.0.split_once('/').unwrap_or((&record.0, ""));
        let is_kept = match kind {
            "block" => {
                let id = parse_key(name)?;
                if let Some(block) = self.holdings.locate(id, &parse(&record)?) {
                    batch.put_block(id, &block);
                }
                false
            }
            "bucket" => {
                let mut bucket: Bucket = parse(&record)?;
                let had_any = bucket.rules.iter().any(|rule| rule.enabled);
                self.outcome.buckets_with_disabled_rules.extend(had_any.then(|| name.into()));
                bucket.rules.iter_mut().for_each(|rule| rule.enabled = false);
                batch.put(&record.0, &bucket);
                false
            }
            "extents" => {
                self.holdings.note_list(parse_key(name)?, &parse::<Vec<Extent>>(&record)?);
                true
            }
            "names" => !self.holdings.gone_blocks.contains(&parse_key(name.split('/').next().unwrap_or_default())?),
            "object" => {
                let object: Object = parse(&record)?;
                let is_whole = self.holdings.is_whole(&object);
                self.outcome.count(name, is_whole);
                if !is_whole {
                    batch.discard(object.version, &object.content);
                    self.corrections.take_off(name, object.size);
                }
                is_whole
            }
            // It may have been completed or aborted since, so its parts cannot be trusted.
            "upload" => {
                self.outcome.aborted_uploads += 1;
                batch.put(format!("{ENDED}{}", parse::<Upload>(&record)?.id), &[0; 0]);
                false
            }
            "member" if record.0 == SETTINGS => {
                self.settings = Some(parse(&record)?);
                false
            }
            // To find these out again would take a reading of all objects.
            "note" if [COUNTED_NOTE, NAMED_NOTE, SAMPLED_NOTE].contains(&name) => true,
            // These are about processes and volumes as they were then.
            "collector" | "epoch" | "freed" | "leader" | "mark" | "member" | "note" | "ordinal" | "reading" => false,
            _ => true,
        };
        if is_kept {
            self.ready.push_back(record);
        }
        Ok(batch)
    }

    fn finish(&mut self) -> anyhow::Result<Batch> {
        let mut batch = self.notes.take().unwrap_or_default();
        let settings = self.settings.take().context("it has no settings")?;
        self.corrections.all().for_each(|(key, tally)| _ = batch.put(key, tally));
        self.holdings.volumes.iter().for_each(|volume| volume.enter(&mut batch));
        batch.put(SETTINGS, &self.holdings.unfenced(settings));
        self.outcome.unknown_bytes = self.holdings.unknown_bytes;
        Ok(batch)
    }
}

/// Writes to a catalog that has no settings, and fails as soon as it has any or another has begun.
pub struct Restorer(Catalog);

fn in_use() -> Error {
    Error::Rejected("it is in use, and a backup is restored only to an empty one".into())
}

impl Restorer {
    /// Clears away what an earlier attempt left.
    pub async fn begin(catalog: &Catalog) -> Result<Self> {
        let mut is_empty = Batch::default();
        is_empty.if_absent(SETTINGS).if_absent(SUSPENDED);
        // Only then is the lead taken, which would otherwise stop the operator of a store that runs.
        if catalog.commit(is_empty.clone().delete(LEADER_KEY)).await?.is_none() {
            let unfinished = "it is not empty, but in the middle of a recovery; run `elasticstore recover` again";
            let is_suspended = catalog.get::<Settings>(SUSPENDED).await?.is_some();
            return Err(if is_suspended { Error::Rejected(unfinished.into()) } else { in_use() });
        }
        let leader = catalog.lead().await?;
        let all = || KeyRange::prefix("");
        for span in [KeyRange { end: LEADER_KEY.into(), ..all() }, all().after(LEADER_KEY)] {
            if !leader.delete_in_batches(span, &is_empty).await? {
                return Err(in_use());
            }
        }
        leader.begin_hold().await?;
        Ok(Self(leader))
    }

    pub async fn write(&self, page: Vec<RestoredRecord>) -> Result<()> {
        let operations = page.into_iter().map(|(key, value)| Operation::Put { key, value: value.into(), lease: None });
        let mut batch = Batch { conditions: Vec::new(), operations: operations.collect() };
        self.0.commit(batch.if_absent(SETTINGS)).await?.map(drop).ok_or_else(in_use)
    }
}
