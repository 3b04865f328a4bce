//! Has backups taken ahead of time, so that the old bytes of repacked objects can go when room is short.
//!
//! A restore takes the newest backup that survives. So the old bytes may go early only once every pod that keeps
//! backups, and the spec's bucket, has one that knows the new bytes.

use futures::future::join_all;

use super::backup::keepers;
use crate::host::now_millis;
use crate::store::agent::service::Service;
use crate::store::catalog::{Backups, Result};

/// A repacking takes effect within so many milliseconds of the time that it notes, even by another pod's clock.
const COMMIT_DELAY: i64 = 20_000;

/// Asks for backups unless those that are `known` are enough, and returns how far the backups have come.
pub async fn hasten(service: &Service, known: Backups, awaited: Backups) -> Result<Backups> {
    if awaited == Backups::default() {
        return Ok(known);
    }
    let roster = service.peers.membership.now();
    let has_bucket = roster.settings.as_ref().is_none_or(|settings| settings.backup_to.is_some());
    let time = if has_bucket { service.catalog.sent_backups().await?.taken - COMMIT_DELAY } else { i64::MAX };
    // After that time, a backup that is late enough only waits to be sent.
    let bucket_needs_one = awaited.time > time && now_millis() < awaited.time + 2 * COMMIT_DELAY;
    if awaited.revision <= known.revision && !bucket_needs_one {
        return Ok(Backups { time, ..known });
    }
    let answers = join_all(keepers(&roster).map(|keeper| service.peers.back_up_soon(keeper))).await;
    // One that does not answer, or is of an earlier release, may have a backup that knows none of them.
    let revision = answers.into_iter().map(|answer| answer.unwrap_or(0)).min().unwrap_or(0);
    Ok(Backups { revision, time })
}
