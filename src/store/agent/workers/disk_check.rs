//! Tells the operator when the volume's disk has died, turned read-only, hung, become far too slow, or keeps failing writes.
//!
//! The agent keeps its lease meanwhile. The operator can then drain the volume like any other, and can copy from it
//! whatever is still readable: that may be a block's last copy.

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::damaged_disk::DamagedDisk;
use super::slow_disk::SlowDisk;
use crate::host;
use crate::store::agent::service::Service;
use crate::store::fault::Fault;
use crate::store::kv::Lease;
use crate::store::volume::{Volume, blocking};

const PAUSE: Duration = Duration::from_secs(5);
/// A write that takes longer counts as one failure, and as another each time that this passes again.
const PATIENCE: Duration = Duration::from_secs(15);
/// So many failures in a row make a disk failing: after 10 s of errors, or a hang of 55 s.
const FAILURES: u32 = 3;
/// So many good writes in a row make it sound again, which takes a minute.
const SUCCESSES: u32 = 12;

#[derive(Default)]
struct Verdict {
    is_failing: bool,
    /// The latest results in a row that speak against the verdict.
    contrary: u32,
}

impl Verdict {
    fn note(&mut self, has_failed: bool) {
        self.contrary = if has_failed == self.is_failing { 0 } else { self.contrary + 1 };
        if self.contrary == if self.is_failing { SUCCESSES } else { FAILURES } {
            *self = Self { is_failing: has_failed, contrary: 0 };
        }
    }
}

pub async fn run(service: &Service, lease: watch::Receiver<Lease>) {
    let volume = &service.volume;
    let mut verdict = Verdict::default();
    let mut speed = SlowDisk::default();
    let mut damage = DamagedDisk::default();
    // A write that hangs is waited for again, so that it takes only one thread.
    let mut unfinished = None;
    loop {
        sleep(PAUSE).await;
        let mut write = unfinished.take().unwrap_or_else(|| Box::pin(write_test_file(volume.clone())));
        let failure = match timeout(PATIENCE, &mut write).await {
            Ok(Ok(sync)) => {
                speed.check(&service.peers, volume.id, volume.pace.note_sync(sync)).await;
                None
            }
            Ok(Err(Fault::Full)) => None,
            Ok(Err(fault)) => Some(fault.to_string()),
            Err(_) => {
                unfinished = Some(write);
                Some("it hangs".into())
            }
        };
        if let Some(cause) = &failure {
            tracing::warn!(cause, "could not write to the volume");
        }
        verdict.note(failure.is_some());
        damage.check(volume.take_device_errors(), failure.is_some());
        let is_failing = verdict.is_failing || speed.is_slow || damage.is_damaged;
        if is_failing != service.peers.membership.now().failing.contains(&volume.id) {
            let lease = *lease.borrow();
            if let Err(error) = service.catalog.set_failing(volume.id, is_failing, lease).await {
                tracing::warn!(%error, "could not report the state of the disk");
            }
        }
    }
}

/// Returns how long the sync took. The wait for a thread is no part of that.
async fn write_test_file(volume: Arc<Volume>) -> Result<Duration, Fault> {
    blocking(move || {
        let mut file = volume.partial()?;
        file.write_all(&[1; 4096])?;
        Ok(host::timed_sync(file.as_file(), &volume.root)?)
    })
    .await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_run_of_like_results_changes_the_verdict() {
        let mut verdict = Verdict::default();
        let mut after = |has_failed, times| {
            (0..times).for_each(|_| verdict.note(has_failed));
            verdict.is_failing
        };
        assert!(!after(true, FAILURES - 1) && !after(false, 1) && !after(true, FAILURES - 1));
        assert!(after(true, 1));
        assert!(after(false, SUCCESSES - 1) && after(true, 1) && after(false, SUCCESSES - 1));
        assert!(!after(false, 1));
    }
}
