//! HTTP connections, and how they end without a client noticing.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderValue, Request, Response, StatusCode, header};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use s3s::{Body, S3Error, s3_error};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::endpoint::Endpoint;
use super::idle::{Connection, IdleConnections};
use super::intake::Intake;
use super::tls::Certificate;
use super::{guard, headers, metrics};
use crate::store::net::accept_each;

const MAX_CONNECTIONS: usize = 1024;
/// So many more take the place of an idle one, or are told to slow down. The rest wait in the kernel's queue.
const MAX_REFUSED: usize = 256;
const REFUSAL: &[u8] = b"HTTP/1.1 503 Slow Down\r\nconnection: close\r\ncontent-length: 90\r\n\r\n\
    <Error><Code>SlowDown</Code><Message>this pod has too many connections</Message></Error>\r\n";
/// For a request's headers, between requests, and for a client that takes none of its reply.
const IDLE: Duration = Duration::from_secs(120);
const HANDSHAKE: Duration = Duration::from_secs(10);
/// Also the most that a request's headers may take.
const BUFFER: usize = 128 << 10;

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
    route: impl Fn() -> Option<Endpoint> + Send + Sync + 'static,
    stop: CancellationToken,
    Stopping { linger, finish }: Stopping,
) {
    metrics::register();
    let route = Arc::new(route);
    let closing = CancellationToken::new();
    let connections = TaskTracker::new();
    let idle = Arc::new(IdleConnections::default());
    let accept = accept_each(listener, MAX_CONNECTIONS + MAX_REFUSED, |stream| {
        let route = route.clone();
        let stop = stop.clone();
        let stream = open(stream, certificate.clone());
        // In a task of its own, since it must outlive the listener.
        let connection = if connections.len() < MAX_CONNECTIONS || idle.close_oldest() {
            let closing = closing.child_token();
            let idle = idle.clone();
            connections.spawn(async move {
                let stream = stream.await?;
                serve_connection(stream, move || route(), idle.add(closing.clone()), stop, closing).await
            })
        } else {
            tokio::spawn(async { turn_away(stream.await?).await })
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

trait Stream: AsyncRead + AsyncWrite + Unpin {}

impl<S: AsyncRead + AsyncWrite + Unpin> Stream for S {}

async fn open(stream: TcpStream, certificate: Option<Certificate>) -> std::io::Result<impl Stream> {
    stream.set_nodelay(true)?;
    #[cfg(target_os = "linux")]
    socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(IDLE))?;
    let Some(certificate) = certificate else { return Ok(Either::Left(stream)) };
    Ok(Either::Right(Box::new(tokio::time::timeout(HANDSHAKE, certificate.acceptor().accept(stream)).await??)))
}

async fn serve_connection(
    mut stream: impl Stream,
    route: impl Fn() -> Option<Endpoint>,
    activity: Arc<Connection>,
    stop: CancellationToken,
    closing: CancellationToken,
) -> std::io::Result<()> {
    let service = hyper::service::service_fn(|request| {
        let endpoint = route();
        let in_use = activity.begin_request();
        let stop = stop.clone();
        async move {
            let (mut response, is_spent) = answer(endpoint, request).await;
            if is_spent || stop.is_cancelled() {
                response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
            }
            Ok::<_, Infallible>(response.map(|body| in_use.until_sent(body)))
        }
    });
    {
        let mut builder = http1::Builder::new();
        builder
            .timer(TokioTimer::new())
            .header_read_timeout(IDLE)
            .max_buf_size(BUFFER)
            .max_headers(256)
            .half_close(true);
        let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(&mut stream), service));
        let result = match closing.run_until_cancelled(connection.as_mut()).await {
            Some(result) => result,
            None => {
                connection.as_mut().graceful_shutdown();
                connection.await
            }
        };
        result.inspect_err(|error| tracing::trace!(%error, "a connection failed")).ok();
    }
    closing.run_until_cancelled(close(stream)).await.unwrap_or(Ok(()))
}

async fn turn_away(mut stream: impl Stream) -> std::io::Result<()> {
    stream.write_all(REFUSAL).await?;
    close(stream).await
}

/// Closing with unread bytes would reset the connection, and the client could miss its reply.
async fn close(mut stream: impl Stream) -> std::io::Result<()> {
    stream.shutdown().await?;
    let mut unread = stream.take(64 << 20);
    let mut nowhere = tokio::io::sink();
    tokio::time::timeout(Duration::from_secs(2), tokio::io::copy(&mut unread, &mut nowhere)).await?.map(drop)
}

/// The reply, and whether the connection is unfit for another request.
async fn answer(endpoint: Option<Endpoint>, request: Request<Incoming>) -> (Response<Body>, bool) {
    let (mut request, intake) = Intake::watch(request);
    let start = std::time::Instant::now();
    // An empty body gets no `100 Continue`. The AWS CLI then misreads its next reply, and hangs.
    let misses_continue = intake.has_ended() && request.headers().contains_key(header::EXPECT);
    let condition = headers::only_condition(request.headers());
    let endpoint = endpoint.ok_or_else(|| s3_error!(ServiceUnavailable, "no pod is ready"));
    let response = match endpoint.and_then(|endpoint| guard::check(&mut request, &endpoint.domain).map(|()| endpoint)) {
        Ok(endpoint) => endpoint.service.call(request).await.unwrap_or_else(|_| refusal(s3_error!(InternalError))),
        Err(error) => refusal(error),
    };
    let mut response = intake.take_fault().map_or(response, refusal);
    // `s3s` does not see that header, which is among those that we add.
    if response.status() == StatusCode::OK && response.headers().contains_key(header::CONTENT_RANGE) {
        *response.status_mut() = StatusCode::PARTIAL_CONTENT;
    }
    if intake.operation.get().is_some_and(|operation| operation == "GetObjectAttributes") {
        response = response.map(unquote_etag);
    }
    if response.status().as_u16() >= 400 {
        response = annotate(response, condition);
    }
    metrics::count(intake.operation.get().map(String::as_str), response.status(), start.elapsed());
    (response.map(escape_returns), misses_continue || !intake.has_ended())
}

/// `s3s` writes a key's carriage return as it is, which an XML parser reads as a line feed.
/// Only XML is held whole: objects are streamed.
fn escape_returns(body: Body) -> Body {
    let Some(xml) = body.bytes().filter(|xml| xml.contains(&b'\r')) else { return body };
    xml.split(|byte| *byte == b'\r').collect::<Vec<_>>().join(&b"&#13;"[..]).into()
}

/// Adds what `s3s` has no place for: an id for the log, and the `condition` if that is what failed.
fn annotate(mut response: Response<Body>, condition: Option<&str>) -> Response<Body> {
    let id = rand::random::<u64>();
    let status = response.status();
    tracing::debug!(id, %status, "answered with an error");
    response.headers_mut().insert("x-amz-request-id", id.into());
    let condition = condition.filter(|_| status == StatusCode::PRECONDITION_FAILED);
    let condition = condition.map(|name| format!("<Condition>{name}</Condition>")).unwrap_or_default();
    response.map(|body| match body.bytes().as_deref().and_then(|xml| xml.strip_suffix(b"</Error>")) {
        Some(xml) => [xml, format!("{condition}<RequestId>{id}</RequestId></Error>").as_bytes()].concat().into(),
        None => body,
    })
}

/// In this one reply AWS gives it bare, and `s3s` cannot.
fn unquote_etag(body: Body) -> Body {
    let Some(xml) = body.bytes() else { return body };
    String::from_utf8_lossy(&xml).replace("<ETag>\"", "<ETag>").replace("\"</ETag>", "</ETag>").into()
}

fn refusal(error: S3Error) -> Response<Body> {
    error.to_http_response().unwrap_or_else(|_| {
        let mut response = Response::new(Body::empty());
        *response.status_mut() = StatusCode::INTERNAL_SERVER_ERROR;
        response
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn ask(stream: &mut TcpStream) -> String {
        stream.write_all(b"HEAD /bucket HTTP/1.1\r\nhost: test\r\n\r\n").await.unwrap();
        let mut reply = String::new();
        while !reply.ends_with("\r\n\r\n") {
            reply.push(stream.read_u8().await.unwrap().into());
        }
        reply
    }

    /// A server with no pods, and a connection to it that has been used and kept.
    async fn start(linger: Duration) -> (tokio::task::JoinHandle<()>, CancellationToken, TcpStream) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let stop = CancellationToken::new();
        let mut kept = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let server = tokio::spawn(serve(listener, None, || None, stop.clone(), Stopping { linger, finish: IDLE }));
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

    #[test]
    fn the_refusal_has_the_length_that_it_says() {
        let (head, body) = str::from_utf8(REFUSAL).unwrap().split_once("\r\n\r\n").unwrap();
        assert!(head.ends_with(&format!("content-length: {}", body.len())));
    }

    #[tokio::test]
    async fn a_stopped_server_closes_idle_connections() {
        let (server, stop, mut kept) = start(Duration::ZERO).await;
        stop.cancel();
        server.await.unwrap();
        assert_eq!(kept.read(&mut [0]).await.unwrap(), 0);
    }
}
