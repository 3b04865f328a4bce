//! Keeps the old bytes of repacked and merged objects for the restore window, in a catalog that its server backs up.
//!
//! Such a catalog can be put back to any moment, and its objects then name the blocks that they had at that moment.
//! A day's repacking is too much for the trash, which is read whole every two seconds. So the collector takes such
//! pieces out of the trash, and *retains* them in groups whose keys sort by time. After the window it puts them back,
//! and they are freed like any others, with the same care for pins and clones.
//!
//! A piece keeps its references throughout. Each move is one batch, so a piece is always in exactly one place.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::TryStreamExt;
use serde::{Deserialize, Serialize};

use super::error::Result;
use super::extent::Extent;
use super::handle::Catalog;
use super::keys::{RETAINED, RETAINED_IN, RETAINED_TOTAL, TRASH, retained_in_key, retained_key};
use super::objects::Content;
use super::record::{Versioned, parse_key};
use super::roster::Settings;
use super::trash_record::Trash;
use crate::host::{BlockId, Id, now_millis};
use crate::store::kv::{Batch, KeyRange, MAX_OPERATIONS};

/// For settings that name none, as those of an earlier release do not.
const DEFAULT_WINDOW: Duration = Duration::from_secs(24 * 3600);
/// Each piece takes a condition for itself and one for its block's count. The group, the total and etcd's fence take one each.
pub(super) const PIECES_PER_GROUP: usize = (MAX_OPERATIONS - 3) / 2;
/// The time of a new group, until [`Catalog::date_retained`] has asked two clocks.
const UNDATED: i64 = i64::MAX;
/// So many go back at a time, about 16,000 pieces. The trash thus stays short when the window is shortened.
const GROUPS_PER_RETURN: usize = 256;

#[derive(Serialize, Deserialize)]
pub(super) struct Piece {
    version: Id,
    pub content: Content,
    /// What it has added to the counts. Clones share their bytes, so it may be less than its size.
    pub counted: u64,
}

impl Piece {
    /// Only blocks of small objects are counted one by one, since repacking looks at no others.
    pub fn block(&self) -> Option<BlockId> {
        self.content.only_extent().map(|extent| extent.block)
    }
}

/// The counts of retained bytes that one batch changes.
struct Counts(BTreeMap<String, Versioned<u64>>);

impl Counts {
    async fn read(catalog: &Catalog, pieces: &[Piece]) -> Result<Self> {
        let of_blocks = pieces.iter().filter_map(Piece::block).map(retained_in_key);
        let keys = Vec::from_iter(of_blocks.chain([RETAINED_TOTAL.into()]));
        let records = catalog.get_many::<u64>(&keys).await?;
        let or_zero = |record: Option<_>| record.unwrap_or(Versioned { value: 0, revision: 0 });
        Ok(Self(keys.into_iter().zip(records.into_iter().map(or_zero)).collect()))
    }

    fn in_block(&self, block: BlockId) -> u64 {
        self.0[&retained_in_key(block)].value
    }

    fn change(&mut self, piece: &Piece, change: fn(u64, u64) -> u64) {
        for key in piece.block().map(retained_in_key).into_iter().chain([RETAINED_TOTAL.into()]) {
            self.0.entry(key).and_modify(|count| count.value = change(count.value, piece.counted));
        }
    }

    fn write(self, batch: &mut Batch) {
        for (key, Versioned { value, revision }) in self.0 {
            batch.if_unchanged(&key, revision);
            if value == 0 {
                batch.delete(key)
            } else {
                batch.put(key, &value)
            };
        }
    }
}

impl Catalog {
    /// Whether its server can put it back to any moment. The store then takes no backups of its own.
    ///
    /// A move to another engine changes the answer, so ask after reading the records that it is to decide on.
    pub fn is_backed_up_by_its_server(&self) -> bool {
        self.kv.is_backed_up_by_its_server()
    }

    /// Takes up to [`PIECES_PER_GROUP`] pieces out of the trash. If one has changed, all are left to the next pass.
    pub(super) async fn retain(&self, trash: Vec<(Id, Versioned<Trash>)>) -> Result<()> {
        let mut batch = Batch::default();
        let mut pieces = Vec::new();
        for (version, Versioned { value: Trash { content, .. }, revision }) in trash {
            batch.if_unchanged(format!("{TRASH}{version}"), revision).delete(format!("{TRASH}{version}"));
            let counted = self.resolve(&content).await?.iter().map(Extent::payload).sum::<usize>() as u64;
            pieces.push(Piece { version, content, counted });
        }
        let Some(first) = pieces.first().map(|piece| piece.version) else { return Ok(()) };
        let mut counts = Counts::read(self, &pieces).await?;
        let ids = Vec::from_iter(pieces.iter().filter_map(Piece::block));
        let blocks = BTreeMap::from_iter(ids.iter().copied().zip(self.blocks(&ids).await?));
        for piece in &mut pieces {
            if let Some(block) = piece.block() {
                let live = blocks[&block].as_ref().map_or(0, |record| u64::from(record.live));
                piece.counted = piece.counted.min(live.saturating_sub(counts.in_block(block)));
            }
            counts.change(piece, u64::saturating_add);
        }
        counts.write(&mut batch);
        self.attempt(batch.put(retained_key(UNDATED, first), &pieces)).await.map(drop)
    }

    /// Starts the window of new groups, and of those that a clock that was ahead has dated. `now` is the later of two pods'
    /// times, so that one slow clock shortens no window. It is awaited only if there may be such a group.
    pub async fn date_retained(&self, now: impl Future<Output = Option<i64>>) -> Result<()> {
        let after = |time| KeyRange::prefix(RETAINED).after(&retained_key(time, Id(u64::MAX)));
        let groups = self.page::<Vec<Piece>>("", &after(now_millis()), GROUPS_PER_RETURN).await?;
        if groups.is_empty() {
            return Ok(());
        }
        let Some(now) = now.await else { return Ok(()) };
        for (key, group) in groups.into_iter().filter(|(key, _)| key.as_bytes() >= &after(now).start[..]) {
            let mut batch = Batch::default();
            batch.if_unchanged(&key, group.revision).delete(key).put(retained_key(now, Id::random()), &group.value);
            self.attempt(&mut batch).await?;
        }
        Ok(())
    }

    /// Puts the oldest pieces back in the trash, if their window has ended. `now` is awaited only if that seems so by
    /// our own clock.
    pub async fn end_retention(&self, now: impl Future<Output = i64>) -> Result<()> {
        let Some((oldest, _)) = self.page::<Vec<Piece>>(RETAINED, &KeyRange::prefix(RETAINED), 1).await?.pop() else {
            return Ok(());
        };
        let Some(settings) = self.settings().await? else { return Ok(()) };
        let window = i64::try_from(self.restore_window(&settings).as_millis()).unwrap_or(i64::MAX);
        let since: i64 = parse_key(oldest.split('/').next().unwrap_or_default())?;
        if since.saturating_add(window) > now_millis() {
            return Ok(());
        }
        let end = retained_key(now.await.saturating_sub(window), Id(u64::MAX)).into();
        let due = KeyRange { end, ..KeyRange::prefix(RETAINED) };
        for (key, group) in self.page::<Vec<Piece>>("", &due, GROUPS_PER_RETURN).await? {
            let mut batch = Batch::default();
            let mut counts = Counts::read(self, &group).await?;
            for piece in &group.value {
                batch.discard(piece.version, &piece.content);
                counts.change(piece, u64::saturating_sub);
            }
            counts.write(&mut batch);
            self.attempt(batch.if_unchanged(&key, group.revision).delete(key)).await?;
        }
        Ok(())
    }

    /// Any other catalog has retained pieces only if it was restored from a file, and nothing needs them there.
    fn restore_window(&self, settings: &Settings) -> Duration {
        if !self.is_backed_up_by_its_server() {
            return Duration::ZERO;
        }
        settings.restore_window_seconds.map_or(DEFAULT_WINDOW, Duration::from_secs)
    }

    /// Of one copy.
    pub async fn retained_bytes(&self) -> Result<u64> {
        Ok(self.get(RETAINED_TOTAL).await?.map_or(0, |total| total.value))
    }

    /// The retained bytes of small objects in each block from `first` to `last`.
    pub async fn retained_between(&self, first: BlockId, last: BlockId) -> Result<BTreeMap<BlockId, u32>> {
        let span = KeyRange { start: retained_in_key(first).into(), end: (retained_in_key(last) + "\0").into() };
        let counts = self.scan_span::<u32>(RETAINED_IN.into(), span);
        counts
            .and_then(|(id, count)| std::future::ready(parse_key(&id).map(|id| (id, count.value))))
            .try_collect()
            .await
    }
}
