//! `/livez` and `/readyz` for the kubelet, and `/metrics` for Prometheus.

use std::sync::Arc;
use std::time::Duration;

use http::{Request, Response, StatusCode};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use prometheus::proto::MetricFamily;
use prometheus::{TEXT_FORMAT, TextEncoder};
use tokio::net::TcpListener;

use crate::store::net::accept_each;

/// `unready` says why the process should get no traffic, if it should not. `gauges` are served beside its counters.
pub async fn serve(
    listener: TcpListener,
    unready: impl Fn() -> Option<String> + Send + Sync + 'static,
    gauges: impl Fn() -> prometheus::Result<Vec<MetricFamily>> + Send + Sync + 'static,
) {
    let answer = Arc::new(move |request: Request<Incoming>| {
        let (status, text) = match (request.uri().path(), unready()) {
            ("/readyz", Some(reason)) => (StatusCode::SERVICE_UNAVAILABLE, reason),
            ("/readyz" | "/livez", _) => (StatusCode::OK, "ok".into()),
            ("/metrics", _) => gauges()
                .and_then(|gauges| TextEncoder.encode_to_string(&[gauges, prometheus::gather()].concat()))
                .map_or_else(
                    |error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()),
                    |text| (StatusCode::OK, text),
                ),
            _ => (StatusCode::NOT_FOUND, "not found".into()),
        };
        Response::builder().status(status).header("content-type", TEXT_FORMAT).body(text)
    });
    accept_each(listener, 64, |stream| {
        let answer = answer.clone();
        let service = hyper::service::service_fn(move |request| std::future::ready(answer(request)));
        let connection = http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service);
        async { tokio::time::timeout(Duration::from_secs(5), connection).await?.map_err(std::io::Error::other) }
    })
    .await;
}
