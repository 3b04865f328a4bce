//! The clients' writes that an agent could not store, for the operator to show in the status.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// Refusals are reported once the first and the last are this far apart. One upload that is too large is over sooner,
/// and so are the writes that a single mishap catches under way.
const LASTING: Duration = Duration::from_secs(5);
/// They have ended after this long without one, or after `LASTING` if a write has been stored since.
const QUIET: Duration = Duration::from_secs(15);

/// Refusals with no quiet time between them.
struct Run {
    first_refused: Instant,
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
        let first_refused = run.as_ref().filter(|run| now < run.ends).map_or(now, |run| run.first_refused);
        // The client's next try may take as long to fail.
        *run = Some(Run { first_refused, last_refused: now, ends: now + QUIET + (now - tried), cause });
    }

    /// The cause is probably gone. If it hits only some writes, the next refusal comes soon, and the run goes on.
    pub fn note_stored(&self) {
        if let Some(run) = &mut *self.run.lock() {
            run.ends = run.ends.min(run.last_refused + LASTING);
        }
    }

    /// Why writes keep being refused, if they do.
    pub fn lasting(&self) -> Option<String> {
        let is_lasting = |run: &&Run| Instant::now() < run.ends && run.last_refused - run.first_refused >= LASTING;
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

    #[tokio::test(start_paused = true)]
    async fn one_write_that_is_slow_to_fail_is_not_reported_and_one_that_is_stored_soon_ends_the_report() {
        let refusals = Refusals::default();
        let refuse_slowly = async || {
            let tried = Instant::now();
            sleep(4 * LASTING).await;
            refusals.note(tried, "no answer".into());
        };
        refuse_slowly().await;
        assert_eq!(refusals.lasting(), None);
        refuse_slowly().await;
        refusals.note_stored();
        assert!(refusals.lasting().is_some(), "the cause may hit only some writes");
        sleep(LASTING).await;
        assert_eq!(refusals.lasting(), None);
    }
}
