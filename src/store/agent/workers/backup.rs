//! Keeps a recent backup of the catalog on the volume, if it is one of the store's first three.
//!
//! A backup reads every object, so none is taken of a catalog that its server backs up.

use std::io::Write;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::TryStreamExt;
use tokio::time::Instant;

use super::catalog_check::{Stop, check_catalog, check_others};
use crate::host::{VolumeId, now_millis};
use crate::store::agent::backup_files::{self, BackupFiles};
use crate::store::agent::service::Service;
use crate::store::catalog::Roster;
use crate::store::volume::blocking;

const KEEPERS: usize = 3;
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// A large catalog is left in peace for this many times as long as its backup took.
const REST: u32 = 10;

pub async fn run(service: &Service) {
    let volume = &service.volume;
    let mut files = BackupFiles::new(volume);
    let mut taken = backup_files::taken(&volume.root, backup_files::NEWEST);
    // Until its own lease shows, it would not know that it is to keep backups.
    let mut membership = service.peers.membership.clone();
    while !membership.now().live.contains(&volume.id) {
        membership.changed().await;
    }
    let mut is_wanted = false;
    loop {
        drop_held_if_over(service, &mut files).await;
        let roster = service.peers.membership.now();
        let interval = roster.settings.as_ref().and_then(|settings| settings.backup_seconds).map(Duration::from_secs);
        let is_keeper = keepers(&roster).any(|id| id == volume.id) && !service.catalog.is_backed_up_by_its_server();
        let start = Instant::now();
        let now = now_millis();
        let is_due = |interval| taken.is_none_or(|taken| Duration::from_millis(now.abs_diff(taken)) >= interval);
        if is_keeper && interval.is_some_and(|interval| is_wanted || is_due(interval)) {
            match take(service, &mut files).await {
                Ok(()) => taken = Some(now),
                Err(error) => tracing::warn!(?error, "could not back up the catalog"),
            }
        }
        let pause = interval.map_or(LONGEST_PAUSE, |interval| (interval / 4).min(LONGEST_PAUSE));
        let rest = start.elapsed() * REST;
        tokio::time::sleep(rest).await;
        is_wanted = tokio::time::timeout(pause.saturating_sub(rest), service.backup_wanted.notified()).await.is_ok();
    }
}

/// The volumes that take backups now, the lowest first.
pub fn keepers(roster: &Roster) -> impl Iterator<Item = VolumeId> {
    let mut writable: Vec<_> = roster.members().filter(|(id, _)| roster.is_writable(*id)).collect();
    writable.sort_by_key(|(_, volume)| volume.ordinal);
    writable.into_iter().take(KEEPERS).map(|(id, _)| id)
}

pub async fn drop_held_if_over(service: &Service, files: &mut BackupFiles) {
    let roster = service.peers.membership.now();
    // A catalog that has been emptied for a second restore has no hold either.
    let is_ours = roster.settings.as_ref().is_some_and(|settings| settings.store == service.volume.store);
    if is_ours
        && roster.current_hold().is_none()
        && let Err(error) = files.drop_held().await
    {
        tracing::warn!(%error, "could not delete the backup from before the restore");
    }
}

/// etcd compacts its history every five minutes, which ends a backup that is under way. A second try at once has all
/// the time until the next compaction.
pub async fn take(service: &Service, files: &mut BackupFiles) -> Result<(), Stop> {
    match take_once(service, files).await {
        Err(Stop::Catalog(error)) => {
            tracing::debug!(%error, "starting the backup again");
            take_once(service, files).await
        }
        outcome => outcome,
    }
}

async fn take_once(service: &Service, files: &mut BackupFiles) -> Result<(), Stop> {
    let catalog = &service.catalog;
    let start = now_millis();
    let includes = catalog.revision_before_backup().await?;
    let mut pieces = catalog.backup().await?;
    let mut len = 0;
    let mut file = files.begin().await?;
    while let Some(piece) = pieces.try_next().await? {
        len += piece.len() as u64;
        files.fit(len)?;
        file = blocking(move || Ok(file.write_all(&piece).map(|()| file)?)).await?;
    }
    // The last good backup must not give way to one of a catalog that has just been lost.
    check_catalog(catalog, &service.volume).await?;
    check_others(catalog).await?;
    files.install(file, service.peers.membership.now().current_hold()).await?;
    service.backed_up.store(includes, Ordering::Relaxed);
    Ok(catalog.note_backup(start, includes).await?)
}
