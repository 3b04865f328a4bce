//! Reads each of the volume's copies once in every interval, and has a bad one replaced.
//!
//! Block ids are random, so going through the ids at a steady pace spreads the work evenly. The place is kept in the
//! catalog, and advances only while the agent runs: a restart skips no block, and a woken volume has no backlog.
//!
//! It goes by the volume's own list of files. The leader finds the copies that the catalog lists and that list lacks.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::host::BlockId;
use crate::store::agent::service::Service;
use crate::store::repair::{ScrubError, scrub_copies};
use crate::store::transfer::Throttle;

const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// A restart repeats at most this much of the work, or an eighth of a shorter interval.
const KEEP_PLACE_EVERY: Duration = Duration::from_secs(300);
/// The place advances after so many copies.
const GROUP: usize = 16;
/// A place is a number of block ids. This is all of them.
const END: u64 = u64::MAX;

struct Scrub<'a> {
    service: &'a Service,
    throttle: Throttle,
    /// `None` until it has been read from the catalog.
    done: Option<u64>,
    /// How many more ids it should have been through by now.
    owed: u64,
    kept: Instant,
}

pub async fn run(service: &Service) {
    let wanted = || service.peers.membership.now().settings.as_ref().and_then(|settings| settings.scrub_seconds);
    let mut scrub = Scrub { service, throttle: Throttle::default(), done: None, owed: 0, kept: Instant::now() };
    let mut counted = Instant::now();
    loop {
        let seconds = wanted();
        let interval = seconds.map(Duration::from_secs);
        let pause = interval.map_or(LONGEST_PAUSE, |interval| (interval / 16).min(LONGEST_PAUSE));
        let start = Instant::now();
        while start.elapsed() < pause && wanted() == seconds {
            sleep(pause.min(Duration::from_secs(2))).await;
        }
        let passed = std::mem::replace(&mut counted, Instant::now()).elapsed();
        let Some(interval) = interval else { continue };
        scrub.owed = scrub.owed.saturating_add(ids_in(passed, interval));
        if let Err(error) = scrub.catch_up(KEEP_PLACE_EVERY.min(interval / 8)).await {
            tracing::warn!(%error, "could not scrub the volume");
        }
    }
}

/// How many ids are due in this much time.
fn ids_in(time: Duration, interval: Duration) -> u64 {
    // The cast stops at the end.
    (END as f64 * time.as_secs_f64() / interval.as_secs_f64().max(1e-3)) as u64
}

impl Scrub<'_> {
    async fn catch_up(&mut self, keep_every: Duration) -> Result<(), ScrubError> {
        let Service { catalog, peers, volume, .. } = self.service;
        let mut done = match self.done {
            Some(done) => done,
            None => catalog.scrub_place(volume.id).await?,
        };
        // Each volume begins at its own id, so that a block's copies are read at different times.
        let place_of = |block: &BlockId| block.0.wrapping_sub(volume.id.0);
        let last = done.saturating_add(self.owed);
        let mut due = volume.blocks();
        due.retain(|block| (done == 0 || place_of(block) > done) && place_of(block) <= last);
        due.sort_by_key(place_of);
        let mut groups = due.chunks(GROUP).peekable();
        while done < last {
            let group = groups.next().unwrap_or_default();
            scrub_copies(catalog, peers, volume.id, &self.throttle, group).await?;
            let reached = group.last().filter(|_| groups.peek().is_some()).map_or(last, place_of);
            self.owed -= reached - done;
            done = reached;
            self.done = Some(done);
            if self.kept.elapsed() >= keep_every {
                catalog.keep_scrub_place(volume.id, done).await?;
                self.kept = Instant::now();
            }
        }
        if done == END {
            catalog.note_scrubbed(volume.id).await?;
            self.done = Some(0);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_ids_are_due_in_one_interval() {
        let due = |seconds| ids_in(Duration::from_secs(seconds), Duration::from_secs(4));
        assert_eq!([0, 1, 3, 4, 9].map(due), [0, 1 << 62, 3 << 62, END, END]);
    }
}
