//! Short measurements of a pod's link and device, for the estimate.

use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use futures::future::try_join_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::peers::Peers;
use super::transfer::Transfers;
use super::volume::{Advice, Volume, advise, read_at};
use super::wire::Fault;
use crate::model::Rate;
use crate::plan::VolumeId;

/// A probe ends after this time or these bytes. Its first fifth does not count, because shapers
/// and caches let a burst through.
const TIME: Duration = Duration::from_millis(500);
const BYTES: u64 = 48 << 20;
const THROTTLED_TRIES: usize = 6;
const STREAMS: usize = 6;
const DEVICE_STEP: usize = 2 << 20;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct DeviceRates {
    pub read: Option<Rate>,
    pub write: Option<Rate>,
}

struct Meter {
    start: Instant,
    budget: u64,
    /// When each step ended, and the bytes up to then.
    steps: Vec<(Duration, u64)>,
}

impl Meter {
    fn new(budget: u64) -> Self {
        Self { start: Instant::now(), budget, steps: Vec::new() }
    }

    fn bytes(&self) -> u64 {
        self.steps.last().map_or(0, |step| step.1)
    }

    fn is_running(&self) -> bool {
        self.bytes() < self.budget && (self.start.elapsed() < TIME || self.steps.len() < 3)
    }

    /// A small share of what has come, so that the end of the probe cuts off little.
    fn piece(&self) -> u32 {
        (self.bytes() / 48).max(64 << 10) as u32
    }

    fn count(&mut self, bytes: u64) {
        self.steps.push((self.start.elapsed(), self.bytes() + bytes));
    }

    fn rate(&self) -> Option<Rate> {
        let (first, last) = (self.steps.get(self.steps.len() / 5)?, self.steps.last()?);
        Rate::new((last.1 - first.1) as f64 / (last.0 - first.0).as_secs_f64())
    }
}

/// `None` if the link keeps up with the throttle.
pub async fn network(transfers: &Transfers, peers: &Peers, sources: &[VolumeId]) -> Result<Option<Rate>, Fault> {
    let Some(limit) = transfers.limit() else { return receive(transfers, peers, sources).await };
    // A throttled probe cannot make up for a stall, so one that falls short is not believed at once.
    let mut best = None;
    for _ in 0..THROTTLED_TRIES {
        match receive(transfers, peers, sources).await? {
            Some(rate) if rate < limit * 0.7 => best = best.filter(|best| *best > rate).or(Some(rate)),
            _ => return Ok(None),
        }
    }
    Ok(best)
}

async fn receive(transfers: &Transfers, peers: &Peers, sources: &[VolumeId]) -> Result<Option<Rate>, Fault> {
    let (meter, for_clients) = (&Mutex::new(Meter::new(BYTES)), &AtomicU64::new(peers.traffic.total()));
    let stream = |&source| async move {
        while meter.lock().is_running() {
            let most = meter.lock().piece();
            let (len, ()) = transfers.fetch(most, |len| peers.filler(source, len)).await?;
            // Pieces that end later had less company on the link.
            let mut meter = meter.lock();
            if meter.is_running() {
                // What clients take of the link meanwhile is part of its rate.
                let total = peers.traffic.total();
                meter.count(u64::from(len) + total - for_clients.swap(total, Ordering::Relaxed));
            }
        }
        Ok::<_, Fault>(())
    };
    try_join_all(sources.iter().cycle().take(STREAMS).map(stream)).await?;
    Ok(meter.lock().rate())
}

pub fn device(volume: &Arc<Volume>) -> Result<DeviceRates, Fault> {
    let room = BYTES.min(volume.capacity.saturating_sub(volume.used()) / 4) / DEVICE_STEP as u64 * DEVICE_STEP as u64;
    let (_space, file) = (volume.reserve(room)?, volume.partial()?);
    let file = file.as_file();
    // Random, in case the device compresses.
    let mut step = vec![0u8; DEVICE_STEP];
    rand::fill(&mut step[..64 << 10]);
    (1..DEVICE_STEP >> 16).for_each(|copy| step.copy_within(..64 << 10, copy << 16));

    let mut written = Meter::new(room);
    while written.is_running() {
        file.write_all_at(&step, written.bytes())?;
        file.sync_data()?;
        written.count(DEVICE_STEP as u64);
    }
    advise(file, Advice::Forget);
    advise(file, Advice::NoReadAhead);
    let mut read = Meter::new(written.bytes());
    while read.is_running() {
        read_at(file, read.bytes(), DEVICE_STEP)?;
        read.count(DEVICE_STEP as u64);
    }
    Ok(DeviceRates { read: read.rate(), write: written.rate() })
}
