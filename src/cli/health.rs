//! `/livez` and `/readyz`, for the kubelet.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use http::{Request, Response, StatusCode};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;

use crate::agent::accept_each;

/// `unready` says why the process should get no traffic, if it should not.
pub async fn serve(listener: TcpListener, unready: impl Fn() -> Option<String> + Send + Sync + 'static) {
    let unready = Arc::new(unready);
    accept_each(listener, 64, |stream| {
        let unready = unready.clone();
        let answer = hyper::service::service_fn(move |request: Request<Incoming>| {
            let (status, text) = match (request.uri().path(), unready()) {
                ("/readyz", Some(reason)) => (StatusCode::SERVICE_UNAVAILABLE, reason),
                ("/readyz" | "/livez", _) => (StatusCode::OK, "ok".into()),
                _ => (StatusCode::NOT_FOUND, "not found".into()),
            };
            let mut response = Response::new(text);
            *response.status_mut() = status;
            std::future::ready(Ok::<_, Infallible>(response))
        });
        let connection = http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), answer);
        async { tokio::time::timeout(Duration::from_secs(5), connection).await?.map_err(std::io::Error::other) }
    })
    .await;
}
