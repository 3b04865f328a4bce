//! The bytes that an agent receives and sends for clients. Moving blocks gives way to both, and the
//! estimate allows for those received.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// The rate is an average over about this many seconds.
const MEMORY: f64 = 6.0;
/// A client counts as active across gaps this long.
const GAP: Duration = Duration::from_millis(20);
/// A piece of a moving block leaves this long after a client's bytes, so as not to share the link with them.
const HEAD_START: Duration = Duration::from_millis(30);

#[derive(Default)]
pub struct Traffic(Mutex<State>);

#[derive(Default)]
struct State {
    under_way: usize,
    total: u64,
    served: u64,
    written: u64,
    /// Bytes a second, as of the last arrival.
    rate: f64,
    last: Option<Instant>,
    last_sent: Option<Instant>,
}

impl State {
    fn rate(&self) -> f64 {
        self.last.map_or(0.0, |last| self.rate * (-last.elapsed().as_secs_f64() / MEMORY).exp())
    }
}

/// Bytes that are on their way, until it is dropped.
pub struct Arriving<'a>(&'a Traffic, usize);

impl Drop for Arriving<'_> {
    fn drop(&mut self) {
        self.0.0.lock().under_way -= 1;
        self.0.arrived(self.1);
    }
}

impl Traffic {
    pub fn expect(&self, bytes: usize) -> Arriving<'_> {
        self.0.lock().under_way += 1;
        Arriving(self, bytes)
    }

    pub fn arrived(&self, bytes: usize) {
        let mut state = self.0.lock();
        (state.rate, state.last) = (state.rate() + bytes as f64 / MEMORY, Some(Instant::now()));
        state.total += bytes as u64;
    }

    /// Notes that a client's bytes are about to leave, for the client or for another agent.
    pub fn sending(&self) {
        self.0.lock().last_sent = Some(Instant::now());
    }

    /// Waits until the client's bytes that left last have had their head start. Later ones do not prolong the wait.
    pub async fn give_way(&self) {
        let turn = self.0.lock().last_sent.map(|last| last + HEAD_START);
        if let Some(turn) = turn.filter(|&turn| turn > Instant::now()) {
            tokio::time::sleep_until(turn).await;
        }
    }

    pub fn is_active(&self) -> bool {
        let state = self.0.lock();
        state.under_way > 0 || state.last.is_some_and(|last| last.elapsed() < GAP)
    }

    pub fn is_quiet(&self) -> bool {
        self.0.lock().last.is_none_or(|last| last.elapsed().as_secs_f64() > MEMORY)
    }

    pub fn rate(&self) -> f64 {
        self.0.lock().rate()
    }

    /// Counts bytes of objects that this agent has taken from clients or given to them.
    fn serve(&self, bytes: usize, counter: &prometheus::IntCounter) {
        self.0.lock().served += bytes as u64;
        counter.inc_by(bytes as u64);
    }

    pub fn give_out(&self, bytes: usize, counter: &prometheus::IntCounter) {
        self.sending();
        self.serve(bytes, counter);
    }

    pub fn take_in(&self, bytes: usize, counter: &prometheus::IntCounter) {
        self.0.lock().written += bytes as u64;
        self.arrived(bytes);
        self.serve(bytes, counter);
    }

    pub fn written(&self) -> u64 {
        self.0.lock().written
    }

    pub fn served(&self) -> u64 {
        self.0.lock().served
    }

    pub fn total(&self) -> u64 {
        self.0.lock().total
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_piece_waits_behind_a_clients_bytes_but_a_busy_client_cannot_starve_it() {
        let (traffic, start) = (Traffic::default(), Instant::now());
        traffic.give_way().await;
        assert_eq!(start.elapsed(), Duration::ZERO);

        let busy_client = async {
            for _ in 0..100 {
                traffic.sending();
                tokio::time::sleep(HEAD_START / 3).await;
            }
        };
        tokio::select! {
            biased;
            () = busy_client => panic!("the piece waited for as long as the client went on"),
            () = traffic.give_way() => assert_eq!(start.elapsed(), HEAD_START),
        }
    }
}
