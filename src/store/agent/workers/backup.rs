//! Keeps a recent backup of the catalog on the volume, if it is one of the store's first three.

use std::fs::File;
use std::io::{BufReader, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures::TryStreamExt;
use tokio::time::Instant;

use super::block_garbage::{Stop, check_catalog, check_others};
use crate::host::now_millis;
use crate::store::agent::service::Service;
use crate::store::catalog::{BackupHeader, BackupReader};
use crate::store::fault::Fault;
use crate::store::volume::{Reservation, Volume, blocking};

pub const FILE: &str = "catalog-backup";
const KEEPERS: usize = 3;
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// A large catalog is left in peace for this many times as long as its backup took.
const REST: u32 = 10;
/// A backup and its successor may each take this part of the capacity from the file system's margin.
const MARGIN: u64 = 50;

pub fn header(root: &Path) -> Option<BackupHeader> {
    Some(BackupReader::new(BufReader::new(File::open(root.join(FILE)).ok()?)).ok()?.header)
}

/// What backups take from the room for blocks, once they outgrow the margin.
///
/// Room for the next backup is kept too. Repacking frees space only after a backup, so a volume that was too full for
/// one would stay full.
pub struct Room {
    reserved: Reservation,
    margin: u64,
    /// What the backup on the volume takes.
    stored: u64,
}

impl Room {
    pub fn new(volume: &Arc<Volume>) -> Self {
        let mut room = Self { reserved: Reservation::empty(volume), margin: volume.capacity / MARGIN, stored: 0 };
        room.note_stored(std::fs::metadata(volume.root.join(FILE)).map_or(0, |file| file.len()));
        room
    }

    /// Makes room for a new backup of this length beside the stored one.
    fn fit(&mut self, len: u64) -> Result<(), Fault> {
        self.reserved.grow_to(self.stored + len.saturating_sub(self.margin))
    }

    fn note_stored(&mut self, len: u64) {
        self.stored = len.saturating_sub(self.margin);
        let next_len = len + len / 8;
        self.reserved.shrink_to(self.stored + next_len.saturating_sub(self.margin));
        // As much as there is room for. If that is too little, the next backup says so.
        let _ = self.fit(0).and_then(|()| self.fit(len)).and_then(|()| self.fit(next_len));
    }
}

pub async fn run(service: &Service) {
    let volume = &service.volume;
    let mut room = Room::new(volume);
    let mut taken = header(&volume.root).map(|header| header.taken);
    loop {
        let roster = service.peers.membership.now();
        let interval = roster.settings.as_ref().and_then(|settings| settings.backup_seconds).map(Duration::from_secs);
        let mut writable: Vec<_> = roster.members().filter(|(id, _)| roster.is_writable(*id)).collect();
        writable.sort_by_key(|(_, volume)| volume.ordinal);
        let is_keeper = writable.iter().take(KEEPERS).any(|(id, _)| *id == volume.id);
        let start = Instant::now();
        let now = now_millis();
        let is_due = |interval| taken.is_none_or(|taken| Duration::from_millis(now.abs_diff(taken)) >= interval);
        if is_keeper && interval.is_some_and(is_due) {
            match take(service, &mut room).await {
                Ok(()) => taken = Some(now),
                Err(error) => tracing::warn!(?error, "could not back up the catalog"),
            }
        }
        let pause = interval.map_or(LONGEST_PAUSE, |interval| (interval / 4).min(LONGEST_PAUSE));
        tokio::time::sleep(pause.max(start.elapsed() * REST)).await;
    }
}

/// etcd compacts its history every five minutes, which ends a backup that is under way. A second try at once has all
/// the time until the next compaction.
pub async fn take(service: &Service, room: &mut Room) -> Result<(), Stop> {
    match take_once(service, room).await {
        Err(Stop::Catalog(error)) => {
            tracing::debug!(%error, "starting the backup again");
            take_once(service, room).await
        }
        outcome => outcome,
    }
}

async fn take_once(service: &Service, room: &mut Room) -> Result<(), Stop> {
    let catalog = &service.catalog;
    let volume = service.volume.clone();
    let start = now_millis();
    let includes = catalog.revision_before_backup().await?;
    let mut pieces = catalog.backup().await?;
    let mut len = 0;
    let opener = volume.clone();
    let mut file = blocking(move || Ok(opener.partial()?)).await?;
    while let Some(piece) = pieces.try_next().await? {
        len += piece.len() as u64;
        room.fit(len)?;
        file = blocking(move || Ok(file.write_all(&piece).map(|()| file)?)).await?;
    }
    // The last good backup must not give way to one of a catalog that has just been lost.
    check_catalog(catalog, &volume).await?;
    check_others(catalog).await?;
    blocking(move || {
        volume.sync(file.as_file())?;
        file.persist(volume.root.join(FILE)).map_err(|failure| failure.error)?;
        Ok(File::open(&volume.root)?.sync_all()?)
    })
    .await?;
    room.note_stored(len);
    Ok(catalog.note_backup(start, includes).await?)
}
