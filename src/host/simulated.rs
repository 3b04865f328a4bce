//! The host of a simulation, which runs on one thread under a paused clock.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{DirEntryExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tokio::time::Instant;

use super::synced::Synced;

thread_local!(static HOST: RefCell<Option<Host>> = const { RefCell::new(None) });

pub struct Host {
    random: SmallRng,
    start: Instant,
    /// What a power cut would leave: each file's length by its inode, and each folder's inodes.
    lengths: BTreeMap<u64, u64>,
    names: BTreeMap<PathBuf, BTreeSet<u64>>,
    /// Syncs below these folders fail.
    pub full: BTreeSet<PathBuf>,
    /// The same, as on a disk that has turned read-only.
    pub read_only: BTreeSet<PathBuf>,
    /// Syncs of files of more than one page fail below these folders, as on a disk with a bad region.
    pub damaged: BTreeSet<PathBuf>,
    /// How many times as long as usual a sync in each of these folders is said to take.
    pub slowdown: BTreeMap<PathBuf, u32>,
}

/// Takes over this thread, which must be in a runtime, for good.
pub fn begin(seed: u64) {
    let (lengths, names, full, read_only, damaged, slowdown) = Default::default();
    HOST.set(Some(Host {
        random: SmallRng::seed_from_u64(seed),
        start: Instant::now(),
        lengths,
        names,
        full,
        read_only,
        damaged,
        slowdown,
    }));
}

pub fn with<T>(work: impl FnOnce(&mut Host) -> T) -> Option<T> {
    HOST.with_borrow_mut(|host| host.as_mut().map(work))
}

impl Host {
    pub fn random(&mut self) -> u64 {
        self.random.random()
    }

    pub fn now_millis(&self) -> i64 {
        self.start.elapsed().as_millis() as i64
    }

    pub fn sync(&mut self, file: &File, path: &Path, what: Synced) -> io::Result<()> {
        if self.full.iter().any(|folder| path.starts_with(folder)) {
            return Err(io::ErrorKind::StorageFull.into());
        }
        if self.read_only.iter().any(|folder| path.starts_with(folder)) {
            return Err(io::ErrorKind::ReadOnlyFilesystem.into());
        }
        if what == Synced::Bytes {
            let file = file.metadata()?;
            if file.len() > 4096 && self.damaged.iter().any(|folder| path.starts_with(folder)) {
                return Err(rustix::io::Errno::IO.into());
            }
            self.lengths.insert(file.ino(), file.len());
        } else {
            self.names.insert(path.into(), fs::read_dir(path)?.flatten().map(|entry| entry.ino()).collect());
        }
        Ok(())
    }

    pub fn sync_time(&self, folder: &Path) -> Duration {
        Duration::from_micros(500) * self.slowdown.get(folder).copied().unwrap_or(1)
    }

    /// Loses all in the folder that was not synced.
    pub fn cut_power(&self, folder: &Path) -> io::Result<()> {
        for entry in fs::read_dir(folder)?.flatten() {
            if self.names.get(folder).is_some_and(|names| names.contains(&entry.ino())) {
                let len = self.lengths.get(&entry.ino()).copied().unwrap_or(0);
                // Another fault may have cut it shorter. Zeros in its place would be damage that the run does not count.
                File::options().write(true).open(entry.path())?.set_len(len.min(entry.metadata()?.len()))?;
            } else {
                fs::remove_file(entry.path())?;
            }
        }
        Ok(())
    }
}
