//! How fast a pod receives. The bytes are zeros, but they take the path of a block's, pacing included.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;

use super::meter::{ENOUGH_BYTES, Meter};
use crate::host::VolumeId;
use crate::model::Rate;
use crate::store::fault::Fault;
use crate::store::rpc::Peers;
use crate::store::transfer::{MAX_BYTES, MAX_PIECE, MIN_PIECE, Transfers};

/// Time for the window to open across zones, several times over.
const SHORTEST: Duration = Duration::from_millis(150);
const THROTTLED_TRIES: usize = 6;
/// Enough for the largest window. The pacer lets only as many run as the link needs.
const STREAMS: usize = (MAX_BYTES / MAX_PIECE) as usize;
/// Streams that are cut off have booked time with the throttle, and the moves that follow wait for that.
const MOST_BOOKED: Duration = Duration::from_millis(100);

/// `None` if the link keeps up with the throttle.
pub async fn network(transfers: &Transfers, peers: &Peers, sources: &[VolumeId]) -> Result<Option<Rate>, Fault> {
    let Some(limit) = peers.bandwidth_limit() else { return receive(transfers, peers, sources).await };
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
    let meter = &Mutex::new(Meter::new(ENOUGH_BYTES, SHORTEST));
    let for_clients = &AtomicU64::new(peers.traffic.total());
    let is_running = |meter: &Meter| meter.is_running() || meter.is_settling();
    let stream = |&source| async move {
        let mut stream = transfers.receiver.pacer.stream(source);
        while is_running(&meter.lock()) {
            // A small share of what has come, so that the end of the probe cuts off little.
            let most = (meter.lock().bytes() / 48).clamp(MIN_PIECE.into(), MAX_PIECE.into()) as u32;
            let piece = stream.next_piece(most, |len| peers.filler(source, len)).await?;
            // What clients take of the link meanwhile is part of its rate.
            let mut meter = meter.lock();
            let total = peers.traffic.total();
            meter.count(piece.bytes.len() as u64 + total - for_clients.swap(total, Ordering::Relaxed));
        }
        Ok::<_, Fault>(())
    };
    let count = peers.bandwidth_limit().map_or(STREAMS, |limit| {
        ((limit.bytes_in(MOST_BOOKED) / f64::from(MAX_PIECE)) as usize).max(sources.len()).min(STREAMS)
    });
    // The first stream to end ends them all, since later pieces would have less company on the link.
    let mut streams: FuturesUnordered<_> = sources.iter().cycle().take(count).map(stream).collect();
    streams.next().await.transpose()?;
    Ok(meter.lock().rate())
}
