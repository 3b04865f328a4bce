//! How a call reaches an agent: over TCP, or directly if it is the caller's own. Simulations bring their own way.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::requests::{Answer, Call};
use crate::store::fault::Fault;
use crate::store::net::{Pool, Tls, framing};

/// Carries calls to the agents of other processes.
#[async_trait]
pub trait Transport: Send + Sync {
    async fn call(&self, address: SocketAddr, call: Call, payload: Bytes) -> Result<Reply, Fault>;
}

/// The agent in this process.
#[async_trait]
pub trait Handler: Send + Sync {
    async fn answer(&self, call: Call, payload: Bytes) -> Answer;
}

/// What came back from an agent.
pub struct Reply {
    pub header: Value,
    pub payload: Bytes,
    /// From the request to the first of it.
    pub first_byte: Duration,
}

impl From<(Value, Bytes)> for Reply {
    fn from((header, payload): (Value, Bytes)) -> Self {
        Self { header, payload, first_byte: Duration::ZERO }
    }
}

impl Reply {
    pub(super) fn parsed<T: DeserializeOwned>(self) -> Result<(T, Bytes), Fault> {
        Ok((serde_json::from_value(self.header).map_err(|error| Fault::Failed(error.to_string()))?, self.payload))
    }
}

/// Mutual TLS, over connections that are kept between calls.
pub struct Tcp {
    tls: Tls,
    idle: Pool,
}

impl Tcp {
    pub fn start(tls: Tls) -> Arc<Self> {
        Arc::new(Self { tls, idle: Pool::start() })
    }
}

#[async_trait]
impl Transport for Tcp {
    async fn call(&self, address: SocketAddr, call: Call, payload: Bytes) -> Result<Reply, Fault> {
        let unreachable = |error: std::io::Error| Fault::Unreachable(format!("{address}: {error}"));
        let mut kept = self.idle.take(address);
        loop {
            let was_kept = kept.is_some();
            let mut stream = match kept.take() {
                Some(stream) => stream,
                None => self.tls.connect(address).await.map_err(unreachable)?,
            };
            match framing::timed_exchange::<Result<Value, Fault>>(&mut stream, &call, &payload).await {
                Ok((header, payload, first_byte)) => {
                    self.idle.keep(address, stream);
                    return Ok(Reply { header: header?, payload, first_byte });
                }
                // The agent may have restarted since these connections were made.
                Err(_) if was_kept => self.idle.close_all(address),
                Err(error) => return Err(unreachable(error)),
            }
        }
    }
}
