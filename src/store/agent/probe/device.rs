//! How fast a volume's device writes and reads.

use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

use super::meter::{ENOUGH_BYTES, Meter};
use crate::store::fault::Fault;
use crate::store::rpc::DeviceRates;
use crate::store::volume::{Advice, Volume, advise, read_at};

const DEVICE_STEP: usize = 2 << 20;

pub fn device(volume: &Arc<Volume>) -> Result<DeviceRates, Fault> {
    let room =
        ENOUGH_BYTES.min(volume.capacity.saturating_sub(volume.used()) / 4) / DEVICE_STEP as u64 * DEVICE_STEP as u64;
    let _space = volume.reserve(room)?;
    let file = volume.partial()?;
    let file = file.as_file();
    // Random, in case the device compresses.
    let mut step = vec![0u8; DEVICE_STEP];
    rand::fill(&mut step[..64 << 10]);
    (1..DEVICE_STEP >> 16).for_each(|copy| step.copy_within(..64 << 10, copy << 16));

    let mut written = Meter::new(room, Duration::ZERO);
    while written.is_running() {
        file.write_all_at(&step, written.bytes())?;
        file.sync_data()?;
        written.count(DEVICE_STEP as u64);
    }
    advise(file, Advice::Forget);
    advise(file, Advice::NoReadAhead);
    let mut read = Meter::new(written.bytes(), Duration::ZERO);
    while read.is_running() {
        read_at(file, read.bytes(), DEVICE_STEP)?;
        read.count(DEVICE_STEP as u64);
    }
    Ok(DeviceRates { read: read.rate(), write: written.rate() })
}
