//! How many bytes of moving blocks may be on their way to one receiver. Pure: it is told what has arrived.
//!
//! Too few leave the link idle, and any more than the link holds wait in its queue, in front of clients' requests.
//! The right number differs ten thousandfold between links, so it is found by measuring that queue: the round trip
//! of a piece's first byte, less the shortest round trip seen. The window grows while this delay is under a target,
//! and shrinks while it is over. Clients' bytes lengthen the same queue, so moves take what clients leave.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use crate::model::Rate;

/// One TLS record. In smaller pieces, requests and headers would take a noticeable share of any link.
pub const MIN_PIECE: u32 = 16 << 10;
/// A larger piece saves no processor time, and no longer fits the processor's cache.
pub const MAX_PIECE: u32 = 1 << 20;
/// Each end holds a piece in memory, so this is a limit on memory. It fills 100 Gbit/s across 5 ms.
pub const MAX_BYTES: u32 = 64 << 20;
/// The window is cut into so many pieces, since with fewer a receiver idles whenever its senders are shared.
const PIECES: u32 = 16;
/// Pieces under this size cost noticeably more processor time, so a small window is cut into half as many.
const CHEAP_PIECE: u32 = 128 << 10;
/// One piece arrives while the next is asked for.
const MIN_BYTES: u32 = 2 * MIN_PIECE;

/// The delay that moves may add to a round trip. On a wide link it is the least. On a narrow one that would leave
/// room for only a piece or two, so it is the time for some bytes, within a limit.
struct Target {
    least: Duration,
    bytes: u32,
    most: Duration,
}

const BESIDE_CLIENTS: Target =
    Target { least: Duration::from_millis(1), bytes: 256 << 10, most: Duration::from_millis(15) };
/// With no clients, only the catalog and the leader wait, and a longer queue allows larger pieces.
const ALONE: Target = Target { least: Duration::from_millis(10), bytes: 512 << 10, most: Duration::from_millis(25) };
/// A round shows the effect of the change before last, so each corrects only this share of the error.
const GAIN: f64 = 0.5;
/// If the delay stays over its target for so long, the path itself may have become longer.
const DOUBT_AFTER: Duration = Duration::from_secs(30);

/// One piece that has arrived.
pub struct Arrival<'a> {
    pub bytes: u32,
    /// The source's. Pods of one zone are about equally far away.
    pub zone: &'a str,
    /// From the request to the first byte of the reply, less the time that the source worked on it.
    pub round_trip: Duration,
    /// From the request to the last byte.
    pub took: Duration,
    /// Whether either end serves clients.
    pub beside_clients: bool,
}

/// The arrivals of about one window.
struct Round {
    start: Instant,
    pieces: u32,
    bytes: f64,
    took: Duration,
    /// The least, since a single piece may be late for many reasons, but all of them only behind a queue.
    delay: Duration,
    beside_clients: bool,
    most_in_flight: u32,
}

impl Round {
    fn new(start: Instant) -> Self {
        Self {
            start,
            pieces: 0,
            bytes: 0.0,
            took: Duration::ZERO,
            delay: Duration::MAX,
            beside_clients: false,
            most_in_flight: 0,
        }
    }
}

pub struct Window {
    bytes: f64,
    round: Round,
    /// The shortest round trip to each zone.
    shortest: BTreeMap<String, Duration>,
    last_under_target: Instant,
    piece_time: Duration,
    /// Below this rate, moves no longer give way.
    pub least_rate: Option<Rate>,
}

impl Window {
    pub fn new(now: Instant) -> Self {
        Self {
            bytes: f64::from(CHEAP_PIECE),
            round: Round::new(now),
            shortest: BTreeMap::new(),
            last_under_target: now,
            piece_time: Duration::ZERO,
            least_rate: None,
        }
    }

    pub fn bytes(&self) -> u32 {
        self.bytes as u32
    }

    /// The size of a piece while so many blocks are being fetched.
    pub fn piece(&self, blocks: u32) -> u32 {
        let cut_into = |pieces: u32| self.bytes() / blocks.clamp(1, pieces);
        let piece = cut_into(PIECES).max(cut_into(PIECES / 2).min(CHEAP_PIECE));
        (piece / MIN_PIECE * MIN_PIECE).clamp(MIN_PIECE, MAX_PIECE)
    }

    /// How long a piece has lately taken.
    pub fn piece_time(&self) -> Duration {
        self.piece_time
    }

    /// `in_flight` is the bytes that were on their way, this piece included.
    pub fn arrived(&mut self, arrival: &Arrival, in_flight: u32, now: Instant) {
        let delay = arrival.round_trip - self.note_round_trip(arrival);
        let round = &mut self.round;
        round.pieces += 1;
        round.bytes += f64::from(arrival.bytes);
        round.took += arrival.took;
        round.delay = round.delay.min(delay);
        round.beside_clients |= arrival.beside_clients;
        round.most_in_flight = round.most_in_flight.max(in_flight);
        if round.pieces >= 2 && round.bytes >= f64::from(round.most_in_flight) {
            let round = std::mem::replace(&mut self.round, Round::new(now));
            self.adjust(&round, now);
        }
    }

    /// Returns the shortest round trip to the source's zone.
    fn note_round_trip(&mut self, arrival: &Arrival) -> Duration {
        match self.shortest.get(arrival.zone) {
            Some(&shortest) if shortest <= arrival.round_trip => shortest,
            _ => {
                self.shortest.insert(arrival.zone.into(), arrival.round_trip);
                arrival.round_trip
            }
        }
    }

    fn adjust(&mut self, round: &Round, now: Instant) {
        self.piece_time = round.took / round.pieces;
        let Target { least, bytes, most } = if round.beside_clients { BESIDE_CLIENTS } else { ALONE };
        let target = self.piece_time.mul_f64(f64::from(bytes) / self.bytes).clamp(least, most);
        // The window arrives once in a piece's time, so this share of it is the bytes that the queue lacks or has over.
        let error = (target.as_secs_f64() - round.delay.as_secs_f64()) / self.piece_time.as_secs_f64().max(1e-6);
        let is_starved = self.least_rate.is_some_and(|least| round.bytes < least.bytes_in(now - round.start));
        let factor = (1.0 + GAIN * error).clamp(if is_starved { 1.125 } else { 0.5 }, 2.0);
        // A window that was not used has not been tried, and would let a burst through later.
        let tried = 2.0 * f64::from(round.most_in_flight);
        self.bytes = (self.bytes * factor).min(tried).clamp(MIN_BYTES.into(), MAX_BYTES.into());

        if round.delay <= target {
            self.last_under_target = now;
        } else if now - self.last_under_target > DOUBT_AFTER {
            self.shortest.clear();
            self.last_under_target = now;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A link with one queue, in which clients keep a fixed number of bytes.
    struct Link {
        rate: f64,
        round_trip: f64,
        client_bytes: f64,
        window: Window,
        now: Instant,
    }

    impl Link {
        fn new(gbit: f64, round_trip: f64) -> Self {
            let now = Instant::now();
            let mut window = Window::new(now);
            // The first piece finds the queue empty.
            let took = Duration::from_secs_f64(round_trip);
            let first = Arrival { bytes: MIN_PIECE, zone: "", round_trip: took, took, beside_clients: true };
            window.arrived(&first, MIN_PIECE, now);
            Self { rate: gbit * 1e9 / 8.0, round_trip, client_bytes: 0.0, window, now }
        }

        /// Runs for so many seconds, and returns the moves' share of the link and the queue's seconds at the end.
        fn run(&mut self, seconds: f64) -> (f64, f64) {
            let end = self.now + Duration::from_secs_f64(seconds);
            loop {
                let in_flight = self.window.bytes();
                let took = ((f64::from(in_flight) + self.client_bytes) / self.rate).max(self.round_trip);
                let rate = f64::from(in_flight) / took;
                if self.now >= end {
                    return (rate / self.rate, took - self.round_trip);
                }
                let bytes = self.window.piece(PIECES);
                self.now += Duration::from_secs_f64(f64::from(bytes) / rate);
                let took = Duration::from_secs_f64(took);
                let arrival = Arrival { bytes, zone: "", round_trip: took, took, beside_clients: true };
                self.window.arrived(&arrival, in_flight, self.now);
            }
        }
    }

    #[test]
    fn it_fills_any_link_within_a_tenth_of_a_second_and_keeps_its_queue_short() {
        for gbit in [1.0, 10.0, 100.0] {
            for round_trip in [0.0002, 0.002] {
                let (share, queue) = Link::new(gbit, round_trip).run(0.1);
                assert!(share > 0.99 && queue < 0.003, "{share} and {queue} at {gbit} Gbit/s across {round_trip} s");
            }
        }
    }

    #[test]
    fn on_a_narrow_link_it_keeps_several_pieces_under_way_and_the_queue_within_its_limit() {
        for gbit in [0.1, 0.2] {
            let mut link = Link::new(gbit, 0.0002);
            let (share, queue) = link.run(2.0);
            assert!(share > 0.99 && queue <= 1.05 * BESIDE_CLIENTS.most.as_secs_f64(), "{share} and {queue}");
            assert!(link.window.bytes() >= 8 * MIN_PIECE);
        }
    }

    #[test]
    fn it_gives_way_to_clients_down_to_its_least_rate_and_takes_the_link_back() {
        let mut link = Link::new(25.0, 0.0002);
        link.run(0.1);
        link.client_bytes = 20e6;
        assert!(link.run(1.0).0 < 0.02);
        link.window.least_rate = Rate::new(link.rate / 2.0);
        assert!((0.35..0.6).contains(&link.run(2.0).0));
        link.client_bytes = 0.0;
        assert!(link.run(0.1).0 > 0.99);
    }

    #[test]
    fn a_path_that_has_become_longer_is_not_taken_for_a_queue_for_ever() {
        let mut link = Link::new(1.0, 0.0002);
        link.run(0.1);
        link.round_trip = 0.02;
        assert!(link.run(1.0).0 < 0.1);
        assert!(link.run(DOUBT_AFTER.as_secs_f64() + 2.0).0 > 0.99);
    }
}
