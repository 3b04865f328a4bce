//! Keeps a recent backup of the catalog on the volume, if it is one of the store's first three.

use std::fs::File;
use std::io::{BufReader, Write};
use std::path::Path;
use std::time::Duration;

use futures::TryStreamExt;
use tokio::time::Instant;

use super::block_garbage::{Stop, check_catalog, check_others};
use crate::host::now_millis;
use crate::store::agent::service::Service;
use crate::store::catalog::{BACKUP_NOTE, BackupHeader, BackupReader};
use crate::store::volume::{Reservation, blocking};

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

pub async fn run(service: &Service) {
    let volume = &service.volume;
    let len = std::fs::metadata(volume.root.join(FILE)).map_or(0, |file| file.len());
    let mut room: Vec<_> = volume.reserve(len.saturating_sub(volume.capacity / MARGIN)).into_iter().collect();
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

/// `room` is what the backup on the volume takes from the blocks.
async fn take(service: &Service, room: &mut Vec<Reservation>) -> Result<(), Stop> {
    let catalog = &service.catalog;
    let volume = service.volume.clone();
    let start = now_millis();
    let mut pieces = catalog.backup().await?;
    let mut margin = volume.capacity / MARGIN;
    let mut reserved = Vec::new();
    let opener = volume.clone();
    let mut file = blocking(move || Ok(opener.partial()?)).await?;
    while let Some(piece) = pieces.try_next().await? {
        let len = piece.len() as u64;
        if len > margin {
            reserved.push(volume.reserve(len - margin)?);
        }
        margin = margin.saturating_sub(len);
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
    *room = reserved;
    Ok(catalog.keep_note(BACKUP_NOTE, &start).await?)
}
