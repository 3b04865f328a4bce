//! Block files on one volume, and the space that they take. Methods that touch files block.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::UNIX_EPOCH;

use anyhow::{Context, ensure};
use futures::future::{FutureExt, Map};
use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;
use tokio::task::{JoinError, JoinHandle};
use tokio::time::Instant;

use super::frame::{FIRST_OFFSET, MAGIC, Verifier};
use super::hole_files::{self, HoleLists};
use super::label::{Label, block_files};
use super::pace::PaceMeter;
use super::partial;
use super::shared_sync::SharedSync;
use super::state::{STILL_GOOD, State};
use crate::host::{self, BlockId, Id, Synced, VolumeId};
use crate::store::catalog::{Epoch, Holes, footprint};
use crate::store::fault::Fault;
use crate::store::kv::Revision;

/// The share of the space that blocks may take; the rest is for the file system's own needs.
const USABLE: f64 = 0.95;
/// Blocks share so many locks on their names. The file system has the rest in hand.
const NAMING_LOCKS: usize = 64;

const TMPFS: rustix::fs::FsWord = 0x0102_1994;

pub struct Volume {
    pub id: VolumeId,
    pub store: Id,
    pub capacity: u64,
    pub root: PathBuf,
    pub pace: PaceMeter,
    /// The bytes of the copies that the brake keeps from the sweep.
    pub withheld: AtomicU64,
    /// Whether its file system can punch holes.
    pub can_punch: bool,
    /// Locked, so that no second agent opens the volume.
    pub(super) folder: File,
    pub(super) is_in_memory: bool,
    /// A block's is held while its name is made or removed, to keep `files` true.
    naming: [Mutex<()>; NAMING_LOCKS],
    names_sync: SharedSync,
    /// Locked while a copy and its list of holes change together.
    pub(super) hole_lists: Mutex<HoleLists>,
    pub(super) state: Mutex<State>,
}

/// How far repacked bytes may go beyond a volume's capacity. Without that, a full volume could never be freed.
pub fn repacking_margin(capacity: u64) -> u64 {
    capacity / 100
}

/// Space set aside for bytes that are about to be written.
pub struct Reservation(Arc<Volume>, u64);

impl Reservation {
    pub fn empty(volume: &Arc<Volume>) -> Self {
        Self(volume.clone(), 0)
    }

    pub fn grow_to(&mut self, bytes: u64) -> Result<(), Fault> {
        if bytes > self.1 {
            let mut more = self.0.reserve(bytes - self.1)?;
            self.1 += std::mem::take(&mut more.1);
        }
        Ok(())
    }

    pub fn shrink_to(&mut self, bytes: u64) {
        let freed = self.1.saturating_sub(bytes);
        self.0.state.lock().reserved -= freed;
        self.1 -= freed;
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.0.state.lock().reserved -= self.1;
    }
}

impl Volume {
    /// Formats the folder for `store` if it has no label yet.
    pub fn open(root: &Path, size: u64, store: Id) -> anyhow::Result<Self> {
        let blocks = root.join("blocks");
        let partial = root.join(partial::FOLDER);
        fs::create_dir_all(&blocks)?;
        let folder = File::open(&blocks)?;
        folder.try_lock().context("another agent is using it")?;
        if partial.exists() {
            fs::remove_dir_all(&partial)?;
        }
        fs::create_dir(&partial)?;

        let mut state = State::default();
        block_files(root)?.into_iter().for_each(|(block, len)| state.set(block, Some(len)));
        let label = match Label::read(root)? {
            Some(label) => label,
            None => {
                ensure!(
                    state.files.is_empty(),
                    "it holds blocks but no volume.json; restore that file, or empty the volume"
                );
                let label = Label::new(Id::random(), store, Epoch::default(), false);
                label.write(root)?;
                label
            }
        };
        state.epoch = label.epoch;
        state.has_holes = label.has_holes();
        let hole_lists = HoleLists::of(root);
        for block in hole_lists.blocks()? {
            if state.files.contains_key(&block) {
                // One list that cannot be read must not keep the whole volume shut.
                let freed = hole_lists.room_freed(block, &blocks.join(block.to_string())).unwrap_or(0);
                state.set_freed(block, Some(freed));
            } else {
                // A volume that has turned read-only is still worth opening.
                let _ = hole_lists.remove(block);
            }
        }
        let space = rustix::fs::fstatvfs(&folder)?;
        let capacity = (size.min(state.used + space.f_bavail * space.f_frsize) as f64 * USABLE) as u64;
        Ok(Self {
            id: label.id,
            store: label.store,
            capacity,
            root: root.into(),
            pace: PaceMeter::default(),
            withheld: AtomicU64::new(0),
            can_punch: hole_files::can_punch(&partial),
            hole_lists: hole_lists.into(),
            is_in_memory: rustix::fs::fstatfs(&folder)?.f_type == TMPFS,
            folder,
            naming: std::array::from_fn(|_| Mutex::default()),
            names_sync: SharedSync::default(),
            state: state.into(),
        })
    }

    pub fn used(&self) -> u64 {
        self.state.lock().used
    }

    /// The bytes that are neither used nor set aside.
    pub fn room(&self) -> u64 {
        let state = self.state.lock();
        self.capacity.saturating_sub(state.used + state.reserved)
    }

    pub fn blocks(&self) -> Vec<BlockId> {
        self.state.lock().files.keys().copied().collect()
    }

    pub fn count(&self) -> usize {
        self.state.lock().files.len()
    }

    pub fn len_of(&self, block: BlockId) -> Option<u32> {
        self.state.lock().files.get(&block).copied()
    }

    /// The room that the copy's holes have freed. `None` if it has none.
    pub fn freed_of(&self, block: BlockId) -> Option<u32> {
        self.state.lock().freed.get(&block).copied()
    }

    /// When the copy's file was last written, in milliseconds since 1970.
    pub fn written_at(&self, block: BlockId) -> Option<i64> {
        let modified = fs::metadata(self.path(block)).ok()?.modified().ok()?;
        modified.duration_since(UNIX_EPOCH).ok()?.as_millis().try_into().ok()
    }

    pub fn reserve(self: &Arc<Self>, bytes: u64) -> Result<Reservation, Fault> {
        self.reserve_for(bytes, false)
    }

    /// Bytes that are to replace others may take the [`repacking_margin`] too.
    pub fn reserve_for(self: &Arc<Self>, bytes: u64, replaces: bool) -> Result<Reservation, Fault> {
        let mut state = self.state.lock();
        let margin = if replaces { repacking_margin(self.capacity) } else { 0 };
        if state.used + state.reserved + bytes > self.capacity + margin {
            return Err(Fault::Full);
        }
        state.reserved += bytes;
        Ok(Reservation(self.clone(), bytes))
    }

    pub(super) fn path(&self, block: BlockId) -> PathBuf {
        self.root.join(format!("blocks/{block}"))
    }

    pub fn sync(&self, file: &File) -> io::Result<()> {
        host::sync(file, &self.root, Synced::Bytes).inspect_err(|error| {
            if error.raw_os_error() == Some(rustix::io::Errno::IO.raw_os_error()) {
                self.state.lock().has_device_errors = true;
            }
        })
    }

    /// Whether the device has failed a write since this was last asked.
    pub fn take_device_errors(&self) -> bool {
        std::mem::take(&mut self.state.lock().has_device_errors)
    }

    pub fn sync_names(&self) -> io::Result<()> {
        self.names_sync.run(|| host::sync(&self.folder, &self.root.join("blocks"), Synced::Names))
    }

    pub(super) fn lock_name(&self, block: BlockId) -> MutexGuard<'_, ()> {
        self.naming[block.0 as usize % NAMING_LOCKS].lock()
    }

    /// Whether its files can be used without a thread of their own.
    pub fn never_waits(&self) -> bool {
        self.is_in_memory && !host::is_simulated()
    }

    /// Appends only at the very end, so committed bytes are never written over.
    pub fn append(
        self: &Arc<Self>,
        block: BlockId,
        offset: u32,
        frames: &[u8],
        replaces: bool,
    ) -> Result<Receipt, Fault> {
        let end = offset.checked_add(frames.len() as u32).ok_or(Fault::Full)?;
        let mut verifier = Verifier::at(block, offset);
        verifier.update(frames)?;
        verifier.finish(end)?;
        let is_new = offset == FIRST_OFFSET;
        let _space = self.reserve_for(footprint(end) - if is_new { 0 } else { footprint(offset) }, replaces)?;
        let file = {
            let _naming = self.lock_name(block);
            if self.len_of(block) != (!is_new).then_some(offset) {
                return Err(Fault::Failed(format!("block {block} does not end at byte {offset}")));
            }
            let file = File::options().write(true).create_new(is_new).open(self.path(block))?;
            let mut state = self.state.lock();
            state.set(block, Some(end));
            state.spare(block);
            file
        };
        if is_new {
            file.write_all_at(MAGIC, 0)?;
        }
        self.pace.count(end - offset);
        file.write_all_at(frames, offset.into())?;
        self.sync(&file)?;
        if is_new {
            self.sync_names()?;
        }
        self.receipt(block, end)
    }

    /// A file that vanishes unless it is installed.
    pub fn partial(&self) -> io::Result<NamedTempFile> {
        partial::create(&self.root)
    }

    /// Makes a file this volume's copy of the block, in place of any other. It was verified outside these holes.
    pub fn install(&self, block: BlockId, len: u32, holes: &Holes, file: NamedTempFile) -> Result<Receipt, Fault> {
        self.pace.count(len.saturating_sub(holes.bytes()));
        if !holes.is_empty() {
            file.as_file().set_len(len.into())?;
            // Some may have come about after their bytes had arrived. If those stay, so does the room that they take.
            let _ = hole_files::punch(file.as_file(), holes);
        }
        self.sync(file.as_file())?;
        let lists = (!holes.is_empty() || self.len_of(block).is_some()).then(|| self.hole_lists.lock());
        if let Some(lists) = lists.as_ref().filter(|_| !holes.is_empty()) {
            lists.write(block, holes)?;
        }
        {
            let _naming = self.lock_name(block);
            file.persist(self.path(block)).map_err(|failure| failure.error)?;
            let mut state = self.state.lock();
            state.set_freed(block, None);
            state.set(block, Some(len));
            state.set_freed(block, (!holes.is_empty()).then(|| holes.freed()));
            state.spare(block);
            state.checked.insert(block, Instant::now());
        }
        self.sync_names()?;
        if let Some(lists) = lists.filter(|_| holes.is_empty()) {
            lists.remove(block)?;
        }
        self.receipt(block, len)
    }

    pub fn receipt(&self, block: BlockId, len: u32) -> Result<Receipt, Fault> {
        let mut state = self.state.lock();
        if state.files.get(&block).is_none_or(|&have| have < len) {
            return Err(Fault::Missing);
        }
        state.spare(block);
        Ok(Receipt { epoch: state.epoch_revision, used: state.used })
    }

    /// Whether the copy arrived whole, or passed a check, not long ago.
    pub(super) fn is_known_good(&self, block: BlockId) -> bool {
        self.state.lock().checked.get(&block).is_some_and(|when| when.elapsed() <= STILL_GOOD)
    }

    pub(super) fn set_known_good(&self, block: BlockId, is_good: bool) {
        let checked = &mut self.state.lock().checked;
        if is_good {
            checked.insert(block, Instant::now())
        } else {
            checked.remove(&block)
        };
    }

    /// The wanted files from `from` on, with the lengths that the file system gives for them now.
    pub fn inventory(
        &self,
        mut from: BlockId,
        limit: usize,
        is_wanted: impl Fn(BlockId) -> bool,
    ) -> Result<Vec<(BlockId, u32)>, Fault> {
        let mut found = Vec::new();
        while found.len() < limit {
            let Some((&block, _)) = self.state.lock().files.range(from..).next() else { break };
            match is_wanted(block).then(|| fs::metadata(self.path(block))) {
                Some(Ok(file)) => found.push((block, file.len().try_into().unwrap_or(u32::MAX))),
                Some(Err(error)) if error.kind() != io::ErrorKind::NotFound => return Err(error.into()),
                _ => {}
            }
            let Some(next) = block.0.checked_add(1) else { break };
            from = Id(next);
        }
        Ok(found)
    }

    pub fn epoch(&self) -> (Epoch, Revision) {
        let state = self.state.lock();
        (state.epoch, state.epoch_revision)
    }

    pub fn enter_epoch(&self, epoch: Epoch, revision: Revision) -> io::Result<()> {
        let has_holes = {
            let mut state = self.state.lock();
            state.epoch = epoch;
            state.epoch_revision = revision;
            state.has_holes
        };
        Label::new(self.id, self.store, epoch, has_holes).write(&self.root)
    }
}

/// Starts file work on a thread of its own, at once.
pub fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T, Fault> + Send + 'static) -> Blocking<T> {
    host::off_thread(work).map(|joined| joined.unwrap_or_else(|error| Err(Fault::Failed(error.to_string()))))
}

type Blocking<T> = Map<JoinHandle<Result<T, Fault>>, fn(Result<Result<T, Fault>, JoinError>) -> Result<T, Fault>>;

/// An agent's word that a copy is durable, good until the volume's epoch advances.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Receipt {
    pub epoch: Revision,
    pub used: u64,
}
