//! For tests: a transport that is a function.

use std::net::SocketAddr;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;

use super::requests::Call;
use super::transport::{Reply, Transport};
use crate::store::fault::Fault;

struct FromFunction<F>(F);

pub fn transport_from<F, R>(function: F) -> Arc<dyn Transport>
where
    F: Fn(SocketAddr, Call, Bytes) -> R + Send + Sync + 'static,
    R: Future<Output = Result<Reply, Fault>> + Send,
{
    Arc::new(FromFunction(function))
}

#[async_trait]
impl<F, R> Transport for FromFunction<F>
where
    F: Fn(SocketAddr, Call, Bytes) -> R + Send + Sync,
    R: Future<Output = Result<Reply, Fault>> + Send,
{
    async fn call(&self, address: SocketAddr, call: Call, payload: Bytes) -> Result<Reply, Fault> {
        (self.0)(address, call, payload).await
    }
}
