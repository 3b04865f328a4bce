//! Notices a disk that takes the test file but keeps failing to store copies, as one with a bad region does.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

/// So many checks must find errors within this time. One bad sector, or one outage, gives fewer.
const CHECKS: usize = 3;
const WITHIN: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct DamagedDisk {
    /// It stays so until the agent restarts, since a disk that is being drained gets no writes that could fail.
    pub is_damaged: bool,
    was_out: bool,
    errors: VecDeque<Instant>,
}

impl DamagedDisk {
    /// `had_errors` is about copies, since the last check. `is_out` is whether the test file has just failed.
    pub fn check(&mut self, had_errors: bool, is_out: bool) {
        // Errors at the end of an outage show only in the check after it.
        let was_out = std::mem::replace(&mut self.was_out, is_out);
        if !had_errors || is_out || was_out || self.is_damaged {
            return;
        }
        self.errors.retain(|error| error.elapsed() < WITHIN);
        self.errors.push_back(Instant::now());
        if self.errors.len() == CHECKS {
            tracing::error!("the disk keeps failing to store copies");
            self.is_damaged = true;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn errors_count_only_if_they_are_frequent_and_no_part_of_an_outage() {
        let mut disk = DamagedDisk::default();
        for _ in 0..2 * CHECKS {
            disk.check(true, true);
            disk.check(true, false);
        }
        for _ in 0..2 * CHECKS {
            disk.check(true, false);
            tokio::time::sleep(WITHIN / 2).await;
        }
        assert!(!disk.is_damaged);
        disk.check(true, false);
        disk.check(true, false);
        disk.check(false, false);
        assert!(disk.is_damaged);
    }
}
