//! Frees shared blocks that are mostly deleted objects, by writing the rest of them again.
//!
//! It is an ordinary write that holds only if the object is unchanged, so the old bytes leave
//! through the trash like any others, and a client that gets there first wins.

use std::collections::BTreeMap;

use futures::{StreamExt, TryStreamExt, stream};

use super::bodies::Gateway;
use super::error::Error;
use crate::host::BlockId;
use crate::store::catalog::{self, Block, Object, Versioned};
use crate::store::volume::framed_len;

/// Finding a block's objects means reading all objects, so it waits until this share of the store is waste.
const WORTHWHILE: f64 = 0.01;
const MAX_OBJECTS: usize = 50_000;
const AT_ONCE: usize = 16;

type Resident = (String, Versioned<Object>);

/// Returns how many objects it moved.
pub async fn run(gateway: &Gateway) -> Result<usize, Error> {
    let catalog = gateway.catalog()?;
    let mut sparse = BTreeMap::<BlockId, (Block, Vec<Resident>)>::new();
    let mut total = 0.0;
    let mut waste = 0.0;
    let mut blocks = catalog.all_blocks();
    while let Some((id, block)) = blocks.try_next().await? {
        total += f64::from(block.len);
        if block.sealed && block.live < block.len / 2 && sparse.len() < MAX_OBJECTS {
            waste += f64::from(block.len - block.live);
            sparse.insert(id, (block.value, Vec::new()));
        }
    }
    if waste <= total * WORTHWHILE {
        return Ok(0);
    }
    let mut objects = catalog.all_objects();
    let mut found = 0;
    while let Some((name, object)) = objects.try_next().await? {
        let Some(id) = object.only_extent().map(|extent| extent.block) else { continue };
        let Some((_, residents)) = sparse.get_mut(&id) else { continue };
        residents.push((name, object));
        found += 1;
        // Whole blocks are left for the next pass, since half of one would free nothing.
        while found > MAX_OBJECTS && sparse.len() > 1 {
            found -= sparse.pop_last().map_or(0, |(_, (_, residents))| residents.len());
        }
    }
    let residents: Vec<_> = sparse
        .into_values()
        .filter(|(block, residents)| would_free(block, residents))
        .flat_map(|each| each.1)
        .collect();
    let moves = stream::iter(residents).map(|tenant| rewrite(gateway, tenant)).buffer_unordered(AT_ONCE);
    moves.try_fold(0, async |moved, is_moved| Ok(moved + usize::from(is_moved))).await
}

/// Whether these objects are all that the block holds, and would take less than half of it even with their headers.
fn would_free(block: &Block, residents: &[Resident]) -> bool {
    let sizes = || residents.iter().map(|(_, object)| object.size as usize);
    sizes().sum::<usize>() == block.live as usize && sizes().map(framed_len).sum::<usize>() < block.len as usize / 2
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
