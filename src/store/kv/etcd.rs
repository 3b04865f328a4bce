//! The catalog's store in a cluster: a thin client of etcd.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use futures::stream::{self, BoxStream, StreamExt};
use http::uri::PathAndQuery;
use parking_lot::RwLock;
use prost::Message;
use tonic::client::Grpc;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};
use tonic::{Code, Request, Status, Streaming};
use tonic_prost::ProstCodec;

use super::batching::Combining;
use super::contract::{
    Batch, Condition, Entry, KeyChange, KeyRange, Kv, KvUsage, Lease, Operation, Revision, SNAPSHOT_PAGE,
};
use super::error::{Error, Result};
use super::etcd_wire;
use super::metrics::count_read;
use super::page_sizer::PageSizer;
use crate::store::net::Credentials;

pub(super) const CALL_TIMEOUT: Duration = Duration::from_secs(5);
/// etcd counts all keys of a range, at half a second a million, and some pages of a snapshot ask for all that is left.
const SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(60);
/// A snapshot takes minutes, so it waits out an election rather than start over.
const SNAPSHOT_TRIES: u32 = 15;
const SNAPSHOT_PAUSE: Duration = Duration::from_secs(1);
const MAX_REPLY_BYTES: usize = 64 << 20;
/// What etcd enforces when it reports no quota, as it did before 3.6.
const DEFAULT_QUOTA: u64 = 2 << 30;

pub struct Member {
    pub id: u64,
    pub has_started: bool,
    pub peer_urls: Vec<String>,
}

/// Keys whose presence makes a call fail as [`Error::Fenced`]. etcd tests them in the same transaction as the call.
#[derive(Clone, Copy)]
pub struct Guard {
    /// Any key with this prefix stops commits. This takes one of a batch's 128 conditions.
    pub commits: &'static str,
    /// The same for reads.
    pub reads: &'static str,
}

/// A key's new state, with its lease.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LeasedChange {
    pub change: KeyChange,
    pub lease: Option<Lease>,
}

impl LeasedChange {
    pub fn bytes(&self) -> usize {
        self.change.key.len() + self.change.value.as_ref().map_or(0, Vec::len)
    }
}

/// The first entries of a span, as of one revision.
#[derive(Default)]
pub(super) struct Page {
    pub entries: Vec<Entry>,
    /// Of the keys that have one.
    pub leases: BTreeMap<String, Lease>,
    pub revision: Revision,
}

pub struct Etcd {
    endpoints: Vec<String>,
    members: Arc<RwLock<Vec<Channel>>>,
    /// Calls go to this member until one fails.
    current: AtomicUsize,
    /// Put before every key, so that stores can share an etcd.
    root: String,
    pace: PageSizer,
    guard: Option<Guard>,
}

impl Etcd {
    /// Connects on first use.
    pub fn new(endpoints: &[String], root: &str, credentials: &Credentials) -> Result<Self> {
        if endpoints.is_empty() {
            return Err(Error::Rejected("no etcd endpoint was given".into()));
        }
        let members = Self::channels(endpoints, credentials)?;
        let current = rand::random_range(0..endpoints.len());
        Ok(Self {
            endpoints: endpoints.into(),
            members: Arc::new(members.into()),
            current: current.into(),
            root: root.into(),
            pace: PageSizer::default(),
            guard: None,
        })
    }

    /// A client on the same connections, whose reads and commits heed the guard.
    pub fn guarded_by(&self, guard: Guard) -> Self {
        Self {
            endpoints: self.endpoints.clone(),
            members: self.members.clone(),
            current: self.current.load(Ordering::Relaxed).into(),
            root: self.root.clone(),
            pace: PageSizer::default(),
            guard: Some(guard),
        }
    }

    /// Calls under way end on the connections that they have.
    pub fn rekey(&self, credentials: &Credentials) -> Result<()> {
        *self.members.write() = Self::channels(&self.endpoints, credentials)?;
        Ok(())
    }

    fn channels(endpoints: &[String], credentials: &Credentials) -> Result<Vec<Channel>> {
        let tls = ClientTlsConfig::new()
            .ca_certificate(Certificate::from_pem(&credentials.authority))
            .identity(Identity::from_pem(&credentials.certificate, &credentials.key));
        let connect = |url: &String| {
            if !url.starts_with("https://") {
                return Err(Error::Rejected(format!("the etcd endpoint {url:?} must start with https://")));
            }
            let endpoint = Endpoint::from_shared(url.clone()).and_then(|endpoint| endpoint.tls_config(tls.clone()));
            let endpoint =
                endpoint.map_err(|error| Error::Rejected(format!("the etcd endpoint {url:?}: {error:?}")))?;
            Ok(endpoint
                .connect_timeout(Duration::from_secs(2))
                .http2_keep_alive_interval(Duration::from_secs(10))
                .keep_alive_timeout(CALL_TIMEOUT)
                .connect_lazy())
        };
        endpoints.iter().map(connect).collect()
    }

    /// One for each member.
    pub(super) fn all_channels(&self) -> Vec<Channel> {
        self.members.read().clone()
    }

    pub async fn members(&self) -> Result<Vec<Member>> {
        let request = etcd_wire::MemberListRequest { linearizable: true };
        let reply: etcd_wire::MemberListResponse = self.call("/etcdserverpb.Cluster/MemberList", request).await?;
        let member =
            |etcd_wire::Member { id, name, peer_urls }| Member { id, has_started: !name.is_empty(), peer_urls };
        Ok(reply.members.into_iter().map(member).collect())
    }

    /// etcd refuses this, and the next, if the members that would be left could not form a quorum.
    pub async fn remove_member(&self, id: u64) -> Result<()> {
        self.call("/etcdserverpb.Cluster/MemberRemove", etcd_wire::MemberRemoveRequest { id }).await
    }

    pub async fn add_member(&self, peer_url: &str) -> Result<()> {
        self.call("/etcdserverpb.Cluster/MemberAdd", etcd_wire::MemberAddRequest { peer_urls: vec![peer_url.into()] })
            .await
    }

    async fn with_member<T, F>(&self, call: impl FnOnce(Channel) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let index = self.current.load(Ordering::Relaxed);
        let member = self.members.read()[index].clone();
        let result = call(member).await;
        if let Err(Error::Unavailable(_)) = result {
            let next = (index + 1) % self.endpoints.len();
            // Losing the race means that another caller has moved on already.
            let _ = self.current.compare_exchange(index, next, Ordering::Relaxed, Ordering::Relaxed);
        }
        result
    }

    pub(super) async fn call<R: Reply>(&self, path: &'static str, request: impl Message + 'static) -> Result<R> {
        self.call_within(CALL_TIMEOUT, path, request).await
    }

    async fn call_within<R: Reply>(
        &self,
        timeout: Duration,
        path: &'static str,
        request: impl Message + 'static,
    ) -> Result<R> {
        self.with_member(|member| async move {
            let reply = async {
                let mut grpc = ready(member).await?;
                grpc.unary(needing_leader(request), PathAndQuery::from_static(path), ProstCodec::default()).await
            };
            Ok(within(timeout, reply).await?.into_inner())
        })
        .await
    }

    pub(super) fn one(&self, key: &str) -> etcd_wire::Keys {
        etcd_wire::Keys { key: [self.root.as_bytes(), key.as_bytes()].concat(), ..Default::default() }
    }

    pub(super) fn many(&self, span: &KeyRange) -> etcd_wire::Keys {
        let rooted = |key: &[u8]| [self.root.as_bytes(), key].concat();
        etcd_wire::Keys { key: rooted(&span.start), range_end: rooted(&span.end), ..Default::default() }
    }

    fn entry(&self, kv: etcd_wire::KeyValue) -> Entry {
        Entry { key: unrooted(&kv, self.root.len()), value: kv.value, revision: kv.mod_revision }
    }

    pub(super) fn transaction(&self, batch: &Batch) -> etcd_wire::TxnRequest {
        let unfenced = self.guard.map(|guard| Condition::Empty(guard.commits.into()));
        etcd_wire::TxnRequest {
            compare: unfenced.iter().chain(&batch.conditions).map(|condition| self.compare(condition)).collect(),
            success: batch.operations.iter().map(|operation| self.operation(operation)).collect(),
            failure: vec![],
        }
    }

    /// A transaction that fails also reads the guard's keys, which tells a fence from a condition of the caller's.
    pub(super) async fn write(&self, mut request: etcd_wire::TxnRequest) -> Result<etcd_wire::TxnResponse> {
        let fences = self.guard.map(|guard| self.many(&KeyRange::prefix(guard.commits)));
        request.failure.extend(fences.map(|fences| etcd_wire::RequestOp { range: Some(fences), ..Default::default() }));
        let reply: etcd_wire::TxnResponse = self.call(TXN, request).await?;
        let is_fenced = reply.responses.iter().filter_map(|op| op.range.as_ref()).any(|fences| !fences.kvs.is_empty());
        if is_fenced { Err(Error::Fenced) } else { Ok(reply) }
    }

    /// The entries of each of the ranges, as of one moment, and etcd's revision.
    async fn read(
        &self,
        ranges: Vec<etcd_wire::Keys>,
        timeout: Duration,
    ) -> Result<(Vec<Vec<etcd_wire::KeyValue>>, Revision)> {
        let count = ranges.len();
        let read = |keys| etcd_wire::RequestOp { range: Some(keys), ..Default::default() };
        let request = etcd_wire::TxnRequest {
            compare: Vec::from_iter(self.guard.map(|guard| self.compare(&Condition::Empty(guard.reads.into())))),
            success: ranges.into_iter().map(read).collect(),
            failure: vec![],
        };
        let reply: etcd_wire::TxnResponse = self.call_within(timeout, TXN, request).await?;
        if !reply.succeeded {
            return Err(Error::Fenced);
        }
        let found = Vec::from_iter(reply.responses.into_iter().filter_map(|op| Some(op.range?.kvs)));
        if found.len() != count {
            return Err(Error::Unavailable("etcd answered for fewer keys than were asked for".into()));
        }
        Ok((found, reply.header.unwrap_or_default().revision))
    }

    /// The first `limit` entries of a span as of `revision`, or as of now if that is zero.
    async fn page(
        &self,
        span: &KeyRange,
        limit: usize,
        revision: Revision,
        pace: &PageSizer,
        timeout: Duration,
    ) -> Result<Page> {
        let mut start = span.start.clone();
        let mut page = Page { revision, ..Page::default() };
        for end in pace.ends(span) {
            let part = KeyRange { start: std::mem::replace(&mut start, end.clone()), end };
            let left = (limit - page.entries.len()) as i64;
            let request = etcd_wire::Keys { limit: left, revision: page.revision, ..self.many(&part) };
            let (found, now) = self.read(vec![request], timeout).await?;
            page.revision = if page.revision == 0 { now } else { page.revision };
            for kv in found.into_iter().flatten() {
                page.leases.extend((kv.lease != 0).then(|| (unrooted(&kv, self.root.len()), Lease(kv.lease))));
                page.entries.push(self.entry(kv));
            }
            if page.entries.len() >= limit {
                pace.learn(&page.entries);
                break;
            }
        }
        count_read(page.entries.len());
        Ok(page)
    }

    pub(super) async fn snapshot_page(&self, span: &KeyRange, revision: Revision, pace: &PageSizer) -> Result<Page> {
        let mut limit = SNAPSHOT_PAGE;
        for _ in 1..SNAPSHOT_TRIES {
            match self.page(span, limit, revision, pace, SNAPSHOT_TIMEOUT).await {
                // Long lists of extents may not fit in one reply.
                Err(Error::Rejected(_)) if limit == SNAPSHOT_PAGE => limit = MAX_REPLY_BYTES >> 21,
                Err(Error::Unavailable(_)) => tokio::time::sleep(SNAPSHOT_PAUSE).await,
                page => return page,
            }
        }
        self.page(span, limit, revision, pace, SNAPSHOT_TIMEOUT).await
    }

    /// Every change from now on, with the lease that it gives its key.
    pub async fn watch_leased(&self, prefix: &str) -> Result<BoxStream<'static, Vec<LeasedChange>>> {
        let request = etcd_wire::WatchRequest { create: Some(self.many(&KeyRange::prefix(prefix))) };
        let start = |member| first(open(member, "/etcdserverpb.Watch/Watch", request), CALL_TIMEOUT);
        let (hello, replies): (etcd_wire::WatchResponse, _) = self.with_member(start).await?;
        if !hello.created || hello.canceled {
            return Err(Error::Unavailable("etcd refused a watch".into()));
        }
        let root = self.root.len();
        let change = move |event: etcd_wire::Event| {
            let kv = event.kv?;
            let lease = (kv.lease != 0).then_some(Lease(kv.lease));
            let change = KeyChange {
                key: unrooted(&kv, root),
                revision: kv.mod_revision,
                value: (!event.deleted).then_some(kv.value),
            };
            Some(LeasedChange { change, lease })
        };
        Ok(stream::unfold(replies, move |mut replies| async move {
            let reply = replies.message().await.ok()?.filter(|reply| !reply.canceled)?;
            Some((reply.events.into_iter().filter_map(change).collect(), replies))
        })
        .boxed())
    }

    /// The lease's whole time to live, which starts anew. `None` if it has run out.
    pub async fn renew_for(&self, lease: Lease) -> Result<Option<Duration>> {
        // A stream of one message each way looks the same as a plain call.
        let request = etcd_wire::LeaseRequest { value: lease.0 };
        let reply: etcd_wire::LeaseResponse = self.call("/etcdserverpb.Lease/LeaseKeepAlive", request).await?;
        Ok((reply.ttl > 0).then(|| Duration::from_secs(reply.ttl as u64)))
    }

    pub(super) fn compare(&self, condition: &Condition) -> etcd_wire::Compare {
        let (keys, result, revision) = match condition {
            Condition::Unchanged(key, revision) => (self.one(key), etcd_wire::EQUAL, *revision),
            Condition::Exists(key) => (self.one(key), etcd_wire::GREATER, 0),
            Condition::Empty(prefix) => (self.many(&KeyRange::prefix(prefix)), etcd_wire::EQUAL, 0),
        };
        let etcd_wire::Keys { key, range_end, .. } = keys;
        etcd_wire::Compare {
            result,
            target: etcd_wire::TARGET_MOD_REVISION,
            key,
            mod_revision: Some(revision),
            range_end,
        }
    }

    fn operation(&self, operation: &Operation) -> etcd_wire::RequestOp {
        let mut request = etcd_wire::RequestOp::default();
        match operation {
            Operation::Put { key, value, lease } => {
                let lease = lease.map_or(0, |lease| lease.0);
                request.put = Some(etcd_wire::Put { key: self.one(key).key, value: value.clone(), lease });
            }
            Operation::Delete(key) => request.delete = Some(self.one(key)),
            Operation::DeletePrefix(prefix) => request.delete = Some(self.many(&KeyRange::prefix(prefix))),
        }
        request
    }
}

pub(super) const RANGE: &str = "/etcdserverpb.KV/Range";
const TXN: &str = "/etcdserverpb.KV/Txn";
pub(super) const STATUS: &str = "/etcdserverpb.Maintenance/Status";

#[async_trait]
impl Combining for Etcd {
    /// The first is the outer transaction, since before 3.7 etcd holds only that one's puts to its quota.
    async fn commit_each(&self, batches: &[Batch]) -> Result<Vec<Option<Revision>>> {
        let Some((first, others)) = batches.split_first() else { return Ok(Vec::new()) };
        let nested = |batch| etcd_wire::RequestOp { txn: Some(self.transaction(batch)), ..Default::default() };
        let mut request =
            etcd_wire::TxnRequest { failure: others.iter().map(nested).collect(), ..self.transaction(first) };
        request.success.extend_from_slice(&request.failure);
        let etcd_wire::TxnResponse { header, succeeded, responses } = self.write(request).await?;
        let revision = header.unwrap_or_default().revision;
        let others = responses.into_iter().filter_map(|op| op.txn);
        let held = [succeeded].into_iter().chain(others.map(|other| other.succeeded));
        let answers: Vec<_> = held.map(|held| held.then_some(revision)).collect();
        if answers.len() != batches.len() {
            return Err(Error::Unavailable("etcd answered for fewer batches than were sent".into()));
        }
        Ok(answers)
    }
}

#[async_trait]
impl Kv for Etcd {
    async fn get(&self, keys: &[String]) -> Result<Vec<Option<Entry>>> {
        let (found, _) = self.read(keys.iter().map(|key| self.one(key)).collect(), CALL_TIMEOUT).await?;
        count_read(keys.len());
        Ok(found.into_iter().map(|mut kvs| Some(self.entry(kvs.pop()?))).collect())
    }

    async fn range(&self, span: &KeyRange, limit: usize) -> Result<Vec<Entry>> {
        if span.is_empty() || limit == 0 {
            return Ok(vec![]);
        }
        match self.page(span, limit, 0, &self.pace, CALL_TIMEOUT).await {
            // Between two of its calls, so the caller starts over.
            Err(error @ Error::Compacted) => Err(Error::Unavailable(error.to_string())),
            page => Ok(page?.entries),
        }
    }

    fn snapshot(&self) -> BoxStream<'_, Result<Vec<Entry>>> {
        let next = move |(span, revision, pace): (KeyRange, Revision, PageSizer)| async move {
            let Page { entries, revision, .. } = self.snapshot_page(&span, revision, &pace).await?;
            let rest = entries.last().map(|last| span.after(&last.key));
            Ok(rest.map(|rest| (entries, (rest, revision, pace))))
        };
        stream::try_unfold((KeyRange::prefix(""), 0, PageSizer::default()), next).boxed()
    }

    async fn commit(&self, batch: &Batch) -> Result<Option<Revision>> {
        batch.check_limits()?;
        let reply = self.write(self.transaction(batch)).await?;
        Ok(reply.succeeded.then(|| reply.header.unwrap_or_default().revision))
    }

    async fn grant(&self, ttl: Duration) -> Result<Lease> {
        let request = etcd_wire::LeaseRequest { value: ttl.as_secs().max(1) as i64 };
        let reply: etcd_wire::LeaseResponse = self.call("/etcdserverpb.Lease/LeaseGrant", request).await?;
        Ok(Lease(reply.id))
    }

    async fn renew(&self, lease: Lease) -> Result<bool> {
        Ok(self.renew_for(lease).await?.is_some())
    }

    async fn revoke(&self, lease: Lease) -> Result<()> {
        self.call("/etcdserverpb.Lease/LeaseRevoke", etcd_wire::LeaseRequest { value: lease.0 }).await
    }

    async fn watch(&self, prefix: &str) -> Result<BoxStream<'static, Vec<KeyChange>>> {
        let changes = self.watch_leased(prefix).await?;
        Ok(changes.map(|changes| changes.into_iter().map(|leased| leased.change).collect()).boxed())
    }

    async fn usage(&self) -> Result<KvUsage> {
        let status: etcd_wire::StatusResponse = self.call(STATUS, ()).await?;
        let quota = u64::try_from(status.db_size_quota).ok().filter(|&quota| quota > 0);
        Ok(KvUsage { bytes: status.db_size_in_use.max(0) as u64, quota: quota.or(Some(DEFAULT_QUOTA)) })
    }
}

pub(super) trait Reply: Message + Default + 'static {}

impl<T: Message + Default + 'static> Reply for T {}

fn unrooted(kv: &etcd_wire::KeyValue, root: usize) -> String {
    String::from_utf8_lossy(kv.key.get(root..).unwrap_or_default()).into_owned()
}

/// Makes a member that has lost its quorum fail at once, so that we try the next.
fn needing_leader<T>(message: T) -> Request<T> {
    let mut request = Request::new(message);
    request.metadata_mut().insert("hasleader", tonic::metadata::MetadataValue::from_static("true"));
    request
}

async fn ready(member: Channel) -> Result<Grpc<Channel>, Status> {
    let mut grpc = Grpc::new(member).max_decoding_message_size(MAX_REPLY_BYTES);
    grpc.ready().await.map_err(|error| Status::unavailable(error.to_string()))?;
    Ok(grpc)
}

pub(super) async fn open<R: Reply>(
    member: Channel,
    path: &'static str,
    request: impl Message + 'static,
) -> Result<Streaming<R>, Status> {
    let request = needing_leader(request);
    let reply =
        ready(member).await?.server_streaming(request, PathAndQuery::from_static(path), ProstCodec::default()).await?;
    Ok(reply.into_inner())
}

pub(super) async fn first<R: Reply>(
    replies: impl Future<Output = Result<Streaming<R>, Status>>,
    limit: Duration,
) -> Result<(R, Streaming<R>)> {
    within(limit, async {
        let mut replies = replies.await?;
        Ok((replies.message().await?.ok_or_else(|| Status::unavailable("no reply"))?, replies))
    })
    .await
}

async fn within<T>(limit: Duration, call: impl Future<Output = Result<T, Status>>) -> Result<T> {
    let status = match tokio::time::timeout(limit, call).await {
        Ok(Ok(reply)) => return Ok(reply),
        Ok(Err(status)) => status,
        Err(_) => Status::deadline_exceeded(format!("no answer in {limit:?}")),
    };
    let cause = std::iter::successors(std::error::Error::source(&status), |error| error.source()).last();
    let text = format!("etcd: {}", cause.map_or_else(|| status.message().into(), ToString::to_string));
    Err(match status.code() {
        // etcd gives several errors each of these codes, and its own client too tells them apart by their text.
        Code::OutOfRange if status.message().contains("compacted") => Error::Compacted,
        Code::ResourceExhausted if status.message().contains("space exceeded") => Error::Full,
        Code::InvalidArgument | Code::NotFound | Code::OutOfRange | Code::PermissionDenied => Error::Rejected(text),
        _ => Error::Unavailable(text),
    })
}
