//! The key-value store of a process whose catalog began in etcd. It is etcd until the switch, and PostgreSQL afterwards.
//!
//! Every read and commit of etcd tests for the fence in its own transaction. So a process that was frozen during the
//! switch can neither read stale records nor write lost ones.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use async_trait::async_trait;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::fence::{Fence, GUARD, Source};
use crate::host::Id;
use crate::store::catalog::keys::MOVE;
use crate::store::catalog::record::{Versioned, decode};
use crate::store::catalog::roster::Settings;
use crate::store::kv::{
    Batch, Combining, Entry, Error, Etcd, KeyChange, KeyRange, Kv, KvUsage, Lease, Postgres, Result, Revision,
};

const LOOK_EVERY: Duration = Duration::from_secs(3);
/// A pod counts as able to reach the copy for so long after it has written there.
pub(super) const NOTED_LATELY: Duration = Duration::from_secs(15);
/// Longer than a pause, and shorter than callers wait for an answer.
const PATIENCE: Duration = Duration::from_secs(8);
const ASK_TARGET_FOR: Duration = Duration::from_secs(2);
const POLL_PAUSE_EVERY: Duration = Duration::from_millis(100);

pub struct MovingKv {
    unguarded: Arc<Etcd>,
    guarded: Arc<Etcd>,
    /// Where the catalog may move to.
    target: Mutex<Option<Arc<Postgres>>>,
    /// Set once, at the switch.
    in_force: OnceLock<Arc<Postgres>>,
    switched: CancellationToken,
    /// Whether it has made sure that etcd is not an empty stand-in for a catalog that has moved.
    has_looked: AtomicBool,
    /// The store, once the target has been seen to hold an unfinished copy of its catalog.
    being_copied: Mutex<Option<Id>>,
    /// Held by the one caller that polls for the end of a pause.
    polling: tokio::sync::Mutex<()>,
    /// The copy has only the leases that have keys. These were granted by etcd so lately that they may have none yet.
    new_leases: Mutex<BTreeMap<Lease, (Instant, Duration)>>,
}

impl MovingKv {
    pub fn new(etcd: Arc<Etcd>) -> Arc<Self> {
        Arc::new(Self {
            guarded: Arc::new(etcd.guarded_by(GUARD)),
            unguarded: etcd,
            target: Mutex::default(),
            in_force: OnceLock::new(),
            switched: CancellationToken::new(),
            has_looked: AtomicBool::default(),
            being_copied: Mutex::default(),
            polling: Default::default(),
            new_leases: Mutex::default(),
        })
    }

    /// Names the schema that the catalog may move to, or may have moved to. After the switch it changes nothing.
    pub fn set_target(&self, postgres: Arc<Postgres>) {
        *self.target.lock() = Some(postgres);
    }

    pub fn target(&self) -> Option<Arc<Postgres>> {
        self.target.lock().clone()
    }

    /// For a caller that has seen the switch before, and so need not ask etcd, which may be gone.
    pub fn switch_to(&self, postgres: Arc<Postgres>) {
        if self.in_force.set(postgres).is_ok() {
            self.switched.cancel();
            tracing::info!("the catalog is in PostgreSQL from now on");
        }
    }

    pub fn has_moved(&self) -> bool {
        self.in_force.get().is_some()
    }

    /// Tells the mover that this pod can reach the target, and notices the switch in a process that makes no calls.
    /// Returns after the switch.
    pub async fn keep_looking(&self, pod: Option<&str>) {
        let mut last_complaint = None;
        while !self.has_moved() {
            let complaint = self.look(pod).await.err().map(|error| error.to_string());
            if let Some(error) = complaint.as_ref().filter(|_| complaint != last_complaint) {
                tracing::warn!(error, "cannot follow the catalog's move to PostgreSQL");
            }
            last_complaint = complaint;
            let _ = timeout(LOOK_EVERY, self.switched.cancelled()).await;
        }
    }

    pub(super) async fn look(&self, pod: Option<&str>) -> Result<()> {
        let Some(postgres) = self.target() else { return Ok(()) };
        // This needs no etcd, which may be gone by now.
        let being_copied = *self.being_copied.lock();
        if let Some(store) = being_copied
            && postgres.has_taken_over(store).await.unwrap_or(false)
        {
            self.switch_to(postgres);
        } else if let Some(store) = self.ask_etcd(&postgres).await?
            && postgres.note_pod(store, pod).await?
        {
            *self.being_copied.lock() = Some(store);
        }
        Ok(())
    }

    /// Switches if etcd is fenced, or if it is empty while the schema is in force. An etcd with settings is left only for
    /// a copy of the same store, since an earlier store of this name may have left the schema. Returns the store's id if
    /// etcd is in force.
    async fn ask_etcd(&self, postgres: &Arc<Postgres>) -> Result<Option<Id>> {
        let source = Source::read(&self.unguarded).await?;
        let mut store = None;
        match &source {
            Source::InForce(Some(settings)) => {
                let id = decode::<Settings>(settings).map_err(|error| Error::Rejected(error.to_string()))?.store;
                // This etcd may have been put back to a time before the move. But a database that is down must not stop it.
                match timeout(ASK_TARGET_FOR, postgres.has_taken_over(id)).await {
                    Ok(Ok(true)) => self.switch_to(postgres.clone()),
                    _ => store = Some(id),
                }
            }
            Source::Fenced(fence) => self.follow(fence).await?,
            Source::Empty if postgres.is_in_force().await? => self.switch_to(postgres.clone()),
            Source::Empty | Source::Paused | Source::InForce(None) => {}
        }
        self.has_looked.store(true, Ordering::SeqCst);
        Ok(store)
    }

    async fn follow(&self, fence: &Versioned<Fence>) -> Result<()> {
        let Some(postgres) = self.target() else {
            return Err(Error::Unavailable(format!(
                "it has moved from etcd to the schema {} in PostgreSQL; name that database in spec.catalog.postgres",
                fence.schema
            )));
        };
        fence.put_in_force(&postgres).await?;
        self.switch_to(postgres);
        Ok(())
    }

    /// Returns once etcd is open again, or PostgreSQL has taken its place.
    async fn wait_out_fence(&self) -> Result<()> {
        let _turn = self.polling.lock().await;
        while !self.has_moved() {
            match Source::read(&self.unguarded).await? {
                Source::Fenced(fence) => self.follow(&fence).await?,
                Source::Paused => sleep(POLL_PAUSE_EVERY).await,
                Source::InForce(_) | Source::Empty => break,
            }
        }
        Ok(())
    }

    /// The engine that is in force as far as this process knows.
    async fn engine(&self) -> Result<Arc<dyn Combining>> {
        let unchecked = || self.target().filter(|_| !self.has_moved());
        if !self.has_looked.load(Ordering::SeqCst)
            && let Some(postgres) = unchecked()
        {
            Box::pin(self.ask_etcd(&postgres)).await?;
        }
        let Some(postgres) = self.in_force.get().cloned() else { return Ok(self.guarded.clone()) };
        let new_leases = self.new_leases.lock().clone();
        for (lease, (granted, ttl)) in new_leases {
            if granted.elapsed() < ttl {
                Box::pin(postgres.adopt(lease, ttl)).await?;
            }
            self.new_leases.lock().remove(&lease);
        }
        Ok(postgres)
    }

    /// A call that met the pause or the fence has changed nothing. So it is repeated here, and its caller need not wonder
    /// whether it was applied twice.
    async fn call<T, F: Future<Output = Result<T>>>(&self, call: impl Fn(Arc<dyn Combining>) -> F) -> Result<T> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            match call(self.engine().await?).await {
                Err(Error::Fenced) => {}
                outcome => return outcome,
            }
            let waited = tokio::time::timeout_at(deadline, Box::pin(self.wait_out_fence())).await;
            waited.map_err(|_| Error::Unavailable(Error::Fenced.to_string()))??;
        }
    }

    /// Whether the catalog is in etcd and may leave it.
    fn may_move(&self) -> bool {
        !self.has_moved() && self.target.lock().is_some()
    }
}

#[async_trait]
impl Combining for MovingKv {
    async fn commit_each(&self, batches: &[Batch]) -> Result<Vec<Option<Revision>>> {
        self.call(|kv| async move { kv.commit_each(batches).await }).await
    }
}

#[async_trait]
impl Kv for MovingKv {
    async fn get(&self, keys: &[String]) -> Result<Vec<Option<Entry>>> {
        self.call(|kv| async move { kv.get(keys).await }).await
    }

    async fn range(&self, span: &KeyRange, limit: usize) -> Result<Vec<Entry>> {
        self.call(|kv| async move { kv.range(span, limit).await }).await
    }

    /// One that the switch overtakes fails.
    fn snapshot(&self) -> BoxStream<'_, Result<Vec<Entry>>> {
        let pages = async {
            self.get(&[MOVE.into()]).await?;
            let pages = match self.in_force.get() {
                Some(postgres) => postgres.snapshot(),
                None => self.guarded.snapshot(),
            };
            // A pause that a backup brought back would have no lease, and so no end.
            Result::Ok(
                pages.map_ok(|page| Vec::from_iter(page.into_iter().filter(|entry| !entry.key.starts_with(MOVE)))),
            )
        };
        stream::once(pages).try_flatten().boxed()
    }

    async fn commit(&self, batch: &Batch) -> Result<Option<Revision>> {
        self.call(|kv| async move { kv.commit(batch).await }).await
    }

    async fn grant(&self, ttl: Duration) -> Result<Lease> {
        let granted = Instant::now();
        let was_in_etcd = !self.has_moved();
        let lease = self.engine().await?.grant(ttl).await?;
        if was_in_etcd {
            let mut new_leases = self.new_leases.lock();
            new_leases.retain(|_, (granted, ttl)| granted.elapsed() < *ttl);
            new_leases.insert(lease, (granted, ttl));
        }
        Ok(lease)
    }

    /// etcd cannot guard a renewal, so a read follows it. Renewals go on during the pause.
    async fn renew(&self, lease: Lease) -> Result<bool> {
        let may_move = self.may_move();
        self.call(|kv| async move {
            let is_alive = kv.renew(lease).await?;
            if may_move {
                kv.get(&[MOVE.into()]).await?;
            }
            Ok(is_alive)
        })
        .await
    }

    /// An empty commit first waits for the end of a pause. If one begins just after it, the lease's keys may come back in
    /// PostgreSQL until it runs out, as if this call had failed.
    async fn revoke(&self, lease: Lease) -> Result<()> {
        let may_move = self.may_move();
        self.call(|kv| async move {
            if may_move {
                kv.commit(&Batch::default()).await?;
            }
            self.new_leases.lock().remove(&lease);
            kv.revoke(lease).await
        })
        .await
    }

    /// A watch on etcd ends when this process switches.
    async fn watch(&self, prefix: &str) -> Result<BoxStream<'static, Vec<KeyChange>>> {
        self.engine().await?;
        match self.in_force.get() {
            Some(postgres) => postgres.watch(prefix).await,
            None => Ok(self.guarded.watch(prefix).await?.take_until(self.switched.clone().cancelled_owned()).boxed()),
        }
    }

    async fn usage(&self) -> Result<KvUsage> {
        self.engine().await?.usage().await
    }

    async fn settle(&self) -> Result<()> {
        self.engine().await?.settle().await
    }

    async fn rollbacks(&self) -> Result<u64> {
        self.engine().await?.rollbacks().await
    }

    fn counts_whole_ranges(&self) -> bool {
        !self.has_moved()
    }

    fn is_backed_up_by_its_server(&self) -> bool {
        self.in_force.get().is_some_and(|postgres| postgres.is_backed_up_by_its_server())
    }
}
