//! Frees shared blocks that hold deleted objects, by writing the rest of them again.
//!
//! It is an ordinary write that holds only if the object is unchanged, so the old bytes leave
//! through the trash like any others, and a client that gets there first wins.

use std::collections::{BTreeMap, BTreeSet};

use futures::{StreamExt, TryStreamExt, stream};

use super::bodies::Gateway;
use super::error::Error;
use super::waste::{Candidate, Room, Waste, may_be_worth_repacking};
use crate::host::BlockId;
use crate::store::catalog::{self, Catalog, Object, Versioned};
use crate::store::repair::LeadersCount;

const MAX_OBJECTS: usize = 50_000;
const AT_ONCE: usize = 16;

type Resident = (String, Versioned<Object>);

#[derive(Default)]
pub struct Compactor {
    /// Blocks that moving their objects would not free, with the bytes that they kept then. One may hold a part of an
    /// upload, or objects so small that their headers look like waste. They are left alone until they change.
    fixed: BTreeSet<(BlockId, u32)>,
}

impl Compactor {
    /// Makes one pass, and returns how many objects it moved.
    pub async fn run(&mut self, gateway: &Gateway, room: Room) -> Result<usize, Error> {
        let catalog = gateway.catalog()?;
        // The leader's count spares a large store at rest the reading of all its blocks.
        if let Some(space) = LeadersCount::read(catalog).await?.and_then(|count| count.space)
            && !may_be_worth_repacking(space, room)
        {
            return Ok(0);
        }
        let waste = self.count_waste(catalog, gateway.allows_holes()).await?;
        if waste.choose(room, |_| true).is_empty() {
            return Ok(0);
        }
        let mut residents = find_residents(catalog, &waste).await?;
        for block in waste.candidates() {
            let Some(objects) = residents.get(&block.id) else { continue };
            if !block.is_freed_by_moving(objects.iter().map(|(_, object)| object.size)) {
                residents.remove(&block.id);
                self.fixed.insert((block.id, block.kept));
            }
        }
        let mut objects = Vec::new();
        for block in waste.choose(room, |id| residents.contains_key(&id)) {
            if !block.sealed {
                catalog.seal(block.id).await?;
            }
            objects.extend(residents.remove(&block.id).unwrap_or_default());
        }
        let moves = stream::iter(objects).map(|object| rewrite(gateway, object)).buffer_unordered(AT_ONCE);
        moves.try_fold(0, async |moved, is_moved| Ok(moved + usize::from(is_moved))).await
    }

    async fn count_waste(&mut self, catalog: &Catalog, makes_holes: bool) -> Result<Waste, Error> {
        let trashed = catalog.trashed().await?;
        let mut waste = Waste::default();
        let mut still_fixed = BTreeSet::new();
        let mut blocks = catalog.all_blocks();
        while let Some((id, block)) = blocks.try_next().await? {
            let trashed = trashed.get(&id).copied().unwrap_or(0).min(block.live);
            let kept = block.live - trashed;
            // What is in the trash will probably become a hole, at no cost.
            let leaving = if makes_holes { trashed } else { 0 };
            waste.add_leaving(leaving);
            let len = block.len.saturating_sub(block.holes.freed()).saturating_sub(leaving);
            if self.fixed.contains(&(id, kept)) {
                still_fixed.insert((id, kept));
                waste.add_fixed(len);
            } else {
                waste.add(Candidate { id, len, kept, sealed: block.sealed });
            }
        }
        self.fixed = still_fixed;
        Ok(waste)
    }
}

/// The objects in the emptiest blocks. Whole blocks are left for the next pass if there are too many objects.
async fn find_residents(catalog: &Catalog, waste: &Waste) -> Result<BTreeMap<BlockId, Vec<Resident>>, Error> {
    let mut order: Vec<_> = waste.candidates().map(|block| block.id).collect();
    let mut residents: BTreeMap<_, _> = order.iter().map(|&id| (id, Vec::new())).collect();
    let mut found = 0;
    let mut objects = catalog.all_objects();
    while let Some((name, object)) = objects.try_next().await? {
        let Some(neighbours) = object.only_extent().and_then(|extent| residents.get_mut(&extent.block)) else {
            continue;
        };
        neighbours.push((name, object));
        found += 1;
        while found > MAX_OBJECTS && order.len() > 1 {
            found -= order.pop().and_then(|fullest| residents.remove(&fullest)).map_or(0, |objects| objects.len());
        }
    }
    Ok(residents)
}

async fn rewrite(gateway: &Gateway, (name, object): Resident) -> Result<bool, Error> {
    let bytes = match gateway.reread(&object).await {
        Ok(bytes) => bytes,
        // One object that was deleted, or cannot be read, must not hold up the others.
        Err(Error::Catalog(catalog::Error::NoSuchKey) | Error::Unavailable(_)) => return Ok(false),
        Err(error) => return Err(error),
    };
    let body = gateway.rewrite(&bytes).await?;
    Ok(gateway.catalog()?.repack(&name, &object, &body, gateway.backup_lag()).await?)
}
