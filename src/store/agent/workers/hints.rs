//! Tells a volume that is back which of its blocks were deleted while it was parked or did not answer.

use crate::store::rpc::Peers;

pub async fn deliver(peers: &Peers) {
    let mut membership = peers.membership.clone();
    loop {
        membership.changed().await;
        let roster = membership.now();
        let mut due = Vec::new();
        peers.missed.0.lock().retain(|&volume, blocks| {
            if !roster.is_parked(volume) && roster.live.contains(&volume) {
                due.extend(blocks.drain(..).map(|block| (volume, block)));
            }
            !blocks.is_empty() && roster.volumes.contains_key(&volume)
        });
        peers.review(due).await;
    }
}
