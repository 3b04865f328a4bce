//! Small GETs at every pod, each for an object that another pod holds.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::network::Network;
use crate::host;
use crate::store::rpc::Peers;

pub const OBJECT: usize = 4096;

pub struct Clients {
    network: Arc<Network>,
    pods: Vec<Peers>,
    latencies: Mutex<Vec<Duration>>,
}

impl Clients {
    /// Requests arrive at random times, however long earlier ones take.
    pub fn start(network: Arc<Network>, pods: Vec<Peers>, per_second: u32) -> Arc<Self> {
        let clients = Arc::new(Self { network, pods, latencies: Mutex::default() });
        for pod in (0..clients.pods.len()).filter(|_| per_second > 0) {
            let clients = clients.clone();
            tokio::spawn(async move {
                let mut next = Instant::now();
                loop {
                    tokio::spawn(clients.clone().get(pod));
                    let uniform = (host::random().max(1) as f64) / u64::MAX as f64;
                    next += Duration::from_secs_f64(-uniform.ln() / f64::from(per_second));
                    clients.network.clock.sleep_until(next).await;
                }
            });
        }
        clients
    }

    async fn get(self: Arc<Self>, pod: usize) {
        let start = Instant::now();
        let holder = host::random() as usize % self.pods.len();
        self.network.carry(pod, holder, 0).await;
        self.pods[holder].note_client(0);
        self.network.carry(holder, pod, OBJECT).await;
        self.pods[pod].note_client(OBJECT);
        self.network.leave(pod, OBJECT).await;
        self.latencies.lock().push(start.elapsed());
    }

    /// Zero if there were no requests.
    pub fn p99(&self) -> Duration {
        let mut latencies = self.latencies.lock();
        latencies.sort_unstable();
        latencies.get(latencies.len() * 99 / 100).copied().unwrap_or_default()
    }
}
