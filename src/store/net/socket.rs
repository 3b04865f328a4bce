//! How the TCP connections between agents are set up.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

pub async fn connect(address: SocketAddr) -> io::Result<TcpStream> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    prefer_reno(&SockRef::from(&socket));
    tuned(tokio::time::timeout(CONNECT_TIMEOUT, socket.connect(address)).await??)
}

/// The connections that it accepts from now on inherit the settings.
pub fn tune_listener(listener: &TcpListener) {
    prefer_reno(&SockRef::from(listener));
}

pub fn tuned(stream: TcpStream) -> io::Result<TcpStream> {
    stream.set_nodelay(true)?;
    // Ends calls without a deadline, such as pulls, within half a minute of a node's death.
    let probe = Duration::from_secs(5);
    SockRef::from(&stream)
        .set_tcp_keepalive(&TcpKeepalive::new().with_time(probe * 2).with_interval(probe).with_retries(3))?;
    Ok(stream)
}

/// Agents use many connections for a moment each, and the receiver's window already keeps the queues short. BBR paces
/// such a connection at the low rate that it last saw there. CUBIC ends its slow start at the first delay. Either way a
/// piece trickles out in small packets, and each of them wakes the receiver. Reno sends it whole, and Linux lets any
/// process choose Reno. A node that was set up for something else, such as DCTCP, is left alone.
#[cfg(target_os = "linux")]
fn prefer_reno(socket: &SockRef) {
    if socket.tcp_congestion().is_ok_and(|name| name.starts_with(b"bbr") || name.starts_with(b"cubic"))
        && let Err(error) = socket.set_tcp_congestion(b"reno")
    {
        tracing::debug!(%error, "could not change a connection's congestion control");
    }
}

#[cfg(not(target_os = "linux"))]
fn prefer_reno(_: &SockRef) {}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    fn congestion_control(stream: &TcpStream) -> String {
        String::from_utf8(SockRef::from(stream).tcp_congestion().unwrap()).unwrap()
    }

    #[tokio::test]
    async fn neither_end_of_a_connection_uses_bbr_or_cubic() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        tune_listener(&listener);
        let calling = connect(listener.local_addr().unwrap()).await.unwrap();
        let (accepted, _) = listener.accept().await.unwrap();
        for name in [&calling, &accepted].map(congestion_control) {
            assert!(!name.starts_with("bbr") && !name.starts_with("cubic"), "{name}");
        }
    }
}
