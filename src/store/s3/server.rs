//! Accepts HTTP connections, and ends them without a client noticing.

use std::sync::Arc;
use std::time::Duration;

use rustix::process::{Resource, getrlimit};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::connection::Connections;
use super::endpoint::Endpoint;
use super::metrics;
use super::tls::Certificate;
use crate::store::net::{Budget, accept_each};

/// A pod has one connection for so many bytes of its budget, which makes 5,120 by default.
const BUDGET_PER_CONNECTION: usize = 32 << 10;
/// So many more take the place of an idle one, or are told to slow down. The rest wait in the kernel's queue.
const MAX_REFUSED: usize = 256;
const KERNEL_QUEUE: i32 = 4096;
/// Open files that are left for blocks and for connections between pods, unless that is over half of all.
const OTHER_FILES: usize = 8192;
/// A connection that was opened or used more recently probably has a request on the way.
const LEAST_IDLE: Duration = Duration::from_secs(1);

pub struct Stopping {
    /// For so long it still serves, and tells every client to reconnect, so that none has a request
    /// on the way when its connection closes.
    pub linger: Duration,
    /// Then the requests under way have so long to finish.
    pub finish: Duration,
}

pub async fn serve(
    listener: TcpListener,
    certificate: Option<Certificate>,
    budget: Budget,
    route: impl Fn() -> Option<Endpoint> + Send + Sync + 'static,
    stop: CancellationToken,
    Stopping { linger, finish }: Stopping,
) {
    metrics::register();
    let most = most_connections(&budget, getrlimit(Resource::Nofile).current);
    if let Err(error) = socket2::SockRef::from(&listener).listen(KERNEL_QUEUE) {
        tracing::debug!(%error, "could not lengthen the queue of new connections");
    }
    let shared = Arc::new(Connections { route, certificate, budget, idle: Arc::default(), stop: stop.clone() });
    let closing = CancellationToken::new();
    let connections = TaskTracker::new();
    let accept = accept_each(listener, most + MAX_REFUSED, |stream| {
        let shared = shared.clone();
        // In a task of its own, since it must outlive the listener.
        let connection = if connections.len() < most || shared.idle.close_oldest(LEAST_IDLE) {
            let closing = closing.child_token();
            connections.spawn(async move { shared.serve(stream, closing).await })
        } else {
            tokio::spawn(async move { shared.turn_away(stream).await })
        };
        async { connection.await? }
    });
    let lingered = async {
        stop.cancelled().await;
        tokio::time::sleep(linger).await;
    };
    tokio::select! {
        () = accept => {}
        () = lingered => {}
    }
    closing.cancel();
    connections.close();
    if tokio::time::timeout(finish, connections.wait()).await.is_err() {
        tracing::warn!(requests = connections.len(), "cutting off requests that have not finished");
    }
}

fn most_connections(budget: &Budget, open_files: Option<u64>) -> usize {
    let files = open_files.and_then(|files| usize::try_from(files).ok()).unwrap_or(usize::MAX);
    (budget.size() / BUDGET_PER_CONNECTION).min(files - OTHER_FILES.min(files / 2))
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpStream;

    use super::*;
    use crate::store::net::Use;
    use crate::store::s3::connection::IDLE;

    const REQUEST: &[u8] = b"HEAD /bucket HTTP/1.1\r\nhost: test\r\n\r\n";

    async fn ask(stream: &mut TcpStream) -> String {
        stream.write_all(REQUEST).await.unwrap();
        reply(stream).await
    }

    async fn reply(stream: &mut TcpStream) -> String {
        let mut reply = String::new();
        while !reply.ends_with("\r\n\r\n") {
            reply.push(stream.read_u8().await.unwrap().into());
        }
        reply
    }

    /// A server with no pods, and a connection to it that has been used and kept.
    async fn start(linger: Duration) -> (tokio::task::JoinHandle<()>, CancellationToken, TcpStream) {
        start_within(Budget::default(), linger).await
    }

    async fn start_within(
        budget: Budget,
        linger: Duration,
    ) -> (tokio::task::JoinHandle<()>, CancellationToken, TcpStream) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let stop = CancellationToken::new();
        let mut kept = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let server =
            tokio::spawn(serve(listener, None, budget, || None, stop.clone(), Stopping { linger, finish: IDLE }));
        let reply = ask(&mut kept).await;
        assert!(reply.starts_with("HTTP/1.1 503") && !reply.contains("connection: close"), "{reply}");
        (server, stop, kept)
    }

    #[tokio::test]
    async fn a_lingering_server_answers_old_and_new_clients_and_sends_them_away() {
        let (_server, stop, kept) = start(Duration::from_secs(3600)).await;
        stop.cancel();
        for mut stream in [TcpStream::connect(kept.peer_addr().unwrap()).await.unwrap(), kept] {
            assert!(ask(&mut stream).await.contains("connection: close"));
            assert_eq!(stream.read(&mut [0]).await.unwrap(), 0);
        }
    }

    #[tokio::test]
    async fn a_client_that_falls_silent_is_cut_off() {
        let (_server, _stop, mut kept) = start(Duration::ZERO).await;
        kept.write_all(b"GET /bucket HTTP/1.1\r\n").await.unwrap();
        tokio::time::pause();
        let start = tokio::time::Instant::now();
        let _ = kept.read_to_end(&mut Vec::new()).await;
        assert!(start.elapsed() > IDLE / 2);
    }

    #[tokio::test]
    async fn requests_are_answered_however_they_are_cut_up_and_leave_no_memory_held() {
        let budget = Budget::default();
        let (_server, _stop, mut kept) = start_within(budget.clone(), Duration::ZERO).await;
        let long = format!("HEAD /bucket HTTP/1.1\r\nx-long: {}\r\n\r\n", "x".repeat(50_000));
        let (start, end) = REQUEST.split_at(9);
        kept.write_all(&[REQUEST, b"\r\n", REQUEST, long.as_bytes(), start].concat()).await.unwrap();
        for _ in 0..3 {
            assert!(reply(&mut kept).await.starts_with("HTTP/1.1 503 Service"));
        }
        kept.write_all(end).await.unwrap();
        assert!(reply(&mut kept).await.starts_with("HTTP/1.1 503 Service"));
        assert_eq!([Use::Requests, Use::Headers, Use::Speed].map(|usage| budget.held(usage)), [0; 3]);
    }

    #[tokio::test]
    async fn long_headers_that_never_end_soon_give_their_memory_back() {
        let budget = Budget::default();
        let (_server, _stop, mut kept) = start_within(budget.clone(), Duration::ZERO).await;
        kept.write_all(format!("GET /bucket HTTP/1.1\r\nx-long: {}", "x".repeat(20_000)).as_bytes()).await.unwrap();
        while budget.held(Use::Headers) == 0 {
            tokio::task::yield_now().await;
        }
        tokio::time::pause();
        tokio::time::sleep(IDLE / 4).await;
        assert_eq!([Use::Requests, Use::Headers].map(|usage| budget.held(usage)), [0; 2]);
    }

    #[tokio::test]
    async fn a_request_past_the_budget_waits_and_is_then_told_to_slow_down() {
        let budget = Budget::default();
        let (_server, _stop, mut kept) = start_within(budget.clone(), Duration::ZERO).await;
        let _others = budget.charge(Use::Requests, budget.size());
        kept.write_all(REQUEST).await.unwrap();
        while budget.waiting(Use::Requests) == 0 {
            tokio::task::yield_now().await;
        }
        tokio::time::pause();
        assert!(reply(&mut kept).await.starts_with("HTTP/1.1 503 Slow Down"));
    }

    #[tokio::test]
    async fn a_connection_past_the_limit_is_refused_and_the_busy_ones_are_served() {
        let budget = Budget::of_size(3 * BUDGET_PER_CONNECTION);
        let (_server, _stop, first) = start_within(budget.clone(), Duration::ZERO).await;
        let address = first.peer_addr().unwrap();
        let others = budget.charge(Use::Requests, budget.size());
        let mut busy = [first, TcpStream::connect(address).await.unwrap(), TcpStream::connect(address).await.unwrap()];
        for stream in &mut busy {
            stream.write_all(REQUEST).await.unwrap();
        }
        while budget.waiting(Use::Requests) < busy.len() {
            tokio::task::yield_now().await;
        }
        assert!(ask(&mut TcpStream::connect(address).await.unwrap()).await.starts_with("HTTP/1.1 503 Slow Down"));
        drop(others);
        for stream in &mut busy {
            assert!(reply(stream).await.starts_with("HTTP/1.1 503 Service"));
        }
    }

    #[test]
    fn connections_leave_open_files_for_the_rest_of_the_agent() {
        let most = |files| most_connections(&Budget::default(), files);
        assert_eq!([None, Some(1 << 20), Some(4096)].map(most), [5120, 5120, 2048]);
    }

    #[tokio::test]
    async fn a_stopped_server_closes_idle_connections() {
        let (server, stop, mut kept) = start(Duration::ZERO).await;
        stop.cancel();
        server.await.unwrap();
        assert_eq!(kept.read(&mut [0]).await.unwrap(), 0);
    }
}
