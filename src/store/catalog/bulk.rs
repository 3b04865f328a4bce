//! The records of a shared block full of new objects, for a benchmark that loads them without commits.

use std::collections::BTreeMap;

use super::block_names::NameList;
use super::blocks::Block;
use super::error::Result;
use super::extent::Extent;
use super::keys::{object_key, usage_root};
use super::objects::Description;
use super::tally::Tally;
use crate::host::{BlockId, Id};
use crate::store::kv::{Batch, Operation};

/// So many objects share an append, as they do when many clients write at once.
const OBJECTS_PER_APPEND: usize = 16;

pub struct PackedObject {
    pub key: String,
    pub extent: Extent,
    pub description: Description,
}

/// What PUTs of these objects would have left in the catalog, in the order in which they would have written it.
pub fn records_of_block(
    bucket: &str,
    id: BlockId,
    block: &Block,
    objects: &[PackedObject],
) -> Result<Vec<(String, Vec<u8>)>> {
    let mut batch = Batch::default();
    let mut names = NameList::default();
    let mut lists = BTreeMap::new();
    let mut tally = Tally::default();
    for group in objects.chunks(OBJECTS_PER_APPEND) {
        let group_names = Vec::from_iter(group.iter().map(|object| format!("{bucket}/{}", object.key)));
        names = names.with(group_names.iter().map(String::as_str));
        // A later append writes the same list again, with more names.
        lists.extend(puts(std::mem::take(Batch::default().put_names(id, &names))));
        for PackedObject { key, extent, description } in group {
            let key = object_key(bucket, key);
            let object = batch.replace(key, &None, Id::random(), vec![*extent], description.clone())?;
            tally = tally + Tally::of([&object]);
        }
    }
    batch.put_block(id, block).put(format!("{}{id}", usage_root(bucket)), &tally);
    Ok(puts(batch).chain(lists).collect())
}

fn puts(batch: Batch) -> impl Iterator<Item = (String, Vec<u8>)> {
    batch.operations.into_iter().filter_map(|operation| match operation {
        Operation::Put { key, value, .. } => Some((key, value)),
        Operation::Delete(_) | Operation::DeletePrefix(_) => None,
    })
}
