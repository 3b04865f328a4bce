//! Wrappers for random numbers, the clock, blocking threads and `fsync`. Tests replace them, so that a simulated run
//! repeats exactly.

use std::fs::File;
use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use tokio::task::JoinHandle;

#[cfg(test)]
use super::simulated;
use super::synced::Synced;

pub fn random() -> u64 {
    #[cfg(test)]
    if let Some(number) = simulated::with(|host| host.random()) {
        return number;
    }
    rand::random()
}

/// Milliseconds since 1970, for dates and schedules. Nothing's safety rests on them.
pub fn now_millis() -> i64 {
    #[cfg(test)]
    if let Some(now) = simulated::with(|host| host.now_millis()) {
        return now;
    }
    jiff::Timestamp::now().as_millisecond()
}

/// Whether to leave out short cuts that depend on the state of the machine.
pub fn is_simulated() -> bool {
    #[cfg(test)]
    if simulated::with(|_| ()).is_some() {
        return true;
    }
    false
}

/// Starts work that blocks on a thread of its own, at once.
pub fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    if is_simulated() {
        return tokio::spawn(async { work() });
    }
    tokio::task::spawn_blocking(work)
}

/// Makes a file's bytes durable, or the names in a folder.
#[cfg_attr(not(test), expect(unused_variables))]
pub fn sync(file: &File, path: &Path, what: Synced) -> io::Result<()> {
    #[cfg(test)]
    if let Some(result) = simulated::with(|host| host.sync(file, path, what)) {
        return result;
    }
    if what == Synced::Bytes { file.sync_data() } else { file.sync_all() }
}

/// Makes the bytes of a file in `folder` durable, and returns how long that took.
pub fn timed_sync(file: &File, folder: &Path) -> io::Result<Duration> {
    let start = Instant::now();
    sync(file, folder, Synced::Bytes)?;
    #[cfg(test)]
    if let Some(time) = simulated::with(|host| host.sync_time(folder)) {
        return Ok(time);
    }
    Ok(start.elapsed())
}
