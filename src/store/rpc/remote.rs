//! The catalog, read through an agent. Commands reach a pod by port-forwarding, but not always its etcd.

use std::collections::BTreeMap;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::StreamExt;
use futures::stream::BoxStream;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::Mutex;

use super::heat::{self, Loads};
use super::messages::{AgentReport, CatalogQuery};
use super::requests::{Call, GetLoads, GetReports, Method};
use crate::host::VolumeId;
use crate::store::catalog::Catalog;
use crate::store::fault::Fault;
use crate::store::kv::{Batch, Entry, Error, KeyChange, KeyRange, Kv, KvUsage, Lease, Result, Revision};
use crate::store::net::{MAX_PAYLOAD, framing};

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> Stream for S {}

pub type Connection = Box<dyn Stream>;

const PATIENCE: Duration = Duration::from_secs(60);

/// Records are text.
type RemoteRecord = Option<(String, String, Revision)>;

pub async fn answer(catalog: &Catalog, query: CatalogQuery) -> Result<Bytes, Fault> {
    let entries = match query {
        CatalogQuery::Get(keys) => catalog.kv().get(&keys).await?,
        CatalogQuery::Range { start, end, limit } => {
            catalog.kv().range(&KeyRange { start, end }, limit).await?.into_iter().map(Some).collect()
        }
    };
    let record = |Entry { key, value, revision }| (key, String::from_utf8_lossy(&value).into_owned(), revision);
    let records: Vec<RemoteRecord> = entries.into_iter().map(|entry| entry.map(record)).collect();
    let json = serde_json::to_vec(&records).ok().filter(|json| json.len() <= MAX_PAYLOAD);
    Ok(json.ok_or_else(|| Fault::Failed("the records are too large for one reply".into()))?.into())
}

/// A connection to one agent, for questions about the whole store.
pub struct Remote(Mutex<Connection>);

impl Remote {
    pub fn new(connection: Connection) -> Self {
        Self(Mutex::new(connection))
    }

    pub async fn ask<M: Method>(&self, method: M) -> Result<(M::Reply, Bytes), Fault> {
        let call = Call { volume: None, request: method.request() };
        let mut connection = self.0.lock().await;
        let exchanged = framing::exchange::<Result<M::Reply, Fault>>(&mut *connection, &call, &[]).await;
        let (reply, payload) = exchanged.map_err(|error| Fault::Unreachable(error.to_string()))?;
        Ok((reply?, payload))
    }

    /// The next answer to the last request, for one that has several.
    pub async fn next_answer<M: Method>(&self) -> Result<M::Reply, Fault> {
        let answer = framing::receive::<Result<M::Reply, Fault>>(&mut *self.0.lock().await).await;
        answer.map_err(|error| Fault::Unreachable(error.to_string()))?.0
    }

    pub async fn reports(&self) -> Result<BTreeMap<VolumeId, AgentReport>, Fault> {
        let late = |_| Fault::Unreachable(format!("nothing in {PATIENCE:?}"));
        Ok(tokio::time::timeout(PATIENCE, self.ask(GetReports)).await.map_err(late)??.0)
    }

    /// An agent that is too old to know the call reports no load.
    pub async fn loads(&self) -> Result<Loads, Fault> {
        let late = |_| Fault::Unreachable(format!("nothing in {PATIENCE:?}"));
        match tokio::time::timeout(PATIENCE, self.ask(GetLoads)).await.map_err(late)? {
            Ok(((), payload)) => Ok(heat::decode(&payload).collect()),
            Err(Fault::Failed(_)) => Ok(Loads::new()),
            Err(fault) => Err(fault),
        }
    }

    async fn read(&self, query: CatalogQuery) -> Result<Vec<Option<Entry>>> {
        let answer = tokio::time::timeout(PATIENCE, self.ask(query)).await;
        let answer = answer.unwrap_or_else(|_| Err(Fault::Unreachable(format!("nothing in {PATIENCE:?}"))));
        let ((), json) = answer.map_err(|fault| Error::Rejected(fault.to_string()))?;
        let records: Vec<RemoteRecord> =
            serde_json::from_slice(&json).map_err(|error| Error::Rejected(error.to_string()))?;
        let entry = |(key, value, revision): (_, String, _)| Entry { key, value: value.into(), revision };
        Ok(records.into_iter().map(|record| record.map(entry)).collect())
    }
}

fn read_only<T>() -> Result<T> {
    Err(Error::Rejected("through an agent it can only be read".into()))
}

#[async_trait]
impl Kv for Remote {
    async fn get(&self, keys: &[String]) -> Result<Vec<Option<Entry>>> {
        self.read(CatalogQuery::Get(keys.into())).await
    }
    async fn range(&self, span: &KeyRange, limit: usize) -> Result<Vec<Entry>> {
        let KeyRange { start, end } = span.clone();
        Ok(self.read(CatalogQuery::Range { start, end, limit }).await?.into_iter().flatten().collect())
    }
    fn snapshot(&self) -> BoxStream<'_, Result<Vec<Entry>>> {
        futures::stream::iter([read_only()]).boxed()
    }
    async fn commit(&self, _: &Batch) -> Result<Option<Revision>> {
        read_only()
    }
    async fn grant(&self, _: Duration) -> Result<Lease> {
        read_only()
    }
    async fn renew(&self, _: Lease) -> Result<bool> {
        read_only()
    }
    async fn revoke(&self, _: Lease) -> Result<()> {
        read_only()
    }
    async fn watch(&self, _: &str) -> Result<BoxStream<'static, Vec<KeyChange>>> {
        read_only()
    }
    async fn usage(&self) -> Result<KvUsage> {
        read_only()
    }
}
