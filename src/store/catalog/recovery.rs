//! Accepts a catalog that was rolled back, by correcting it in place from what the volumes hold now.
//!
//! Blocks may have moved or gone in the time that the catalog has forgotten, so it is not enough to quiet the agents'
//! checks. The settings are set aside first, which stops agents and operator, and are put back last. A recovery that
//! is cut short in between can be run again from its start.

use std::collections::{BTreeMap, BTreeSet};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::blocks::Block;
use super::error::{Error, Result};
use super::extent::Extent;
use super::handle::Catalog;
use super::holdings::{FoundVolume, Holdings, RestoreOutcome};
use super::keys::{HOLD, SETTINGS, SUSPENDED, block_key, note_key};
use super::objects::Object;
use super::record::parse_key;
use super::restore::{RestoredRecord, parse};
use super::roster::Settings;
use super::tally::Corrections;
use crate::host::{Id, VolumeId};
use crate::store::kv::{Batch, Condition, Entry, KeyRange, MAX_OPERATIONS, Operation};

/// A page ends after this many bytes, so that it fits in one message.
const PAGE_BYTES: usize = 2 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum CatalogState {
    /// No agent has found fault with it.
    Sound,
    /// Also while a recovery is unfinished.
    RolledBack,
    Empty,
}

/// A key, and its new value unless it is deleted.
pub type Change = (String, Option<String>);

impl Catalog {
    pub async fn state(&self) -> Result<CatalogState> {
        Ok(match self.get_pair::<Settings, Settings>([SETTINGS.into(), SUSPENDED.into()]).await? {
            (None, None) => CatalogState::Empty,
            (Some(_), _) if !self.is_behind().await? => CatalogState::Sound,
            _ => CatalogState::RolledBack,
        })
    }

    pub async fn knows_none_of(&self, volumes: &[VolumeId]) -> Result<bool> {
        let known = self.roster().await?.volumes;
        Ok(!volumes.is_empty() && !volumes.iter().any(|volume| known.contains_key(volume)))
    }

    /// Those that a recovery would put back, whether or not one has begun.
    pub async fn settings_to_recover(&self) -> Result<Option<Settings>> {
        let (settings, suspended) = self.get_pair::<Settings, Settings>([SETTINGS.into(), SUSPENDED.into()]).await?;
        Ok(settings.or(suspended).map(|settings| settings.value))
    }

    /// The records that follow a key. There are none only at the end.
    pub async fn records_after(&self, key: &str) -> Result<Vec<RestoredRecord>> {
        let mut page = Vec::new();
        let mut bytes = 0;
        for Entry { key, value, .. } in self.entries(&KeyRange::prefix("").after(key)).await? {
            bytes += key.len() + value.len();
            page.push((key, String::from_utf8_lossy(&value).into_owned()));
            if bytes > PAGE_BYTES {
                break;
            }
        }
        Ok(page)
    }
}

/// Changes a suspended catalog. Its changes fail as soon as another recovery has begun.
pub struct Recoverer {
    pub settings: Settings,
    catalog: Catalog,
}

impl Recoverer {
    pub async fn begin(catalog: &Catalog) -> Result<Self> {
        Self::begin_if(catalog, catalog.is_behind().await?).await
    }

    /// For a catalog from before any of the store's volumes joined. No agent can leave word of a rollback in that.
    pub async fn begin_if_all_are_unknown(catalog: &Catalog, volumes: &[VolumeId]) -> Result<Self> {
        Self::begin_if(catalog, catalog.knows_none_of(volumes).await?).await
    }

    async fn begin_if(catalog: &Catalog, is_rolled_back: bool) -> Result<Self> {
        let not_rolled_back = || Error::Rejected("no agent has found it to be rolled back".into());
        let settings = match catalog.get_pair::<Settings, Settings>([SETTINGS.into(), SUSPENDED.into()]).await? {
            (Some(settings), _) if is_rolled_back => {
                let mut batch = Batch::default();
                batch.if_unchanged(SETTINGS, settings.revision).delete(SETTINGS).put(SUSPENDED, &settings.value);
                catalog.commit(&mut batch).await?.ok_or(Error::Contended)?;
                settings.value
            }
            (None, Some(suspended)) => suspended.value,
            _ => return Err(not_rolled_back()),
        };
        let leader = catalog.lead().await?;
        leader.begin_hold().await?;
        Ok(Self { settings, catalog: leader })
    }

    pub async fn commit(&self, changes: Vec<Change>) -> Result<()> {
        let mut batch = Batch::default();
        batch.require(Condition::Exists(SUSPENDED.into()));
        for (key, value) in changes {
            match value {
                Some(value) => batch.apply(Operation::Put { key, value: value.into(), lease: None }),
                None => batch.delete(key),
            };
        }
        let ended = || Error::Rejected("the recovery has ended".into());
        self.catalog.commit(&mut batch).await?.map(drop).ok_or_else(ended)
    }
}

/// Works out the changes to a suspended catalog. It must be shown every record, in the order of the keys.
pub struct Amendment<'a> {
    outcome: RestoreOutcome,
    settings: Settings,
    holdings: Holdings<'a>,
    ended_uploads: BTreeSet<Id>,
    corrections: Corrections,
    notes: BTreeMap<String, RestoredRecord>,
}

impl<'a> Amendment<'a> {
    pub fn new(settings: Settings, volumes: &'a [FoundVolume]) -> anyhow::Result<Self> {
        Ok(Self {
            outcome: RestoreOutcome::default(),
            holdings: Holdings::new(settings.store, volumes)?,
            settings,
            ended_uploads: BTreeSet::new(),
            corrections: Corrections::default(),
            notes: BTreeMap::new(),
        })
    }

    /// The commits that correct these records.
    pub fn correct(&mut self, records: &[RestoredRecord]) -> Result<Vec<Vec<Change>>> {
        Ok(commits(records.iter().map(|record| self.correct_one(record)).collect::<Result<_>>()?))
    }

    fn correct_one(&mut self, record: &RestoredRecord) -> Result<Batch> {
        let mut batch = Batch::default();
        let key = &record.0;
        let (kind, name) = key.split_once('/').unwrap_or((key, ""));
        match kind {
            "block" => {
                let block: Block = parse(record)?;
                let holders = |block: &Block| BTreeSet::from_iter(block.copies.clone());
                let id = parse_key(name)?;
                let differs =
                    |found: &Block| !block.sealed || holders(found) != holders(&block) || found.holes != block.holes;
                if let Some(found) = self.holdings.locate(id, &block).filter(differs) {
                    batch.put_block(id, &found);
                }
            }
            "ended" => _ = self.ended_uploads.insert(parse_key(name)?),
            "extents" => self.holdings.note_list(parse_key(name)?, &parse::<Vec<Extent>>(record)?),
            "names" if self.holdings.gone_blocks.contains(&parse_key(name.split('/').next().unwrap_or_default())?) => {
                batch.delete(key);
            }
            "note" => _ = self.notes.insert(name.into(), record.clone()),
            "object" => {
                let is_whole = self.keep_if_whole(record, &mut batch)?;
                self.outcome.count(name, is_whole);
                if !is_whole {
                    let (key, tally) = self.corrections.take_off(name, parse::<Object>(record)?.size);
                    batch.put(key, &tally);
                }
            }
            // The parts of an upload that has ended may belong to its object. The collector sorts those out.
            "part" if !self.ended_uploads.contains(&parse_key(name.split('/').next().unwrap_or_default())?) => {
                self.keep_if_whole(record, &mut batch)?;
            }
            // These are about processes and volumes as they were then.
            "collector" | "epoch" | "freed" | "mark" | "member" | "ordinal" | "reading" if key != HOLD => {
                batch.delete(key);
            }
            _ => {}
        }
        Ok(batch)
    }

    /// Otherwise whatever is left of the object or part goes to the trash.
    fn keep_if_whole(&self, record: &RestoredRecord, batch: &mut Batch) -> Result<bool> {
        let object: Object = parse(record)?;
        let is_whole = self.holdings.is_whole(&object);
        if !is_whole {
            batch.delete(&record.0).discard(object.version, &object.content);
        }
        Ok(is_whole)
    }

    /// One of the notes that it has been shown.
    pub fn note<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        self.notes.get(name).map(parse).transpose()
    }

    /// The commits that end the recovery, and leave this note for the leader.
    pub fn finish(self, name: &str, note: &impl Serialize) -> (Vec<Vec<Change>>, RestoreOutcome) {
        let mut batches = Vec::new();
        // Only now, since a second run finds the objects to drop by these records.
        for &block in &self.holdings.gone_blocks {
            let mut batch = Batch::default();
            batch.delete(block_key(block));
            batches.push(batch);
        }
        for volume in self.holdings.volumes {
            let mut batch = Batch::default();
            volume.enter(&mut batch);
            batches.push(batch);
        }
        let mut last = Batch::default();
        last.put(note_key(name), note).delete(SUSPENDED).put(SETTINGS, &self.holdings.unfenced(self.settings));
        batches.push(last);
        (commits(batches), RestoreOutcome { unknown_bytes: self.holdings.unknown_bytes, ..self.outcome })
    }
}

/// Joins batches into few commits, and splits none. Of two changes to one key in a commit, the later stays.
fn commits(batches: Vec<Batch>) -> Vec<Vec<Change>> {
    let mut commits = Vec::<Vec<Change>>::new();
    for batch in batches.into_iter().filter(|batch| !batch.operations.is_empty()) {
        let changes = batch.operations.into_iter().filter_map(|operation| match operation {
            Operation::Put { key, value, .. } => Some((key, Some(String::from_utf8_lossy(&value).into_owned()))),
            Operation::Delete(key) => Some((key, None)),
            Operation::DeletePrefix(_) => None,
        });
        let changes: Vec<_> = changes.collect();
        match commits.last_mut().filter(|last| last.len() + changes.len() <= MAX_OPERATIONS) {
            Some(last) => {
                last.retain(|(key, _)| changes.iter().all(|(later, _)| later != key));
                last.extend(changes);
            }
            None => commits.push(changes),
        }
    }
    commits
}
