//! Decides when the collector merges short blocks. Nothing waits for that, so it gives way to all other work.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::free_room::{Measured, can_be_won, measure};
use super::repacking::Repacking;
use crate::host::now_millis;
use crate::store::catalog::{self, BACKUP_NOTE, Catalog, Roster};
use crate::store::gateway::{Error, Gateway, is_worth_merging, merge_some};
use crate::store::rpc::Peers;

const FIRST_PAUSE: Duration = Duration::from_secs(20);
const PAUSE: Duration = Duration::from_secs(60);
/// Between two looks at whether a round may go on.
const WATCH_EVERY: Duration = Duration::from_secs(2);
/// A round is followed by a rest this many times as long.
const REST: u32 = 3;
/// A round takes at most this part of the free room.
const SHARE_OF_ROOM: u64 = 4;
/// Of the fullest volume, and of the catalog. The record of an object grows a little when it is moved.
const MOST_FILL: f64 = 0.85;

pub async fn run(peers: &Peers, gateway: &Gateway, repacking: &Repacking) {
    let mut pause = FIRST_PAUSE;
    let mut last_moved = None;
    loop {
        sleep(pause).await;
        pause = PAUSE;
        if !repacking.is_collector() {
            continue;
        }
        let start = Instant::now();
        match round(peers, gateway, last_moved).await {
            Ok(Some(0)) => {}
            Ok(moved) => {
                moved.inspect(|objects| tracing::info!(objects, "merged short blocks"));
                last_moved = Some(now_millis());
            }
            Err(error) => tracing::warn!(%error, "could not merge short blocks"),
        }
        pause = pause.max(start.elapsed() * REST);
    }
}

/// Returns how many objects it moved, or `None` if it was called off midway.
async fn round(peers: &Peers, gateway: &Gateway, last_moved: Option<i64>) -> Result<Option<usize>, Error> {
    let catalog = gateway.catalog()?;
    let roster = peers.membership.now();
    let Some(Measured { room, mean_used, .. }) = if_calm(peers, &roster).await else { return Ok(Some(0)) };
    if !is_worth_merging(&roster, mean_used) {
        return Ok(Some(0));
    }
    let (bytes, limit) = catalog.usage().await?;
    let is_catalog_full = limit.is_some_and(|limit| bytes as f64 > MOST_FILL * limit as f64);
    let budget = room.for_repacking.saturating_sub(room.margin) / SHARE_OF_ROOM;
    // The old bytes of all rounds of a restore window take room together.
    let retains_enough = catalog.retained_bytes().await? > budget;
    if is_catalog_full || retains_enough || !do_backups_follow(catalog, &roster, last_moved).await? {
        tracing::debug!(is_catalog_full, retains_enough, "merging waits for the catalog, its backups or room");
        return Ok(Some(0));
    }
    let ends_calm = async {
        while if_calm(peers, &roster).await.is_some() {
            sleep(WATCH_EVERY).await;
        }
    };
    tokio::select! {
        biased;
        moved = merge_some(gateway, budget) => moved.map(Some),
        () = ends_calm => Ok(None),
    }
}

/// `None` if room is short, a pod is away, or the settings have changed since `before`, as they do for a rescale.
async fn if_calm(peers: &Peers, before: &Roster) -> Option<Measured> {
    let now = peers.membership.now();
    if !now.allows_holes() || !can_be_won(&now) || now.settings != before.settings {
        return None;
    }
    Some(measure(peers).await).filter(|measured| measured.fill <= MOST_FILL)
}

/// Whether the backups know of all that earlier rounds have moved. Otherwise a round would only fill the trash, or
/// would free the blocks that the last backup in the spec's bucket needs.
async fn do_backups_follow(catalog: &Catalog, roster: &Roster, last_moved: Option<i64>) -> catalog::Result<bool> {
    let settings = roster.settings.as_ref().filter(|settings| settings.backup_seconds.is_some());
    let Some(settings) = settings.filter(|_| !catalog.is_backed_up_by_its_server()) else {
        return Ok(true);
    };
    let is_recent = |taken: i64| last_moved.is_none_or(|moved| taken > moved);
    if settings.backup_to.is_some() {
        let sent = catalog.sent_backups().await?;
        return Ok(sent.failure.is_none() && is_recent(sent.taken));
    }
    Ok(is_recent(catalog.note(BACKUP_NOTE).await?.unwrap_or(0)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::catalog::{Settings, Versioned};
    use crate::store::kv::memory::Memory;
    use crate::store::kv::observed::Observed;

    #[tokio::test]
    async fn a_round_waits_until_the_backups_know_of_the_last_one() {
        let kv = Observed::around(Memory::start());
        let catalog = Catalog::new(kv.clone());
        let follow = async |backup_to: Option<serde_json::Value>, moved| {
            let backup_to = backup_to.map(|bucket| serde_json::from_value(bucket).unwrap());
            let value = Settings { backup_seconds: Some(3600), backup_to, ..Settings::default() };
            let roster = Roster { settings: Some(Versioned { value, revision: 1 }), ..Roster::default() };
            do_backups_follow(&catalog, &roster, moved).await.unwrap()
        };
        catalog.note_backup(200, 0).await.unwrap();
        assert!(follow(None, None).await && follow(None, Some(100)).await && !follow(None, Some(300)).await);

        let bucket =
            || Some(serde_json::json!({"endpoint": "http://s3", "remoteBucket": "b", "credentialsSecret": "s"}));
        assert!(!follow(bucket(), Some(100)).await);
        catalog.note_sending(Ok(200)).await.unwrap();
        assert!(follow(bucket(), Some(100)).await);
        catalog.note_sending(Err("refused".into())).await.unwrap();
        assert!(!follow(bucket(), None).await);

        kv.have_server_back_up();
        assert!(follow(bucket(), Some(300)).await && follow(None, Some(300)).await);
    }
}
