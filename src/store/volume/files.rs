//! Block files on one volume, and the space that they take. Methods that touch files block.

use std::collections::{BTreeMap, HashSet};
use std::fs::{self, File};
use std::io::{self};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, ensure};
use bytes::Bytes;
use futures::future::{FutureExt, Map};
use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;
use tokio::task::{JoinError, JoinHandle};
use tokio::time::Instant;

use super::frame::{FIRST_OFFSET, MAGIC, Verifier};
use super::label::{Label, block_files};
use super::pace::PaceMeter;
use super::shared_sync::SharedSync;
use crate::host::{self, BlockId, Id, Synced, VolumeId};
use crate::store::catalog::Epoch;
use crate::store::fault::Fault;
use crate::store::kv::Revision;
use crate::store::net::Buffer;

/// The share of the space that blocks may take; the rest is for the file system's own needs.
const USABLE: f64 = 0.95;
/// How long a new copy is left alone before the sweep asks whether it was committed.
pub const COMMIT_GRACE: Duration = Duration::from_secs(45);

/// A copy that was checked so recently is vouched for without reading it again.
const STILL_GOOD: Duration = Duration::from_secs(3600);

/// The kernel cuts a longer hint short, depending on the device.
const ADVICE_STEP: usize = 128 << 10;

/// Blocks share so many locks on their names. The file system has the rest in hand.
const NAMING_LOCKS: usize = 64;
/// A longer copy from the page cache gets a thread of its own, so as not to hold up other requests.
const BRIEF_READ: u32 = 1 << 20;

const TMPFS: rustix::fs::FsWord = 0x0102_1994;

pub struct Volume {
    pub id: VolumeId,
    pub store: Id,
    pub capacity: u64,
    pub root: PathBuf,
    pub pace: PaceMeter,
    /// The bytes of the copies that the brake keeps from the sweep.
    pub withheld: AtomicU64,
    /// Locked, so that no second agent opens the volume.
    folder: File,
    is_in_memory: bool,
    /// A block's is held while its name is made or removed, to keep `files` true.
    naming: [Mutex<()>; NAMING_LOCKS],
    names_sync: SharedSync,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    files: BTreeMap<BlockId, u32>,
    used: u64,
    reserved: u64,
    epoch: Epoch,
    epoch_revision: Revision,
    /// When to ask the catalog about each copy that may be garbage.
    suspects: BTreeMap<BlockId, Instant>,
    /// What the running sweep may delete. Giving a receipt takes a block off the list.
    condemned: HashSet<BlockId>,
    /// When copies arrived whole, or were last read to be vouched for.
    checked: BTreeMap<BlockId, Instant>,
    has_device_errors: bool,
}

impl State {
    fn set(&mut self, block: BlockId, len: Option<u32>) {
        self.checked.remove(&block);
        let old = match len {
            Some(len) => self.files.insert(block, len),
            None => self.files.remove(&block),
        };
        self.used = self.used + footprint(len.unwrap_or(0)) - footprint(old.unwrap_or(0));
    }

    fn spare(&mut self, block: BlockId) {
        self.condemned.remove(&block);
        self.suspects.insert(block, Instant::now() + COMMIT_GRACE);
    }
}

/// Files take whole pages.
pub fn footprint(len: u32) -> u64 {
    u64::from(len).next_multiple_of(4096)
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
        let partial = root.join("partial");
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
                let label = Label::new(Id::random(), store, Epoch::default());
                label.write(root)?;
                label
            }
        };
        state.epoch = label.epoch;
        let space = rustix::fs::fstatvfs(&folder)?;
        let capacity = (size.min(state.used + space.f_bavail * space.f_frsize) as f64 * USABLE) as u64;
        Ok(Self {
            id: label.id,
            store: label.store,
            capacity,
            root: root.into(),
            pace: PaceMeter::default(),
            withheld: AtomicU64::new(0),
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

    fn path(&self, block: BlockId) -> PathBuf {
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

    fn lock_name(&self, block: BlockId) -> MutexGuard<'_, ()> {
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
        tempfile::Builder::new()
            .permissions(std::os::unix::fs::PermissionsExt::from_mode(0o660))
            .tempfile_in(self.root.join("partial"))
    }

    /// Makes a verified file this volume's copy of the block, in place of any other.
    pub fn install(&self, block: BlockId, len: u32, file: NamedTempFile) -> Result<Receipt, Fault> {
        self.pace.count(len);
        self.sync(file.as_file())?;
        {
            let _naming = self.lock_name(block);
            file.persist(self.path(block)).map_err(|failure| failure.error)?;
            let mut state = self.state.lock();
            state.set(block, Some(len));
            state.spare(block);
            state.checked.insert(block, Instant::now());
        }
        self.sync_names()?;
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

    /// A receipt for a copy that was here already, once it has been read and found good.
    pub fn adopt(&self, block: BlockId, len: u32) -> Result<Receipt, Fault> {
        self.verify(block, len)?;
        self.receipt(block, len)
    }

    pub fn read(&self, block: BlockId, offset: u32, len: u32) -> Result<Bytes, Fault> {
        self.pace.count(len);
        Ok(read_at(&File::open(self.path(block))?, offset.into(), len as usize)?)
    }

    /// The same without blocking the caller's thread.
    pub async fn read_soon(self: &Arc<Self>, block: BlockId, offset: u32, len: u32) -> Result<Bytes, Fault> {
        if let Some(bytes) = self.read_cached(block, offset, len) {
            return Ok(bytes);
        }
        let volume = self.clone();
        blocking(move || volume.read(block, offset, len)).await
    }

    /// The same if that needs no wait for a device, and so no thread of its own.
    pub fn read_cached(&self, block: BlockId, offset: u32, len: u32) -> Option<Bytes> {
        if len > BRIEF_READ || host::is_simulated() {
            return None;
        }
        #[cfg(target_os = "linux")]
        {
            use rustix::fs::{Mode, OFlags, ResolveFlags, openat2};
            use rustix::io::ReadWriteFlags;
            let flags = OFlags::RDONLY | OFlags::CLOEXEC;
            let file = openat2(&self.folder, block.to_string(), flags, Mode::empty(), ResolveFlags::CACHED).ok()?;
            // A memory volume never waits, but does not know the flag.
            let patience = if self.is_in_memory { ReadWriteFlags::empty() } else { ReadWriteFlags::NOWAIT };
            let mut buffer = Buffer::with_capacity(len as usize);
            let slices = &mut [io::IoSliceMut::new(buffer.append(len as usize))];
            let read = rustix::io::preadv2(&file, slices, offset.into(), patience);
            (read == Ok(len as usize)).then(|| buffer.freeze())
        }
        #[cfg(not(target_os = "linux"))]
        {
            let _ = (block, offset, len, self.is_in_memory);
            None
        }
    }

    /// A guess from its last byte.
    pub fn is_cached(&self, block: BlockId) -> bool {
        let last = self.len_of(block).and_then(|len| len.checked_sub(1));
        self.is_in_memory || host::is_simulated() || last.is_none_or(|last| self.read_cached(block, last, 1).is_some())
    }

    /// Returns when the whole block is in the page cache.
    pub fn read_ahead(&self, block: BlockId) -> Result<(), Fault> {
        let file = File::open(self.path(block))?;
        let len = self.len_of(block).unwrap_or(0);
        self.pace.count(len);
        (0..len).step_by(ADVICE_STEP).for_each(|offset| advise(&file, Advice::Soon(offset)));
        Ok(file.read_exact_at(&mut [0], len.saturating_sub(1).into())?)
    }

    /// Checks that the first `len` bytes are durable and good on the device itself.
    pub fn verify(&self, block: BlockId, len: u32) -> Result<(), Fault> {
        const STEP: u32 = 1 << 20;
        self.state.lock().checked.remove(&block);
        let file = File::open(self.path(block))?;
        self.sync(&file)?;
        self.sync_names()?;
        advise(&file, Advice::Forget);
        self.pace.count(len);
        let mut verifier = Verifier::at(block, 0);
        for offset in (0..len).step_by(STEP as usize) {
            verifier.update(&read_at(&file, offset.into(), STEP.min(len - offset) as usize)?)?;
        }
        Ok(verifier.finish(len)?)
    }

    /// The same for a sealed block, unless that was done lately.
    pub fn verify_unless_recent(&self, block: BlockId, len: u32) -> Result<(), Fault> {
        if self.state.lock().checked.get(&block).is_none_or(|when| when.elapsed() > STILL_GOOD) {
            self.verify(block, len)?;
            self.state.lock().checked.insert(block, Instant::now());
        }
        Ok(())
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
        {
            let mut state = self.state.lock();
            state.epoch = epoch;
            state.epoch_revision = revision;
        }
        Label::new(self.id, self.store, epoch).write(&self.root)
    }

    pub fn suspect(&self, blocks: &[BlockId]) {
        let mut state = self.state.lock();
        for block in blocks {
            if state.files.contains_key(block) {
                state.suspects.insert(*block, Instant::now());
            }
        }
    }

    /// Takes a block out of the running sweep, and leaves it to a later one.
    pub fn spare(&self, block: BlockId) {
        self.state.lock().spare(block);
    }

    #[cfg(test)]
    pub fn is_suspect(&self, block: BlockId) -> bool {
        self.state.lock().suspects.contains_key(&block)
    }

    pub fn suspect_all(&self) {
        let State { files, suspects, checked, .. } = &mut *self.state.lock();
        checked.retain(|_, when| when.elapsed() <= STILL_GOOD);
        for block in files.keys() {
            suspects.entry(*block).or_insert(Instant::now() + COMMIT_GRACE);
        }
    }

    /// Starts a sweep with up to `limit` of the suspects that are due.
    pub fn condemn_due(&self, limit: usize) -> Vec<BlockId> {
        let mut state = self.state.lock();
        let now = Instant::now();
        let due: Vec<_> =
            state.suspects.extract_if(.., |_, due| *due <= now).map(|(block, _)| block).take(limit).collect();
        state.condemned = due.iter().copied().collect();
        due
    }

    pub fn delete_if_condemned(&self, block: BlockId) -> io::Result<()> {
        let _naming = self.lock_name(block);
        let mut state = self.state.lock();
        if !state.condemned.remove(&block) {
            return Ok(());
        }
        state.set(block, None);
        drop(state);
        remove_if_there(&self.path(block))
    }
}

pub fn remove_if_there(path: &Path) -> io::Result<()> {
    fs::remove_file(path).or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

pub fn read_at(file: &File, offset: u64, len: usize) -> io::Result<Bytes> {
    let mut buffer = Buffer::with_capacity(len);
    file.read_exact_at(buffer.append(len), offset)?;
    Ok(buffer.freeze())
}

pub enum Advice {
    /// The step from this offset.
    Soon(u32),
    Forget,
    NoReadAhead,
}

/// A hint to the page cache, where the system takes one.
pub fn advise(file: &File, advice: Advice) {
    #[cfg(target_os = "linux")]
    {
        let (offset, len, advice) = match advice {
            Advice::Soon(offset) => (offset, ADVICE_STEP as u64, rustix::fs::Advice::WillNeed),
            Advice::Forget => (0, 0, rustix::fs::Advice::DontNeed),
            Advice::NoReadAhead => (0, 0, rustix::fs::Advice::Random),
        };
        let _ = rustix::fs::fadvise(file, offset.into(), std::num::NonZeroU64::new(len), advice);
    }
    #[cfg(not(target_os = "linux"))]
    let _ = (file, advice);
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
