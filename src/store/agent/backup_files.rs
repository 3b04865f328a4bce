//! The backups of the catalog that a volume keeps, and the room that they take.

use std::fs::{self, File};
use std::io::{self, BufReader};
use std::path::Path;
use std::sync::Arc;

use tempfile::NamedTempFile;

use crate::host::remove_if_there;
use crate::store::catalog::{BackupReader, Hold};
use crate::store::fault::Fault;
use crate::store::volume::{Reservation, Volume, blocking};

pub const NEWEST: &str = "catalog-backup";
/// It makes way when the next backup begins, so two generations need no more room than one and its successor.
const PREVIOUS: &str = "catalog-backup.previous";
/// The last one from before a restore. It is kept for as long as the hold lasts.
const HELD: &str = "catalog-backup.held";
pub const ALL: [&str; 3] = [NEWEST, PREVIOUS, HELD];

/// Two backups may each take this part of the capacity from the file system's margin.
const MARGIN: u64 = 50;

/// When the backup in this file of the volume was begun, in milliseconds since 1970.
pub fn taken(root: &Path, name: &str) -> Option<i64> {
    Some(BackupReader::new(BufReader::new(File::open(root.join(name)).ok()?)).ok()?.header.taken)
}

/// Zero stands for a file that is not there.
#[derive(Clone, Copy)]
struct Lengths {
    newest: u64,
    previous: u64,
    held: u64,
}

impl Lengths {
    fn read(root: &Path) -> Self {
        let [newest, previous, held] = ALL.map(|name| fs::metadata(root.join(name)).map_or(0, |file| file.len()));
        Self { newest, previous, held }
    }
}

pub struct BackupFiles {
    volume: Arc<Volume>,
    lengths: Lengths,
    /// What backups take from the room for blocks, once they outgrow the margin.
    reserved: Reservation,
}

impl BackupFiles {
    pub fn new(volume: &Arc<Volume>) -> Self {
        let lengths = Lengths::read(&volume.root);
        let mut files = Self { volume: volume.clone(), lengths, reserved: Reservation::empty(volume) };
        files.reserve_for_next();
        files
    }

    /// The room for the stored backups, with one of this length in place of the previous.
    fn room_with(&self, len: u64) -> u64 {
        let margin = self.volume.capacity / MARGIN;
        self.lengths.held + self.lengths.newest.saturating_sub(margin) + len.saturating_sub(margin)
    }

    /// Makes room for a new backup of this length.
    pub fn fit(&mut self, len: u64) -> Result<(), Fault> {
        self.reserved.grow_to(self.room_with(len))
    }

    /// Repacking frees space only after a backup, so a volume that was too full for the next one would stay full.
    fn reserve_for_next(&mut self) {
        let Lengths { newest, previous, .. } = self.lengths;
        let next = previous.max(newest + newest / 8);
        self.reserved.shrink_to(self.room_with(next));
        // As much as there is room for. If that is too little, the next backup says so.
        let _ = [0, previous, newest, next].into_iter().try_for_each(|len| self.fit(len));
    }

    /// An empty file for the next backup.
    pub async fn begin(&self) -> Result<NamedTempFile, Fault> {
        let volume = self.volume.clone();
        blocking(move || {
            remove_if_there(&volume.root.join(PREVIOUS))?;
            Ok(volume.partial()?)
        })
        .await
    }

    /// Makes a whole backup the newest.
    pub async fn install(&mut self, file: NamedTempFile, hold: Option<Hold>) -> Result<(), Fault> {
        let has_held = self.lengths.held > 0;
        self.change(move |volume| {
            let root = &volume.root;
            volume.sync(file.as_file())?;
            if let Some(taken) = taken(root, NEWEST) {
                let is_held = !has_held && hold.is_some_and(|hold| taken <= hold.since);
                // A link, so that a crash cannot leave the volume without a newest backup.
                if let Err(error) = fs::hard_link(root.join(NEWEST), root.join(if is_held { HELD } else { PREVIOUS })) {
                    tracing::warn!(%error, "could not keep the previous backup");
                }
            }
            file.persist(root.join(NEWEST)).map_err(|failure| failure.error)?;
            File::open(root)?.sync_all()
        })
        .await
    }

    pub async fn drop_held(&mut self) -> Result<(), Fault> {
        if self.lengths.held == 0 {
            return Ok(());
        }
        self.change(|volume| remove_if_there(&volume.root.join(HELD))).await
    }

    async fn change(&mut self, work: impl FnOnce(&Volume) -> io::Result<()> + Send + 'static) -> Result<(), Fault> {
        let volume = self.volume.clone();
        let outcome;
        (outcome, self.lengths) = blocking(move || Ok((work(&volume), Lengths::read(&volume.root)))).await?;
        self.reserve_for_next();
        Ok(outcome?)
    }
}
