//! Reads each of the volume's copies once in every interval, and has a bad one replaced.
//!
//! Block ids are random, so the clock can say whose turn it is: a hand goes once round the ids in
//! each interval. That spreads the work evenly, and a restart neither loses its place nor starts over.

use std::time::Duration;

use super::service::Service;
use super::transfer::Throttle;
use super::{Fault, Peers};
use crate::catalog::{Catalog, Error, Result, now_millis};
use crate::model::Rate;
use crate::plan::{Id, VolumeId};

/// Bytes a second, however short the interval.
const MAX_RATE: f64 = 64.0 * (1 << 20) as f64;
const PAGE: usize = 256;
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// Where the hand is. `offset` gives each volume its own time for a block.
fn hand(interval: Duration, offset: u64, millis: i64) -> u64 {
    let period = interval.as_millis().max(1);
    ((((millis as u128 % period) << 64) / period) as u64).wrapping_add(offset)
}

pub async fn run(service: &Service) {
    let throttle = Throttle::default();
    let wanted = || service.peers.membership.now().settings.as_ref().and_then(|settings| settings.scrub_seconds);
    let mut place = None::<(Duration, u64)>;
    loop {
        let seconds = wanted();
        let interval = seconds.map(Duration::from_secs);
        if let Some(interval) = interval {
            let now = hand(interval, service.volume.id.0, now_millis());
            let mut done = place.filter(|place| place.0 == interval).map_or(now, |place| place.1);
            if let Err(error) =
                advance(&service.catalog, &service.peers, service.volume.id, &throttle, &mut done, now).await
            {
                tracing::warn!(%error, "could not scrub the volume");
            }
            place = Some((interval, done));
        }
        let pause = interval.map_or(LONGEST_PAUSE, |interval| (interval / 16).min(LONGEST_PAUSE));
        let start = tokio::time::Instant::now();
        while start.elapsed() < pause && wanted() == seconds {
            tokio::time::sleep(pause.min(Duration::from_secs(2))).await;
        }
    }
}

/// All of a volume in one go, for one that is seldom awake. It also has the volume look for garbage.
pub async fn whole(catalog: &Catalog, peers: &Peers, volume: VolumeId) -> Result<()> {
    let silent = |fault: Fault| Error::Rejected(format!("volume {volume} cannot be scrubbed: {fault}"));
    peers.review(peers.inventory(volume).await.map_err(silent)?.into_keys().map(|block| (volume, block))).await;
    advance(catalog, peers, volume, &Throttle::default(), &mut 0, u64::MAX).await
}

/// Checks the blocks after `done` up to `hand`, going round the end of the ids if need be.
async fn advance(
    catalog: &Catalog,
    peers: &Peers,
    ours: VolumeId,
    throttle: &Throttle,
    done: &mut u64,
    hand: u64,
) -> Result<()> {
    while *done != hand {
        let (end, page) = (if *done < hand { hand } else { u64::MAX }, catalog.blocks_after(Id(*done), PAGE).await?);
        let reached = page.get(PAGE - 1).map_or(end, |(last, _)| last.0.min(end));
        for (id, block) in page.into_iter().filter(|(id, block)| id.0 <= reached && block.copies.contains(&ours)) {
            throttle.admit(block.len, Rate::new(MAX_RATE)).await;
            if peers.verify(ours, id, block.len).await.is_err() {
                // A volume that has gone silent has not been checked.
                peers.report(ours).await.map_err(|fault| Error::Rejected(fault.to_string()))?;
                super::mend(catalog, peers, id, ours).await;
            }
        }
        *done = if reached == u64::MAX && hand != u64::MAX { 0 } else { reached };
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hand_goes_round_once_in_an_interval() {
        let at = |millis| hand(Duration::from_secs(4), 7, millis);
        assert_eq!([0, 1000, 3000, 4000].map(at), [7, (1 << 62) + 7, (3 << 62) + 7, 7]);
    }
}
