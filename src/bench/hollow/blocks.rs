//! Makes up the blocks of a store that has grown from nothing.

use std::fs::{self, File};
use std::path::Path;

use anyhow::ensure;
use futures::{StreamExt, TryStreamExt, stream};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::volume::{ZONES, volume_id};
use crate::host::{BlockId, Id};
use crate::store::catalog::{Block, Catalog, Relocation, Versioned};
use crate::store::gateway::BlockSize;
use crate::store::kv::MAX_OPERATIONS;
use crate::store::volume::PAYLOAD;

const COMMITS_AT_ONCE: usize = 16;

pub struct MadeUpBlock {
    pub id: BlockId,
    pub len: u32,
    /// One in each zone.
    pub ordinals: [u32; ZONES as usize],
}

/// The lengths of the blocks that are written while so many `volumes` together fill from `used` bytes to `full`.
fn lengths(mut used: u64, full: u64, volumes: u64) -> impl Iterator<Item = u32> {
    std::iter::from_fn(move || {
        let len = BlockSize::usual(used / volumes).next_multiple_of(PAYLOAD as u64);
        used += len;
        (used <= full).then_some(len as u32)
    })
}

/// Blocks for so many bytes of objects, in the order of their ids. They are the same each time.
pub fn make_up(pods: u32, bytes: u64) -> Vec<MadeUpBlock> {
    let mut random = SmallRng::seed_from_u64(pods.into());
    let block = |len| {
        let pod_in = |zone: usize| zone as u32 + ZONES * random.random_range(0..(pods - zone as u32).div_ceil(ZONES));
        let ordinals = std::array::from_fn(pod_in);
        MadeUpBlock { id: Id(random.random()), len, ordinals }
    };
    let mut blocks: Vec<_> = lengths(0, bytes, (pods / ZONES).into()).map(block).collect();
    blocks.sort_unstable_by_key(|block| block.id);
    blocks
}

pub async fn enter(catalog: &Catalog, blocks: &[MadeUpBlock]) -> anyhow::Result<()> {
    let record = |&MadeUpBlock { id, len, ordinals }: &MadeUpBlock| {
        let value = Block { len, live: len, sealed: true, copies: ordinals.map(volume_id).into(), ..Block::default() };
        Relocation { id, block: Versioned { value, revision: 0 }, added: Vec::new() }
    };
    let commit = |group: &[MadeUpBlock]| {
        let records: Vec<_> = group.iter().map(record).collect();
        async move {
            ensure!(catalog.relocate(&records).await?, "the catalog has blocks already");
            Ok(())
        }
    };
    stream::iter(blocks.chunks(MAX_OPERATIONS)).map(commit).buffer_unordered(COMMITS_AT_ONCE).try_collect().await
}

/// Gives a real volume sparse files: these, and then others until it has `full` bytes. Returns how many it has.
pub fn write_sparse(root: &Path, listed: Vec<(BlockId, u32)>, full: u64) -> anyhow::Result<usize> {
    fs::create_dir_all(root.join("blocks"))?;
    let used = listed.iter().map(|&(_, len)| u64::from(len)).sum();
    let files: Vec<_> = listed.into_iter().chain(lengths(used, full, 1).map(|len| (Id::random(), len))).collect();
    for (block, len) in &files {
        File::create(root.join(format!("blocks/{block}")))?.set_len((*len).into())?;
    }
    Ok(files.len())
}
