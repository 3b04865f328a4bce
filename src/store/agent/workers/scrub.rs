//! Reads each of the volume's copies once in every interval, and has a bad one replaced.
//!
//! Block ids are random, so the clock can say whose turn it is: a cursor goes once through the ids
//! in each interval. That spreads the work evenly, and a restart neither loses its place nor starts over.

use std::time::Duration;

use crate::host::now_millis;
use crate::store::agent::service::Service;
use crate::store::repair::scrub_range;
use crate::store::transfer::Throttle;

const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// Where the cursor is. `offset` gives each volume its own time for a block.
fn cursor(interval: Duration, offset: u64, millis: i64) -> u64 {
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
            let now = cursor(interval, service.volume.id.0, now_millis());
            let mut done = place.filter(|place| place.0 == interval).map_or(now, |place| place.1);
            if let Err(error) =
                scrub_range(&service.catalog, &service.peers, service.volume.id, &throttle, &mut done, now).await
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cursor_goes_round_once_in_an_interval() {
        let at = |millis| cursor(Duration::from_secs(4), 7, millis);
        assert_eq!([0, 1000, 3000, 4000].map(at), [7, (1 << 62) + 7, (3 << 62) + 7, 7]);
    }
}
