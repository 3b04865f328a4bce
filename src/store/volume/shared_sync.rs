//! Lets threads that need the same folder synced share the syncs.
//!
//! A sync that is running may have begun before the caller's change, so a caller counts only on one that begins
//! after it asks. However many wait, that is a single one.

use std::io;

use parking_lot::{Condvar, Mutex, MutexGuard};

#[derive(Default)]
pub struct SharedSync {
    state: Mutex<State>,
    ended: Condvar,
}

#[derive(Default)]
struct State {
    /// Syncs are numbered from one as they begin.
    begun: u64,
    last_good: u64,
    is_running: bool,
}

impl SharedSync {
    /// Returns once a sync that began after this call has succeeded, or with the error of its own.
    pub fn run(&self, sync: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let mut state = self.state.lock();
        let needed = state.begun + 1;
        self.ended.wait_while(&mut state, |state| state.is_running && state.last_good < needed);
        if state.last_good >= needed {
            return Ok(());
        }
        state.begun += 1;
        state.is_running = true;
        let result = MutexGuard::unlocked(&mut state, sync);
        state.is_running = false;
        if result.is_ok() {
            state.last_good = state.begun;
        }
        self.ended.notify_all();
        result
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicU32;
    use std::sync::atomic::Ordering::SeqCst;
    use std::time::Duration;

    use super::*;

    #[test]
    fn no_caller_returns_before_its_change_is_synced_even_if_some_syncs_fail() {
        let shared = SharedSync::default();
        let [changes, durable, syncs] = [0; 3].map(AtomicU32::new);
        let sync = || {
            let seen = changes.load(SeqCst);
            std::thread::sleep(Duration::from_millis(1));
            if syncs.fetch_add(1, SeqCst) % 3 == 0 {
                return Err(io::Error::other("injected"));
            }
            durable.fetch_max(seen, SeqCst);
            Ok(())
        };
        let caller = || {
            for _ in 0..20 {
                let change = changes.fetch_add(1, SeqCst) + 1;
                assert!(shared.run(sync).is_err() || durable.load(SeqCst) >= change);
            }
        };
        std::thread::scope(|threads| (0..16).for_each(|_| drop(threads.spawn(caller))));
        assert!(syncs.load(SeqCst) < changes.load(SeqCst), "no sync was shared");
    }
}
