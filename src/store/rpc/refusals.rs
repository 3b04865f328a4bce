//! The clients' writes that an agent could not store, for the operator to show in the status.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// Refusals are reported once they have gone on for this long. One upload that is too large is over sooner.
const LASTING: Duration = Duration::from_secs(5);
/// They have ended after this long without one.
const QUIET: Duration = Duration::from_secs(15);

/// Refusals with no quiet time between them.
struct Run {
    first_tried: Instant,
    last_refused: Instant,
    ends: Instant,
    cause: String,
}

#[derive(Default)]
pub struct Refusals {
    run: Mutex<Option<Run>>,
    unplaced: Mutex<u64>,
}

impl Refusals {
    /// Notes a write that began at `tried`, and was refused just now.
    pub fn note(&self, tried: Instant, cause: String) {
        let now = Instant::now();
        let mut run = self.run.lock();
        let first_tried = run.as_ref().filter(|run| now < run.ends).map_or(tried, |run| run.first_tried);
        // The client's next try may take as long to fail.
        *run = Some(Run { first_tried, last_refused: now, ends: now + QUIET + (now - tried), cause });
    }

    /// Why writes keep being refused, if they do.
    pub fn lasting(&self) -> Option<String> {
        let is_lasting = |run: &&Run| Instant::now() < run.ends && run.last_refused - run.first_tried >= LASTING;
        self.run.lock().as_ref().filter(is_lasting).map(|run| run.cause.clone())
    }

    pub fn note_unplaced(&self, bytes: u64) {
        *self.unplaced.lock() = bytes;
    }

    /// The size of the last block for which too few pods had room, or zero.
    pub fn unplaced(&self) -> u64 {
        *self.unplaced.lock()
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn only_refusals_that_go_on_are_reported() {
        let refusals = Refusals::default();
        let refuse = || refusals.note(Instant::now(), "full".into());
        for _upload in 0..2 {
            (0..10).for_each(|_part| refuse());
            assert_eq!(refusals.lasting(), None);
            sleep(QUIET).await;
        }
        refuse();
        sleep(LASTING).await;
        assert_eq!(refusals.lasting(), None);
        refuse();
        assert_eq!(refusals.lasting().unwrap(), "full");
        sleep(QUIET).await;
        assert_eq!(refusals.lasting(), None);
    }
}
