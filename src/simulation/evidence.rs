//! What the invariants judge by: the catalog's records, and the lengths and holes of the volumes' files.
//!
//! They are read after every event, which would take a quarter of a run's time if nothing were kept between two.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::fs::File;
use std::ops::Range;
use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{AtFlags, SeekFrom, seek, statat};
use serde::de::DeserializeOwned;

use crate::host::VolumeId;
use crate::store::catalog::{Block, Object, VolumeRecord};
use crate::store::kv::Revision;
use crate::store::kv::memory::Memory;

#[derive(Default)]
pub struct Evidence {
    blocks: Mutex<Option<Records<String, Block>>>,
    objects: Mutex<Option<Records<String, Object>>>,
    volumes: Mutex<Option<Records<VolumeId, VolumeRecord>>>,
    /// Each volume's folder of blocks.
    folders: Mutex<BTreeMap<VolumeId, File>>,
}

struct Records<K, T> {
    version: (usize, Revision),
    parsed: Arc<BTreeMap<K, T>>,
}

impl Evidence {
    pub fn blocks(&self, catalog: &Memory) -> Arc<BTreeMap<String, Block>> {
        current(&mut self.blocks.lock(), catalog, "block/")
    }

    pub fn objects(&self, catalog: &Memory) -> Arc<BTreeMap<String, Object>> {
        current(&mut self.objects.lock(), catalog, "object/bucket/")
    }

    pub fn volumes(&self, catalog: &Memory) -> Arc<BTreeMap<VolumeId, VolumeRecord>> {
        current(&mut self.volumes.lock(), catalog, "member/volume/")
    }

    /// The length of a copy's file as it is now, or zero.
    pub fn len_of(&self, volume: VolumeId, root: &Path, block: &str) -> u64 {
        let mut folders = self.folders.lock();
        let folder = folders.entry(volume).or_insert_with(|| File::open(root.join("blocks")).unwrap());
        statat(folder, block, AtFlags::empty()).map_or(0, |file| file.st_size as u64)
    }
}

/// Whether the file lacks a page within the range. One that is missing or cut short there does not count.
pub fn has_hole_in(file: &Path, range: &Range<u32>) -> bool {
    let Ok(file) = File::open(file) else { return false };
    let end = file.metadata().unwrap().len().min(range.end.into());
    seek(&file, SeekFrom::Hole(range.start.into())).is_ok_and(|hole| hole < end)
}

fn current<K, T>(kept: &mut Option<Records<K, T>>, catalog: &Memory, prefix: &str) -> Arc<BTreeMap<K, T>>
where
    K: Ord + FromStr<Err: Debug>,
    T: DeserializeOwned,
{
    let version = catalog.version_of(prefix);
    kept.take_if(|kept| kept.version != version);
    let read = || catalog.records(prefix).into_iter().map(|(key, record)| (key.parse().unwrap(), record)).collect();
    kept.get_or_insert_with(|| Records { version, parsed: Arc::new(read()) }).parsed.clone()
}
