//! Merges short blocks into large ones, by writing their objects again.
//!
//! It is for a store that was filled before its blocks were large. A pass goes through all objects by name, in rounds.
//! The catalog keeps its place, so it goes on after a restart.

use std::collections::BTreeSet;

use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::block_size::BlockSize;
use super::bodies::Gateway;
use super::error::Error;
use super::packer::SMALL;
use crate::host::{BlockId, now_millis};
use crate::store::catalog::{self, Block, Catalog, DAY, LONGEST_SMALL_BLOCK, NamedObject, Roster};

const NOTE: &str = "merging";
/// The short blocks of a sample that a whole pass has had no reason to merge, or whose old bytes it has left to wait.
const LEFT_NOTE: &str = "merging-left";
/// With smaller blocks, merging would save too few records for the bytes that it writes.
const LEAST_BLOCK_SIZE: usize = 16 << 20;
/// A pass begins if so many blocks are short, and most of a sample are. A store that grew by itself has too few.
const LEAST_SHORT: usize = 8;
const SAMPLE: usize = 128;
/// Objects are read so many at a time, and the place is noted after each such page.
const PAGE: usize = 256;
/// A round ends once it has read so many, since each one that it moves waits in the trash for a backup.
const OBJECTS_PER_ROUND: usize = 10_000;
/// Small objects share a sync. A large one takes the memory of an upload, so those go one at a time.
const SMALL_AT_ONCE: usize = 16;
/// No larger object can lie in short blocks alone.
const LARGEST_OBJECT: u64 = 100 << 30;
/// A page with an object that cannot be read or does not fit ends the round, since that may pass. After so many rounds
/// it is left.
const TRIES: u32 = 5;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
enum Progress {
    At(Place),
    /// When the last pass ended. Some short blocks may have stayed, so the next waits for a day.
    Ended(i64),
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Place {
    /// The last `bucket/key` that the pass has been through.
    after: String,
    /// How many rounds have failed to move all of the next page.
    failures: u32,
    /// Whether it has given up on a page.
    #[serde(default)]
    has_skipped: bool,
}

/// For a store whose volumes typically have `used` bytes.
pub fn is_worth_merging(roster: &Roster, used: u64) -> bool {
    BlockSize::large(roster, used, 0).is_some_and(|size| size.bytes() >= LEAST_BLOCK_SIZE)
}

/// Makes one round, if a pass is due or under way, and returns how many objects it moved. It may be dropped at any time.
///
/// The round writes at most `budget` bytes.
pub async fn merge_some(gateway: &Gateway, budget: u64) -> Result<usize, Error> {
    let catalog = gateway.catalog()?;
    let Some(mut place) = starting_place(catalog).await? else { return Ok(0) };
    let mut left = budget;
    let mut moved = 0;
    for _ in 0..OBJECTS_PER_ROUND / PAGE {
        let page = catalog.objects_after(&place.after, PAGE).await?;
        let Some((last, _)) = page.last().cloned() else {
            if !place.has_skipped {
                let sample = catalog.sample_of_blocks(SAMPLE).await?;
                catalog.keep_note(LEFT_NOTE, &short_ones(catalog, &sample).await?).await?;
            }
            catalog.keep_note(NOTE, &Progress::Ended(now_millis())).await?;
            break;
        };
        let moved_before = moved;
        let mut wanted = in_short_blocks(catalog, page).await?;
        let due = wanted.len();
        wanted.retain(|(_, object)| object.size <= budget.min(LARGEST_OBJECT));
        let are_small = |a: &NamedObject, b: &NamedObject| a.1.size.max(b.1.size) <= SMALL as u64;
        let groups: Vec<_> = wanted.chunk_by(are_small).flat_map(|run| run.chunks(SMALL_AT_ONCE)).collect();
        for group in groups {
            let bytes = group.iter().map(|(_, object)| object.size).sum::<u64>();
            // The next round reads this page again, and finds that the objects before these have moved.
            if bytes > left && left < budget {
                return Ok(moved);
            }
            let outcomes = futures::future::try_join_all(group.iter().map(|object| gateway.rewrite(object))).await?;
            for ((_, object), _) in group.iter().zip(outcomes).filter(|(_, is_moved)| *is_moved) {
                left = left.saturating_sub(object.size);
                moved += 1;
            }
        }
        let is_done = moved - moved_before == due;
        place.failures += u32::from(!is_done);
        if is_done || place.failures >= TRIES {
            place = Place { after: last, failures: 0, has_skipped: place.has_skipped || !is_done };
        }
        catalog.keep_note(NOTE, &Progress::At(place.clone())).await?;
        if !is_done {
            break;
        }
    }
    Ok(moved)
}

/// `None` if no pass is due.
async fn starting_place(catalog: &Catalog) -> Result<Option<Place>, Error> {
    match catalog.note(NOTE).await? {
        Some(Progress::At(place)) => return Ok(Some(place)),
        Some(Progress::Ended(when)) if (when..when + DAY).contains(&now_millis()) => return Ok(None),
        Some(Progress::Ended(_)) | None => {}
    }
    let sample = catalog.sample_of_blocks(SAMPLE).await?;
    // Those would have all objects read every day.
    let left: BTreeSet<BlockId> = catalog.note(LEFT_NOTE).await?.unwrap_or_default();
    let short = short_ones(catalog, &sample).await?.difference(&left).count();
    tracing::debug!(short, blocks = sample.len(), "took a sample of the blocks");
    if short < LEAST_SHORT || 2 * short <= sample.len() {
        return Ok(None);
    }
    catalog.keep_note(NOTE, &Progress::At(Place::default())).await?;
    Ok(Some(Place::default()))
}

/// A block with names is left out. It may be short because it is full of tiny objects, and repacking looks after it.
/// So is one with clones, each of which would get bytes of its own.
async fn short_ones(catalog: &Catalog, blocks: &[(BlockId, Block)]) -> Result<BTreeSet<BlockId>, Error> {
    let short = blocks.iter().filter(|(_, block)| block.sealed && block.len <= LONGEST_SMALL_BLOCK);
    let ids: Vec<_> = short.map(|(id, _)| *id).collect();
    let have_names = catalog.have_names(&ids).await?;
    let is_left_out =
        have_names.into_iter().zip(catalog.have_clones(&ids).await?).map(|(names, clones)| names || clones);
    Ok(ids.into_iter().zip(is_left_out).filter(|(_, is_left_out)| !is_left_out).map(|(id, _)| id).collect())
}

/// The objects that have most of their bytes in short blocks.
async fn in_short_blocks(catalog: &Catalog, objects: Vec<NamedObject>) -> Result<Vec<NamedObject>, Error> {
    let check = |object: NamedObject| async move {
        let extents = match catalog.extents(&object.1).await {
            Err(catalog::Error::NoSuchKey) => return Ok(None),
            extents => extents?,
        };
        let ids = Vec::from_iter(BTreeSet::from_iter(extents.iter().map(|extent| extent.block)));
        let records = catalog.blocks(&ids).await?;
        let blocks: Vec<_> =
            ids.into_iter().zip(records).filter_map(|(id, record)| Some((id, record?.value))).collect();
        let short = short_ones(catalog, &blocks).await?;
        let bytes: u64 = extents.iter().filter(|at| short.contains(&at.block)).map(|at| u64::from(at.len)).sum();
        Ok::<_, Error>((2 * bytes > object.1.size).then_some(object))
    };
    let checked: Vec<_> = stream::iter(objects).map(check).buffered(SMALL_AT_ONCE).try_collect::<Vec<_>>().await?;
    Ok(checked.into_iter().flatten().collect())
}
