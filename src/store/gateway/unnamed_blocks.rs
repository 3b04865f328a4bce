//! Finds the objects of blocks that have no names, as those of the first release do not.
//!
//! That takes a reading of all objects. Each pass of repacking reads one slice, and the catalog keeps the place. Once a
//! whole search has met no small object in such a block, there is never another.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::packer::SMALL;
use crate::host::BlockId;
use crate::store::catalog::{Catalog, NamedObject, Result};

const NOTE: &str = "unnamed-blocks";
/// So many objects are read in one pass.
pub const SEARCH_SLICE: usize = 32_768;
/// They are all in the note.
const MAX_BLOCKS: usize = 10_000;

/// The objects of some blocks.
pub type Residents = BTreeMap<BlockId, Vec<NamedObject>>;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Search {
    blocks: BTreeSet<BlockId>,
    /// The last `bucket/key` that it has been through.
    after: String,
    /// Whether it has met a small object in any block without names.
    has_met_any: bool,
}

pub struct Found {
    /// It has an entry for each block of the search.
    pub residents: Residents,
    pub is_first_slice: bool,
    pub is_last_slice: bool,
}

impl Search {
    /// Takes the first blocks if there are too many.
    pub fn new(blocks: impl IntoIterator<Item = BlockId>) -> Self {
        Self { blocks: blocks.into_iter().take(MAX_BLOCKS).collect(), after: String::new(), has_met_any: false }
    }

    pub async fn under_way(catalog: &Catalog) -> Result<Option<Self>> {
        Ok(catalog.note(NOTE).await?.flatten())
    }

    /// Reads on until the slice ends, or until it has found `most_bytes` of small objects.
    pub async fn read_slice(&mut self, catalog: &Catalog, most_bytes: u64) -> Result<Found> {
        let residents = self.blocks.iter().map(|&block| (block, Vec::new())).collect();
        let mut found = Found { residents, is_first_slice: self.after.is_empty(), is_last_slice: false };
        let (mut read, mut bytes) = (0, 0);
        while !found.is_last_slice && read < SEARCH_SLICE && bytes <= most_bytes {
            let page = catalog.next_objects(&self.after).await?;
            read += page.len();
            let mut blocks_of_page = BTreeSet::new();
            for (name, object) in page {
                self.after.clone_from(&name);
                let Some(extent) = object.only_extent().filter(|extent| extent.len as usize <= SMALL) else { continue };
                blocks_of_page.insert(extent.block);
                if let Some(neighbours) = found.residents.get_mut(&extent.block) {
                    bytes += object.size;
                    neighbours.push((name, object));
                }
            }
            found.is_last_slice = catalog.objects_after(&self.after, 1).await?.is_empty();
            if !self.has_met_any {
                self.has_met_any = catalog.have_names(&Vec::from_iter(blocks_of_page)).await?.contains(&false);
            }
        }
        Ok(found)
    }

    pub async fn keep_place(&self, catalog: &Catalog) -> Result<()> {
        catalog.keep_note(NOTE, &Some(self)).await
    }

    pub async fn end(&self, catalog: &Catalog) -> Result<()> {
        // An agent of the first release would go on writing blocks without names.
        if !self.has_met_any && catalog.roster().await?.knows_format_3() {
            catalog.note_blocks_named().await?;
        }
        catalog.keep_note(NOTE, &None::<Self>).await
    }
}
