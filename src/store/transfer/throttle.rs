//! Paces one direction of an agent's background traffic.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::model::Rate;

/// Time left unused is made up for, but only this much of it.
const BURST: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct Throttle {
    /// When the bytes admitted so far will have been paid for.
    paid_until: Mutex<Option<Instant>>,
}

impl Throttle {
    /// Returns when `bytes` more keep the traffic within `limit`. Callers go in turn.
    pub async fn admit(&self, bytes: u32, limit: Option<Rate>) {
        let Some(limit) = limit else { return };
        let now = Instant::now();
        let turn = self.book(bytes, limit, now);
        if turn > now {
            tokio::time::sleep_until(turn).await;
        }
    }

    fn book(&self, bytes: u32, limit: Rate, now: Instant) -> Instant {
        let mut paid_until = self.paid_until.lock();
        let start = paid_until.unwrap_or(now).max(now.checked_sub(BURST).unwrap_or(now));
        *paid_until.insert(start + limit.time_for(bytes.into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_admits_its_rate_however_many_ask_and_saves_up_little() {
        let throttle = Throttle::default();
        let limit = Rate::new(1e6).unwrap();
        let start = Instant::now();
        throttle.book(1, limit, start);
        let later = start + Duration::from_secs(60);
        let last = (0..100).map(|_| throttle.book(50_000, limit, later)).max().unwrap();
        assert_eq!(last - later, Duration::from_secs(5) - BURST);
    }
}
