//! Measures a store beside its reconciler, for the metrics and the autoscaler.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::bucket_figures::{BucketFigures, Buckets};
use super::figures::Figures;
use crate::autoscale::Reading;
use crate::host::{VolumeId, now_millis, spawn_essential};
use crate::rescale::StoreHandle;
use crate::store::catalog::{self, ObjectCount, SentBackups};
use crate::store::repair::{self, LeadersCount, Space, Usage};

pub const LOOK_EVERY: Duration = Duration::from_secs(10);
/// Counting the space reads the trash and the uploads, so it rests this many times as long as it works.
const SPACE_REST: u32 = 20;
/// Counting the objects reads at most so many records a second, on average.
const COUNTED_PER_SECOND: u64 = 200;
/// Empty objects change no bytes, so the objects are counted this often even if those stay the same.
const RECOUNT_EVERY: Duration = Duration::from_secs(1800);

#[derive(Clone, Default)]
pub struct StoreStats {
    /// With when it was taken, in seconds since 1970.
    pub usage: Option<(Arc<Usage>, f64)>,
    pub space: Option<Space>,
    pub objects: Option<ObjectCount>,
    pub buckets: Arc<Buckets>,
    pub figures: Figures,
    /// The catalog's bytes, and those at which it refuses new objects.
    pub catalog: Option<(u64, Option<u64>)>,
    pub backups: Option<Backups>,
    /// Set if the spec names a bucket for them.
    pub sent_backups: Option<SentBackups>,
    pub reading: Option<Reading>,
    /// The bytes a second that clients write.
    pub written: Option<f64>,
}

#[derive(Clone, Copy)]
pub struct Backups {
    /// When the last one that finished was begun, in seconds since 1970. Zero if there is none.
    pub last: f64,
    pub interval_seconds: u64,
}

struct Monitor {
    store: StoreHandle,
    stats: StoreStats,
    space_due: Instant,
    bucket_figures: BucketFigures,
    /// When the objects were last counted, and the live bytes then.
    counted: Option<(Instant, Option<u64>)>,
    /// Each agent's counts of bytes served and written, and when they were read.
    served: BTreeMap<VolumeId, ([u64; 2], Instant)>,
}

/// Keeps `shown` up to date until the handle is dropped.
pub fn start(store: StoreHandle, shown: Arc<Mutex<StoreStats>>, figures_changed: Arc<Notify>) -> AbortOnDropHandle<()> {
    let mut monitor = Monitor {
        store,
        stats: StoreStats::default(),
        space_due: Instant::now(),
        bucket_figures: BucketFigures::default(),
        counted: None,
        served: BTreeMap::new(),
    };
    AbortOnDropHandle::new(spawn_essential("monitor", async move {
        loop {
            match monitor.look().await {
                Ok(()) => {
                    let before = std::mem::replace(&mut *shown.lock(), monitor.stats.clone());
                    if before.figures != monitor.stats.figures {
                        figures_changed.notify_one();
                    }
                }
                Err(error) => tracing::debug!(%error, "could not measure the store"),
            }
            tokio::time::sleep(LOOK_EVERY).await;
        }
    }))
}

impl Monitor {
    async fn look(&mut self) -> catalog::Result<()> {
        let usage = Arc::new(repair::followed_usage(&self.store.catalog, &self.store.blocks).await?);
        self.stats.usage = Some((usage.clone(), now()));
        self.count_space(&usage).await;
        self.count_objects().await;
        match self.store.catalog.bucket_usage().await {
            Ok(buckets) => self.stats.buckets = buckets.into(),
            Err(error) => tracing::debug!(%error, "could not read the buckets' usage"),
        }
        let buckets = self.bucket_figures.follow(&self.stats.buckets);
        self.stats.figures = Figures::new(&usage, self.stats.objects, buckets);
        if let Err(error) = LeadersCount::publish(&self.store.catalog, &usage, self.stats.space).await {
            tracing::debug!(%error, "could not publish the usage");
        }
        self.stats.catalog = Some(self.store.catalog.usage().await?);
        self.stats.backups = self.backups().await?;
        self.stats.sent_backups = self.sent_backups().await?;
        let rates = self.rates().await;
        let members = self.store.peers.membership.now().unparked().count();
        let load;
        (load, self.stats.written) = rates.map(|[load, written]| (load, written)).unzip();
        let reading = |(load, (usage, _)): (f64, &(Arc<Usage>, f64))| Reading {
            at: now(),
            stored: usage.stored as f64,
            load,
            in_doubt: self.served.len() < members,
        };
        self.stats.reading = load.zip(self.stats.usage.as_ref()).map(reading);
        Ok(())
    }

    /// The autoscaler does not use it, so neither its failure nor its rest may hold up the readings.
    async fn count_space(&mut self, usage: &Usage) {
        let start = Instant::now();
        if start >= self.space_due {
            self.stats.space = repair::read_space(&self.store.catalog, usage).await.ok();
            self.space_due = start + start.elapsed() * SPACE_REST;
        }
    }

    async fn count_objects(&mut self) {
        let live = self.stats.space.map(|space| space.live_bytes);
        let rest = Duration::from_secs(self.stats.objects.map_or(0, |count| count.cost as u64) / COUNTED_PER_SECOND);
        let is_due =
            |(when, then): (Instant, _)| when.elapsed() >= if then == live { rest.max(RECOUNT_EVERY) } else { rest };
        if self.counted.is_none_or(is_due)
            && let Ok(count) = self.store.catalog.count_objects().await
        {
            self.stats.objects = Some(count);
            self.counted = Some((Instant::now(), live));
        }
    }

    async fn backups(&self) -> catalog::Result<Option<Backups>> {
        let millis = self.store.catalog.note::<i64>(catalog::BACKUP_NOTE).await?.unwrap_or(0);
        let interval = self.store.peers.membership.now().settings.as_ref().and_then(|settings| settings.backup_seconds);
        let interval = interval.filter(|_| !self.store.catalog.is_backed_up_by_its_server());
        Ok(interval.map(|interval_seconds| Backups { last: millis as f64 / 1000.0, interval_seconds }))
    }

    async fn sent_backups(&self) -> catalog::Result<Option<SentBackups>> {
        let roster = self.store.peers.membership.now();
        let has_bucket = roster.settings.as_ref().is_some_and(|settings| settings.backup_to.is_some());
        if has_bucket && self.store.catalog.is_backed_up_by_its_server() {
            let failure = "the store takes none of a catalog in PostgreSQL; back up the database, and remove \
                           spec.repair.backupTo";
            return Ok(Some(SentBackups { taken: 0, failure: Some(failure.into()) }));
        }
        Ok(if has_bucket { Some(self.store.catalog.sent_backups().await?) } else { None })
    }

    /// `None` until some agent has answered twice.
    async fn rates(&mut self) -> Option<[f64; 2]> {
        let reports = self.store.peers.reports().await;
        let counts =
            reports.into_iter().map(|(id, report)| (id, ([report.served, report.written], Instant::now()))).collect();
        let before = std::mem::replace(&mut self.served, counts);
        let rates = self.served.iter().filter_map(|(id, &(served, _))| {
            let (earlier, then) = before.get(id)?;
            // An agent that has restarted counts from zero.
            let bytes = [0, 1].map(|at| served[at].checked_sub(earlier[at]).unwrap_or(served[at]));
            Some(bytes.map(|bytes| bytes as f64 / then.elapsed().as_secs_f64().max(1e-3)))
        });
        rates.reduce(|sum, rate| [sum[0] + rate[0], sum[1] + rate[1]])
    }
}

fn now() -> f64 {
    now_millis() as f64 / 1000.0
}
