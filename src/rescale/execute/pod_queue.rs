//! One pod as the scheduler sees it: what it has to receive and send, and how fast that is going.

use std::collections::VecDeque;

/// A receiver's speed is the average over about its last five moves, and a source's lag over three.
const SPEED_MEMORY: f64 = 0.8;
const LAG_MEMORY: f64 = 0.7;

pub struct Pull {
    pub index: MoveIndex,
    size: f64,
    /// The receiver's `share` when it started.
    from_share: f64,
}

#[derive(Default)]
pub struct PodQueue {
    pub queue: VecDeque<MoveIndex>,
    /// Bytes that it has yet to start on.
    pub backlog: u64,
    pub room: u64,
    pub pulling: Vec<Pull>,
    /// The seconds of this pod's time that a stream running from the start would have had.
    share: f64,
    share_at: f64,
    /// The seconds and bytes of recent moves.
    recent: (f64, f64),

    /// False while the pod does not answer, in the one role or in the other.
    pub receives: bool,
    pub sends: bool,

    pub serving: u32,
    /// Bytes that it has yet to start sending, by the plan.
    pub to_send: u64,
    /// The last stage in which it is there to be read from.
    pub until: u16,
    /// How much longer its streams take than their receivers' others: those that ended, and those under way.
    lag: f64,
    pub overdue: f64,
}

impl PodQueue {
    /// It starts out believing that a move of `bytes` takes it `seconds`.
    pub fn new(seconds: f64, bytes: f64, room: u64) -> Self {
        let recent = (seconds / (1.0 - SPEED_MEMORY), bytes / (1.0 - SPEED_MEMORY));
        Self { recent, room, receives: true, sends: true, until: u16::MAX, lag: 1.0, ..Self::default() }
    }

    fn seconds_per_byte(&self) -> f64 {
        self.recent.0 / self.recent.1
    }

    fn share_by(&self, now: f64) -> f64 {
        self.share + (now - self.share_at) / self.pulling.len().max(1) as f64
    }

    /// The share of a move that would be done by now at this receiver's usual speed; over one if it is late.
    pub fn due(&self, pull: &Pull, now: f64) -> f64 {
        (self.share_by(now) - pull.from_share) / (pull.size * self.seconds_per_byte())
    }

    /// Its seconds a byte, allowing for the moves under way if most of them are late.
    pub fn pace(&self, now: f64) -> f64 {
        let due = self.pulling.iter().map(|pull| self.due(pull, now)).sum::<f64>() / self.pulling.len().max(1) as f64;
        self.seconds_per_byte() * due.max(1.0)
    }

    /// How many moves it has lately ended in so many seconds.
    pub fn moves_in(&self, seconds: f64) -> f64 {
        seconds / (self.recent.0 * (1.0 - SPEED_MEMORY))
    }

    pub fn bytes_left(&self, now: f64) -> f64 {
        self.backlog as f64
            + self.pulling.iter().map(|pull| pull.size * (1.0 - self.due(pull, now)).max(0.05)).sum::<f64>()
    }

    pub fn start(&mut self, index: MoveIndex, size: u32, now: f64) {
        self.share = self.share_by(now);
        self.share_at = now;
        self.backlog -= u64::from(size);
        self.pulling.push(Pull { index, size: size.into(), from_share: self.share });
    }

    /// Returns the time that the move took over the usual time.
    pub fn end(&mut self, index: MoveIndex, is_whole: bool, now: f64) -> Option<f64> {
        self.share = self.share_by(now);
        self.share_at = now;
        let pull = self.pulling.extract_if(.., |pull| pull.index == index).next().filter(|_| is_whole)?;
        let lag = self.due(&pull, now);
        let took = (self.share - pull.from_share).max(1e-9);
        self.recent = (self.recent.0 * SPEED_MEMORY + took, self.recent.1 * SPEED_MEMORY + pull.size);
        Some(lag)
    }

    pub fn note_lag(&mut self, lag: f64) {
        self.lag = self.lag * LAG_MEMORY + lag * (1.0 - LAG_MEMORY);
    }

    /// One, or more for a source that is slower than it was probed to be.
    pub fn slowness(&self) -> f64 {
        self.lag.max(1.0 + self.overdue).powi(2)
    }
}

/// A position in the plan.
pub type MoveIndex = usize;
