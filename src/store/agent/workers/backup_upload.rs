//! Sends the volume's newest backup to the bucket that the spec names, if this is the first of the pods that keep one.
//!
//! It is a worker of its own, and only reads the file, so a bucket that is slow or away holds up no backup.

use std::fs::File;
use std::io::{self, BufReader};
use std::path::Path;
use std::time::Duration;

use anyhow::Context;

use super::backup::keepers;
use crate::api::BackupBucket;
use crate::host::off_thread;
use crate::store::agent::backup_files;
use crate::store::agent::service::Service;
use crate::store::catalog::BackupReader;
use crate::store::offsite::{Generations, Secret};

const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// `secret` is the folder where the bucket's Secret is mounted.
pub async fn run(service: &Service, secret: Option<&Path>) {
    let mut membership = service.peers.membership.clone();
    let mut sent = None;
    loop {
        let roster = membership.now();
        let is_sender = || keepers(&roster).find(|&id| roster.can_keep_copies(id)) == Some(service.volume.id);
        let wanted =
            roster.settings.as_ref().and_then(|settings| settings.backup_to.as_ref().zip(settings.backup_seconds));
        let Some((place, seconds)) = wanted else {
            membership.changed().await;
            continue;
        };
        // The volume may still have a backup from before the catalog moved to a server that backs it up.
        if !is_sender() || service.catalog.is_backed_up_by_its_server() {
            // Another pod may leave a failure in the note meanwhile.
            sent = None;
        } else if let Some(outcome) = send_if_new(service, place, secret, &mut sent).await.transpose() {
            let outcome = outcome.map_err(|error| format!("{error:#}"));
            if let Err(error) = &outcome {
                tracing::warn!(error, "could not send the catalog's backup to its bucket");
            }
            if let Err(error) = service.catalog.note_sending(outcome).await {
                tracing::warn!(%error, "could not record how the sending of the backup went");
                sent = None;
            }
        }
        tokio::time::sleep((Duration::from_secs(seconds) / 4).min(LONGEST_PAUSE)).await;
    }
}

/// Returns when the backup was begun, or `None` if there is none but the one that was `sent` to this place before.
async fn send_if_new(
    service: &Service,
    place: &BackupBucket,
    secret: Option<&Path>,
    sent: &mut Option<(BackupBucket, i64)>,
) -> anyhow::Result<Option<i64>> {
    let path = service.volume.root.join(backup_files::NEWEST);
    let Some((file, taken)) = off_thread(move || open(&path)).await?.context("cannot read the backup")? else {
        return Ok(None);
    };
    let sending = Some((place.clone(), taken));
    if *sent == sending {
        return Ok(None);
    }
    *sent = None;
    let folder = secret.context("the pod that sends them has yet to be restarted with the Secret")?.to_owned();
    let place = place.clone();
    let store = service.volume.store;
    // The Secret is read each time, so that its changes are followed.
    let connect = move || Generations::new(&place, Secret::read(&place.credentials_secret, &folder)?, store);
    let bucket = off_thread(connect).await??;
    let hold = service.peers.membership.now().current_hold();
    bucket.send(file, taken, hold).await?;
    *sent = sending;
    Ok(Some(taken))
}

/// The time comes from the open file, since a new backup may take its name at any moment.
fn open(path: &Path) -> anyhow::Result<Option<(File, i64)>> {
    let file = match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        file => file?,
    };
    let taken = BackupReader::new(BufReader::new(&file))?.header.taken;
    Ok(Some((file, taken)))
}
