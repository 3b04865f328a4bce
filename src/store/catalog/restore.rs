//! Makes a catalog from a backup and from what the volumes hold now.
//!
//! The backup says what the blocks mean, and the volumes say where they are, so a rescale since the
//! backup costs nothing. Agents and operator wait while there are no settings, and those are written last.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io::BufRead;

use anyhow::{Context, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::backup::BackupReader;
use super::blocks::{Block, Epoch, Extent};
use super::error::{Error, Result};
use super::handle::Catalog;
use super::keys::{ENDED, SETTINGS, epoch_key, note_key, volume_key};
use super::objects::{Bucket, Content, Object};
use super::record::{decode, parse_key};
use super::roster::{Settings, VolumeRecord};
use super::uploads::Upload;
use crate::host::{BlockId, Id, VolumeId};
use crate::plan::MAX_COPIES;
use crate::store::kv::{Batch, Entry, MAX_BATCH_BYTES, MAX_OPERATIONS, Operation};

const LISTED: usize = 500;

/// A key and its value.
pub type RestoredRecord = (String, String);

/// A volume of the store as it is now.
#[derive(Clone, Serialize, Deserialize)]
pub struct FoundVolume {
    pub id: VolumeId,
    pub store: Id,
    pub epoch: Epoch,
    pub record: VolumeRecord,
    #[serde(skip)]
    pub files: BTreeMap<BlockId, u32>,
}

#[derive(Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct RestoreOutcome {
    pub objects: u64,
    /// Objects of the backup whose bytes are gone, and the first of them as `bucket/key`.
    pub dropped_objects: u64,
    pub dropped_keys: Vec<String>,
    pub aborted_uploads: u64,
    /// The buckets whose lifecycle rules come back disabled, since they may have been removed since the backup.
    pub buckets_with_disabled_rules: Vec<String>,
    /// Bytes on the volumes that the backup does not know, copies included. They are deleted after the hold.
    pub unknown_bytes: u64,
}

/// Turns a backup's records into those to write. It relies on their order: blocks, lists of extents, objects.
pub struct Rebuild<'a, R> {
    pub outcome: RestoreOutcome,
    backup: BackupReader<R>,
    volumes: &'a [FoundVolume],
    gone_blocks: BTreeSet<BlockId>,
    gone_lists: BTreeSet<Id>,
    settings: Option<Settings>,
    ready: VecDeque<RestoredRecord>,
    /// Written just before the settings. `None` once the backup has ended.
    notes: Option<Batch>,
}

fn parse<T: DeserializeOwned>((key, value): &RestoredRecord) -> Result<T> {
    Ok(decode(&Entry { key: key.clone(), value: value.clone().into(), revision: 0 })?.value)
}

impl<'a, R: BufRead> Rebuild<'a, R> {
    pub fn new(backup: BackupReader<R>, volumes: &'a [FoundVolume]) -> anyhow::Result<Self> {
        let store = backup.header.store;
        ensure!(!volumes.is_empty(), "no pod has a volume, and a backup holds no data");
        for FoundVolume { store: theirs, record, .. } in volumes {
            ensure!(
                *theirs == store,
                "it is of store {store}, but the volume of pod {} is of store {theirs}",
                record.ordinal
            );
        }
        let unknown_bytes = volumes.iter().flat_map(|volume| volume.files.values()).map(|&len| u64::from(len)).sum();
        let outcome = RestoreOutcome { unknown_bytes, ..RestoreOutcome::default() };
        let (gone_blocks, gone_lists, settings, ready) = Default::default();
        Ok(Self { outcome, backup, volumes, gone_blocks, gone_lists, settings, ready, notes: Some(Batch::default()) })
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

    fn is_gone(&self, extents: &[Extent]) -> bool {
        extents.iter().any(|extent| self.gone_blocks.contains(&extent.block))
    }

    fn translate(&mut self, record: RestoredRecord) -> Result<Batch> {
        let mut batch = Batch::default();
        let (kind, name) = record.0.split_once('/').unwrap_or((&record.0, ""));
        let is_kept = match kind {
            "block" => {
                if let Some(block) = self.locate(parse_key(name)?, parse(&record)?) {
                    batch.put(&record.0, &block);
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
                if self.is_gone(&parse::<Vec<Extent>>(&record)?) {
                    self.gone_lists.insert(parse_key(name)?);
                }
                true
            }
            "object" => self.is_whole(name, &parse(&record)?, &mut batch),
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
            // These are about processes and volumes as they were then.
            "collector" | "epoch" | "freed" | "leader" | "mark" | "member" | "note" | "ordinal" | "reading" => false,
            _ => true,
        };
        if is_kept {
            self.ready.push_back(record);
        }
        Ok(batch)
    }

    fn locate(&mut self, id: BlockId, block: Block) -> Option<Block> {
        let has_it = |volume: &&FoundVolume| volume.files.get(&id).is_some_and(|&len| len >= block.len);
        let copies: Vec<_> = self.volumes.iter().filter(has_it).map(|volume| volume.id).take(MAX_COPIES).collect();
        self.outcome.unknown_bytes =
            self.outcome.unknown_bytes.saturating_sub(copies.len() as u64 * u64::from(block.len));
        if copies.is_empty() {
            self.gone_blocks.insert(id);
            return None;
        }
        Some(Block { sealed: true, copies, ..block })
    }

    /// If it is not, whatever is left of it goes to the trash.
    fn is_whole(&mut self, name: &str, object: &Object, batch: &mut Batch) -> bool {
        let is_gone = match &object.content {
            Content::Inline(extents) => self.is_gone(extents),
            Content::Spilled(list) => self.gone_lists.contains(list),
        };
        let RestoreOutcome { objects, dropped_objects, dropped_keys, .. } = &mut self.outcome;
        if is_gone {
            *dropped_objects += 1;
            dropped_keys.extend((dropped_keys.len() < LISTED).then(|| name.into()));
            batch.discard(object.version, &object.content);
        } else {
            *objects += 1;
        }
        !is_gone
    }

    fn finish(&mut self) -> anyhow::Result<Batch> {
        let mut batch = self.notes.take().unwrap_or_default();
        let settings = self.settings.take().context("it has no settings")?;
        for volume in self.volumes {
            batch.put(volume_key(volume.id), &volume.record).put(epoch_key(volume.id), &volume.epoch);
        }
        let ceiling = self.volumes.iter().map(|volume| volume.record.ordinal.saturating_add(1)).max().unwrap_or(0);
        batch.put(SETTINGS, &Settings { ceiling, vacating: None, ..settings });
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
        let mut batch = Batch::default();
        batch.if_absent(SETTINGS).apply(Operation::DeletePrefix(String::new()));
        catalog.commit(&mut batch).await?.ok_or_else(in_use)?;
        let leader = catalog.lead().await?;
        leader.begin_hold().await?;
        Ok(Self(leader))
    }

    pub async fn write(&self, page: Vec<RestoredRecord>) -> Result<()> {
        let operations = page.into_iter().map(|(key, value)| Operation::Put { key, value: value.into(), lease: None });
        let mut batch = Batch { conditions: Vec::new(), operations: operations.collect() };
        self.0.commit(batch.if_absent(SETTINGS)).await?.map(drop).ok_or_else(in_use)
    }
}
