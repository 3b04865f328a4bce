//! The bytes that an agent receives and sends for clients. Moves keep the links' queues short while there
//! are any, and the estimate allows for those received.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// The rate is an average over about this long, and a client counts as present for as long after its last byte.
const MEMORY: Duration = Duration::from_secs(6);

#[derive(Default)]
pub struct Traffic(Mutex<State>);

#[derive(Default)]
struct State {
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
        self.last.map_or(0.0, |last| self.rate * (-last.elapsed().div_duration_f64(MEMORY)).exp())
    }
}

impl Traffic {
    pub fn arrived(&self, bytes: usize) {
        let mut state = self.0.lock();
        state.rate = state.rate() + bytes as f64 / MEMORY.as_secs_f64();
        state.last = Some(Instant::now());
        state.total += bytes as u64;
    }

    /// Notes that a client's bytes are about to leave, for the client or for another agent.
    pub fn sending(&self) {
        self.0.lock().last_sent = Some(Instant::now());
    }

    pub fn has_clients(&self) -> bool {
        let state = self.0.lock();
        state.last.max(state.last_sent).is_some_and(|last| last.elapsed() < MEMORY)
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
