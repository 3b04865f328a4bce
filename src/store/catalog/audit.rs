//! Checks the catalog's counts against all its records, frame by frame, with none of the code that keeps them.

use std::collections::BTreeMap;

use futures::TryStreamExt;
use serde::de::DeserializeOwned;

use super::blocks::Block;
use super::clones::PendingClone;
use super::extent::{Extent, FRAME_HEADER, PAYLOAD, extents_at};
use super::handle::Catalog;
use super::keys::{CLONES, COUNTED_NOTE, ENDED, OBJECTS, PARTS, RETAINED, STAGED, TRASH, USAGE, note_key};
use super::objects::{Content, Object};
use super::record::decode;
use super::ref_counts::RefCounts;
use super::retention::Piece;
use super::tally::Tally;
use super::trash_record::Trash;
use crate::host::BlockId;
use crate::store::kv::Entry;

struct Snapshot(Vec<Entry>);

/// Each frame's block and offset, and the bytes that it holds.
fn frames(extents: &[Extent]) -> impl Iterator<Item = ((BlockId, u32), usize)> {
    extents.iter().flat_map(|extent| {
        let offsets = (extent.offset..).step_by(PAYLOAD + FRAME_HEADER);
        let starts = (0..extent.payload()).step_by(PAYLOAD);
        starts.zip(offsets).map(|(start, offset)| ((extent.block, offset), PAYLOAD.min(extent.payload() - start)))
    })
}

impl Snapshot {
    fn all<T: DeserializeOwned>(&self, root: &str) -> BTreeMap<&str, T> {
        self.0.iter().filter_map(|entry| Some((entry.key.strip_prefix(root)?, decode(entry).unwrap().value))).collect()
    }

    fn extents(&self, content: &Content) -> Vec<Extent> {
        match content {
            Content::Inline(extents) => extents.clone(),
            Content::Spilled(id) => {
                self.all::<Vec<Extent>>(&format!("extents/{id}")).remove("").expect("a list is gone")
            }
        }
    }

    fn references(&self) -> Vec<Extent> {
        let ended = self.all::<Vec<u16>>(ENDED);
        let mut parts = self.all::<Object>(PARTS);
        parts.retain(|name, _| {
            let (upload, number) = name.split_once('/').unwrap();
            ended.get(upload).is_none_or(|taken| !taken.contains(&number.parse().unwrap()))
        });
        let objects = self.all::<Object>(OBJECTS).into_values().chain(parts.into_values());
        let trash = self.all::<Trash>(TRASH).into_values();
        let trash = trash.flat_map(|trash| self.extents(&trash.content).into_iter().skip(trash.released));
        let staged = self.all::<Extent>(STAGED).into_values();
        let retained = self.retained().into_iter().flat_map(|piece| self.extents(&piece.content));
        objects.flat_map(|object| self.extents(&object.content)).chain(trash).chain(staged).chain(retained).collect()
    }

    fn retained(&self) -> Vec<Piece> {
        self.all::<Vec<Piece>>(RETAINED).into_values().flatten().collect()
    }

    fn check_retained(&self) -> Result<(), String> {
        let mut sums = BTreeMap::<String, u64>::new();
        for piece in self.retained().iter().filter(|piece| piece.counted > 0) {
            for name in piece.block().map(|block| format!("in/{block}")).into_iter().chain(["total".into()]) {
                *sums.entry(name).or_default() += piece.counted;
            }
        }
        let counts =
            BTreeMap::from_iter(self.all::<u64>("retained-").into_iter().map(|(name, sum)| (name.into(), sum)));
        if counts == sums { Ok(()) } else { Err(format!("{sums:?} are retained, but {counts:?} are counted")) }
    }

    fn check_references(&self) -> Result<(), String> {
        let mut owners = BTreeMap::<(BlockId, u32), (usize, u32)>::new();
        frames(&self.references()).for_each(|(place, len)| owners.entry(place).or_insert((len, 0)).1 += 1);
        let mut pending = BTreeMap::<_, u32>::new();
        for clone in self.all::<PendingClone>(CLONES).values() {
            let extents = extents_at(&self.extents(&clone.source), &clone.range);
            frames(&extents[clone.counted..]).for_each(|(place, _)| *pending.entry(place).or_default() += 1);
        }
        let refs = self.all::<RefCounts>("refs/");
        let mut live = BTreeMap::<BlockId, (usize, u32)>::new();
        for (place @ (block, offset), (len, owners)) in &owners {
            let extra = refs.get(&*block.to_string()).map_or(0, |counts| counts.at(*offset));
            let counted = 1 + extra + pending.get(place).unwrap_or(&0);
            if counted != *owners {
                return Err(format!(
                    "the frame at {offset} of block {block} has {owners} owners, but {counted} are counted"
                ));
            }
            let sums = live.entry(*block).or_default();
            *sums = (sums.0 + len, sums.1 + extra);
        }
        let of = |block: &str| live.get(&block.parse::<BlockId>().unwrap()).copied().unwrap_or_default();
        if let Some(block) = refs.keys().find(|block| of(block).1 == 0) {
            return Err(format!("block {block} has counts, but no frame with several owners"));
        }
        match self.all::<Block>("block/").into_iter().find(|(id, block)| of(id).0 != block.live as usize) {
            Some((id, block)) => Err(format!("{} bytes of block {id} are referred to, but it is {block:?}", of(id).0)),
            None => Ok(()),
        }
    }

    fn check_usage(&self) -> Result<(), String> {
        if self.all::<bool>(&note_key(COUNTED_NOTE)).get("") != Some(&true) {
            return Ok(());
        }
        let objects = self.all::<Object>(OBJECTS).into_iter().map(|(name, object)| (name, (-1, -(object.size as i64))));
        let tallies = self.all::<Tally>(USAGE).into_iter().map(|(name, tally)| (name, (tally.objects, tally.bytes)));
        let mut errors = BTreeMap::<&str, (i64, i64)>::new();
        for (name, (objects, bytes)) in objects.chain(tallies) {
            let error = errors.entry(name.split('/').next().unwrap()).or_default();
            *error = (error.0 + objects, error.1 + bytes);
        }
        errors.retain(|_, error| *error != (0, 0));
        if errors.is_empty() { Ok(()) } else { Err(format!("the buckets' objects and bytes are off by {errors:?}")) }
    }
}

impl Catalog {
    pub async fn audit(&self) -> Result<(), String> {
        let snapshot = Snapshot(self.kv.snapshot().try_concat().await.unwrap());
        snapshot.check_references()?;
        snapshot.check_retained()?;
        snapshot.check_usage()
    }
}
