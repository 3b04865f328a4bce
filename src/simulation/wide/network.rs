//! Pods on a switch. Each has a link with one queue in each direction, which serves whole messages in order.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use serde_json::Value;
use tokio::time::Instant;

use super::clock::Clock;
use crate::model::Rate;
use crate::store::fault::Fault;
use crate::store::rpc::fake_transport::transport_from;
use crate::store::rpc::{Call, Reply, Request, Transport};
use crate::store::transfer::Transfers;
use crate::store::transfer::empty::zeros;

/// What a request or a reply takes beside its payload.
const HEADER: usize = 200;

pub struct Network {
    pub clock: Arc<Clock>,
    /// By ordinal, which is also the port in a pod's address.
    pub pods: OnceLock<Vec<Transfers>>,
    rate: Rate,
    one_way: Duration,
    links: Vec<Mutex<Link>>,
}

/// Until when each direction is busy.
struct Link {
    sending: Instant,
    receiving: Instant,
}

impl Network {
    pub fn new(clock: Arc<Clock>, hosts: usize, rate: Rate, round_trip: Duration) -> Arc<Self> {
        let now = Instant::now();
        let links = (0..hosts).map(|_| Mutex::new(Link { sending: now, receiving: now })).collect();
        Arc::new(Self { clock, pods: OnceLock::new(), rate, one_way: round_trip / 2, links })
    }

    /// Has calls that use the returned value leave from this host.
    pub fn attach(self: &Arc<Self>, host: usize) -> Arc<dyn Transport> {
        let network = self.clone();
        transport_from(move |address, call, _| network.clone().call(host, address.port().into(), call))
    }

    async fn call(self: Arc<Self>, caller: usize, pod: usize, call: Call) -> Result<Reply, Fault> {
        let start = Instant::now();
        self.carry(caller, pod, 0).await;
        let (header, payload) = match call.request {
            Request::Review(_) => (Value::Null, Bytes::new()),
            request => self.pods.get().unwrap()[pod].answer(request).await?,
        };
        let len = payload.len();
        self.leave(pod, len).await;
        // The source's memory is free once the bytes have left.
        drop(payload);
        let first_byte = self.arrive(caller, len).await - start;
        Ok(Reply { header, payload: zeros(len), first_byte })
    }

    pub async fn carry(&self, from: usize, to: usize, payload: usize) {
        self.leave(from, payload).await;
        self.arrive(to, payload).await;
    }

    /// Returns when the first byte has reached the queue of its receiver's link.
    pub async fn leave(&self, host: usize, payload: usize) {
        let (first_byte, _) = self.book(&mut self.links[host].lock().sending, payload);
        self.clock.sleep_until(first_byte + self.one_way).await;
    }

    /// Returns after the last byte, with the time of the first.
    async fn arrive(&self, host: usize, payload: usize) -> Instant {
        let (first_byte, last_byte) = self.book(&mut self.links[host].lock().receiving, payload);
        self.clock.sleep_until(last_byte).await;
        first_byte
    }

    fn book(&self, busy_until: &mut Instant, payload: usize) -> (Instant, Instant) {
        let start = Instant::now().max(*busy_until);
        *busy_until = start + self.rate.time_for((HEADER + payload) as u64);
        (start, *busy_until)
    }
}
