//! What an agent is busy with. The leader asks while a rescale runs behind its estimate.

use std::time::Duration;

use crate::host::ProcessorUsage;
use crate::store::rpc::{Peers, Strain, Waits};
use crate::store::transfer::Transfers;

/// Ten periods of a processor limit.
const WATCH: Duration = Duration::from_secs(1);

pub async fn strain(transfers: &Transfers, peers: &Peers) -> Strain {
    let receiver = &transfers.receiver;
    let waits_before = receiver.waits();
    let moved_before = receiver.received();
    let clients_before = peers.traffic.total();
    let usage = ProcessorUsage::start();
    tokio::time::sleep(WATCH).await;
    let waits = receiver.waits();
    Strain {
        waits: Waits {
            source: waits.source - waits_before.source,
            link: waits.link - waits_before.link,
            device: waits.device - waits_before.device,
        },
        processor: usage.share(),
        for_moves: receiver.received() - moved_before,
        for_clients: peers.traffic.total() - clients_before,
    }
}
