//! An API server for tests of what is deleted after a stale or misleading read.

use std::sync::Arc;

use http::{Method, Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::store::net::accept_each;

pub struct FakeApi {
    pub client: kube::Client,
    /// The paths of the objects that were deleted.
    pub deleted: Arc<Mutex<Vec<String>>>,
}

impl FakeApi {
    /// Answers every read with `object`. A deletion fails if it asks for another UID than that object's.
    pub async fn with_only(object: Value) -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let config = kube::Config::new(format!("http://{}", listener.local_addr().unwrap()).parse().unwrap());
        let api = Self { client: config.try_into().unwrap(), deleted: Arc::default() };
        let deleted = api.deleted.clone();
        tokio::spawn(accept_each(listener, 4, move |stream| {
            let (object, deleted) = (object.clone(), deleted.clone());
            let service = service_fn(move |request| answer(request, object.clone(), deleted.clone()));
            let connection = http1::Builder::new().serve_connection(TokioIo::new(stream), service);
            async move { connection.await.map_err(std::io::Error::other) }
        }));
        api
    }
}

async fn answer(
    request: Request<Incoming>,
    object: Value,
    deleted: Arc<Mutex<Vec<String>>>,
) -> http::Result<Response<String>> {
    if request.method() != Method::DELETE {
        return Response::builder().body(object.to_string());
    }
    let path = request.uri().path().to_owned();
    let options: Value = serde_json::from_slice(&request.into_body().collect().await.unwrap().to_bytes()).unwrap();
    let is_meant = options["preconditions"]["uid"].as_str().is_none_or(|uid| object["metadata"]["uid"] == uid);
    deleted.lock().extend(is_meant.then_some(path));
    let code = if is_meant { 200 } else { 409 };
    Response::builder().status(code).body(json!({"kind": "Status", "apiVersion": "v1", "code": code}).to_string())
}
