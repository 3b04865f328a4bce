//! Frees shared blocks that hold deleted objects, by writing the rest of them again.
//!
//! A pass chooses from the blocks' records, so one that is cut short leaves nothing to resume but a search of
//! [blocks without names](super::unnamed_blocks).

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::Instant;

use super::bodies::Gateway;
use super::error::Error;
use super::unnamed_blocks::{Found, Residents, Search};
use super::waste::{Candidate, Room, Waste, may_be_worth_repacking};
use crate::host::BlockId;
use crate::store::catalog::{Catalog, LONGEST_SMALL_BLOCK, NamedObject};
use crate::store::repair::{LeadersCount, Space};

const MAX_OBJECTS: usize = 50_000;
const AT_ONCE: usize = 16;
const LOOKUPS_AT_ONCE: usize = 4;
const LOOKED_AT_AGAIN_AFTER: Duration = Duration::from_secs(3600);
/// About 15 MB. A block beyond these is only looked at in vain more often.
const MAX_FIXED: usize = 200_000;
const BLOCKS_PER_PAGE: usize = 4096;

#[derive(Default)]
pub struct Compactor {
    /// Blocks that moving their objects would not free, with the bytes that they kept then. One may hold a part of an
    /// upload, or objects so small that their headers look like waste. They are left alone until they change.
    ///
    /// Clones come and go without changing those bytes. So a block with names is looked at again from the given time,
    /// unless each of its bytes is known to belong to just one object.
    fixed: BTreeMap<(BlockId, u32), Option<Instant>>,
    /// The figures with which the last pass found nothing to do, and when.
    idle: Option<((Space, Room), Instant)>,
}

impl Compactor {
    /// Makes one pass, and returns how many objects it moved.
    pub async fn run(&mut self, gateway: &Gateway, room: Room) -> Result<usize, Error> {
        let catalog = gateway.catalog()?;
        let search = Search::under_way(catalog).await?;
        // The leader's count spares a large store at rest the reading of all its blocks.
        let space = LeadersCount::read(catalog).await?.and_then(|count| count.space).filter(|_| search.is_none());
        if space.is_some_and(|space| !may_be_worth_repacking(space, room) || self.is_idle_with(space, room)) {
            return Ok(0);
        }
        let waste = self.count_waste(catalog, gateway.allows_holes()).await?;
        let (mut residents, unnamed) = self.find_residents(catalog, &waste, room).await?;
        let mut objects = Vec::new();
        let is_worth_searching = !unnamed.is_empty() && unnamed.len() >= residents.len();
        let mut search = search.or_else(|| is_worth_searching.then(|| Search::new(unnamed)));
        let mut has_search_ended = true;
        if let Some(search) = &mut search {
            let found = search.read_slice(catalog, room.for_repacking / 2).await?;
            has_search_ended = found.is_last_slice;
            objects = self.take_found(found, &waste, &mut residents);
        }
        for block in waste.choose(room, |id| residents.contains_key(&id)) {
            if !block.sealed {
                catalog.seal(block.id).await?;
            }
            objects.extend(residents.remove(&block.id).unwrap_or_default());
        }
        let is_idle = objects.is_empty() && search.is_none();
        self.idle = space.filter(|_| is_idle).map(|space| ((space, room), Instant::now()));
        let moves =
            stream::iter(objects).map(|object| async move { gateway.rewrite(&object).await }).buffer_unordered(AT_ONCE);
        let moved = moves.try_fold(0, async |moved, is_moved| Ok(moved + usize::from(is_moved))).await?;
        match search {
            Some(search) if has_search_ended => search.end(catalog).await?,
            Some(search) => search.keep_place(catalog).await?,
            None => {}
        }
        Ok(moved)
    }

    fn is_idle_with(&self, space: Space, room: Room) -> bool {
        self.idle.is_some_and(|(figures, since)| figures == (space, room) && since.elapsed() < LOOKED_AT_AGAIN_AFTER)
    }

    /// A search of one slice has all objects of its blocks, and adds them to `residents`. A longer one cannot wait for
    /// the proof that moving them frees their blocks, and returns them to be moved at once.
    fn take_found(&mut self, mut found: Found, waste: &Waste, residents: &mut Residents) -> Vec<NamedObject> {
        let mut to_move = Vec::new();
        for block in waste.candidates() {
            let Some(objects) = found.residents.remove(&block.id) else { continue };
            if found.is_first_slice && found.is_last_slice {
                self.admit(block, objects, None, residents);
            } else if found.is_last_slice && objects.is_empty() {
                self.fix(block, None);
            } else {
                to_move.extend(objects);
            }
        }
        to_move
    }

    /// As if the time had come to look at blocks again.
    #[cfg(test)]
    pub fn skip_ahead(&mut self) {
        self.fixed.values_mut().flatten().for_each(|again| *again = Instant::now());
    }

    /// The objects of the blocks that are worth repacking and can be freed, and the blocks that would need a search.
    async fn find_residents(
        &mut self,
        catalog: &Catalog,
        waste: &Waste,
        room: Room,
    ) -> Result<(Residents, Vec<BlockId>), Error> {
        let may_lack_names = !catalog.are_blocks_named().await?;
        let mut residents = Residents::new();
        let mut unnamed = BTreeSet::new();
        let mut looked_at = BTreeSet::new();
        let mut found = 0;
        // A block that turns out to be fixed leaves its share of the room to others.
        while found < MAX_OBJECTS {
            let may_be_freed = |id| !looked_at.contains(&id) || residents.contains_key(&id) || unnamed.contains(&id);
            let mut chosen = waste.choose(room, may_be_freed);
            chosen.retain(|block| !looked_at.contains(&block.id));
            if chosen.is_empty() {
                break;
            }
            let look_up = |block: Candidate| async move { catalog.objects_in(block.id).await.map(|all| (block, all)) };
            let mut answers = stream::iter(chosen).map(look_up).buffered(LOOKUPS_AT_ONCE);
            while found < MAX_OBJECTS
                && let Some((block, objects)) = answers.try_next().await?
            {
                looked_at.insert(block.id);
                match objects {
                    None if may_lack_names && block.len <= LONGEST_SMALL_BLOCK => _ = unnamed.insert(block.id),
                    objects => {
                        found += objects.as_ref().map_or(0, Vec::len).max(1);
                        let again = objects.is_some().then(|| Instant::now() + LOOKED_AT_AGAIN_AFTER);
                        self.admit(&block, objects.unwrap_or_default(), again, &mut residents);
                    }
                }
            }
        }
        Ok((residents, waste.candidates().map(|block| block.id).filter(|id| unnamed.contains(id)).collect()))
    }

    fn admit(
        &mut self,
        block: &Candidate,
        objects: Vec<NamedObject>,
        again: Option<Instant>,
        residents: &mut Residents,
    ) {
        let extents = Vec::from_iter(objects.iter().filter_map(|(_, object)| object.only_extent()));
        if block.is_freed_by_moving(&extents) {
            residents.insert(block.id, objects);
        } else {
            self.fix(block, again.filter(|_| !block.holds_only(&extents)));
        }
    }

    fn fix(&mut self, block: &Candidate, again: Option<Instant>) {
        if self.fixed.len() < MAX_FIXED {
            self.fixed.insert((block.id, block.kept), again);
        }
    }

    async fn count_waste(&mut self, catalog: &Catalog, makes_holes: bool) -> Result<Waste, Error> {
        let trashed = catalog.trashed().await?;
        let mut waste = Waste::default();
        let mut still_fixed = BTreeMap::new();
        let mut pages = catalog.all_blocks().try_chunks(BLOCKS_PER_PAGE);
        while let Some(page) = pages.try_next().await.map_err(|error| error.1)? {
            let retained = catalog.retained_between(page[0].0, page[page.len() - 1].0).await?;
            for (id, block) in page {
                let unowned = [&trashed, &retained].map(|bytes| bytes.get(&id).copied().unwrap_or(0));
                let kept = block.live.saturating_sub(unowned[0]).saturating_sub(unowned[1]);
                // What no object owns will probably become a hole, at no cost.
                let leaving = if makes_holes { block.live - kept } else { 0 };
                waste.add_leaving(leaving);
                let len = block.len.saturating_sub(block.holes.freed()).saturating_sub(leaving);
                if let Some(&again) = self.fixed.get(&(id, kept))
                    && again.is_none_or(|again| Instant::now() < again)
                {
                    still_fixed.insert((id, kept), again);
                    waste.add_fixed(len);
                } else {
                    waste.add(Candidate { id, len, kept, sealed: block.sealed });
                }
            }
        }
        self.fixed = still_fixed;
        Ok(waste)
    }
}
