//! Listens on the ports of a pod.

use std::net::{Ipv4Addr, Ipv6Addr};

use anyhow::Context;
use tokio::net::TcpListener;

/// Listens on all addresses, of IPv6 too where there is any.
pub async fn listen(port: u16) -> anyhow::Result<TcpListener> {
    let anywhere = [(Ipv6Addr::UNSPECIFIED, port).into(), std::net::SocketAddr::from((Ipv4Addr::UNSPECIFIED, port))];
    TcpListener::bind(&anywhere[..]).await.with_context(|| format!("cannot listen on port {port}"))
}
